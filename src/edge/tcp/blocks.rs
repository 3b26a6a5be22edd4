//! A group in priority order: a block for each layer, for a viewer that restores the decoding order.

use std::collections::{BTreeMap, VecDeque};

use super::turn::Room;
use crate::media::order::Point;
use crate::media::priority::{self, Weights};
use crate::units::Span;
use crate::wire::block::BlockHeader;
use crate::wire::bundle::{Outline, Record};
use crate::wire::layer::Layer;

#[derive(Default)]
pub(super) struct Blocks {
    /// The most important first. A header has the offset of its next chunk.
    waiting: VecDeque<(BlockHeader, Vec<u8>)>,
    next_index: u32,
    /// Layers of which something was left out since the last key picture.
    broken: Vec<Layer>,
    /// Covers all that has been sent of this group, and of the one before.
    reached: [Layer; 2],
}

impl Blocks {
    /// Takes a group's units, in decoding order. Its blocks follow the order of `ladder`.
    pub fn load(&mut self, units: &[(Layer, &[u8])], mut outline: Outline, ladder: &[Point]) {
        let mut records: BTreeMap<Layer, Vec<u8>> = BTreeMap::new();
        for (position, &(layer, bytes)) in (0..).zip(units) {
            Record { position, repeated: false, bytes }.emit(records.entry(layer).or_default());
        }
        outline.layers = records.keys().copied().collect();
        let top = records.keys().copied().fold(Layer::BASE, Layer::join);
        let mut start = Vec::new();
        outline.emit(&mut start);
        let block = |(layer, records): (Layer, Vec<u8>)| {
            let bytes = [&start[..], &records].concat();
            let mut header = BlockHeader::new(1, self.next_index, layer, bytes.len() as u32);
            header.quality_priority = Weights::EQUAL.priority(layer, top);
            (header, bytes)
        };
        let mut blocks: Vec<_> = records.into_iter().map(block).collect();
        blocks.sort_by_cached_key(|(header, _)| {
            ladder.iter().position(|point| point.layer.covers(header.layer)).unwrap_or(ladder.len())
        });
        self.next_index = self.next_index.wrapping_add((!blocks.is_empty()).into());
        self.broken.retain(|_| outline.continues);
        (self.waiting, self.reached) = (blocks.into(), [Layer::BASE, self.reached[0]]);
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// The layer that the last group got.
    pub fn layer(&self) -> Layer {
        self.reached[usize::from(!self.is_empty())]
    }

    /// Appends the next chunk. Gives `false` if it has left out a block instead.
    ///
    /// The base layer always goes, however late. Half a block is of no use, so another is begun
    /// only if it can be finished, and is then finished unless the link has failed it.
    pub fn emit(&mut self, room: Room, due: Span, out: &mut Vec<u8>) -> bool {
        let Some((header, bytes)) = self.waiting.front_mut() else { return true };
        let (layer, offset) = (header.layer, header.offset as usize);
        let fits = match offset {
            0 => room.left > 0.0 && bytes.len() as f64 <= room.with_grace,
            _ => room.with_grace > 0.0,
        };
        let is_usable = header.length <= BlockHeader::MAX_LENGTH
            && !self.broken.iter().any(|&lower| layer.covers(lower));
        if !is_usable || !(fits || layer == Layer::BASE) {
            self.broken.extend((!self.broken.contains(&layer)).then_some(layer));
            self.waiting.pop_front();
            return false;
        }
        header.due_ms = (due.nanos() / 1_000_000).clamp(1, u16::MAX.into()) as u16;
        header.temporal_priority = priority::temporal(due);
        out.extend(header.to_bytes());
        out.extend(&bytes[offset..][..header.chunk_len()]);
        header.offset += header.chunk_len() as u32;
        if header.offset == header.length {
            self.reached[0] = self.reached[0].join(layer);
            self.waiting.pop_front();
        }
        true
    }

    pub fn abandon(&mut self) {
        self.waiting.clear();
    }
}
