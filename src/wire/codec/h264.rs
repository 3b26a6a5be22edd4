//! H.264 and its SVC extension in RTP (RFC 6184 and RFC 6190), in non-interleaved mode.

use super::{Layer, LayerReader, Reading, Role, Rtp};
use crate::wire::h264::{self, Nal, kind};

/// `nal_ref_idc`.
const REFERENCE: u8 = 0x60;
const AGGREGATE: u8 = 24;
pub(super) const FRAGMENT: u8 = 28;
pub(crate) const PACSI: u8 = 30;
const FIRST_FRAGMENT: u8 = 0x80;
const LAST_FRAGMENT: u8 = 0x40;

#[derive(Default)]
pub(super) struct Reader {
    timestamp: u32,
    /// From the last prefix unit of this picture.
    base_layer: Layer,
    /// A slice of this picture has come.
    has_slice: bool,
    /// Of the unit whose fragments are coming.
    fragmented: Option<Reading>,
}

impl Reader {
    fn read_unit(&mut self, unit: &[u8]) -> Option<Reading> {
        let nal = Nal::parse(unit).ok()?;
        if nal.kind == kind::PREFIX {
            self.base_layer = nal.layer?;
        }
        self.has_slice |= nal.is_slice();
        let role = match nal.kind {
            _ if nal.is_parameter_set() => {
                Role::ParameterSet(nal.kind, h264::parameter_set_id(unit).unwrap_or(0))
            }
            1..=5 | kind::PREFIX | kind::SVC_SLICE => Role::Frame,
            6..=23 | PACSI | 31 => Role::Companion,
            _ => return None,
        };
        let (layer, key) =
            (nal.layer.unwrap_or(self.base_layer), nal.kind == kind::IDR_SLICE && nal.first_slice);
        let spatial_switch = nal.idr
            && (nal.kind == kind::PREFIX || (nal.kind == kind::SVC_SLICE && nal.first_slice));
        Some(Reading {
            role,
            layer,
            key,
            spatial_switch,
            needs_lower: layer.spatial > 0,
            discardable: unit[0] & REFERENCE == 0,
            is_extension: matches!(nal.kind, kind::PREFIX | kind::SUBSET_SPS | kind::SVC_SLICE),
            ..Reading::default()
        })
    }
}

impl LayerReader for Reader {
    fn read(&mut self, rtp: &Rtp) -> Option<Reading> {
        if rtp.header.timestamp != self.timestamp {
            *self = Self { timestamp: rtp.header.timestamp, ..Self::default() };
        }
        match *rtp.payload {
            [indicator, header, ref rest @ ..] if indicator & 0x1f == FRAGMENT => {
                if header & FIRST_FRAGMENT != 0 {
                    // It may be empty (RFC 6184, 5.8). A picture's first slice then counts as its start.
                    let guess = [u8::from(!self.has_slice) << 7];
                    let rest = if rest.is_empty() { &guess } else { rest };
                    let start =
                        [&[indicator & 0xe0 | header & 0x1f], &rest[..rest.len().min(8)]].concat();
                    self.fragmented = self.read_unit(&start);
                }
                // Without its first fragment the rest of a unit is of no use.
                let reading = self.fragmented?;
                self.fragmented = (header & LAST_FRAGMENT == 0).then_some(Reading {
                    key: false,
                    spatial_switch: false,
                    ..reading
                });
                Some(reading)
            }
            _ => self.read_unit(rtp.payload),
        }
    }

    fn units<'a>(&self, payload: &'a [u8]) -> Option<Vec<&'a [u8]>> {
        super::length_prefixed(payload, 1).filter(|_| payload[0] & 0x1f == AGGREGATE)
    }
}

/// The payloads of at most `limit` bytes that carry a unit.
pub(crate) fn payloads(unit: &[u8], limit: usize) -> Vec<Vec<u8>> {
    match unit {
        [] => Vec::new(),
        [first, rest @ ..] if unit.len() > limit => {
            fragments(&[first & 0xe0 | FRAGMENT], first & 0x1f, rest, limit)
        }
        _ => vec![unit.to_vec()],
    }
}

/// Fragmentation units, which H.265 has in the same form.
pub(super) fn fragments(header: &[u8], kind: u8, data: &[u8], limit: usize) -> Vec<Vec<u8>> {
    let parts = data.chunks(limit - header.len() - 1);
    let last = parts.len() - 1;
    let flags =
        |n: usize| (u8::from(n == 0) * FIRST_FRAGMENT) | (u8::from(n == last) * LAST_FRAGMENT);
    parts.enumerate().map(|(n, part)| [header, &[flags(n) | kind], part].concat()).collect()
}

/// Cuts a payload of H.264, or with `header` = 2 of H.265, into smaller ones, if it is a fragment.
pub(super) fn smaller_fragments(
    payload: &[u8],
    header: usize,
    limit: usize,
) -> Option<Vec<Vec<u8>>> {
    let (start, [flags, data @ ..]) = payload.split_at_checked(header)? else { return None };
    let mut all =
        fragments(start, flags & 0x3f, Some(data).filter(|data| !data.is_empty())?, limit);
    all.iter_mut().for_each(|own| own[header] &= flags | 0x3f);
    Some(all)
}

/// Whether the payload is an SEI unit with a recovery point (H.264, D.1.8).
pub(crate) fn has_recovery_point(payload: &[u8]) -> bool {
    const RECOVERY_POINT: usize = 6;
    let is_sei = payload.first().is_some_and(|first| first & 0x1f == kind::SEI);
    let Some(Ok(messages)) = is_sei.then(|| h264_reader::rbsp::decode_nal(payload)) else {
        return false;
    };
    let mut rest = &messages[..];
    // A type and a size are each a sum of bytes, up to the first under 255.
    let number = |rest: &mut &[u8]| {
        let digits = rest.split_off(..=rest.iter().position(|&byte| byte != 0xff)?)?;
        Some(digits.iter().map(|&byte| usize::from(byte)).sum::<usize>())
    };
    let next = || {
        let (kind, size) = (number(&mut rest)?, number(&mut rest)?);
        rest.split_off(..size).map(|_| kind)
    };
    std::iter::from_fn(next).any(|kind| kind == RECOVERY_POINT)
}
