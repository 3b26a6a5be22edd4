//! A video of the swarm: its layers, its pieces, and the blocks that peers trade.
//!
//! A piece is a few seconds that can be played at any one layer of each track. Each layer of a piece
//! is cut into blocks, and all blocks lie in one row: by piece, then by track and layer. A packed
//! video has all of that in its `description`. A live one holds a `window` of pieces, each from a `seal`.

mod description;
pub(crate) mod seal;
mod selection;
mod window;

use std::ops::Range;
use std::sync::Arc;

use self::description::ensure;
pub(crate) use self::description::{
    Description, Flaw, Kind, LayerEntry, Layout, Live, MAX_DESCRIPTION, MAX_LAYERS, MAX_PIECES,
    PieceEntry, Place, WHOLE, of_whole,
};
pub(crate) use self::selection::Selection;
pub(crate) use self::window::Window;
use crate::units::Span;
use crate::wire::block::BlockHeader;
use crate::wire::layer::Layer;
use crate::wire::swarm::{Digest, Signed, VideoId};

/// A layer of a track, as something to play.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Rung {
    pub track: u8,
    pub layer: Layer,
    /// Itself, and the rungs that it cannot be decoded without.
    pub needs: Selection,
    /// Width and height.
    pub size: (u16, u16),
    /// Bits a second, with all that it needs.
    pub rate: f64,
    /// As VQM rates it: 0 is the best and 1 the worst.
    pub rating: f64,
}

#[derive(Clone)]
pub(crate) struct Piece {
    pub start: Span,
    /// Decoding cannot begin here, so it cannot be played above the layer of the piece before.
    pub continues: bool,
    pub blocks: Range<u32>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Block {
    pub piece: u32,
    pub rung: u8,
    pub layer: Layer,
    /// Which block of this layer of the piece.
    pub part: u32,
    pub len: u32,
    /// Where it starts in the row.
    pub at: u64,
}

#[derive(Clone)]
pub(crate) struct Video {
    pub id: VideoId,
    pub layout: Layout,
    pub rungs: Vec<Rung>,
    pub pieces: Window<Piece>,
    pub blocks: Window<Block>,
    /// Where the last piece ends.
    pub duration: Span,
    /// No more pieces will come.
    pub is_complete: bool,
    /// The highest index in each dimension.
    pub top: Layer,
    /// The description as it travels.
    pub encoded: Vec<u8>,
    /// One for each piece of a live stream.
    pub seals: Window<Arc<Signed>>,
    /// Where the row ends.
    bytes: u64,
    /// A model has none, and takes any signature.
    hashes: Option<Window<Digest>>,
}

impl Block {
    pub fn is_in(&self, selection: Selection) -> bool {
        selection.has(self.rung.into())
    }
}

impl Video {
    pub fn new(description: Description) -> Result<Self, Flaw> {
        let video = Self::model(&description)?;
        let is_hashed = description.hashes.len() == video.blocks.end();
        ensure(is_hashed, Place::Whole, "it has not one hash for each block")?;
        Ok(Self { hashes: Some(description.hashes.into()), ..video })
    }

    /// A video of which only the sizes matter: any bytes pass for its blocks.
    pub fn model(description: &Description) -> Result<Self, Flaw> {
        description.check()?;
        let Description { layers, layout, .. } = description;
        let rung = |(at, entry): (usize, &LayerEntry)| {
            let is_needed = |&lower: &usize| {
                layout.track(lower) == layout.track(at)
                    && entry.layer().covers(layers[lower].layer())
            };
            Rung {
                track: layout.track(at),
                layer: entry.layer(),
                needs: (0..=at).filter(is_needed).collect(),
                size: entry.size,
                rate: 0.0,
                rating: f64::from(entry.rating) / f64::from(WHOLE),
            }
        };
        let encoded = description.encode();
        let mut video = Self {
            id: VideoId(Digest::of(&encoded)),
            layout: layout.clone(),
            rungs: layers.iter().enumerate().map(rung).collect(),
            top: layers.iter().map(LayerEntry::layer).fold(Layer::BASE, Layer::join),
            pieces: Window::default(),
            blocks: Window::default(),
            duration: Span::ZERO,
            is_complete: layout.live.is_none(),
            encoded,
            seals: Window::default(),
            bytes: 0,
            hashes: None,
        };
        description.pieces.iter().for_each(|entry| video.push(entry));
        video.measure();
        Ok(video)
    }

    fn push(&mut self, entry: &PieceEntry) {
        let (piece, first, most) =
            (self.pieces.end() as u32, self.block_count(), self.layout.block_bytes());
        for (rung, (own, &bytes)) in (0..=u8::MAX).zip(self.rungs.iter().zip(&entry.bytes)) {
            for part in 0..bytes.div_ceil(most) {
                let len = most.min(bytes - part * most);
                self.blocks.push(Block {
                    piece,
                    rung,
                    layer: own.layer,
                    part,
                    len,
                    at: self.bytes,
                });
                self.bytes += u64::from(len);
            }
        }
        let (continues, blocks) = (entry.continues && piece > 0, first..self.block_count());
        self.pieces.push(Piece { start: self.duration, continues, blocks });
        self.duration = self.duration + Span::from_micros(entry.micros.into());
    }

