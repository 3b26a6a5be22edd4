//! A packed video: its layers, its pieces, and the blocks that peers trade.
//!
//! A piece is a few seconds that can be played at any one layer. Each layer of a piece is cut into
//! blocks, and all blocks lie in one row: by piece, then by layer.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::units::Span;
use crate::wire::block::BlockHeader;
use crate::wire::layer::Layer;
use crate::wire::swarm::{Digest, VideoId};

pub(crate) const BLOCK: u32 = 64 << 10;
pub(crate) const MAX_BLOCKS: usize = 180_000;
pub(crate) const MAX_LAYERS: usize = 128;
pub(crate) const MAX_PIECES: usize = 50_000;
/// The most bytes that a description within those limits takes.
pub(crate) const MAX_DESCRIPTION: u32 = 16 << 20;
const VERSION: u8 = 1;
/// A rating of 1, in a description.
pub(crate) const WORST: u16 = 10_000;

/// All that a peer has to know of a video. Its id is the hash of these fields in postcard's format,
/// so they can never change within a version.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Description {
    /// In rising order, from the base layer.
    pub layers: Vec<LayerEntry>,
    pub pieces: Vec<PieceEntry>,
    /// One for each block.
    pub hashes: Vec<Digest>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LayerEntry {
    pub indices: [u8; 3],
    pub size: (u16, u16),
    pub rating: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PieceEntry {
    pub micros: u32,
    pub continues: bool,
    /// For each layer.
    pub bytes: Vec<u32>,
}

/// A layer as something to play.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rung {
    pub layer: Layer,
    /// Width and height.
    pub size: (u16, u16),
    /// Bits a second, with all the layers that it needs.
    pub rate: f64,
    /// As VQM rates it: 0 is the best and 1 the worst.
    pub rating: f64,
}

pub(crate) struct Piece {
    pub start: Span,
    /// Decoding cannot begin here, so it cannot be played above the layer of the piece before.
    pub continues: bool,
    pub blocks: Range<u32>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Block {
    pub piece: u32,
    pub layer: Layer,
    /// Which block of this layer of the piece.
    pub part: u32,
    pub len: u32,
    /// Where it starts in the row.
    pub at: u64,
}

pub(crate) struct Video {
    pub id: VideoId,
    pub rungs: Vec<Rung>,
    pub pieces: Vec<Piece>,
    pub blocks: Vec<Block>,
    pub duration: Span,
    /// The highest index in each dimension.
    pub top: Layer,
    /// The description as it travels.
    pub encoded: Vec<u8>,
    /// A model has none.
    hashes: Option<Vec<Digest>>,
}

/// What is wrong with a description, and where.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct Flaw {
    pub place: Place,
    pub cause: String,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Place {
    Whole,
    Layer(usize),
    Piece(usize),
}

fn ensure(holds: bool, place: Place, cause: impl FnOnce() -> String) -> Result<(), Flaw> {
    if holds { Ok(()) } else { Err(Flaw { place, cause: cause() }) }
}

impl LayerEntry {
    pub fn layer(&self) -> Layer {
        Layer::from_indices(self.indices)
    }
}

impl PieceEntry {
    pub fn block_count(&self) -> usize {
        self.bytes.iter().map(|bytes| bytes.div_ceil(BLOCK) as usize).sum()
    }
}

impl Description {
    fn check(&self) -> Result<(), Flaw> {
        let Self { layers, pieces, .. } = self;
        for (count, most, what) in [
            (layers.len(), MAX_LAYERS, "layers"),
            (pieces.len(), MAX_PIECES, "pieces"),
            (pieces.iter().map(PieceEntry::block_count).sum(), MAX_BLOCKS, "blocks"),
        ] {
            let cause = || format!("a video has 1 to {most} {what}, and this one has {count}");
            ensure((1..=most).contains(&count), Place::Whole, cause)?;
        }
        for (at, entry) in layers.iter().enumerate() {
            let is_in_order = match at {
                0 => entry.layer() == Layer::BASE,
                _ => entry.layer() > layers[at - 1].layer() && entry.indices[0] < u8::MAX,
            };
            ensure(is_in_order, Place::Layer(at), || {
                "list each layer once, in rising order from [0, 0, 0], with indices below 255"
                    .into()
            })?;
            ensure(entry.rating <= WORST, Place::Layer(at), || {
                "a rating lies from 0, the best, to 1".into()
            })?;
        }
        for (at, piece) in pieces.iter().enumerate() {
            let (place, count) = (Place::Piece(at), piece.bytes.len());
            ensure(count == layers.len(), place, || {
                format!("this piece has sizes for {count} layers, not {}", layers.len())
            })?;
            ensure((1000..=600_000_000).contains(&piece.micros), place, || {
                "a piece lasts from 0.001 to 600 seconds".into()
            })?;
            ensure(
                piece.bytes.iter().all(|&bytes| bytes <= BlockHeader::MAX_LENGTH),
                place,
                || "a layer of a piece has 16 MiB at most".into(),
            )?;
        }
        Ok(())
    }
}

impl Video {
    pub fn new(description: Description) -> Result<Self, Flaw> {
        let video = Self::model(&description)?;
        ensure(description.hashes.len() == video.blocks.len(), Place::Whole, || {
            "it has not one hash for each block".into()
        })?;
        Ok(Self { hashes: Some(description.hashes), ..video })
    }

