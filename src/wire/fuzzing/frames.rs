//! Frames, what the router writes into them, super-packets, and blocks.

use fastrand::Rng;

use crate::fuzzing::{Harness, Input, noise};
use crate::wire::block::{BlockHeader, HeaderError};
use crate::wire::chunk_stream::ChunkStream;
use crate::wire::frame::{self, Frame, Framing, Transport, protocol};
use crate::wire::layer::Layer;
use crate::wire::offload::{self, Offload};
use crate::wire::overhead::Overhead;
use crate::wire::segment::SuperPacket;
use crate::wire::{be16, checksum, dscp, ecn, samples, scone};

pub(crate) const FRAME: Harness = Harness {
    name: "frame",
    check: frame,
    seed: |random| [vec![0, random.u8(..)], any_frame(random)].concat(),
};
pub(crate) const SUPER_PACKET: Harness =
    Harness { name: "super-packet", check: super_packet, seed: any_super_packet };
pub(crate) const BLOCKS: Harness = Harness { name: "blocks", check: blocks, seed: any_blocks };

pub(crate) fn any_frame(random: &mut Rng) -> Vec<u8> {
    let scone = [0xff, 0xef, 0x7d, 0xc0, 0xfd, 0, 0, random.u8(..)];
    let tcp = samples::tcp(random.bool(), random.u32(..), random.u8(..), &noise(random, 30));
    let mut all = samples::wrappings(&scone);
    all.extend([samples::unfinished(&tcp), samples::vxlan(&samples::unfinished(&tcp)), tcp]);
    all.swap_remove(random.usize(..all.len()))
}

/// Whether the IPv4 header and the TCP or UDP packet have the right checksums, where that can be seen.
fn sums(bytes: &[u8], framing: Framing) -> [Option<bool>; 2] {
    let frame = Frame::parse(bytes, framing);
    let Some(ip) = &frame.ip else { return [None; 2] };
    let header = bytes.get(ip.at..ip.payload.start).filter(|_| !ip.is_v6);
    let pseudo_header = checksum::pseudo_header(&frame, ip).to_be_bytes();
    let has_sum = checksum::field(ip).and_then(|at| be16(bytes, at)).is_some_and(|sum| sum != 0);
    let packet = bytes.get(ip.payload.clone()).filter(|_| has_sum && ip.fragment.is_none());
    [header.map(<[u8]>::to_vec), packet.map(|packet| [&pseudo_header, packet].concat())]
        .map(|covered| covered.map(|covered| checksum::sum(&covered) == 0xffff))
}

fn frame(mut input: Input) -> bool {
    let typed = [frame::ether_type::PPPOE_SESSION, frame::ether_type::IPV6].map(Framing::EtherType);
    let framing = input.pick(&[Framing::Ethernet, Framing::Ip, typed[0], typed[1]]);
    let (number, bytes) = (input.byte(), input.0);
    let frame = Frame::parse(bytes, framing);
    assert!(Frame::parse_plain(bytes, framing).is_none_or(|plain| plain == frame));
    assert!(!frame::address_text(frame.source).is_empty());
    assert!("overhead -64 atm".parse::<Overhead>().unwrap().count(bytes) >= 53);

    let mut finished = bytes.to_vec();
    offload::finish_unmarked_checksum(&mut finished);
    assert!(finished.iter().zip(bytes).filter(|(new, old)| new != old).count() <= 2);

    let Some(ip) = &frame.ip else { return false };
    assert!(ip.at + frame::IPV4_HEADER <= ip.payload.start.min(bytes.len()));
    assert!(ip.payload.start <= ip.payload.end);
    if let Some(Transport::Udp { data, .. } | Transport::Tcp { data, .. }) = ip.transport(bytes) {
        assert!(ip.ports(bytes).is_some());
        assert!(ip.payload.start < data.start && data.start <= data.end);
        assert!(data.end <= ip.payload.end);
    }

    let (before, code) = (sums(bytes, framing), number % 64);
    let mut marked = bytes.to_vec();
    dscp::set(&mut marked, ip.at, code);
    ecn::mark(&mut marked, ip.at);
    assert_eq!(dscp::get(&marked, ip.at), Some(code));
    assert_eq!((&Frame::parse(&marked, framing), sums(&marked, framing)), (&frame, before));

    let (mut advised, rate) = (bytes.to_vec(), 1.1f64.powi(number.into()) * 1e4);
    let is_changed = scone::advise(&mut advised, framing, rate).is_some();
    assert_eq!(is_changed, advised != bytes);
    assert_eq!(scone::advise(&mut advised, framing, rate), None);
    assert!(before[1] != Some(true) || sums(&advised, framing) == before);
    true
}

