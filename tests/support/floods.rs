//! Traffic that tries to fill the router's tables and queues, or to trip its parsers. Each function
//! gives frame number `n` of a flood from one inside host. RTP is VP8 with payload type 96.

use pnet::packet::ip::IpNextHeaderProtocols::{Tcp, Udp};

use super::frames::{self, Header, edit_ip};
use super::proxy::rtp;

pub type Flood = fn(u32) -> Vec<u8>;

const HOST: u32 = 99;
const ACK: u8 = 0x10;
/// A base block that is needed now, and may be kept for a minute.
const URGENT: Header = Header {
    expires: true,
    independent: false,
    due_ms: 60_000,
    stream: 0,
    index: 0,
    layer: [0; 3],
    view: 0,
    p_t: 1.0,
    p_q: 1.0,
    length: 20,
    offset: 0,
};
const ENDLESS: Header = Header { length: 16 << 20, ..URGENT };
/// The descriptor of a key frame's first packet, and the frame's first byte.
const VP8_KEY: [u8; 4] = [0x90, 0x20, 0, 0];

/// Moves a frame to flow number `n`, by its source port and its destination.
fn in_flow(n: u32, mut frame: Vec<u8>) -> Vec<u8> {
    frame[34..36].copy_from_slice(&(n as u16).to_be_bytes());
    edit_ip(&mut frame, |ip| ip.set_destination([192, 0, 2, (n >> 16) as u8].into()));
    frame
}

fn udp(payload: &[u8]) -> Vec<u8> {
    frames::udp(HOST, 1, payload)
}

pub fn plain_flows(n: u32) -> Vec<u8> {
    in_flow(n, udp(&[0; 20]))
}

pub fn flows_of_blocks(n: u32) -> Vec<u8> {
    in_flow(n, udp(&URGENT.with_payload(20)))
}

pub fn connections_of_blocks(n: u32) -> Vec<u8> {
    in_flow(n, frames::tcp(HOST, 1, n, ACK, &URGENT.with_payload(20)))
}

pub fn rtp_streams(n: u32) -> Vec<u8> {
    in_flow(n / 2, udp(&rtp(n as u16, n * 3000, true, &VP8_KEY)))
}

/// Whole blocks in full datagrams, all said to be urgent base layers: live or not, due soon or late.
pub fn false_priorities(n: u32) -> Vec<u8> {
    let (index, offset) = (n / 8, n % 8 * 1200);
    let (expires, due_ms) = (index % 3 > 0, [20, 300, 1000, 60_000][index as usize % 4]);
    let header = Header { expires, due_ms, stream: index % 16, index, offset, ..URGENT };
    udp(&Header { length: 9600, ..header }.with_payload(1200))
}

/// Each packet begins a block of 16 MiB, or adds to one of a few that start over before their end.
pub fn endless_blocks(n: u32) -> Vec<u8> {
    let (index, offset) = if n % 4 < 2 { (n, 0) } else { (n % 64, n / 64 % 1000 * 200) };
    udp(&Header { expires: n % 2 == 1, index, offset, ..ENDLESS }.with_payload(200))
}

/// Each segment of 100 connections is a chunk that begins a block of 16 MiB.
pub fn endless_blocks_on_tcp(n: u32) -> Vec<u8> {
    const SEGMENT: u32 = (32 + 16_384) / 76;
    let (connection, nth) = (n % 100, n / 100);
    let start = if nth % 76 == 0 { Header { index: n, ..ENDLESS }.bytes() } else { Vec::new() };
    let payload = [&start[..], &[0; SEGMENT as usize][start.len()..]].concat();
    frames::tcp(HOST, connection as u16, nth * SEGMENT, ACK, &payload)
}

/// The key frames of 100 streams, which never get their last packet.
pub fn endless_frames(n: u32) -> Vec<u8> {
    let descriptor = if n < 100 { VP8_KEY } else { [0x80, 0x20, 0, 0] };
    in_flow(n % 100, udp(&rtp((n / 100) as u16, 0, false, &[&descriptor[..], &[0; 200]].concat())))
}

