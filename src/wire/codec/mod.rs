//! Reads from an RTP packet which layer it belongs to, and where a receiver may switch layers.

mod av1;
mod dependency_descriptor;
pub(crate) mod h264;
pub(crate) mod h265;
mod marking;
pub(crate) mod unpack;
mod vp8;
pub(crate) mod vp9;

pub(crate) use self::dependency_descriptor::References;
pub(crate) use self::marking::Marking;
use super::layer::Layer;
use super::rtp::Rtp;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Codec {
    H264,
    H265,
    Vp8,
    Vp9,
    Av1,
}

impl Codec {
    pub const NAMES: [(&str, Self); 5] = [
        ("h264", Self::H264),
        ("h265", Self::H265),
        ("vp8", Self::Vp8),
        ("vp9", Self::Vp9),
        ("av1", Self::Av1),
    ];

    /// In capitals it is the name in an SDP file.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    /// Whether the payload keeps the rules that its reader has no need of. Most bytes can be read
    /// as VP8, VP9 or AV1, but another codec's, or encrypted ones, soon break these.
    pub fn is_plausible(self, payload: &[u8], begins_picture: bool) -> bool {
        let (reserved, start, at_start) = match self {
            Self::H264 | Self::H265 => (0x80, 0, 0),
            Self::Vp8 => (0x48, 0x17, 0x10),
            Self::Vp9 => (0, vp9::BEGINS_FRAME, vp9::BEGINS_FRAME),
            Self::Av1 => (0x07, 0x80, 0),
        };
        payload.first().is_some_and(|first| {
            // Only the Extended profile has data partitions, and most of H.265 would pass for them.
            let is_partition = self == Self::H264 && (2..=4).contains(&(first & 0x1f));
            !is_partition && first & reserved == 0 && (!begins_picture || first & start == at_start)
        })
    }

    /// A payload of H.264 or H.265 that is no aggregate, as several of at most `limit` bytes.
    pub fn cut(self, payload: &[u8], limit: usize) -> Option<Vec<Vec<u8>>> {
        match (self, *payload.first()?) {
            (Self::H264, first) if first & 0x1f == h264::FRAGMENT => {
                h264::smaller_fragments(payload, 1, limit)
            }
            (Self::H265, first) if first >> 1 == h265::FRAGMENT => {
                h264::smaller_fragments(payload, 2, limit)
            }
            (Self::H264, _) => Some(h264::payloads(payload, limit)),
            (Self::H265, _) => Some(h265::payloads(payload, limit)),
            _ => None,
        }
    }

    pub fn reader(self) -> Box<dyn LayerReader> {
        match self {
            Self::H264 => Box::new(h264::Reader::default()),
            Self::H265 => Box::new(h265::Reader::default()),
            Self::Vp8 => Box::new(vp8::Reader),
            Self::Vp9 => Box::new(vp9::Reader),
            Self::Av1 => Box::new(av1::Reader::default()),
        }
    }
}

/// Reads the packets of one stream, in order. Some say their layer only through earlier ones.
pub(crate) trait LayerReader: Send + Sync {
    /// `None` if the payload is not of this codec.
    fn read(&mut self, rtp: &Rtp) -> Option<Reading>;

