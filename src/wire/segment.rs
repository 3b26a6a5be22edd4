//! Cuts a super-packet into the frames that a network card would have sent.

use super::frame::{Frame, Framing, IPV6_HEADER, Ip, Transport, protocol};
use super::offload::Offload;
use super::{be16, be32, checksum, put16, tunnel};

/// Their place in the header.
const TCP_FLAGS: usize = 13;

mod tcp_flag {
    pub const FIN: u8 = 0x01;
    pub const PSH: u8 = 0x08;
    pub const CWR: u8 = 0x80;
}

/// A TCP or UDP super-packet whose headers were understood.
pub(crate) struct SuperPacket<'a> {
    headers: &'a [u8],
    data: &'a [u8],
    size: usize,
    ip: Ip,
    tunnel: Option<(Frame, Ip)>,
    /// The sum of its pseudo-header, with the length of the whole.
    pseudo_header: u16,
    is_pending: bool,
    has_classic_cwr: bool,
}

impl<'a> SuperPacket<'a> {
    pub fn parse(bytes: &'a [u8], offload: Offload) -> Option<Self> {
        let segments = offload.segments?;

        let outer = Frame::parse(bytes, Framing::Ethernet);
        let outer_ip = outer.ip.clone()?;
        // A card that merged the frames itself (LRO) has checked their sums, and leaves none pending.
        let transport_at =
            offload.checksum.map_or(outer_ip.payload.start, |pending| pending.start.into());
        let pseudo_header = match offload.checksum {
            Some(pending) => be16(bytes, transport_at + usize::from(pending.offset))?,
            None => checksum::pseudo_header(&outer, &outer_ip),
        };
        // The virtio header does not mention a tunnel, but its offset points at the inner transport.
        let (ip, tunnel) = if outer_ip.payload.start == transport_at {
            (outer_ip, None)
        } else {
            (tunnel::inner(bytes, &outer_ip)?.ip?, Some((outer, outer_ip)))
        };
        let (Transport::Tcp { data, .. } | Transport::Udp { data, .. }) = ip.transport(bytes)?;
        if ip.payload.start != transport_at || ip.payload.end > bytes.len() || data.is_empty() {
            return None;
        }
        Some(Self {
            headers: &bytes[..data.start],
            data: &bytes[data],
            size: segments.size.into(),
            ip,
            tunnel,
            pseudo_header,
            is_pending: offload.checksum.is_some(),
            has_classic_cwr: segments.has_classic_cwr(),
        })
    }

    pub fn count(&self) -> usize {
        self.data.len().div_ceil(self.size)
    }

    /// The bytes in all its frames together.
    pub fn wire_len(&self) -> usize {
        self.count() * self.headers.len() + self.data.len()
    }

    /// The length of its largest frame.
    pub fn frame_len(&self) -> usize {
        self.headers.len() + self.size
    }

    /// Whether it may travel whole. The kernel could not be told of a tunnel or of Accurate
    /// ECN's CWR, and each UDP datagram has a block header of its own.
    pub fn may_stay_whole(&self) -> bool {
        let has_cwr = || self.headers[self.ip.payload.start + TCP_FLAGS] & tcp_flag::CWR != 0;
        self.is_pending
            && self.tunnel.is_none()
            && self.ip.protocol == protocol::TCP
            && (self.has_classic_cwr || !has_cwr())
    }

    /// Appends frame `index` to the empty `out`, with all its checksums finished.
    pub fn write_frame(&self, index: usize, out: &mut Vec<u8>) -> Option<()> {
        out.extend_from_slice(self.headers);
        out.extend_from_slice(self.data.chunks(self.size).nth(index)?);
        let ip = resize(out, &self.ip, index)?;
        if ip.protocol == protocol::TCP {
            let (sequence_at, flags_at) = (ip.payload.start + 4, ip.payload.start + TCP_FLAGS);
            let sequence = be32(out, sequence_at)?.wrapping_add((index * self.size) as u32);
            out[sequence_at..sequence_at + 4].copy_from_slice(&sequence.to_be_bytes());
            if index > 0 && self.has_classic_cwr {
                out[flags_at] &= !tcp_flag::CWR;
            }
            if index + 1 < self.count() {
                out[flags_at] &= !(tcp_flag::FIN | tcp_flag::PSH);
            }
        }

        let field = checksum::field(&ip)?;
        let lengths = (self.ip.payload.len() as u16, ip.payload.len() as u16);
        let pseudo_header = checksum::replaced(self.pseudo_header, lengths.0, lengths.1);
        put16(out, field, pseudo_header);
        checksum::finish(out, &ip)?;
        match &self.tunnel {
            Some((frame, ip)) => mend_tunnel(out, frame, ip, index),
            None => Some(()),
        }
    }
}

