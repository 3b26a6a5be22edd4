//! Harnesses for bitstreams, IVF files and the blocks that `receive` gets.

use fastrand::Rng;

use super::assembly::Assembly;
use super::packing::{self, DATAGRAM_PAYLOAD};
use super::playout::Playout;
use super::stretch::Stretches;
use super::summary::Summary;
use crate::fuzzing::{Harness, Input, noise, parts};
use crate::units::{Span, Time};
use crate::wire::block::BlockHeader;
use crate::wire::bundle::{Outline, Record};

/// So few pictures a second that a short stream has several stretches.
pub(crate) const FRAME_RATE: f64 = 1.0;

pub(crate) const H264: Harness = Harness { name: "h264", check: h264, seed: any_h264 };
pub(crate) const PLAYOUT: Harness = Harness {
    name: "playout",
    check: playout,
    seed: |random| random.choice([any_h264, any_h265, any_ivf, any_ivf]).unwrap()(random),
};
pub(crate) const ASSEMBLY: Harness = Harness {
    name: "assembly",
    check: assembly,
    seed: |random| parts(datagrams(&any_h264(random))),
};

/// Two temporal and two quality layers, with the picture order count of type 0.
pub(crate) fn any_h264(random: &mut Rng) -> Vec<u8> {
    let mut units =
        vec![vec![0x67, 66, 0, 30, 0xf4, 0x16, 0x27, 0x20], vec![0x68, 0xce, 0x38, 0x80]];
    for n in 0..random.u8(1..12) {
        let is_key = n == 0 || random.u8(..5) == 0;
        let (flags, temporal) = (0x80 | u8::from(is_key) << 6, (n % 2) << 5 | 3);
        units.extend(random.bool().then(|| vec![9, 0xf0]));
        units.push(vec![0x6e, flags, 0x80, temporal]);
        units.push(vec![if is_key { 0x65 } else { 0x41 }, 0xe0 | n, random.u8(..), 0x80]);
        units.push(vec![0x74, flags, 1, temporal, 0x88, n + 1]);
    }
    units.iter().flat_map(|unit| [&[0, 0, 0, 1][random.usize(..2)..], unit].concat()).collect()
}

fn any_h265(random: &mut Rng) -> Vec<u8> {
    let slices = (0..random.u8(1..9)).map(|n| [2, 1 + n % 2, 0x80]);
    let units = [[0x40, 1, 1], [0x42, 1, 1], [0x44, 1, 0x80], [0x26, 1, 0x80]].into_iter();
    units.chain(slices).flat_map(|unit| [[0, 0, 1], unit].concat()).collect()
}

fn any_ivf(random: &mut Rng) -> Vec<u8> {
    let codec = random.choice([b"VP80", b"VP90", b"AV01"]).unwrap();
    let words = [0, 30, 1, 0, 0].map(u32::to_le_bytes).concat();
    let mut file = [&b"DKIF\0\0\x20\0"[..], codec, &words].concat();
    for time in 0..random.u64(1..5) {
        // In AV1, a delimiter and a sequence header with their sizes, and a frame without.
        let frame = [vec![0x12, 0, 0x0a, 1, 0, 0x30], noise(random, 40)].concat();
        file.extend(
            [&(frame.len() as u32).to_le_bytes()[..], &time.to_le_bytes(), &frame].concat(),
        );
    }
    file
}

/// What `send` would send of a sound stream.
fn datagrams(stream: &[u8]) -> Vec<Vec<u8>> {
    let (mut stretches, mut datagrams) = (Stretches::new(stream, FRAME_RATE), Vec::new());
    for (index, stretch) in (0..).zip(std::iter::from_fn(|| stretches.next_stretch().unwrap())) {
        let blocks = Vec::from_iter(packing::blocks(&stretch).unwrap());
        for (block, range) in packing::interleave(blocks.iter().map(|(_, bytes)| bytes.len())) {
            let (layer, bytes) = &blocks[block];
            let header = BlockHeader::new(1, index, *layer, bytes.len() as u32);
            let header = BlockHeader { offset: range.start as u32, ..header };
            datagrams.push([&header.to_bytes(), &bytes[range]].concat());
        }
    }
    datagrams
}

/// What `receive` would write of datagrams that come `gap` apart.
fn receive<'a>(datagrams: impl Iterator<Item = &'a [u8]>, gap: Span) -> Vec<u8> {
    let (mut assembly, mut now, mut written) = (Assembly::default(), Time::default(), Vec::new());
    for datagram in datagrams {
        if let Ok(header) = BlockHeader::parse_datagram(datagram, datagram.len()) {
            assembly.add(now, &header, &datagram[BlockHeader::LEN..]);
        }
        now = now + gap;
        written.extend(std::iter::from_fn(|| assembly.pop(now)).flatten());
        assert!(assembly.next_wake() > now);
    }
    written.extend(std::iter::from_fn(|| assembly.pop(Time::NEVER)).flatten());
    written
}

fn h264(Input(stream): Input) -> bool {
    let Ok(summary) = Summary::read(stream) else { return false };
    assert_eq!(summary.layers.values().map(|size| size.bytes).sum::<u64>(), stream.len() as u64);
    let backwards = datagrams(stream);
    assert_eq!(receive(backwards.iter().rev().map(Vec::as_slice), Span::ZERO), stream);
    true
}

fn playout(Input(file): Input) -> bool {
    let Ok(mut playout) = Playout::open(file, FRAME_RATE) else { return false };
    let mut count = 0;
    while let Ok(Some(frame)) = playout.next_frame() {
        assert!(frame.send_at.is_finite() && frame.show_at.is_finite());
        // VP8's descriptor is the longest.
        let lengths = 1..=DATAGRAM_PAYLOAD + 4;
        assert!(frame.payloads.iter().all(|payload| lengths.contains(&payload.len())));
        count += 1;
        assert!(count <= file.len());
    }
    count > 0
}

fn assembly(input: Input) -> bool {
    for block in input.parts().filter_map(|datagram| datagram.get(BlockHeader::LEN..)) {
        let Some((outline, rest)) = Outline::parse(block) else { continue };
        let Some(records) = Record::parse_all(rest) else { continue };
        let mut again = Vec::new();
        outline.emit(&mut again);
        records.iter().for_each(|record| record.emit(&mut again));
        // The second byte has flags that are ignored.
        assert_eq!((again[1], &again[2..]), (block[1] & 3, &block[2..]));
    }
    let written = receive(input.parts(), Span::from_millis(100));
    assert!(written.len() <= input.0.len());
    !written.is_empty()
}

#[test]
fn any_sound_bitstream_comes_back_from_its_blocks_byte_for_byte() {
    H264.exercise(100, 20);
}
