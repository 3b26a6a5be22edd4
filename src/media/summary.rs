//! The layers of a bitstream and their sizes.

use std::collections::BTreeMap;
use std::io::Read;

use super::annex_b::{BitstreamError, Unit};
use super::picture::Pictures;
use crate::wire::h264::{self, kind};
use crate::wire::layer::Layer;

/// For a stream that states no frame rate.
pub(crate) const USUAL_FRAME_RATE: f64 = 30.0;
pub(crate) const FRAME_RATES: std::ops::RangeInclusive<f64> = 0.1..=1000.0;

#[derive(Debug, Default)]
pub(crate) struct Summary {
    pub layers: BTreeMap<Layer, Size>,
    pub pictures: u64,
    pub key_pictures: u64,
    pub frame_rate: Option<f64>,
    /// Where the last picture starts, if it lacks layers that the pictures before it have.
    pub thin_end: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Size {
    pub units: u64,
    /// With start codes.
    pub bytes: u64,
}

/// What a unit states, if it is a sequence parameter set.
pub(crate) fn frame_rate(unit: &Unit) -> Option<f64> {
    let sps = Some(unit).filter(|unit| unit.nal.kind == kind::SPS)?.without_start_code();
    h264::sequence_parameters(sps)?.fps().filter(|rate| FRAME_RATES.contains(rate))
}

impl Summary {
    pub fn read(source: impl Read) -> Result<Self, BitstreamError> {
        let (mut pictures, mut summary) = (Pictures::new(source), Self::default());
        // For each frame rate, the lowest layer that a picture has ended on since the last key picture.
        let mut lowest_top = BTreeMap::new();
        while let Some(picture) = pictures.next_picture()? {
            if picture.is_key() {
                summary.key_pictures += 1;
                lowest_top.clear();
            }
            summary.pictures += 1;
            let (temporal, top) =
                (picture.lowest().temporal, picture.slices().next_back().map(|s| s.0));
            let is_thin = lowest_top.get(&temporal).is_some_and(|&lowest_top| top < lowest_top);
            summary.thin_end = picture.units.first().map(|(_, unit)| unit.at).filter(|_| is_thin);
            lowest_top
                .entry(temporal)
                .and_modify(|lowest_top| *lowest_top = top.min(*lowest_top))
                .or_insert(top);
            for (layer, unit) in &picture.units {
                let size = summary.layers.entry(*layer).or_default();
                size.units += 1;
                size.bytes += unit.bytes.len() as u64;
                summary.frame_rate = summary.frame_rate.or_else(|| frame_rate(unit));
            }
        }
        Ok(summary)
    }

    /// The highest index in each dimension.
    pub fn top(&self) -> Layer {
        self.layers.keys().copied().fold(Layer::BASE, Layer::join)
    }
}
