//! Work that a host left to its network card: a checksum to finish, a super-packet to cut up.
//!
//! A virtual link has no card, so frames reach the router with that work still to do.

use super::frame::{Frame, Framing, Ip};
use super::{be16, checksum, tunnel};

/// The work left on one frame, as a `virtio_net_hdr` states it (virtio 1.2, section 5.1.6).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Offload {
    pub checksum: Option<PendingChecksum>,
    pub segments: Option<Segments>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PendingChecksum {
    /// Where the transport header starts.
    pub start: u16,
    /// Where the checksum sits in it.
    pub offset: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Segments {
    /// The header's `gso_type`.
    kind: u8,
    /// Payload bytes in each segment but the last.
    pub size: u16,
}

const NEEDS_CHECKSUM: u8 = 1;
const GSO_ECN: u8 = 0x80;

impl Segments {
    /// Whether a CWR flag is for the first segment alone, as in RFC 3168. With Accurate ECN it is a
    /// bit of a counter, and belongs on all.
    pub fn has_classic_cwr(self) -> bool {
        self.kind & GSO_ECN != 0
    }
}

impl Offload {
    pub const LEN: usize = 10;

    /// Packet sockets give the header in the machine's byte order.
    pub fn parse(raw: &[u8; Self::LEN]) -> Self {
        let word = |at: usize| u16::from_ne_bytes([raw[at], raw[at + 1]]);
        let checksum = PendingChecksum { start: word(6), offset: word(8) };
        let segments = Segments { kind: raw[1], size: word(4) };
        Self {
            checksum: (raw[0] & NEEDS_CHECKSUM != 0).then_some(checksum),
            segments: (segments.kind != 0 && segments.size != 0).then_some(segments),
        }
    }

    /// Leaves `hdr_len` at 0: it is only a hint, and the kernel works out what it needs.
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let mut raw = [0; Self::LEN];
        if let Some(Segments { kind, size }) = self.segments {
            raw[1] = kind;
            raw[4..6].copy_from_slice(&size.to_ne_bytes());
        }
        if let Some(PendingChecksum { start, offset }) = self.checksum {
            raw[0] = NEEDS_CHECKSUM;
            raw[6..8].copy_from_slice(&start.to_ne_bytes());
            raw[8..10].copy_from_slice(&offset.to_ne_bytes());
        }
        raw
    }

    /// The same work, after `len` bytes were put in ahead of the transport header.
    pub fn shifted(mut self, len: u16) -> Self {
        if let Some(checksum) = &mut self.checksum {
            checksum.start = checksum.start.saturating_add(len);
        }
        self
    }
}

/// Finishes a checksum that the sender left unfinished, where nothing says that it did.
///
/// An unfinished field holds the sum of the pseudo-header. A finished one that has this value by
/// chance comes out the same. The outer checksum of a tunnel already counts on the inner one being
/// finished, so it stays as it is.
pub(crate) fn finish_unmarked_checksum(bytes: &mut [u8]) {
    let outer = Frame::parse(bytes, Framing::Ethernet);
    let Some(ip) = &outer.ip else { return };
    if finish_if_pending(bytes, &outer, ip).is_none()
        && let Some(inner) = tunnel::inner(bytes, ip)
        && let Some(ip) = &inner.ip
    {
        finish_if_pending(bytes, &inner, ip);
    }
}

fn finish_if_pending(bytes: &mut [u8], frame: &Frame, ip: &Ip) -> Option<()> {
    let field = be16(bytes, checksum::field(ip)?)?;
    if ip.fragment.is_some() || field != checksum::pseudo_header(frame, ip) {
        return None;
    }
    checksum::finish(bytes, ip)
}

#[cfg(test)]
mod tests {
    use super::super::samples;
    use super::*;

    #[test]
    fn an_unfinished_checksum_gets_the_value_that_pnet_computes() {
        for v6 in [false, true] {
            for len in [0, 1, 2, 3, 1201] {
                let data: Vec<u8> = (0..len).map(|i| (i * 7) as u8).collect();
                for whole in [samples::udp(v6, &data), samples::tcp(v6, 9, 0x18, &data)] {
                    let mut frame = samples::unfinished(&whole);
                    assert_ne!(frame, whole);
                    let mut tunnelled = samples::vxlan(&frame);
                    finish_unmarked_checksum(&mut frame);
                    assert_eq!(frame, whole);
                    finish_unmarked_checksum(&mut tunnelled);
                    assert_eq!(tunnelled[50..], whole);
                }
            }
        }
    }

    #[test]
    fn a_damaged_packet_is_not_mended() {
        let mut damaged = samples::udp(false, b"hello");
        damaged[43] ^= 1;
        let mut frame = damaged.clone();
        finish_unmarked_checksum(&mut frame);
        assert_eq!(frame, damaged);
    }
}
