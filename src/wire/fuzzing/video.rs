//! Layered video in RTP whose references are known, and a decoder that insists on them.
//!
//! A frame refers to as much as its codec's flags allow: the latest frame of each temporal layer up
//! to its own, and the spatial layer below it. The descriptors are written from the specifications.

use crate::fuzzing::Input;
use crate::wire::codec::Codec;
use crate::wire::rtp::Header;

/// Of the header extension.
pub(crate) const ID: u8 = 3;
/// The temporal layers of successive pictures.
const PATTERN: [u8; 4] = [0, 2, 1, 2];
/// It comes before the numbers of a packet's frame and of its part in that.
const TAG: [u8; 4] = *b"\x11tag";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Kind {
    pub codec: Codec,
    pub payload_type: u8,
    spatial_layers: u8,
    /// Its spatial layers need each other only in key pictures.
    is_key_svc: bool,
}

const fn kind(codec: Codec, payload_type: u8, spatial_layers: u8, is_key_svc: bool) -> Kind {
    Kind { codec, payload_type, spatial_layers, is_key_svc }
}

/// VP8 with this payload type also has frame marking.
pub(crate) const MARKED: u8 = 103;
pub(crate) const KINDS: [Kind; 8] = [
    kind(Codec::Vp8, 96, 1, false),
    kind(Codec::Vp9, 97, 3, false),
    kind(Codec::Vp9, 98, 3, true),
    kind(Codec::H264, 99, 2, false),
    kind(Codec::H265, 100, 1, false),
    kind(Codec::Av1, 101, 2, false),
    kind(Codec::Av1, 102, 2, true),
    kind(Codec::Vp8, MARKED, 1, false),
];

struct Frame {
    spatial: u8,
    temporal: u8,
    is_key: bool,
    is_switch: bool,
    needs_lower: bool,
    needs: Vec<usize>,
    parts: u8,
}

pub(crate) struct Encoder {
    pub kind: Kind,
    pub header: Header,
    pictures: u32,
    since_key: usize,
    /// By spatial and temporal layer, the frame that may be referred to.
    latest: [[Option<usize>; 3]; 3],
    frames: Vec<Frame>,
}

impl Encoder {
    /// Its counters soon wrap.
    pub fn new(kind: Kind, ssrc: u32) -> Self {
        let (payload_type, timestamp) = (kind.payload_type, u32::MAX - 50_000);
        let header = Header { marker: false, payload_type, sequence: 65_500, timestamp, ssrc };
        Self { kind, header, pictures: 0, since_key: 0, latest: [[None; 3]; 3], frames: Vec::new() }
    }

    /// The packets of the next picture, each with `filler` bytes more than it needs.
    pub fn picture(&mut self, input: &mut Input, filler: usize) -> Vec<Vec<u8>> {
        let choices = input.byte();
        let is_key = self.pictures == 0 || choices % 32 == 31;
        self.since_key = if is_key { 0 } else { self.since_key + 1 };
        self.header.timestamp = self.header.timestamp.wrapping_add(3000);
        self.pictures += 1;
        let mut packets = Vec::new();
        for spatial in 0..self.kind.spatial_layers {
            let id = self.add_frame(spatial, is_key, choices % 4 == 2, 1 + choices / 128);
            let frame = &self.frames[id];
            let mut payloads = Vec::from_iter(self.prefix(frame).map(|prefix| (0, prefix)));
            payloads.extend((0..frame.parts).map(|part| {
                let tag = [&TAG[..], &(id as u32).to_be_bytes(), &[part]].concat();
                (part, [self.descriptor(frame, part), tag, vec![0x11; filler]].concat())
            }));
            for (n, (part, payload)) in payloads.iter().enumerate() {
                let extension = self.extension(id, *part);
                self.header.sequence = self.header.sequence.wrapping_add(1);
                self.header.marker =
                    n + 1 == payloads.len() && spatial + 1 == self.kind.spatial_layers;
                let mut packet = Vec::new();
                self.header.emit(extension.as_deref().map(|data| (ID, data)), &mut packet);
                packet.extend(payload);
                packets.push(packet);
            }
        }
        packets
    }

    fn add_frame(&mut self, spatial: u8, is_key: bool, may_switch: bool, parts: u8) -> usize {
        let (id, temporal) = (self.frames.len(), PATTERN[self.since_key % 4]);
        let (latest, own) = (&mut self.latest[usize::from(spatial)], usize::from(temporal));
        let (is_switch, referred) = match self.kind.codec {
            _ if is_key => (true, 0),
            Codec::Vp8 if may_switch && own > 0 => (true, 1),
            Codec::H265 if may_switch && own > 0 => (true, own),
            Codec::Vp9 | Codec::Av1 => (may_switch, own + 1),
            _ => (false, own + 1),
        };
        let needs_lower = spatial > 0 && (is_key || !self.kind.is_key_svc);
        let mut needs = Vec::from_iter(latest[..referred].iter().flatten().copied());
        needs.extend(needs_lower.then(|| id - 1));
        if is_key || (is_switch && self.kind.codec != Codec::Vp8) {
            latest[own..].fill(None);
        }
        latest[own] = Some(id);
        self.frames.push(Frame { spatial, temporal, is_key, is_switch, needs_lower, needs, parts });
        id
    }

    fn svc_header(frame: &Frame, kind: u8) -> Vec<u8> {
        let idr = u8::from(frame.is_key) << 6;
        vec![0x60 | kind, 0x80 | idr, frame.spatial << 4, frame.temporal << 5 | 3]
    }