    /// A video of which only the sizes matter: any bytes pass for its blocks.
    pub fn model(description: &Description) -> Result<Self, Flaw> {
        description.check()?;
        let (mut pieces, mut blocks) = (Vec::new(), Vec::new());
        let (mut start, mut at, mut sums) = (Span::ZERO, 0, vec![0.0; description.layers.len()]);
        for (piece, entry) in (0..).zip(&description.pieces) {
            let first = blocks.len() as u32;
            for ((layer, &bytes), sum) in description.layers.iter().zip(&entry.bytes).zip(&mut sums)
            {
                for part in 0..bytes.div_ceil(BLOCK) {
                    let len = BLOCK.min(bytes - part * BLOCK);
                    blocks.push(Block { piece, layer: layer.layer(), part, len, at });
                    at += u64::from(len);
                }
                *sum += f64::from(bytes);
            }
            let continues = entry.continues && piece > 0;
            pieces.push(Piece { start, continues, blocks: first..blocks.len() as u32 });
            start = start + Span::from_micros(entry.micros.into());
        }
        let rung = |entry: &LayerEntry| {
            let own = description.layers.iter().zip(&sums);
            let needed = own.filter(|(lower, _)| entry.layer().covers(lower.layer()));
            Rung {
                layer: entry.layer(),
                size: entry.size,
                rate: needed.map(|(_, bytes)| bytes).sum::<f64>() * 8.0 / start.seconds(),
                rating: f64::from(entry.rating) / f64::from(WORST),
            }
        };
        let encoded = postcard::to_allocvec(&(VERSION, description))
            .expect("every sequence here knows its length");
        Ok(Self {
            id: VideoId(Digest::of(&encoded)),
            rungs: description.layers.iter().map(rung).collect(),
            top: description.layers.iter().map(LayerEntry::layer).fold(Layer::BASE, Layer::join),
            pieces,
            blocks,
            duration: start,
            encoded,
            hashes: None,
        })
    }

    pub fn into_model(self) -> Self {
        Self { hashes: None, ..self }
    }

    /// Reads a description as it travels.
    pub fn decode(encoded: &[u8]) -> Result<Self, Flaw> {
        match postcard::from_bytes(encoded) {
            Ok((VERSION, description)) => {
                // Other bytes for the same fields would have another id than the one asked for.
                let video = Self::new(description)?;
                ensure(video.encoded == encoded, Place::Whole, || {
                    "its description has bytes that `swarm pack` does not write: pack it again"
                        .into()
                })?;
                Ok(video)
            }
            _ => Err(Flaw {
                place: Place::Whole,
                cause: "it was packed by a later layergate: upgrade this one".into(),
            }),
        }
    }

    pub fn block_count(&self) -> u32 {
        self.blocks.len() as u32
    }

    pub fn bytes(&self) -> u64 {
        self.blocks.last().map_or(0, |last| last.at + u64::from(last.len))
    }

    pub fn block(&self, block: u32) -> &Block {
        &self.blocks[block as usize]
    }

    /// When a piece begins. After the last one, that is the end.
    pub fn start(&self, piece: usize) -> Span {
        self.pieces.get(piece).map_or(self.duration, |piece| piece.start)
    }

    /// How many pieces begin before `time`.
    pub fn pieces_before(&self, time: Span) -> usize {
        self.pieces.partition_point(|piece| piece.start < time)
    }

    /// The blocks that it takes to play a piece at a layer.
    pub fn needed(&self, piece: usize, layer: Layer) -> impl Iterator<Item = u32> {
        self.pieces[piece]
            .blocks
            .clone()
            .filter(move |&block| layer.covers(self.block(block).layer))
    }

    /// The rung with the highest rate among those that `layer` covers.
    pub fn rung_within(&self, layer: Layer) -> Rung {
        let within = self.rungs.iter().filter(|rung| layer.covers(rung.layer));
        *within.max_by(|a, b| a.rate.total_cmp(&b.rate)).unwrap_or(&self.rungs[0])
    }

    pub fn is_genuine(&self, block: u32, bytes: &[u8]) -> bool {
        self.hashes.as_ref().is_none_or(|hashes| hashes[block as usize] == Digest::of(bytes))
    }

    /// The first header of a block, with no deadline and the highest priorities.
    pub fn header(&self, block: u32) -> BlockHeader {
        let &Block { piece, layer, part, len, .. } = self.block(block);
        BlockHeader::new(part, piece, layer, len)
    }
}
