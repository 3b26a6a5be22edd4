//! H.265 in RTP (RFC 7798), without decoding order numbers.

use h264_reader::rbsp::{BitRead, BitReader};

use super::{Layer, LayerReader, Reading, Role, Rtp, TemporalSwitch};

const SPS: u8 = 33;
/// These two have no body.
const END_OF_SEQUENCE: u8 = 36;
const END_OF_STREAM: u8 = 37;
const AGGREGATE: u8 = 48;
pub(super) const FRAGMENT: u8 = 49;

#[derive(Default)]
pub(super) struct Reader {
    /// The sequence parameter set says that every picture is a switch point.
    nested: bool,
}

pub(crate) fn kind(unit: &[u8]) -> Option<u8> {
    unit.first().filter(|&first| first & 0x80 == 0).map(|first| first >> 1)
}

impl LayerReader for Reader {
    fn read(&mut self, rtp: &Rtp) -> Option<Reading> {
        let &[first, second, ref body @ ..] = rtp.payload else { return None };
        let layer = Layer::new((first & 1) << 5 | second >> 3, (second & 7).checked_sub(1)?, 0);
        // Every fragment has the unit's type and layer. Only the first has its first byte.
        let (kind, start) = match (kind(rtp.payload)?, body) {
            (FRAGMENT, [flags, rest @ ..]) => {
                (flags & 0x3f, rest.first().copied().filter(|_| flags & 0x80 != 0))
            }
            (kind @ (END_OF_SEQUENCE | END_OF_STREAM), _) => (kind, None),
            (kind, _) => (kind, Some(*body.first()?)),
        };
        if let (SPS, Some(start)) = (kind, start) {
            self.nested = start & 1 != 0;
        }
        let is_first_slice = start.is_some_and(|start| start & 0x80 != 0);
        let can_begin = is_first_slice && (16..=21).contains(&kind);
        let role = match kind {
            0..=31 => Role::Frame,
            32 | SPS => Role::ParameterSet(kind, layer.spatial),
            // A picture parameter set starts with its id.
            34 => Role::ParameterSet(
                kind,
                BitReader::new(&rtp.payload[2..]).read_ue("id").unwrap_or(0) as u8,
            ),
            35..=47 => Role::Companion,
            _ => return None,
        };
        // Types 2 to 5 are the temporal sub-layer access pictures.
        let is_switch =
            is_first_slice && layer.temporal > 0 && (self.nested || (2..=5).contains(&kind));
        Some(Reading {
            role,
            layer,
            key: can_begin && layer.spatial == 0,
            temporal_switch: if is_switch { TemporalSwitch::ToThis } else { TemporalSwitch::No },
            spatial_switch: can_begin,
            needs_lower: layer.spatial > 0,
            is_leading: matches!(kind, 8 | 9),
            ..Reading::default()
        })
    }

    fn units<'a>(&self, payload: &'a [u8]) -> Option<Vec<&'a [u8]>> {
        super::length_prefixed(payload, 2).filter(|_| kind(payload) == Some(AGGREGATE))
    }
}

/// The payloads of at most `limit` bytes that carry a unit.
pub(crate) fn payloads(unit: &[u8], limit: usize) -> Vec<Vec<u8>> {
    match *unit {
        [first, second, ref rest @ ..] if unit.len() > limit => super::h264::fragments(
            &[first & 0x81 | FRAGMENT << 1, second],
            first >> 1 & 0x3f,
            rest,
            limit,
        ),
        _ => vec![unit.to_vec()],
    }
}
