//! Frames from four hosts, most of them sound and many of them wrong on purpose.

use crate::fuzzing::Input;
use crate::wire::block::{BlockHeader, CHUNK};
use crate::wire::fuzzing::video::{Encoder, KINDS};
use crate::wire::layer::Layer;
use crate::wire::{dscp, rtcp, samples};

/// The last of the streams of RTP is damaged on its way.
pub(super) const VIDEOS: usize = 3;
const CONNECTIONS: usize = 4;

/// What the sender of a frame means by it.
#[derive(Clone, Copy)]
pub(super) enum Meaning {
    Nothing,
    /// A datagram of a block that expires. No two flows have the same stream id.
    Block(BlockHeader),
    Video(usize),
}

pub(super) struct Traffic {
    pub videos: [Encoder; VIDEOS + 1],
    /// The end of each one's last picture, if that is late.
    late: [Vec<Vec<u8>>; VIDEOS],
    /// The present stretch of each stream of blocks.
    stretches: [u32; 6],
    /// The next sequence number, and the bytes that are yet to be sent.
    connections: [(u32, Vec<u8>); CONNECTIONS],
}

/// Gives a sample its host and ports. The router checks no sum.
fn from(host: usize, port: usize, mut frame: Vec<u8>) -> Vec<u8> {
    (frame[29], frame[33]) = (host as u8 % 4, host as u8 % 4);
    // They differ from the sample's in more bytes than damage changes.
    frame[34..38].copy_from_slice([port as u16, 9000].map(u16::to_be_bytes).as_flattened());
    frame
}

fn header(stream: u32, index: u32, input: &mut Input) -> BlockHeader {
    let layer = Layer::new(input.pick(&[0, 0, 0, 1, 1, 255]), input.byte() % 3, input.byte() / 224);
    let length = input.pick(&[1200, 1200, 2400, 5000, 5000, 0, 1, 20_000, BlockHeader::MAX_LENGTH]);
    let by_layer = u16::MAX - 10_000 * u16::from(layer.spatial.min(1) + layer.temporal);
    BlockHeader {
        due_ms: input.pick(&[200, 200, 500, 1000, 40, 1, 0, 5000]),
        temporal_priority: input.pick(&[u16::MAX, u16::MAX, 30_000, 0]),
        quality_priority: input.pick(&[by_layer, by_layer, by_layer, u16::MAX, 0]),
        ..BlockHeader::new(stream, index, layer, length)
    }
}

impl Traffic {
    pub fn new(input: &mut Input) -> Self {
        Self {
            videos: std::array::from_fn(|n| Encoder::new(input.pick(&KINDS), n as u32)),
            late: Default::default(),
            stretches: [u32::MAX - 2; _],
            connections: std::array::from_fn(|_| (u32::MAX - 5000, Vec::new())),
        }
    }

    pub fn burst(&mut self, input: &mut Input) -> Vec<(Vec<u8>, Meaning)> {
        let meaningless = match input.below(16) {
            0..=4 => return self.block(input),
            5..=8 => return self.picture(input),
            9..=11 => self.segments(input),
            12 => self.damaged_call(input),
            13 => {
                let mut frame =
                    from(input.below(4), input.below(8), samples::udp(false, &[0; 900]));
                frame[15] = input.pick(&[0, 1, dscp::EF << 2]);
                vec![frame; 1 + input.below(16)]
            }
            _ => damaged_frames(input),
        };
        meaningless.into_iter().map(|frame| (frame, Meaning::Nothing)).collect()
    }

    fn block(&mut self, input: &mut Input) -> Vec<(Vec<u8>, Meaning)> {
        let stream = input.below(self.stretches.len());
        let index = &mut self.stretches[stream];
        *index = index.wrapping_add(input.one_in(6).into());
        let (expires, independent) = (stream != 0, stream == 1);
        let header = BlockHeader { expires, independent, ..header(stream as u32, *index, input) };
        let offsets = (0..header.length.max(1)).step_by(1200).skip(input.one_in(8).into());
        let datagram = |offset| {
            let mut payload = BlockHeader { offset, ..header }.to_bytes().to_vec();
            payload.resize(BlockHeader::LEN + (header.length - offset).min(1200) as usize, 0);
            let meaning = if expires { Meaning::Block(header) } else { Meaning::Nothing };
            (from(stream, 200, samples::udp(false, &payload)), meaning)
        };
        offsets.take(input.pick(&[20, 20, 20, 1, 3])).map(datagram).collect()
    }

