//! A video file as the pictures of an RTP stream.

use std::collections::VecDeque;
use std::io::{BufRead, Read};

use super::annex_b::{self, BitstreamError, Units};
use super::display_order::DisplayOrder;
use super::ivf::{self, Ivf};
use super::packing::DATAGRAM_PAYLOAD;
use super::stretch::Stretches;
use crate::wire::codec::{Codec, h264, h265};

/// No real picture needs more.
const MAX_PAYLOADS: usize = 16_384;

/// Times are seconds from the start of the file.
pub(crate) struct Frame {
    pub send_at: f64,
    pub show_at: f64,
    pub payloads: Vec<Vec<u8>>,
}

enum Format<R> {
    H264(Stretches<R>, Box<DisplayOrder>),
    /// With the payloads that begin the next picture.
    H265(Units<R>, Vec<Vec<u8>>),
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
            Some(Codec::H265) => Format::H265(Units::new(source), Vec::new()),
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
            Format::H264(stretches, order) => {
                let pictures =
                    stretches.next_stretch()?.map(|stretch| stretch.pictures).unwrap_or_default();
                for (nth, (picture, rank)) in
                    pictures.iter().zip(order.ranks(&pictures)).enumerate()
                {
                    let units = picture
                        .units
                        .iter()
                        .map(|(_, unit)| without_padding(unit.without_start_code()));
                    let payloads =
                        units.flat_map(|unit| h264::payloads(unit, DATAGRAM_PAYLOAD)).collect();
                    self.ready.push_back(Frame {
                        send_at: time(nth),
                        show_at: time(rank),
                        payloads,
                    });
                }
            }
            Format::H265(units, ahead) => {
                let payloads = h265_picture(units, ahead)?;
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

fn without_padding(unit: &[u8]) -> &[u8] {
    &unit[..unit.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}

fn h265_picture(
    units: &mut Units<impl Read>,
    ahead: &mut Vec<Vec<u8>>,
) -> Result<Vec<Vec<u8>>, BitstreamError> {
    let mut payloads = std::mem::take(ahead);
    // Of a first slice, the first payload is the unit itself or its first fragment.
    let mut has_slice =
        payloads.first().is_some_and(|first| matches!(h265::kind(first), Some(0..=31)))
            || payloads.len() > 1;
    while let Some(unit) = units.next_bytes()? {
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
            *ahead = h265::payloads(bytes, DATAGRAM_PAYLOAD);
            break;
        }
        if payloads.len() > MAX_PAYLOADS {
            return Err(BitstreamError::TooLarge(unit.at));
        }
        has_slice |= kind < 32;
        payloads.extend(h265::payloads(bytes, DATAGRAM_PAYLOAD));
    }
    Ok(payloads)
}