fn any_super_packet(random: &mut Rng) -> Vec<u8> {
    let (is_v6, is_udp, data) = (random.bool(), random.bool(), noise(random, 200));
    let whole = if is_udp { samples::udp(is_v6, &data) } else { samples::tcp(is_v6, 7, 9, &data) };
    let (mut frame, mut start) = (samples::unfinished(&whole), if is_v6 { 54 } else { 34 });
    if random.bool() {
        (frame, start) = (samples::vxlan(&frame), start + 50);
    }
    let words = [0, random.u16(20..100), start, if is_udp { 6 } else { 16 }];
    [&[1, 1], words.map(u16::to_ne_bytes).as_flattened(), &frame].concat()
}

fn super_packet(mut input: Input) -> bool {
    let (offload, bytes) = (Offload::parse(&input.array()), input.0);
    assert_eq!(Offload::parse(&offload.to_bytes()), offload);
    let Some(whole) = SuperPacket::parse(bytes, offload) else { return false };
    let size = usize::from(offload.segments.unwrap().size);
    let (headers, outer) = (whole.frame_len() - size, Frame::parse(bytes, Framing::Ethernet));
    let mut data = Vec::new();
    for index in 0..whole.count() {
        let mut out = Vec::new();
        whole.write_frame(index, &mut out).expect("what was understood can be cut");
        assert!(out.len() <= whole.frame_len());
        let cut = Frame::parse(&out, Framing::Ethernet);
        assert_eq!((cut.source, cut.destination), (outer.source, outer.destination));
        let (ip, [header, packet]) = (cut.ip.unwrap(), sums(&out, Framing::Ethernet));
        assert_eq!((ip.payload.end, header), (out.len(), sums(bytes, Framing::Ethernet)[0]));
        // Otherwise the sum rests on the one that the sender left.
        assert!(
            offload.checksum.is_some() || ip.protocol != protocol::TCP || packet != Some(false)
        );
        data.extend(&out[headers..]);
    }
    assert!(bytes[headers..].starts_with(&data));
    assert_eq!(whole.wire_len(), whole.count() * headers + data.len());
    true
}

fn any_blocks(random: &mut Rng) -> Vec<u8> {
    let mut bytes = vec![random.u8(..)];
    for index in 0..random.u32(1..5) {
        let (block, layer) = (noise(random, 100), Layer::new(random.u8(..), 1, 0));
        bytes.extend(BlockHeader::new(1, index, layer, block.len() as u32).to_bytes());
        bytes.extend(block);
    }
    bytes
}

/// Each byte of a block under a header that gives its offset, and the error that ends the stream.
fn read_chunks(stream: &[u8], portion: usize) -> (Vec<(BlockHeader, u8)>, Option<HeaderError>) {
    let (mut reader, mut read) = (ChunkStream::default(), Vec::new());
    for mut input in stream.chunks(portion) {
        while let Some(next) = reader.next(&mut input).transpose() {
            let Ok((header, bytes)) = next else { return (read, next.err()) };
            assert!(header.offset as usize + bytes.len() <= header.length as usize);
            let placed = (header.offset..).zip(bytes);
            read.extend(placed.map(|(offset, &byte)| (BlockHeader { offset, ..header }, byte)));
        }
        assert!(input.is_empty());
    }
    (read, None)
}

fn blocks(mut input: Input) -> bool {
    let (portion, stream) = (1 + input.below(256), input.0);
    assert_eq!(read_chunks(stream, portion), read_chunks(stream, usize::MAX));
    let Ok(header) = BlockHeader::parse(stream) else { return false };
    let mut known = stream[..BlockHeader::LEN].to_vec();
    // The flags that are ignored.
    known[5] &= !0x0c;
    assert_eq!(header.to_bytes()[..], known);
    let fits = stream.len() - BlockHeader::LEN <= (header.length - header.offset) as usize;
    assert_eq!(BlockHeader::parse_datagram(stream, stream.len()).is_ok(), fits);
    true
}

#[test]
fn frames_keep_their_checksums_and_headers_come_back_as_they_were() {
    [FRAME, SUPER_PACKET, BLOCKS].iter().for_each(|harness| harness.exercise(200, 20));
}
