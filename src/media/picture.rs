//! Gathers the units of an H.264 stream into pictures, and gives each unit its layer.

use std::io::Read;

use super::annex_b::{BitstreamError, Unit, Units};
use crate::wire::block::BlockHeader;
use crate::wire::h264::kind;
use crate::wire::layer::Layer;

/// No real picture has more units.
const MAX_UNITS: usize = 65_536;

/// An access unit: one moment of the video, in all its layers.
#[derive(Debug, Default)]
pub(crate) struct Picture {
    pub units: Vec<(Layer, Unit)>,
    pub bytes: usize,
}

impl Picture {
    pub fn slices(&self) -> impl DoubleEndedIterator<Item = &(Layer, Unit)> {
        self.units.iter().filter(|(_, unit)| unit.nal.is_slice())
    }

    /// The layer of its first slice.
    pub fn lowest(&self) -> Layer {
        self.slices().next().map_or(Layer::BASE, |slice| slice.0)
    }

    /// Whether decoding can begin here, in every layer.
    pub fn is_key(&self) -> bool {
        self.slices().all(|(_, unit)| unit.nal.idr)
    }
}

pub(crate) struct Pictures<R> {
    units: Units<R>,
    /// Units that are known to belong to the next picture, up to its first slice.
    ahead: Vec<(Layer, Unit)>,
}

impl<R: Read> Pictures<R> {
    pub fn new(source: R) -> Self {
        Self { units: Units::new(source), ahead: Vec::new() }
    }

    pub fn next_picture(&mut self) -> Result<Option<Picture>, BitstreamError> {
        let mut units = std::mem::take(&mut self.ahead);
        let mut bytes: usize = units.iter().map(|(_, unit)| unit.bytes.len()).sum();
        let mut last_slice = units.last().map(|slice| slice.0);
        // Units from here on go with the next slice, whichever picture that is in.
        let mut settled = units.len();
        while let Some(unit) = self.units.next_unit()? {
            bytes += unit.bytes.len();
            if bytes > BlockHeader::MAX_LENGTH as usize || units.len() >= MAX_UNITS {
                return Err(BitstreamError::TooLarge(unit.at));
            }
            let nal = unit.nal;
            let leads = nal.is_parameter_set()
                || matches!(nal.kind, kind::SEI | kind::DELIMITER | kind::PREFIX);
            if !nal.is_slice() {
                let ends = matches!(nal.kind, kind::END_OF_SEQUENCE | kind::END_OF_STREAM);
                let follows = !leads && settled == units.len();
                units.push((last_slice.filter(|_| follows && !ends).unwrap_or(Layer::BASE), unit));
                settled += usize::from(follows);
                continue;
            }
            let prefix = units[settled..].iter().rev().find_map(|(_, unit)| unit.nal.layer);
            let same_as_before = last_slice.filter(|_| !nal.first_slice);
            let layer = nal.layer.or(prefix).or(same_as_before).unwrap_or(Layer::BASE);
            for (own, _) in
                units[settled..].iter_mut().filter(|(_, unit)| !unit.nal.is_parameter_set())
            {
                *own = layer;
            }
            units.push((layer, unit));
            // Within a picture, spatial and quality layers only rise (H.264, G.7.4.1.2.4).
            let height = |layer: Layer| (layer.spatial, layer.quality);
            if nal.first_slice && last_slice.is_some_and(|last| height(layer) <= height(last)) {
                self.ahead = units.split_off(settled);
                break;
            }
            (last_slice, settled) = (Some(layer), units.len());
        }
        if let Some((_, waiting)) =
            units.get(settled).or(units.first().filter(|_| last_slice.is_none()))
        {
            return Err(BitstreamError::CutOff(waiting.at));
        }
        let bytes = units.iter().map(|(_, unit)| unit.bytes.len()).sum();
        Ok((!units.is_empty()).then_some(Picture { units, bytes }))
    }
}