    /// The payloads that an aggregation packet holds. Each can travel as a packet of its own.
    fn units<'a>(&self, _payload: &'a [u8]) -> Option<Vec<&'a [u8]>> {
        None
    }

    /// The header extension that the layers are read from, once it is known.
    fn extension_id(&self) -> Option<u8> {
        None
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Reading {
    pub role: Role,
    pub layer: Layer,
    /// Decoding of the stream can begin with its picture.
    pub key: bool,
    pub temporal_switch: TemporalSwitch,
    /// Its spatial layer needs no earlier picture from here on.
    pub spatial_switch: bool,
    /// It needs the spatial layer below it in its picture.
    pub needs_lower: bool,
    /// Of earlier pictures it needs only those of the lowest frame rate.
    pub needs_only_base: bool,
    /// No later picture needs it.
    pub discardable: bool,
    /// It follows a key picture, but needs pictures from before that: RASL in H.265. Only others of
    /// its kind need it.
    pub is_leading: bool,
    pub references: Option<References>,
    /// It is a unit of H.264's scalable extension, which a plain decoder has no use for.
    pub is_extension: bool,
    pub picture_id: Option<Counter>,
    /// TL0PICIDX.
    pub base_index: Option<Counter>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    #[default]
    Frame,
    /// It goes with any picture that is sent, as SEI does.
    Companion,
    /// It always passes. A later set with the same numbers replaces it.
    ParameterSet(u8, u8),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum TemporalSwitch {
    #[default]
    No,
    /// A receiver of the layer below may take this picture, and its layer from here on.
    ToThis,
    /// A receiver of this picture may take any higher layer after it.
    After,
}

/// A counter in the payload that wraps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Counter {
    at: u8,
    /// 7, 8 or 15.
    bits: u8,
}

impl Counter {
    /// A picture id of VP8 or VP9, whose first bit says whether it has a second byte.
    fn picture_id(payload: &[u8], at: usize) -> Option<(Self, usize)> {
        let is_long = payload.get(at)? & 0x80 != 0;
        Some((
            Self { at: at as u8, bits: if is_long { 15 } else { 7 } },
            at + 1 + usize::from(is_long),
        ))
    }

    pub fn get(self, payload: &[u8]) -> u16 {
        let at = usize::from(self.at);
        let raw = if self.bits > 8 {
            super::be16(payload, at)
        } else {
            payload.get(at).map(|&byte| byte.into())
        };
        raw.unwrap_or(0) & self.mask()
    }

    /// `payload` must be the one in which the counter was found.
    #[inline]
    pub fn add(self, payload: &mut [u8], step: u16) {
        let value = self.get(payload).wrapping_add(step) & self.mask();
        if self.bits > 8 {
            super::put16(payload, self.at.into(), 0x8000 | value);
        } else {
            payload[usize::from(self.at)] = value as u8;
        }
    }

    fn mask(self) -> u16 {
        (1 << self.bits) - 1
    }
}

/// The units after `start`, each behind its 16-bit length.
fn length_prefixed(payload: &[u8], start: usize) -> Option<Vec<&[u8]>> {
    let (mut rest, mut units) = (payload.get(start..)?, Vec::new());
    while !rest.is_empty() {
        let (unit, after) = rest.get(2..)?.split_at_checked(super::be16(rest, 0)?.into())?;
        units.push(unit);
        rest = after;
    }
    Some(units)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(codec: Codec, payloads: &[&[u8]]) -> Vec<Option<Reading>> {
        let mut reader = codec.reader();
        let read = |payload: &&[u8]| {
            let packet = [&[0x80, 96, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0], *payload].concat();
            reader.read(&Rtp::parse(&packet).unwrap())
        };
        payloads.iter().map(read).collect()
    }

    #[test]
    fn h265_does_not_pass_for_h264() {
        // A trailing picture and a fragment of RFC 7798; a slice and a fragment of RFC 6184.
        let passes = [0x02, 0x62, 0x41, 0x7c].map(|first| Codec::H264.is_plausible(&[first], true));
        assert_eq!(passes, [false, false, true, true]);
    }

    #[test]
    fn an_extension_that_rfc_6904_encrypts_is_no_marking() {
        let clear = "urn:ietf:params:rtp-hdrext:framemarking";
        let hidden = format!("urn:ietf:params:rtp-hdrext:encrypt {clear}");
        assert!(marking::Marking::of_uri(clear).is_some());
        assert!(marking::Marking::of_uri(&hidden).is_none());
    }

    #[test]
    fn h264_slices_take_their_layer_from_the_prefix_and_fragments_from_the_first() {
        let payloads: [&[u8]; 5] = [
            &[0x6e, 0x80, 0x80, 0x43],
            &[0x41, 0x88],
            &[0x7c, 0x94, 0x80, 0x12, 0x43, 0x88],
            &[0x7c, 0x54, 9],
            &[0x68, 0x40],
        ];
        let readings: Vec<_> = read(Codec::H264, &payloads).into_iter().flatten().collect();
        let layers: Vec<_> = readings[..4].iter().map(|reading| reading.layer).collect();
        assert_eq!(
            layers,
            [Layer::new(0, 2, 0), Layer::new(0, 2, 0), Layer::new(1, 2, 2), Layer::new(1, 2, 2)]
        );
        assert_eq!(readings[4].role, Role::ParameterSet(8, 1));
    }

    #[test]
    fn an_h264_key_picture_may_begin_with_an_empty_fragment() {
        let slice: [&[u8]; 2] = [&[0x7c, 0x85], &[0x7c, 0x45, 0x88]];
        let readings = read(Codec::H264, &[slice, slice].concat());
        let keys = Vec::from_iter(readings.iter().map(|reading| reading.map(|it| it.key)));
        assert_eq!(keys, [true, false, false, false].map(Some));
    }

    #[test]
    fn only_the_ends_of_an_h265_sequence_and_stream_have_no_body() {
        let readings = read(Codec::H265, &[&[0x48, 1], &[0x4a, 1], &[0x02, 1], &[0x62, 1]]);
        let roles = Vec::from_iter(readings.iter().map(|reading| reading.map(|it| it.role)));
        assert_eq!(roles, [Some(Role::Companion), Some(Role::Companion), None, None]);
    }

    #[test]
    fn h265_gives_key_pictures_and_switch_points() {
        // An IDR slice, a fragment of a TSA slice at temporal id 1, and a plain slice at 2.
        let readings = read(
            Codec::H265,
            &[&[0x26, 0x01, 0x80], &[0x62, 0x02, 0x82, 0x80], &[0x02, 0x03, 0x80]],
        );
        let summary: Vec<_> = readings
            .into_iter()
            .flatten()
            .map(|r| (r.key, r.layer.temporal, r.temporal_switch))
            .collect();
        assert_eq!(
            summary,
            [
                (true, 0, TemporalSwitch::No),
                (false, 1, TemporalSwitch::ToThis),
                (false, 2, TemporalSwitch::No)
            ]
        );
    }

    #[test]
    fn no_bytes_make_a_reader_or_its_counters_panic() {
        let (mut random, mut understood) = (fastrand::Rng::with_seed(6), [0; 5]);
        for (n, (_, codec)) in Codec::NAMES.into_iter().enumerate() {
            let mut reader = codec.reader();
            for _ in 0..30_000 {
                let mut packet = vec![
                    0x90,
                    96,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0x10,
                    0,
                    0,
                    5,
                    13,
                    random.u8(..19),
                ];
                packet.extend((0..18 + random.usize(..12)).map(|_| random.u8(..)));
                let rtp = Rtp::parse(&packet).unwrap();
                reader.units(rtp.payload);
                let Some(reading) = reader.read(&rtp) else { continue };
                [reading.picture_id, reading.base_index]
                    .into_iter()
                    .flatten()
                    .for_each(|counter| counter.add(&mut rtp.payload.to_vec(), 1));
                understood[n] += 1;
            }
        }
        assert!(understood.iter().all(|&count| count > 1000), "{understood:?}");
    }
}
