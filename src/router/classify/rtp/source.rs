//! Follows one stream of video, and says which frame each of its packets belongs to.

use std::collections::VecDeque;

use crate::media::priority::Weights;
use crate::router::names::Format;
use crate::router::piece::{Outline, Part, Piece};
use crate::router::store::Key;
use crate::units::Time;
use crate::wire::be16;
use crate::wire::codec::{LayerReader, Marking, Reading, Role};
use crate::wire::layer::Layer;
use crate::wire::rtp::Rtp;

/// How many frames a late or resent packet can be traced back: 2.8 s of three layers at 30 a second.
const HISTORY: usize = 256;
/// A packet further behind than this is from a sender that has started again.
const MAX_LATENESS: i16 = 4096;
/// How many packets at the edge of a frame may have been lost before they got here.
const EDGE: i16 = 32;
/// A picture that reads well earns a point, and one that does not costs `FAULT`.
const MAX_BELIEF: i8 = 16;
const FAULT: i8 = 4;

/// A recent frame.
#[derive(Clone, Copy)]
struct Seen {
    timestamp: u32,
    tag: u16,
    number: u16,
    /// Its first and last sequence numbers.
    span: (u16, u16),
    layer: Layer,
    quality: u16,
    afresh: bool,
    /// A packet in it or next to it did not get here.
    has_gap: bool,
}

pub(super) struct Source {
    pub ssrc: u32,
    pub seen: Time,
    queue: Key,
    format: Format,
    /// What the operator calls its payload type.
    named: Option<Format>,
    reader: Box<dyn LayerReader>,
    /// It is ordinary traffic while this is negative.
    belief: i8,
    /// The payload type, sequence number and timestamp of its latest packet.
    latest: Option<(u8, u16, u32)>,
    picture_has_fault: bool,
    key_picture: Option<u32>,
    top: Layer,
    history: VecDeque<Seen>,
    /// The stream that resends its packets (RFC 4588).
    repair: Option<u32>,
}

/// How far `a` is ahead of `b`, in numbers that wrap.
fn lead(a: u16, b: u16) -> i16 {
    a.wrapping_sub(b) as i16
}

impl Source {
    /// `None` if the format is not video.
    pub fn new(
        now: Time,
        queue: Key,
        ssrc: u32,
        format: Format,
        named: Option<Format>,
    ) -> Option<Self> {
        Some(Self {
            ssrc,
            seen: now,
            queue,
            format,
            named,
            reader: format.reader()?,
            belief: 0,
            latest: None,
            picture_has_fault: false,
            key_picture: None,
            top: Layer::BASE,
            history: VecDeque::new(),
            repair: None,
        })
    }

    pub fn is_believed(&self) -> bool {
        self.belief >= 0
    }

    pub fn is_named(&self) -> bool {
        self.named.is_some()
    }

    /// Reads a packet of this stream. `None` if it is ordinary traffic.
    pub fn read(&mut self, now: Time, rtp: &Rtp, named: Option<Format>) -> Option<Piece> {
        self.seen = now;
        let header = rtp.header;
        let step = self.latest.map(|(_, sequence, _)| lead(header.sequence, sequence));
        if step.is_some_and(|step| (-MAX_LATENESS..=0).contains(&step)) {
            let frame = self.trace(rtp, Some(header.sequence));
            return self.is_believed().then(|| self.again(rtp, frame));
        }
        self.choose_format(now, rtp, named);
        let has_gap = step.is_some_and(|step| step != 1);
        if let Some(frame) = self.history.back_mut() {
            frame.has_gap |= has_gap;
        }
        let is_new_picture = self.latest.is_none_or(|(.., last)| last != header.timestamp);
        if is_new_picture && self.latest.is_some() && !std::mem::take(&mut self.picture_has_fault) {
            self.belief = (self.belief + 1).min(MAX_BELIEF);
        }
        self.latest = Some((header.payload_type, header.sequence, header.timestamp));
        if self.is_filler(rtp, named, is_new_picture) {
            return self.is_believed().then(|| self.again(rtp, None));
        }
        let Some(reading) = self.reading(rtp, is_new_picture && step == Some(1)) else {
            if !std::mem::replace(&mut self.picture_has_fault, true) {
                self.belief = (self.belief - FAULT).max(-MAX_BELIEF);
            }
            // A fragment whose start was lost says nothing, but is still a part of its picture.
            let is_fragment = !is_new_picture && matches!(self.format, Format::Plain(_));
            let frame = self.trace(rtp, Some(header.sequence));
            return (is_fragment && self.is_believed()).then(|| self.rest_of(frame));
        };
        let piece = match reading.role {
            Role::Frame => self.place(rtp, &reading, has_gap),
            Role::Companion | Role::ParameterSet(..) => self.rest_of(None),
        };
        self.is_believed().then_some(piece)
    }