/// First and later fragments of datagrams that never get their last one.
pub fn endless_datagrams(n: u32) -> Vec<u8> {
    let mut frame = udp(&Header { index: n, ..ENDLESS }.with_payload(200));
    edit_ip(&mut frame, |ip| {
        ip.set_identification((n / 2) as u16);
        ip.set_fragment_offset(n as u16 % 2 * 30);
        ip.set_flags(1);
    });
    frame
}

/// A block header, an RTP header with every optional part, or a TCP header, cut at each offset in
/// turn. The headers before the cut have been told of it, or have not.
pub fn cut_headers(n: u32) -> Vec<u8> {
    let block = Header { index: n, ..URGENT }.with_payload(20);
    let mut video =
        rtp(n as u16, n * 3000, true, &[0, 0, 0, 7, 0xbe, 0xde, 0, 1, 0x32, 0xc0, 0, 1]);
    video[0] |= 0x31;
    video.extend([0x90, 0xf0, 0x80, 1, 0, 0, 0, 0, 0, 2]);
    let (segment, kind, nth) = (frames::tcp(HOST, 2, n, ACK, &block), n % 9, n as usize / 9);
    let cut = |bytes: &[u8]| bytes[..nth % (bytes.len() + 1)].to_vec();
    match kind {
        0 => udp(&cut(&block)),
        1 => udp(&cut(&video)),
        2 => frames::ip(HOST, Udp, &cut(&udp(&block)[34..])),
        3 => frames::ip(HOST, Tcp, &cut(&segment[34..])),
        4 => cut(&udp(&block)),
        5 => cut(&udp(&video)),
        6 => cut(&segment),
        7 => cut(&tagged_ipv6(&udp(&block)[34..])),
        // One connection, in which each block is parted between two segments a byte further on.
        _ => {
            let (block, start) = (URGENT.with_payload(20), nth / 2 * block.len());
            let (first, rest) = block.split_at(nth / 2 % block.len());
            let (at, part) =
                if nth % 2 == 0 { (start, first) } else { (start + first.len(), rest) };
            frames::tcp(HOST, 3, at as u32, ACK, part)
        }
    }
}

/// With two VLAN tags, hop-by-hop options and a fragment header.
fn tagged_ipv6(datagram: &[u8]) -> Vec<u8> {
    let address = |last: u8| [&[0x20, 1, 0xd, 0xb8][..], &[0; 11], &[last]].concat();
    [
        &[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 0x86, 0xdd][..],
        &[0x60, 0, 0, 0, 0, 16 + datagram.len() as u8, 0, 64],
        &address(HOST as u8),
        &address(1),
        &[44, 0, 1, 4, 0, 0, 0, 0, 17, 0, 0, 1, 0, 0, 0, 1],
        datagram,
    ]
    .concat()
}

pub const ALL: [(&str, Flood); 10] = [
    ("plain flows", plain_flows),
    ("flows of blocks", flows_of_blocks),
    ("connections of blocks", connections_of_blocks),
    ("RTP streams", rtp_streams),
    ("false priorities", false_priorities),
    ("endless blocks", endless_blocks),
    ("endless blocks on TCP", endless_blocks_on_tcp),
    ("endless RTP frames", endless_frames),
    ("endless datagrams", endless_datagrams),
    ("cut headers", cut_headers),
];

pub fn all_at_once(n: u32) -> Vec<u8> {
    ALL[n as usize % ALL.len()].1(n / ALL.len() as u32)
}

/// The same, with each frame from an address of its own.
pub fn false_addresses(n: u32) -> Vec<u8> {
    let mut frame = all_at_once(n);
    if frame.len() >= 34 && frame[12] == 8 {
        edit_ip(&mut frame, |ip| ip.set_source((0x0a00_0100 + n).into()));
    }
    frame
}
