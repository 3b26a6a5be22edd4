//! Puts the fetched layers of each segment together, as the frames of one stream.

use super::Delivery;
use super::catalog::{Catalog, file_name};
use crate::media::annex_b::{BitstreamError, Units};
use crate::media::assembly::Assembly;
use crate::media::picture::{Picture, Pictures};
use crate::media::playout::{Frame, H264Frames};
use crate::units::Time;
use crate::wire::block::BlockHeader;

/// Each unit takes memory of its own, and no real segment has more.
const MAX_UNITS: usize = 1 << 18;
const MAX_START: usize = 64 << 10;

#[derive(Default)]
pub(crate) struct Joiner {
    /// What DASH's initialization segment holds.
    pub start: Vec<u8>,
    /// Start codes alone do not make it H.264.
    has_parameters: bool,
    assembly: Assembly,
    frames: H264Frames,
}

fn pictures(bytes: &[u8]) -> Result<Vec<Picture>, String> {
    let (mut reader, mut pictures, mut units) = (Pictures::new(bytes), Vec::new(), 0);
    while units < MAX_UNITS {
        match reader.next_picture() {
            Ok(Some(picture)) => {
                units += picture.units.len();
                pictures.push(picture);
            }
            Ok(None) | Err(BitstreamError::Empty) => return Ok(pictures),
            Err(BitstreamError::NotAnnexB) => return Err("it is not H.264 with start codes".into()),
            Err(error) => return Err(error.to_string()),
        }
    }
    Err(format!("it has over {MAX_UNITS} units"))
}

impl Joiner {
    /// Gives an initialization segment back if it can be one.
    pub fn check_start(bytes: Vec<u8>) -> Result<Vec<u8>, &'static str> {
        let mut units = Units::new(&bytes[..]);
        let mut all = std::iter::from_fn(|| units.next_unit().transpose());
        let is_fit =
            bytes.len() <= MAX_START && all.all(|unit| unit.is_ok_and(|unit| !unit.nal.is_slice()));
        is_fit.then_some(bytes).ok_or("it is not parameter sets of H.264")
    }

    /// The frames' times are seconds on the clock of `delivery`. A layer that cannot be used is named,
    /// and left out with those above it.
    pub fn join(&mut self, catalog: &Catalog, delivery: &Delivery) -> (Vec<Frame>, Option<String>) {
        let segment = &catalog.segments[delivery.segment];
        let (mut whole, mut parts) = (Vec::new(), segment.parts.iter().zip(&delivery.parts));
        let mut trouble = None;
        if let Some(video) = &catalog.packed {
            for (part, bytes) in parts {
                let (index, layer) = (delivery.number as u32, video.block(part.block).layer);
                let header = BlockHeader::new(0, index, layer, bytes.len() as u32);
                self.assembly.add(Time::default(), &header, bytes);
            }
            match pictures(&self.assembly.pop(Time::NEVER).unwrap_or_default()) {
                Ok(own) => whole = own,
                Err(why) => trouble = Some(format!("piece {}: {why}", delivery.segment + 1)),
            }
        } else {
            trouble = parts.find_map(|(part, bytes)| {
                let why = self.add_layer(&mut whole, part.level, bytes).err()?;
                Some(format!("{}: {why}", file_name(&part.place.file)))
            });
        }
        let (start, gap) =
            (delivery.at - Time::default(), segment.length.seconds() / whole.len() as f64);
        (self.frames.make(&whole, |nth| start.seconds() + nth as f64 * gap), trouble)
    }

    /// Nothing says where a layer's units belong but their order, so it must have every picture.
    fn add_layer(
        &mut self,
        whole: &mut Vec<Picture>,
        level: usize,
        bytes: &[u8],
    ) -> Result<(), String> {
        if level == 0 {
            // On its own first, since after the initialization anything would pass for the end of a unit.
            *whole = pictures(bytes)?;
            if !self.start.is_empty() && !whole.is_empty() {
                *whole = pictures(&[&self.start, bytes].concat())?;
            }
            let mut units = whole.iter().flat_map(|picture| &picture.units);
            self.has_parameters |= units.any(|(_, unit)| unit.nal.is_parameter_set());
            return match whole.is_empty() {
                true => Err("it is empty".into()),
                false if self.has_parameters => Ok(()),
                false => {
                    whole.clear();
                    Err("no parameter sets of H.264 have come, so it cannot be decoded".into())
                }
            };
        }
        let layer = pictures(bytes)?;
        if layer.len() != whole.len() {
            let (own, base) = (layer.len(), whole.len());
            return Err(format!(
                "it has {own} pictures and the base layer {base}, so it cannot be merged"
            ));
        }
        whole.iter_mut().zip(layer).for_each(|(picture, more)| picture.units.extend(more.units));
        Ok(())
    }
}
