//! IVF files of VP8, VP9 or AV1, and their frames as RTP payloads. The file does not say which layer
//! a frame is in, so the payloads make one layer.

use std::io::Read;

use super::annex_b::BitstreamError;
use crate::wire::array;
use crate::wire::block::BlockHeader;
use crate::wire::codec::unpack::leb128;
use crate::wire::codec::{Codec, vp9};

pub(super) const MAGIC: &[u8] = b"DKIF";
const FOURCC: [(&[u8; 4], Codec); 3] =
    [(b"VP80", Codec::Vp8), (b"VP90", Codec::Vp9), (b"AV01", Codec::Av1)];

pub(super) struct Ivf<R> {
    source: R,
    pub codec: Codec,
    seconds_per_tick: f64,
    at: u64,
}

impl<R: Read> Ivf<R> {
    pub fn open(source: R) -> Result<Self, BitstreamError> {
        let mut ivf = Self { source, codec: Codec::Vp8, seconds_per_tick: 0.0, at: 0 };
        let header = ivf.take(32)?.ok_or(BitstreamError::Empty)?;
        let known = FOURCC.iter().find(|(name, _)| name[..] == header[8..12]);
        ivf.codec = known.ok_or(BitstreamError::Damaged(8))?.1;
        let word = |at| array(&header, at).map_or(0.0, |word| u32::from_le_bytes(word).into());
        ivf.seconds_per_tick = Some(word(20) / word(16))
            .filter(|tick: &f64| tick.is_normal())
            .ok_or(BitstreamError::Damaged(16))?;
        Ok(ivf)
    }

    /// A frame's time in seconds, and its bytes.
    pub fn next_frame(&mut self) -> Result<Option<(f64, Vec<u8>)>, BitstreamError> {
        let at = self.at;
        let Some(header) = self.take(12)? else { return Ok(None) };
        let len =
            array(&header, 0).map(u32::from_le_bytes).filter(|&len| len <= BlockHeader::MAX_LENGTH);
        let frame = self
            .take(len.ok_or(BitstreamError::TooLarge(at))?.into())?
            .ok_or(BitstreamError::CutOff(at))?;
        Ok(Some((
            array(&header, 4).map_or(0, i64::from_le_bytes) as f64 * self.seconds_per_tick,
            frame,
        )))
    }

    fn take(&mut self, len: u64) -> Result<Option<Vec<u8>>, BitstreamError> {
        let mut bytes = Vec::new();
        match self.source.by_ref().take(len).read_to_end(&mut bytes)? as u64 {
            read if read == len => self.at += len,
            0 => return Ok(None),
            _ => return Err(BitstreamError::CutOff(self.at)),
        }
        Ok(Some(bytes))
    }
}

/// Begins a file whose times count `clock` ticks a second. Decoders take the size from the frames,
/// so that and their number are left at 0.
pub(crate) fn emit_header(codec: Codec, clock: u32, out: &mut Vec<u8>) {
    let name = FOURCC.iter().find(|(_, own)| *own == codec).map_or(&[0; 4], |(name, _)| name);
    out.extend([MAGIC, &[0, 0, 32, 0], name].concat());
    out.extend([0, clock, 1, 0, 0].into_iter().flat_map(u32::to_le_bytes));
}

pub(crate) fn emit_frame_header(len: u32, time: i64, out: &mut Vec<u8>) {
    out.extend(len.to_le_bytes());
    out.extend(time.to_le_bytes());
}

/// The payloads of picture number `id`, each with at most `limit` bytes of the frame.
pub(super) fn payloads(codec: Codec, id: u16, frame: &[u8], limit: usize) -> Option<Vec<Vec<u8>>> {
    let [high, low] = (id | 0x8000).to_be_bytes();
    let split = |data: &[u8], descriptor: &dyn Fn(bool, bool) -> Vec<u8>| -> Vec<Vec<u8>> {
        let count = data.len().div_ceil(limit);
        data.chunks(limit)
            .enumerate()
            .map(|(n, part)| [&descriptor(n == 0, n + 1 == count), part].concat())
            .collect()
    };
    let flag = |is_set: bool, bit: u8| u8::from(is_set) * bit;
    Some(match codec {
        Codec::Vp8 => split(frame, &|first, _| vec![0x80 | flag(first, 0x10), 0x80, high, low]),
        Codec::Vp9 => {
            // After the marker and the profile, which has a third bit if it is 3, two zeros say "key frame".
            let byte = *frame.first()?;
            let is_key = byte & if byte & 0x30 == 0x30 { 0x06 } else { 0x0c } == 0;
            split(frame, &|first, last| {
                vec![
                    0x80 | flag(!is_key, 0x40)
                        | flag(first, vp9::BEGINS_FRAME)
                        | flag(last, vp9::ENDS_FRAME),
                    high,
                    low,
                ]
            })
        }
        _ => {
            // One unit to a packet. The sequence header, type 1, begins a new sequence.
            let aggregation = |unit: &[u8], first: bool, last: bool| {
                vec![
                    flag(!first, 0x80)
                        | flag(!last, 0x40)
                        | 0x10
                        | flag(first && unit[0] >> 3 == 1, 0x08),
                ]
            };
            av1_units(frame)?
                .iter()
                .flat_map(|unit| split(unit, &|first, last| aggregation(unit, first, last)))
                .collect()
        }
    })
}

/// The units of a temporal unit, without their sizes and without the delimiter, type 2.
fn av1_units(mut rest: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut units = Vec::new();
    while let Some(&first) = rest.first() {
        let (header, mut body) = rest.split_at_checked(if first & 0x04 != 0 { 2 } else { 1 })?;
        let mut len = body.len();
        if first & 0x02 != 0 {
            (len, body) = leb128(body)?;
        }
        (body, rest) = body.split_at_checked(len)?;
        units.extend((first >> 3 != 2).then(|| [&[first & !0x02], &header[1..], body].concat()));
    }
    Some(units)
}