    fn picture(&mut self, input: &mut Input) -> Vec<(Vec<u8>, Meaning)> {
        let (video, filler) = (input.below(VIDEOS), input.pick(&[0, 300, 1100]));
        let pictures = (0..=input.below(4)).flat_map(|_| self.videos[video].picture(input, filler));
        let mut packets = Vec::from_iter(self.late[video].drain(..).chain(pictures));
        self.late[video] =
            packets.split_off(packets.len().saturating_sub(input.pick(&[0, 0, 1, 2])));
        let frame = |packet: Vec<u8>| from(video / 2, 300 + video, samples::udp(false, &packet));
        packets.into_iter().map(|packet| (frame(packet), Meaning::Video(video))).collect()
    }

    /// With losses, copies, repairs, audio and reports.
    fn damaged_call(&mut self, input: &mut Input) -> Vec<Vec<u8>> {
        let mut packets = Vec::new();
        for mut packet in self.videos[VIDEOS].picture(input, 300) {
            let sequence = [packet[2], packet[3]];
            match input.below(16) {
                0 => continue,
                1 => packets.insert(0, packet.clone()),
                2 => packets.push(rtcp::key_frame_request(1, 2)),
                3 => packets.push([&[0x80, 120], &packet[2..11], &[9], &sequence].concat()),
                4 => (packet[1], packet[11]) = (input.pick(&[111, 112, 113]), input.byte()),
                5..=7 => input.damage(&mut packet, 40),
                _ => {}
            }
            packets.push(packet);
        }
        packets.iter().map(|packet| from(3, 400, samples::udp(false, packet))).collect()
    }

    /// Blocks and other bytes, cut anywhere. A segment may be lost, resent or marked.
    fn segments(&mut self, input: &mut Input) -> Vec<Vec<u8>> {
        let number = input.below(CONNECTIONS);
        let (sequence, pending) = &mut self.connections[number];
        let mut frames = Vec::new();
        for _ in 0..=input.below(6) {
            if pending.len() < 1400 && input.one_in(12) {
                pending.extend([1; 2000]);
            } else if pending.len() < 1400 {
                let mut header = BlockHeader { expires: input.one_in(2), ..header(0, 0, input) };
                header.length = header.length.min(20_000);
                for offset in (0..header.length.max(1)).step_by(CHUNK as usize) {
                    header.offset = offset;
                    pending.extend(header.to_bytes());
                    pending.resize(pending.len() + header.chunk_len(), 0);
                }
            }
            let len = input.pick(&[1400, 1400, 1400, 700, 33, 20, 1, 0]).min(pending.len());
            let fate = input.below(32);
            let flags = if fate == 31 { 0x02 } else { 0x10 };
            let mut frame = samples::tcp(false, *sequence, flags, &pending[..len]);
            frame[15] = if fate == 30 { dscp::EF << 2 } else { number as u8 % 2 };
            frames.extend((fate != 29).then(|| from(number / 2, 100 + number, frame)));
            if fate != 28 {
                *sequence = sequence.wrapping_add(pending.drain(..len).len() as u32);
            }
        }
        frames
    }
}

/// Copies of one frame, each with its own damage.
fn damaged_frames(input: &mut Input) -> Vec<Vec<u8>> {
    let header = BlockHeader { expires: true, ..header(9, input.byte().into(), input) };
    let payload = [&header.to_bytes()[..], &[0; 100]].concat();
    let frame = match input.below(4) {
        0 => samples::tcp(input.one_in(2), input.byte().into(), 0x10, &payload),
        1 => samples::udp(input.one_in(2), &[0xff, 0xef, 0x7d, 0xc0, 0xfd, 0, 0]),
        2 => samples::wrappings(&payload).swap_remove(input.below(15)),
        _ => samples::udp(false, &payload),
    };
    let copy = |_| {
        let mut copy = frame.clone();
        if copy[12] == 0x08 {
            // Whole, the first fragment, or a later one.
            [copy[20], copy[21]] = input.pick(&[[0, 0], [0x20, 0], [0, 9]]);
        }
        input.damage(&mut copy, 100);
        copy
    };
    (0..3).map(copy).collect()
}
