//! A video file as the pictures of an RTP stream.

use std::collections::VecDeque;
use std::io::{BufRead, Read};

use super::annex_b::{self, BitstreamError, RawUnit, Units};
use super::display_order::DisplayOrder;
use super::ivf::{self, Ivf};
use super::packing::DATAGRAM_PAYLOAD;
use super::picture::Picture;
use super::stretch::Stretches;
use crate::wire::block::BlockHeader;
use crate::wire::codec::{Codec, h264, h265};
use crate::wire::rtp::Header;

/// No real picture has more.
const MAX_UNITS: usize = 16_384;
/// A longer pause between two frames of a file is damage.
const LONGEST_GAP: f64 = 10.0;

/// Times are seconds from the start of the file.
pub(crate) struct Frame {
    pub send_at: f64,
    pub show_at: f64,
    pub payloads: Vec<Vec<u8>>,
}

impl Frame {
    /// Hands `each` its packets of RTP, numbered on from `sequence`.
    pub fn packets(&self, payload_type: u8, sequence: &mut u16, mut each: impl FnMut(&[u8])) {
        let (timestamp, mut packet) = ((self.show_at * 90_000.0).round() as i64 as u32, Vec::new());
        for (nth, payload) in self.payloads.iter().enumerate() {
            *sequence = sequence.wrapping_add(1);
            let marker = nth + 1 == self.payloads.len();
            packet.clear();
            Header { marker, payload_type, sequence: *sequence, timestamp, ssrc: 0 }
                .emit(None, &mut packet);
            packet.extend(payload);
            each(&packet);
        }
    }
}

enum Format<R> {
    H264(Stretches<R>, Box<H264Frames>),
    /// With the unit that begins the next picture.
    H265(Units<R>, Option<RawUnit>),
    /// With the time of its first frame.
    Ivf(Ivf<R>, Option<f64>),
}

pub(crate) struct Playout<R> {
    format: Format<R>,
    frame_rate: f64,
    count: usize,
    ready: VecDeque<Frame>,
}

/// The codec of a file that starts like this, if it is a byte stream rather than IVF.
pub(crate) fn byte_stream_codec(start: &[u8]) -> Option<Codec> {
    (!start.starts_with(ivf::MAGIC))
        .then(|| if annex_b::is_h265(start) { Codec::H265 } else { Codec::H264 })
}

impl<R: BufRead> Playout<R> {
    /// An IVF file has its own times, and `frame_rate` is for the others.
    pub fn open(mut source: R, frame_rate: f64) -> Result<Self, BitstreamError> {
        let format = match byte_stream_codec(source.fill_buf()?) {
            None => Format::Ivf(Ivf::open(source)?, None),
            Some(Codec::H265) => Format::H265(Units::new(source), None),
            Some(_) => Format::H264(Stretches::new(source, frame_rate), Box::default()),
        };
        Ok(Self { format, frame_rate, count: 0, ready: VecDeque::new() })
    }

    pub fn codec(&self) -> Codec {
        match &self.format {
            Format::H264(..) => Codec::H264,
            Format::H265(..) => Codec::H265,
            Format::Ivf(ivf, _) => ivf.codec,
        }
    }

    pub fn next_frame(&mut self) -> Result<Option<Frame>, BitstreamError> {
        let (count, frame_rate) = (self.count, self.frame_rate);
        let time = |nth: usize| (count + nth) as f64 / frame_rate;
        match &mut self.format {
            _ if !self.ready.is_empty() => {}
            Format::H264(stretches, frames) => {
                let pictures =
                    stretches.next_stretch()?.map(|stretch| stretch.pictures).unwrap_or_default();
                self.ready.extend(frames.make(&pictures, time));
            }
            Format::H265(units, ahead) => {
                let units = h265_picture(units, ahead)?;
                let units = units.iter().map(|unit| without_padding(&unit.bytes[unit.header_at..]));
                let payloads: Vec<_> =
                    units.flat_map(|unit| h265::payloads(unit, DATAGRAM_PAYLOAD)).collect();
                self.ready.extend((!payloads.is_empty()).then(|| Frame {
                    send_at: time(0),
                    show_at: time(0),
                    payloads,
                }));
            }
            Format::Ivf(file, first) => {
                if let Some((time, frame)) = file.next_frame()? {
                    let (time, payloads) = (
                        time - *first.get_or_insert(time),
                        ivf::payloads(file.codec, count as u16, &frame, DATAGRAM_PAYLOAD),
                    );
                    self.ready.push_back(Frame {
                        send_at: time,
                        show_at: time,
                        payloads: payloads.unwrap_or_default(),
                    });
                }
            }
        }
        self.count += usize::from(!self.ready.is_empty());
        Ok(self.ready.pop_front())
    }
}

/// Makes frames of H.264 pictures, one stretch after another.
#[derive(Default)]
pub(crate) struct H264Frames(DisplayOrder);

impl H264Frames {
    /// `time` gives that of each place in the stretch.
    pub fn make(&mut self, pictures: &[Picture], time: impl Fn(usize) -> f64) -> Vec<Frame> {
        let frame = |(nth, (picture, rank)): (usize, (&Picture, usize))| {
            let units =
                picture.units.iter().map(|(_, unit)| without_padding(unit.without_start_code()));
            let payloads = units.flat_map(|unit| h264::payloads(unit, DATAGRAM_PAYLOAD)).collect();
            Frame { send_at: time(nth), show_at: time(rank), payloads }
        };
        pictures.iter().zip(self.0.ranks(pictures)).enumerate().map(frame).collect()
    }
}

/// The seconds from one frame of a file to the next, whatever their times say.
pub(crate) fn gap_between(earlier: f64, later: f64) -> f64 {
    (later - earlier).clamp(0.001, LONGEST_GAP)
}

fn without_padding(unit: &[u8]) -> &[u8] {
    &unit[..unit.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}

/// The units of the next picture, or none at the end.
pub(super) fn h265_picture(
    units: &mut Units<impl Read>,
    ahead: &mut Option<RawUnit>,
) -> Result<Vec<RawUnit>, BitstreamError> {
    let (mut picture, mut has_slice, mut len) = (Vec::new(), false, 0);
    while let Some(unit) = ahead.take().map_or_else(|| units.next_bytes(), |unit| Ok(Some(unit)))? {
        let bytes = without_padding(&unit.bytes[unit.header_at..]);
        let (Some(kind), &[first, second, ref rest @ ..]) = (h265::kind(bytes), bytes) else {
            return Err(BitstreamError::Damaged(unit.at));
        };
        // H.265, 7.4.2.4.4.
        let is_base = first & 1 == 0 && second >> 3 == 0;
        let leads = is_base
            && (matches!(kind, 32..=35 | 39)
                || (kind < 32 && rest.first().is_some_and(|byte| byte & 0x80 != 0)));
        if leads && has_slice {
            *ahead = Some(unit);
            break;
        }
        len += unit.bytes.len();
        if picture.len() > MAX_UNITS || len > BlockHeader::MAX_LENGTH as usize {
            return Err(BitstreamError::TooLarge(unit.at));
        }
        has_slice |= kind < 32;
        picture.push(unit);
    }
    Ok(picture)
}