    /// Gives the rungs their rates over the pieces that it holds.
    fn measure(&mut self) {
        let mut sums = vec![0.0; self.rungs.len()];
        self.blocks
            .items()
            .iter()
            .for_each(|own| sums[usize::from(own.rung)] += f64::from(own.len));
        let seconds = (self.duration - self.start(self.pieces.range().start)).seconds().max(1e-6);
        for rung in &mut self.rungs {
            rung.rate = rung.needs.iter().map(|at| sums[at]).sum::<f64>() * 8.0 / seconds;
        }
    }

    pub fn into_model(self) -> Self {
        Self { hashes: None, ..self }
    }

    /// Reads a description as it travels.
    pub fn decode(encoded: &[u8]) -> Result<Self, Flaw> {
        let cause = "it was packed by a later layergate: upgrade this one".into();
        let video =
            Self::new(Description::decode(encoded).ok_or(Flaw { place: Place::Whole, cause })?)?;
        // Other bytes for the same fields would have another id than the one asked for.
        let cause = "its description has bytes that `swarm pack` does not write: pack it again";
        ensure(video.encoded == encoded, Place::Whole, cause)?;
        Ok(video)
    }

    pub fn is_live(&self) -> bool {
        self.layout.live.is_some()
    }

    /// With those that a live stream has left behind.
    pub fn block_count(&self) -> u32 {
        self.blocks.end() as u32
    }

    pub fn block_range(&self) -> Range<u32> {
        self.blocks.range().start as u32..self.block_count()
    }

    /// Where its blocks lie in the row.
    pub fn row(&self) -> Range<u64> {
        self.blocks.items().first().map_or(self.bytes, |first| first.at)..self.bytes
    }

    pub fn block(&self, block: u32) -> &Block {
        &self.blocks[block as usize]
    }

    /// When a piece begins. After the last one, that is the end.
    pub fn start(&self, piece: usize) -> Span {
        let piece = piece.max(self.pieces.range().start);
        self.pieces.get(piece).map_or(self.duration, |piece| piece.start)
    }

    pub fn length(&self, piece: usize) -> Span {
        self.start(piece + 1) - self.start(piece)
    }

    /// How many pieces begin before `time`.
    pub fn pieces_before(&self, time: Span) -> usize {
        self.pieces.range().start + self.pieces.items().partition_point(|piece| piece.start < time)
    }

    /// The blocks of these rungs in a piece.
    pub fn needed(&self, piece: usize, rungs: Selection) -> impl Iterator<Item = u32> {
        self.pieces[piece].blocks.clone().filter(move |&block| self.block(block).is_in(rungs))
    }

    pub fn select(&self, is_taken: impl Fn(&Rung) -> bool) -> Selection {
        (0..self.rungs.len()).filter(|&at| is_taken(&self.rungs[at])).collect()
    }

    /// The rungs that `layer` covers, in every track.
    pub fn up_to(&self, layer: Layer) -> Selection {
        self.select(|rung| layer.covers(rung.layer))
    }

    pub fn track(&self, track: usize) -> Selection {
        self.select(|rung| usize::from(rung.track) == track)
    }

    /// The highest indices among these rungs.
    pub fn layer_of(&self, rungs: Selection) -> Layer {
        rungs.iter().map(|at| self.rungs[at].layer).fold(Layer::BASE, Layer::join)
    }

    /// The bits a second of these rungs together, if each comes with all that it needs.
    pub fn rate_of(&self, rungs: Selection) -> f64 {
        let mut own = [0.0; MAX_LAYERS];
        for at in rungs.iter() {
            let lower: f64 = self.rungs[at].needs.iter().map(|lower| own[lower]).sum();
            own[at] = self.rungs[at].rate - lower;
        }
        own.iter().sum()
    }

    /// The rung with the highest rate among those that `layer` covers.
    pub fn rung_within(&self, layer: Layer) -> Rung {
        let within = self.rungs.iter().filter(|rung| layer.covers(rung.layer));
        *within.max_by(|a, b| a.rate.total_cmp(&b.rate)).unwrap_or(&self.rungs[0])
    }

    /// In dB.
    pub fn psnr(&self, rung: usize) -> Option<f64> {
        self.layout.psnr.get(rung).filter(|&&own| own > 0).map(|&own| f64::from(own) / 100.0)
    }

    pub fn is_genuine(&self, block: u32, bytes: &[u8]) -> bool {
        self.hashes.as_ref().is_none_or(|hashes| hashes[block as usize] == Digest::of(bytes))
    }

    /// The first header of a block, with no deadline and the highest priorities. To a router a
    /// rendition is a spatial layer that needs no other, and any other track is a view.
    pub fn header(&self, block: u32) -> BlockHeader {
        let &Block { piece, rung, layer, part, len, .. } = self.block(block);
        let independent = self.layout.kind == Kind::Renditions;
        let view = if independent { 0 } else { self.rungs[usize::from(rung)].track };
        BlockHeader {
            expires: self.is_live(),
            independent,
            view,
            ..BlockHeader::new(part, piece, layer, len)
        }
    }
}
