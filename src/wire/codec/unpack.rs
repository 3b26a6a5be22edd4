//! Takes a codec's own bytes out of RTP payloads. Aggregation packets of H.264 and H.265 must have
//! been split.

use super::{Codec, vp8, vp9};

/// An AV1 temporal delimiter, with its size. RTP leaves it out, and a file has it before each picture.
pub(crate) const AV1_DELIMITER: [u8; 2] = [0x12, 0];
const START_CODE: [u8; 4] = [0, 0, 0, 1];
const AV1_HAS_SIZE: u8 = 0x02;

/// All or some of a unit: a NAL unit, a frame of VP8 or VP9, or an OBU.
pub(crate) struct Part<'a> {
    /// What goes before `data`, if the unit begins here.
    pub head: Option<Vec<u8>>,
    pub data: &'a [u8],
    /// More of the unit has to follow.
    pub is_open: bool,
}

impl Codec {
    /// Whether its files are Annex B, rather than IVF.
    pub fn has_start_codes(self) -> bool {
        matches!(self, Self::H264 | Self::H265)
    }

    pub fn parts(self, payload: &[u8]) -> Option<Vec<Part<'_>>> {
        let fragment = |header: &[u8], flags: u8, data| Part {
            head: (flags & 0x80 != 0).then(|| [&START_CODE, header].concat()),
            data,
            is_open: flags & 0x40 == 0,
        };
        let part = match (self, payload) {
            (Self::H264, [first, flags, data @ ..]) if first & 0x1f == super::h264::FRAGMENT => {
                fragment(&[first & 0xe0 | flags & 0x1f], *flags, data)
            }
            (Self::H265, [first, second, flags, data @ ..])
                if first >> 1 == super::h265::FRAGMENT =>
            {
                fragment(&[first & 0x81 | (flags & 0x3f) << 1, *second], *flags, data)
            }
            (Self::H264 | Self::H265, _) => fragment(&[], 0xc0, payload),
            // The frame ends with its picture.
            (Self::Vp8, _) => Part {
                head: (payload.first()? & 0x17 == 0x10).then(Vec::new),
                data: &payload[vp8::parse(payload)?.1..],
                is_open: false,
            },
            (Self::Vp9, _) => Part {
                head: (payload.first()? & vp9::BEGINS_FRAME != 0).then(Vec::new),
                data: &payload[vp9::parse(payload)?.1..],
                is_open: payload[0] & vp9::ENDS_FRAME == 0,
            },
            (Self::Av1, _) => return av1_elements(payload),
        };
        Some(vec![part])
    }
}

/// The AV1 RTP specification, section 4.4. Each element has its length, but for the last of a known count.
fn av1_elements(payload: &[u8]) -> Option<Vec<Part<'_>>> {
    let (&header, mut rest) = payload.split_first()?;
    let (count, mut parts) = (usize::from(header >> 4 & 3), Vec::new());
    while !rest.is_empty() {
        let (len, after) =
            if parts.len() + 1 == count { (rest.len(), rest) } else { leb128(rest)? };
        let data;
        (data, rest) = after.split_at_checked(len)?;
        let goes_on = parts.is_empty() && header & 0x80 != 0;
        let is_open = rest.is_empty() && header & 0x40 != 0;
        parts.push(Part { head: (!goes_on).then(Vec::new), data, is_open });
    }
    Some(parts)
}

/// A size of AV1, of up to 28 bits, and what follows it.
pub(crate) fn leb128(bytes: &[u8]) -> Option<(usize, &[u8])> {
    let (digits, rest) =
        bytes.split_at(1 + bytes.iter().take(4).position(|byte| byte & 0x80 == 0)?);
    Some((digits.iter().rev().fold(0, |len, digit| len << 7 | usize::from(digit & 0x7f)), rest))
}

/// An OBU as a file has it: with its size. A delimiter becomes nothing.
pub(crate) fn av1_sized(unit: &[u8]) -> Option<Vec<u8>> {
    let first = *unit.first()?;
    let (header, body) = unit.split_at_checked(if first & 0x04 != 0 { 2 } else { 1 })?;
    if first >> 3 == AV1_DELIMITER[0] >> 3 {
        return Some(Vec::new());
    } else if first & AV1_HAS_SIZE != 0 {
        return Some(unit.into());
    }
    let (mut out, mut len) = ([&[first | AV1_HAS_SIZE], &header[1..]].concat(), body.len());
    while len >= 0x80 {
        out.push(len as u8 | 0x80);
        len >>= 7;
    }
    out.push(len as u8);
    out.extend(body);
    Some(out)
}
