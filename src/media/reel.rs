//! A video file, picture by picture, with every byte as the file has it.

use std::io::BufRead;

use super::annex_b::{BitstreamError, RawUnit, Units};
use super::ivf::{self, Ivf};
use super::picture::Pictures;
use super::playout::{byte_stream_codec, h265_picture};
use crate::wire::codec::{Codec, LayerReader, Reading, Role};
use crate::wire::rtp::Rtp;

/// A NAL unit with its start code, or all or part of a frame of IVF.
#[derive(Clone)]
pub(crate) struct Unit {
    pub reading: Reading,
    pub bytes: Vec<u8>,
}

enum Format<R> {
    H264(Pictures<R>),
    /// With the unit that begins the next picture.
    H265(Units<R>, Option<RawUnit>),
    Ivf(Ivf<R>),
}

pub(crate) struct Reel<R> {
    format: Format<R>,
    pub codec: Codec,
    reader: Box<dyn LayerReader>,
    pub frame_rate: f64,
    count: u32,
}

impl<R: BufRead> Reel<R> {
    /// An IVF file has its own times, and `frame_rate` is for the others.
    pub fn open(mut source: R, frame_rate: f64) -> Result<Self, BitstreamError> {
        let (codec, format) = match byte_stream_codec(source.fill_buf()?) {
            Some(Codec::H265) => (Codec::H265, Format::H265(Units::new(source), None)),
            Some(codec) => (codec, Format::H264(Pictures::new(source))),
            None => Ivf::open(source).map(|file| (file.codec, Format::Ivf(file)))?,
        };
        Ok(Self { format, codec, reader: codec.reader(), frame_rate, count: 0 })
    }

    /// Its time in seconds, and its units.
    pub fn next_picture(&mut self) -> Result<Option<(f64, Vec<Unit>)>, BitstreamError> {
        let (mut rtp, mut time) = (Rtp::default(), f64::from(self.count) / self.frame_rate);
        self.count = self.count.wrapping_add(1);
        rtp.header.timestamp = self.count;
        // A whole NAL unit is a payload of RTP as it stands.
        let mut read = |payload: &[u8]| {
            let unknown = Reading { role: Role::Companion, ..Reading::default() };
            self.reader.read(&rtp.with_payload(payload)).unwrap_or(unknown)
        };
        let units: Vec<Unit> = match &mut self.format {
            Format::H264(pictures) => (pictures.next_picture()?.into_iter())
                .flat_map(|picture| picture.units)
                .map(|(_, unit)| Unit {
                    reading: read(unit.without_start_code()),
                    bytes: unit.bytes,
                })
                .collect(),
            Format::H265(units, ahead) => (h265_picture(units, ahead)?.into_iter())
                .map(|unit| Unit {
                    reading: read(&unit.bytes[unit.header_at..]),
                    bytes: unit.bytes,
                })
                .collect(),
            Format::Ivf(file) => {
                let Some((own_time, bytes)) = file.next_frame()? else { return Ok(None) };
                let payloads = ivf::payloads(self.codec, 0, &bytes, usize::MAX).unwrap_or_default();
                let key = payloads.iter().any(|payload| read(payload).key);
                time = own_time;
                vec![Unit { reading: Reading { key, ..Reading::default() }, bytes }]
            }
        };
        Ok((!units.is_empty()).then_some((time, units)))
    }
}
