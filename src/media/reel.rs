//! A video file, picture by picture, with every byte as the file has it.

use std::io::BufRead;

use super::annex_b::{BitstreamError, RawUnit, Units};
use super::ivf::{self, Ivf};
use super::picture::Pictures;
use super::playout::{byte_stream_codec, h265_picture};
use super::recovery::Recovery;
use crate::units::{Span, Time};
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
    recovery: Recovery,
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
        Ok(Self {
            format,
            codec,
            reader: codec.reader(),
            recovery: Recovery::default(),
            frame_rate,
            count: 0,
        })
    }

    /// Its time in seconds, and its units.
    pub fn next_picture(&mut self) -> Result<Option<(f64, Vec<Unit>)>, BitstreamError> {
        let (mut rtp, mut time) = (Rtp::default(), f64::from(self.count) / self.frame_rate);
        self.count = self.count.wrapping_add(1);
        rtp.header.timestamp = self.count;
        let now = Time::default() + Span::from_seconds(time);
        // A whole NAL unit is a payload of RTP as it stands.
        let mut read = |payload: &[u8]| {
            let unknown = Reading { role: Role::Companion, ..Reading::default() };
            let reading = self.reader.read(&rtp.with_payload(payload)).unwrap_or(unknown);
            Reading { key: self.recovery.is_key(now, self.codec, &reading, payload), ..reading }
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

#[test]
fn a_file_with_no_idr_picture_can_be_begun_at_its_recovery_points() {
    // H.264, D.1.8: a message of type 6 and one byte.
    let (point, slice) = (&[0, 0, 0, 1, 6, 6, 1, 0xc4, 0x80][..], &[0, 0, 0, 1, 0x41, 0x88, 1][..]);
    let file = [point, slice, slice, point, slice].concat();
    let mut reel = Reel::open(&file[..], 30.0).unwrap();
    let pictures = std::iter::from_fn(|| reel.next_picture().unwrap());
    let keys = pictures.map(|(_, units)| units.iter().any(|unit| unit.reading.key));
    assert_eq!(Vec::from_iter(keys), [true, false, true]);
}