/// Makes the IP header, and a UDP header after it, fit a frame that ends with `out`.
fn resize(out: &mut [u8], whole: &Ip, index: usize) -> Option<Ip> {
    let ip = Ip { payload: whole.payload.start..out.len(), ..*whole };
    if ip.is_v6 {
        put16(out, ip.at + 4, (out.len() - ip.at - IPV6_HEADER) as u16);
    } else {
        checksum::set_ipv4_word(out, ip.at, 2, (out.len() - ip.at) as u16)?;
        let id = be16(out, ip.at + 4)?.wrapping_add(index as u16);
        checksum::set_ipv4_word(out, ip.at, 4, id)?;
    }
    if ip.protocol == protocol::UDP {
        put16(out, ip.payload.start + 4, ip.payload.len() as u16);
    }
    Some(ip)
}

fn mend_tunnel(out: &mut [u8], frame: &Frame, whole: &Ip, index: usize) -> Option<()> {
    let ip = resize(out, whole, index)?;
    let start = ip.payload.start;
    match ip.protocol {
        protocol::UDP if be16(out, checksum::field(&ip)?)? != 0 => {
            put16(out, checksum::field(&ip)?, checksum::pseudo_header(frame, &ip));
            checksum::finish(out, &ip)?;
        }
        protocol::GRE if out[start] & 0x80 != 0 => {
            put16(out, start + 4, 0);
            let sum = checksum::sum(&out[start..]);
            put16(out, start + 4, !sum);
        }
        _ => {}
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::super::samples;
    use super::*;

    fn parse(frame: &[u8], transport_at: u16, kind: u8) -> Option<SuperPacket<'_>> {
        let mut raw = [u8::from(transport_at > 0), kind, 0, 0, 0, 0, 0, 0, 0, 0];
        let is_udp = frame.get(23) == Some(&17) && transport_at == 34;
        raw[8..].copy_from_slice(&if is_udp { 6u16 } else { 16 }.to_ne_bytes());
        raw[4..6].copy_from_slice(&1000u16.to_ne_bytes());
        raw[6..8].copy_from_slice(&transport_at.to_ne_bytes());
        SuperPacket::parse(frame, Offload::parse(&raw))
    }

    fn cut(frame: &[u8], transport_at: u16) -> Vec<Vec<u8>> {
        let Some(whole) = parse(frame, transport_at, 0x81) else { return vec![] };
        let frames: Vec<_> = (0..whole.count())
            .map(|index| {
                let mut out = Vec::new();
                whole.write_frame(index, &mut out).unwrap();
                out
            })
            .collect();
        assert_eq!(frames.concat().len(), whole.wire_len());
        frames
    }

    fn data() -> Vec<u8> {
        (0..2501).map(|i| (i % 251) as u8).collect()
    }

    #[test]
    fn tcp_segments_equal_those_built_one_by_one() {
        let data = data();
        for (v6, at) in [(false, 34), (true, 54)] {
            let whole = samples::unfinished(&samples::tcp(v6, u32::MAX - 5, 0x99, &data));
            let expected = [
                samples::tcp(v6, u32::MAX - 5, 0x90, &data[..1000]),
                samples::with_id(samples::tcp(v6, 994, 0x10, &data[1000..2000]), 1),
                samples::with_id(samples::tcp(v6, 1994, 0x19, &data[2000..]), 2),
            ];
            assert_eq!(cut(&whole, at), expected);
            assert_eq!(cut(&samples::tcp(v6, u32::MAX - 5, 0x99, &data), 0), expected);
            let tunnelled =
                (0..).zip(&expected).map(|(id, inner)| samples::with_id(samples::vxlan(inner), id));
            assert_eq!(cut(&samples::vxlan(&whole), at + 50), tunnelled.collect::<Vec<_>>());
        }
    }

    #[test]
    fn the_cwr_of_accurate_ecn_is_on_every_segment() {
        let data = data();
        let [counting, plain] =
            [0x90, 0x10].map(|flags| samples::unfinished(&samples::tcp(false, 0, flags, &data)));
        let (whole, mut second) = (parse(&counting, 34, 1).unwrap(), Vec::new());
        whole.write_frame(1, &mut second).unwrap();
        assert_eq!(second, samples::with_id(samples::tcp(false, 1000, 0x90, &data[1000..2000]), 1));
        assert!(!whole.may_stay_whole());
        assert!(parse(&counting, 34, 0x81).unwrap().may_stay_whole());
        assert!(parse(&plain, 34, 1).unwrap().may_stay_whole());
    }

    #[test]
    fn udp_segments_are_whole_datagrams() {
        let data = data();
        let expected = (0..)
            .zip(data.chunks(1000))
            .map(|(id, part)| samples::with_id(samples::udp(false, part), id));
        let whole = samples::unfinished(&samples::udp(false, &data));
        assert_eq!(cut(&whole, 34), expected.collect::<Vec<_>>());
    }

    #[test]
    fn a_super_packet_shorter_than_its_headers_say_is_not_cut() {
        let whole = samples::vxlan(&samples::tcp(true, 0, 0x10, &data()));
        for len in 0..whole.len() {
            assert!(cut(&whole[..len], 104).is_empty());
        }
    }
}
