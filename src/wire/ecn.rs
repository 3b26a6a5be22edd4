//! Explicit congestion notification (RFC 3168).

use super::{be16, checksum, put16};

/// Marks the IP packet at `at` as having met congestion, if its sender takes such marks.
pub(crate) fn mark(bytes: &mut [u8], at: usize) -> bool {
    let Some(word) = be16(bytes, at) else { return false };
    match word >> 12 {
        4 if word & 0x0003 != 0 => checksum::set_ipv4_word(bytes, at, 0, word | 0x0003).is_some(),
        6 if word & 0x0030 != 0 => {
            put16(bytes, at, word | 0x0030);
            true
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use pnet::packet::{ipv4, ipv6};

    use super::super::samples;
    use super::*;

    #[test]
    fn only_capable_packets_are_marked_and_the_checksum_holds() {
        for (before, after) in [(0, 0), (1, 3), (2, 3), (3, 3)] {
            let mut v4 = samples::udp(false, b"x");
            let mut header = ipv4::MutableIpv4Packet::new(&mut v4[14..]).unwrap();
            header.set_dscp(46);
            header.set_ecn(before);
            header.set_checksum(ipv4::checksum(&header.to_immutable()));
            assert_eq!(mark(&mut v4, 14), before != 0);
            let header = ipv4::Ipv4Packet::new(&v4[14..]).unwrap();
            assert_eq!((header.get_dscp(), header.get_ecn()), (46, after));
            assert_eq!(header.get_checksum(), ipv4::checksum(&header));

            let mut v6 = samples::udp(true, b"x");
            ipv6::MutableIpv6Packet::new(&mut v6[14..]).unwrap().set_traffic_class(184 | before);
            assert_eq!(mark(&mut v6, 14), before != 0);
            assert_eq!(ipv6::Ipv6Packet::new(&v6[14..]).unwrap().get_traffic_class(), 184 | after);
        }
    }
}
