//! The VP8 payload descriptor (RFC 7741, section 4.2).

use super::{Counter, LayerReader, Reading, Rtp, TemporalSwitch};

pub(super) struct Reader;

impl LayerReader for Reader {
    fn read(&mut self, rtp: &Rtp) -> Option<Reading> {
        parse(rtp.payload).map(|(reading, _)| reading)
    }
}

/// What the descriptor says, and its length.
pub(super) fn parse(payload: &[u8]) -> Option<(Reading, usize)> {
    let mut reading = Reading::default();
    let is_extended = payload.first()? & 0x80 != 0;
    let (flags, mut at) = if is_extended { (*payload.get(1)?, 2) } else { (0, 1) };
    if flags & 0x80 != 0 {
        let (id, after) = Counter::picture_id(payload, at)?;
        (reading.picture_id, at) = (Some(id), after);
    }
    if flags & 0x40 != 0 {
        reading.base_index = Some(Counter { at: at as u8, bits: 8 });
        at += 1;
    }
    if flags & 0x20 != 0 {
        let byte = payload.get(at)?;
        reading.layer.temporal = byte >> 6;
        reading.temporal_switch =
            if byte & 0x20 != 0 { TemporalSwitch::ToThis } else { TemporalSwitch::No };
        reading.needs_only_base = byte & 0x20 != 0;
    }
    reading.discardable = payload[0] & 0x20 != 0;
    at += usize::from(flags & 0x30 != 0);
    let first_byte = payload.get(at)?;
    // At the start of partition 0 comes the frame's own header, whose lowest bit is 0 in a key frame.
    reading.key = payload[0] & 0x17 == 0x10 && first_byte & 1 == 0;
    Some((reading, at))
}