    fn prefix(&self, frame: &Frame) -> Option<Vec<u8>> {
        (self.kind.codec == Codec::H264 && frame.spatial == 0).then(|| Self::svc_header(frame, 14))
    }

    fn descriptor(&self, frame: &Frame, part: u8) -> Vec<u8> {
        let &Frame { spatial, temporal, is_key, is_switch, needs_lower, .. } = frame;
        let [first, last, key, switch, lower] =
            [part == 0, part + 1 == frame.parts, is_key, is_switch, needs_lower].map(u8::from);
        let [high, low] = ((self.pictures as u16).wrapping_add(32_760) | 0x8000).to_be_bytes();
        let index = (self.pictures / 4) as u8;
        // Each part of H.264 and H.265 is a slice, and the first starts the picture.
        let slice = 0x40 << first;
        match self.kind.codec {
            Codec::Vp8 => {
                let layer = temporal << 6 | (switch & !key) << 5;
                vec![0x80 | first << 4, 0xe0, high, low, index, layer, 1 - key]
            }
            Codec::Vp9 => {
                let layer = temporal << 5 | switch << 4 | spatial << 1 | lower;
                vec![0xa0 | (1 - key) << 6 | first << 3 | last << 2, high, low, layer, index]
            }
            Codec::H264 if spatial > 0 => [Self::svc_header(frame, 20), vec![slice]].concat(),
            Codec::H264 => vec![if is_key { 0x65 } else { 0x61 }, slice],
            // IDR_W_RADL, TSA_R and TRAIL_R.
            Codec::H265 => vec![if is_key { 19 } else { 1 + 2 * switch } << 1, temporal + 1, slice],
            Codec::Av1 => {
                let begins_sequence = key & first & u8::from(spatial == 0);
                vec![(1 - first) << 7 | (1 - last) << 6 | 0x10 | begins_sequence << 3]
            }
        }
    }

    fn extension(&self, id: usize, part: u8) -> Option<Vec<u8>> {
        let frame = &self.frames[id];
        if self.kind.payload_type == MARKED {
            let flags = [part == 0, part + 1 == frame.parts, frame.is_key, false, frame.is_switch];
            let flags = flags.into_iter().fold(0, |all, flag| all << 1 | u8::from(flag));
            return Some(vec![flags << 3 | frame.temporal, 0, (self.pictures / 4) as u8]);
        }
        (self.kind.codec == Codec::Av1).then(|| self.dependency_descriptor(id, part))
    }

    /// There is a template and a decode target for each layer. A frame gives its own references.
    fn dependency_descriptor(&self, id: usize, part: u8) -> Vec<u8> {
        let (frame, count) = (&self.frames[id], 3 * usize::from(self.kind.spatial_layers));
        let template = usize::from(3 * frame.spatial + frame.temporal);
        let has_structure = frame.is_key && template == 0 && part == 0;
        let indications = |template: usize, present: usize| {
            let is_in =
                move |target: usize| target / 3 >= template / 3 && target % 3 >= template % 3;
            (0..count).map(move |target| (2, usize::from(is_in(target)) * present))
        };
        // Each field is its width and its value.
        let mut fields = vec![(1, (part == 0).into()), (1, (part + 1 == frame.parts).into())];
        fields.extend([(6, template), (16, id + 65_500), (1, has_structure.into()), (4, 0b0110)]);
        if has_structure {
            fields.extend([(6, 0), (5, count - 1)]);
            let next_layer = |next| if next == count { 3 } else { 1 + usize::from(next % 3 == 0) };
            fields.extend((1..=count).map(|next| (2, next_layer(next))));
            fields.extend((0..count).flat_map(|template| indications(template, 3)));
            // No references in the templates, no chains and no sizes.
            fields.extend([(count, 0), ((count + 1).ilog2() as usize, 0), (1, 0)]);
        }
        fields.extend(indications(template, if frame.is_switch { 2 } else { 3 }));
        fields.extend(frame.needs.iter().flat_map(|need| [(2, 2), (8, id - need - 1)]));
        fields.push((2, 0));
        let bits = |(width, value): (usize, usize)| (0..width).rev().map(move |n| value >> n & 1);
        let bits = Vec::from_iter(fields.into_iter().flat_map(bits));
        let byte = |bits: &[usize]| (0..8).zip(bits).map(|(n, &bit)| (bit as u8) << (7 - n)).sum();
        bits.chunks(8).map(byte).collect()
    }
}

/// For each frame, how many of its parts have come.
#[derive(Default)]
pub(crate) struct Decoder(Vec<u8>);

impl Decoder {
    /// Panics unless all that the packet needs has come before it.
    pub fn take(&mut self, source: &Encoder, packet: &[u8]) {
        let Some(at) = memchr::memmem::find(packet, &TAG) else { return };
        let mut tag = Input(&packet[at + TAG.len()..]);
        let (id, part) = (u32::from_be_bytes(tag.array()) as usize, tag.byte());
        self.0.resize(source.frames.len(), 0);
        let kind = source.kind;
        assert_eq!(self.0[id], part, "part {part} of frame {id} is out of its turn: {kind:?}");
        for &need in &source.frames[id].needs {
            let is_whole = self.0[need] == source.frames[need].parts;
            assert!(is_whole, "frame {id} is sent without frame {need}: {kind:?}");
        }
        self.0[id] += 1;
    }

    /// Whether it has had some of a frame, and none of an earlier one.
    pub fn is_thinned(&self) -> bool {
        self.0
            .iter()
            .skip_while(|&&parts| parts == 0)
            .skip_while(|&&parts| parts > 0)
            .any(|&n| n > 0)
    }
}