    /// Reads a packet of another stream of the flow, if that resends the packets of this one.
    pub fn read_repair(&mut self, rtp: &Rtp) -> Option<Piece> {
        let (payload_type, ..) = self.latest?;
        if payload_type == rtp.header.payload_type || !self.is_believed() {
            return None;
        }
        // In the clear, the payload starts with the packet's first sequence number.
        let frame = self.trace(rtp, rtp.without_padding().and_then(|rtp| be16(rtp.payload, 0)));
        if frame.is_some() {
            self.repair = Some(rtp.header.ssrc);
        }
        (self.repair == Some(rtp.header.ssrc)).then(|| self.again(rtp, frame))
    }

    /// Follows a change of codec, and takes up a descriptor, which knows more than any payload.
    fn choose_format(&mut self, now: Time, rtp: &Rtp, named: Option<Format>) {
        let is_settled = matches!(self.format, Format::Marked(..)) && self.is_believed();
        let found = (!is_settled).then(|| Marking::find_descriptor(rtp)).flatten();
        let found = found.map(|id| Format::Marked(Marking::Descriptor, id));
        let renamed = named.filter(|_| named != self.named);
        let start = |format| Self::new(now, self.queue, self.ssrc, format, named);
        if let Some(fresh) = found.or(renamed).and_then(start) {
            *self = fresh;
        }
    }

    /// Whether it is padding or error correction, which has a sequence number but no frame.
    fn is_filler(&self, rtp: &Rtp, named: Option<Format>, is_new_picture: bool) -> bool {
        match self.format {
            Format::Marked(_, id) => {
                rtp.extension(id).is_none() && (rtp.is_padded || !is_new_picture)
            }
            _ => {
                (named.is_none() && !is_new_picture)
                    || rtp.without_padding().is_some_and(|rtp| rtp.payload.is_empty())
            }
        }
    }

    fn reading(&mut self, rtp: &Rtp, begins_picture: bool) -> Option<Reading> {
        let Format::Plain(codec) = self.format else { return self.reader.read(rtp) };
        let rtp = rtp.without_padding()?;
        if !codec.is_plausible(rtp.payload, begins_picture) {
            return None;
        }
        let Some(units) = self.reader.units(rtp.payload) else { return self.reader.read(&rtp) };
        // An aggregation packet cannot be split here, so it is worth what its best unit is.
        let mut best: Option<Reading> = None;
        let worth = |unit: &Reading| match unit.role {
            Role::Frame if unit.key => (0, unit.layer, false),
            Role::ParameterSet(..) => (1, Layer::BASE, false),
            Role::Frame => (2, unit.layer, unit.discardable),
            Role::Companion => (3, Layer::BASE, false),
        };
        for unit in units {
            let unit = self.reader.read(&rtp.with_payload(unit))?;
            best = best.filter(|best| worth(best) <= worth(&unit)).or(Some(unit));
        }
        best
    }

    fn tag(&self, rtp: &Rtp) -> Option<u16> {
        let Format::Marked(marking, id) = self.format else { return None };
        marking.tag(rtp.extension(id)?)
    }

    /// Puts the stream's latest packet in its frame, or begins a frame with it.
    fn place(&mut self, rtp: &Rtp, reading: &Reading, has_gap: bool) -> Piece {
        let (timestamp, sequence, layer) =
            (rtp.header.timestamp, rtp.header.sequence, reading.layer);
        let (tag, afresh) = (self.tag(rtp).unwrap_or(0), reading.key || reading.spatial_switch);
        if let Some(frame) = self.history.back_mut()
            && (frame.timestamp, frame.tag, frame.layer) == (timestamp, tag, layer)
            && (frame.afresh || !afresh)
        {
            frame.span.1 = sequence;
            let frame = *frame;
            return self.rest_of(Some(frame));
        }
        self.top = self.top.join(layer);
        // In H.264 SVC a key picture begins with the prefix unit of its slice.
        let is_key = reading.key || (reading.is_extension && afresh && layer == Layer::BASE);
        self.key_picture =
            self.key_picture.filter(|&key| key == timestamp).or(is_key.then_some(timestamp));
        let key = self.key_picture.is_some();
        let quality = match (key, reading.discardable && self.top == Layer::BASE) {
            (true, _) => u16::MAX,
            // Even a stream of one layer can spare the pictures that nothing refers to.
            (_, true) => 0,
            _ => Weights::RESOLUTION.priority(layer, self.top),
        };
        let references = reading.references.filter(|_| matches!(self.format, Format::Marked(..)));
        let next = self.history.back().map_or(0, |frame| frame.number.wrapping_add(1));
        let number = if references.is_some() { tag } else { next };
        if self.history.len() == HISTORY {
            self.history.pop_front();
        }
        let span = (sequence, sequence);
        let frame = Seen { timestamp, tag, number, span, layer, quality, afresh, has_gap };
        self.history.push_back(frame);
        let outline = Outline {
            number,
            timestamp,
            layer,
            key,
            afresh,
            needs_lower: reading.needs_lower,
            needs_only_base: reading.needs_only_base,
            discardable: reading.discardable,
            is_leading: reading.is_leading,
            switch: reading.temporal_switch,
            references,
        };
        Piece { part: Part::First(outline), ..self.rest_of(Some(frame)) }
    }

