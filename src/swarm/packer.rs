//! Makes the blocks and the description of a video from its stretches, and a piece's video from its blocks.

use std::collections::{BTreeMap, BTreeSet};

use crate::media::annex_b::BitstreamError;
use crate::media::assembly::Assembly;
use crate::media::packing;
use crate::media::quality::{Measured, Quality};
use crate::media::stretch::Stretch;
use crate::media::video::{Description, Kind, LayerEntry, PieceEntry, Selection, Video, of_whole};
use crate::units::Time;
use crate::wire::block::BlockHeader;
use crate::wire::h264;
use crate::wire::layer::Layer;
use crate::wire::swarm::Digest;

/// A live stream could go through any number.
const MAX_SIZES: usize = 256;

pub(crate) struct Packer {
    frame_rate: f64,
    layers: Vec<Layer>,
    description: Description,
    /// Of the pictures, as their parameter sets give them.
    sizes: BTreeSet<(u16, u16)>,
    /// How many pictures begin with a slice of each temporal layer.
    pictures: BTreeMap<u8, usize>,
}

impl Packer {
    /// `layers` are all that the stream has.
    pub fn new(layers: impl Iterator<Item = Layer>, frame_rate: f64) -> Self {
        let layers = BTreeSet::from_iter(layers.chain([Layer::BASE])).into_iter().collect();
        let (description, sizes, pictures) = Default::default();
        Self { frame_rate, layers, description, sizes, pictures }
    }

    /// Makes each layer of a piece one block.
    pub fn with_whole_layers(mut self, whole_layers: bool) -> Self {
        self.description.layout.whole_layers = whole_layers;
        self
    }

    /// How long the pieces so far last.
    pub fn seconds(&self) -> f64 {
        self.pictures.values().sum::<usize>() as f64 / self.frame_rate
    }

    /// For a live stream: takes out the piece that was added last, with its hashes.
    pub fn take_piece(&mut self) -> Option<(PieceEntry, Vec<Digest>)> {
        Some((self.description.pieces.pop()?, std::mem::take(&mut self.description.hashes)))
    }

    /// Makes a stretch the next piece, and gives the bytes of its blocks.
    pub fn add(&mut self, stretch: &Stretch) -> Result<Vec<u8>, BitstreamError> {
        let micros = |pictures: usize| (pictures as f64 * 1e6 / self.frame_rate).round() as u64;
        let before: usize = self.pictures.values().sum();
        let micros = (micros(before + stretch.pictures.len()) - micros(before)) as u32;
        for picture in &stretch.pictures {
            *self.pictures.entry(picture.lowest().temporal).or_default() += 1;
            let units = picture.units.iter().map(|(_, unit)| unit.without_start_code());
            self.sizes.extend(
                units
                    .filter_map(h264::picture_size)
                    .take(MAX_SIZES.saturating_sub(self.sizes.len())),
            );
        }
        let mut by_layer = packing::blocks(stretch)?;
        let (mut bytes, mut all) = (Vec::new(), Vec::new());
        for layer in &self.layers {
            let own = by_layer.remove(layer).unwrap_or_default();
            let most = self.description.layout.block_bytes() as usize;
            self.description.hashes.extend(own.chunks(most).map(Digest::of));
            bytes.push(own.len() as u32);
            all.extend(own);
        }
        self.description.pieces.push(PieceEntry { micros, continues: stretch.continues, bytes });
        Ok(all)
    }

    pub fn finish(mut self) -> Description {
        self.description.layers = self.layers();
        self.description
    }

    /// They are rated by Hu's model for unknown content, from the pieces that it holds.
    pub fn layers(&self) -> Vec<LayerEntry> {
        let seconds = self.seconds();
        let own = |at: usize| self.description.pieces.iter().map(move |p| f64::from(p.bytes[at]));
        let own: Vec<f64> = (0..self.layers.len()).map(|at| own(at).sum()).collect();
        let measure = |&layer: &Layer| {
            let needed = self.layers.iter().zip(&own).filter(|(lower, _)| layer.covers(**lower));
            let pictures: usize = self.pictures.range(..=layer.temporal).map(|(_, n)| n).sum();
            let rate = needed.map(|(_, bytes)| bytes * 8.0).sum::<f64>() / seconds;
            Measured { layer, rate, frame_rate: pictures as f64 / seconds }
        };
        let measured: Vec<Measured> = self.layers.iter().map(measure).collect();
        let levels = BTreeSet::from_iter(self.layers.iter().map(|layer| layer.spatial));
        let entry = |point: &Measured| {
            // No spatial layer is smaller than one below it, so the largest sizes go to the top ones.
            let above = levels.range(point.layer.spatial..).count() - 1;
            let size = self.sizes.iter().nth_back(above).or(self.sizes.first());
            let loss = 1.0 - Quality::Generic.of(point, &measured);
            LayerEntry {
                indices: point.layer.indices(),
                size: size.copied().unwrap_or_default(),
                rating: of_whole(loss),
            }
        };
        measured.iter().map(entry).collect()
    }
}

/// Turns pieces, one after another, back into a bitstream.
#[derive(Default)]
pub(crate) struct Unpacker {
    assembly: Assembly,
    track: u8,
}

impl Unpacker {
    /// `rungs` are of one track. `read` appends the bytes of a block.
    pub fn piece<E>(
        &mut self,
        video: &Video,
        piece: usize,
        rungs: Selection,
        mut read: impl FnMut(u32, &mut Vec<u8>) -> Result<(), E>,
    ) -> Result<Vec<u8>, E> {
        let mut by_rung: BTreeMap<u8, Vec<u8>> = BTreeMap::new();
        for block in video.needed(piece, rungs) {
            read(block, by_rung.entry(video.block(block).rung).or_default())?;
        }
        for (rung, bytes) in by_rung {
            let rung = video.rungs[usize::from(rung)];
            // After a switch the new track's parameter sets are written again.
            if rung.track != self.track {
                *self = Self { track: rung.track, ..Self::default() };
            }
            let layer =
                if video.layout.kind == Kind::Renditions { Layer::BASE } else { rung.layer };
            let header = BlockHeader::new(0, piece as u32, layer, bytes.len() as u32);
            self.assembly.add(Time::default(), &header, &bytes);
        }
        Ok(self.assembly.pop(Time::NEVER).unwrap_or_default())
    }
}