    /// The frame of a packet that is late or resent.
    fn trace(&self, rtp: &Rtp, sequence: Option<u16>) -> Option<Seen> {
        let mut picture =
            self.history.iter().rev().filter(|frame| frame.timestamp == rtp.header.timestamp);
        if let Format::Marked(..) = self.format {
            let tag = self.tag(rtp)?;
            return picture.find(|frame| frame.tag == tag).copied();
        }
        let sequence = sequence?;
        let distance =
            |frame: &&Seen| lead(frame.span.0, sequence).max(lead(sequence, frame.span.1));
        picture.min_by_key(distance).filter(|frame| distance(frame) <= EDGE).copied()
    }

    /// A packet out of its turn is worth what its frame is only if it can fill a hole. Browsers
    /// also resend what has arrived, and pad, to probe the link: that is the first to go.
    fn again(&self, rtp: &Rtp, frame: Option<Seen>) -> Piece {
        let piece = self.rest_of(frame);
        let is_needed = frame.map_or(!rtp.is_padded, |frame| frame.has_gap);
        let part = Part::Again(frame.map(|frame| frame.number));
        Piece { part, quality: if is_needed { piece.quality } else { 0 }, ..piece }
    }

    /// A further packet of a frame, or one that belongs to none.
    fn rest_of(&self, frame: Option<Seen>) -> Piece {
        let bare = Piece {
            ssrc: self.ssrc,
            format: Some(self.format),
            is_named: self.is_named(),
            ..Piece::bare(self.queue, Part::Kept)
        };
        frame.map_or(bare, |Seen { number, layer, quality, .. }| Piece {
            part: Part::More(number),
            layer: Some(layer),
            quality,
            ..bare
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::codec::Codec;

    #[test]
    fn every_layer_of_an_svc_key_picture_is_key_though_its_prefix_unit_comes_alone() {
        let (now, format) = (Time::default(), Format::Plain(Codec::H264));
        let mut source = Source::new(now, Key(0), 0, format, Some(format)).unwrap();
        // Two pictures of a prefix, a slice and a larger layer's slice. The first is an IDR picture.
        let units = [(0xc0, 0x65), (0x80, 0x41)].map(|(flags, slice)| {
            [vec![0x6e, flags, 0x80, 7], vec![slice, 0x88], vec![0x74, flags, 0x10, 7, 0x88]]
        });
        let key = |(n, unit): (u8, &Vec<u8>)| {
            let packet = [&[0x80, 96, 0, n, 0, 0, n / 3, 0, 0, 0, 0, 0], &unit[..]].concat();
            match source.read(now, &Rtp::parse(&packet).unwrap(), Some(format))?.part {
                Part::First(frame) => Some(frame.key),
                _ => None,
            }
        };
        assert_eq!(
            Vec::from_iter((0..).zip(units.as_flattened()).filter_map(key)),
            [true, true, false, false]
        );
    }

    #[test]
    #[ignore = "needs LAYERGATE_DATA"]
    fn the_descriptor_and_the_vp9_payload_agree_packet_by_packet() {
        let path = std::env::var("LAYERGATE_DATA").unwrap() + "/rtp/chromium-vp9-L3T3.pcap";
        let capture = pcap_file::pcap::PcapReader::new(std::fs::File::open(path).unwrap()).unwrap();
        let (mut payloads, mut descriptors, mut count) = (Codec::Vp9.reader(), None, 0);
        for packet in capture.into_iter().map(Result::unwrap) {
            let rtp = Rtp::parse(&packet.data()[42..]).filter(|rtp| rtp.header.payload_type == 98);
            let Some(rtp) = rtp else { continue };
            let descriptors = descriptors.get_or_insert_with(|| {
                Marking::Descriptor.reader(Marking::find_descriptor(&rtp).unwrap())
            });
            let [a, b] = [&mut payloads, descriptors].map(|reader| reader.read(&rtp).unwrap());
            assert_eq!((a.layer, a.key, a.spatial_switch), (b.layer, b.key, b.spatial_switch));
            count += 1;
        }
        assert_eq!(count, 1357);
    }
}
