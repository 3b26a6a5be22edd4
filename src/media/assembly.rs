//! Puts the blocks of one stream together again, and gives out what can be decoded, in order.

use std::collections::BTreeMap;

use crate::units::{Span, Time};
use crate::wire::block::{BlockHeader, Place};
use crate::wire::bundle::{Outline, Record};
use crate::wire::layer::Layer;

/// A live stretch is waited for this long after its deadline.
const GRACE: Span = Span::from_millis(250);
/// Beyond this the oldest stretch is given out as it is.
const MAX_MEMORY: usize = 128 << 20;
/// What a piece counts for besides its bytes.
const BOOKKEEPING: usize = 256;
/// H.264 has no more layers than this.
const MAX_LAYERS: usize = 8 * 8 * 16;

#[derive(Default)]
struct Block {
    length: usize,
    /// Its start, as far as that is whole.
    bytes: Vec<u8>,
    /// Pieces after a gap, by offset.
    early: BTreeMap<usize, Vec<u8>>,
}

struct Stretch {
    blocks: BTreeMap<Layer, Block>,
    outline: Option<Outline>,
    whole_blocks: usize,
    /// The deadline, and the grace after it.
    late_at: Time,
    expires: bool,
    memory: usize,
}

/// What became of one layer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub(crate) struct LayerCount {
    /// Blocks that were sent, as far as the receiver has heard.
    pub blocks: u64,
    pub blocks_written: u64,
}

#[derive(Default)]
pub(crate) struct Assembly {
    /// By index, counted on past the point where that wraps.
    stretches: BTreeMap<i64, Stretch>,
    newest: Option<i64>,
    /// The newest stretch of which every block has come.
    newest_whole: Option<i64>,
    /// The stretch after the last one given out.
    next: Option<i64>,
    memory: usize,
    /// Layers with a hole since decoding last began.
    broken: Vec<Layer>,
    has_parameter_sets: bool,
    pub ended: bool,
    pub layers: BTreeMap<Layer, LayerCount>,
    pub stretches_missed: u64,
}

impl Stretch {
    fn is_whole(&self) -> bool {
        self.outline.as_ref().is_some_and(|outline| self.whole_blocks >= outline.layers.len())
    }
}

impl Block {
    fn is_whole(&self) -> bool {
        self.bytes.len() == self.length
    }

    fn add(&mut self, offset: usize, piece: &[u8]) {
        let known = self.early.entry(offset).or_default();
        if piece.len() > known.len() {
            *known = piece.to_vec();
        }
        while let Some(entry) =
            self.early.first_entry().filter(|entry| *entry.key() <= self.bytes.len())
        {
            let (offset, piece) = entry.remove_entry();
            self.bytes.extend(piece.iter().skip(self.bytes.len() - offset));
        }
    }
}

impl Assembly {
    /// Takes the bytes after a header.
    pub fn add(&mut self, now: Time, header: &BlockHeader, piece: &[u8]) {
        let newest = *self.newest.get_or_insert(header.index.into());
        let index = newest + i64::from(header.index.wrapping_sub(newest as u32) as i32);
        self.newest = Some(newest.max(index));
        if self.next.is_some_and(|next| index < next) {
            return;
        }
        let deadline = now + Span::from_millis(header.due_ms.into()) + GRACE;
        let stretch = self.stretches.entry(index).or_insert(Stretch {
            blocks: BTreeMap::new(),
            outline: None,
            whole_blocks: 0,
            late_at: deadline,
            expires: header.expires && header.due_ms > 0,
            memory: 0,
        });
        let (offset, length) = (header.offset as usize, header.length as usize);
        let block =
            stretch.blocks.entry(header.layer).or_insert(Block { length, ..Block::default() });
        stretch.memory += piece.len() + BOOKKEEPING;
        self.memory += piece.len() + BOOKKEEPING;
        if !block.is_whole() && offset + piece.len() <= block.length {
            block.add(offset, piece);
            if block.is_whole() {
                stretch.whole_blocks += 1;
                let outline = Outline::parse(&block.bytes).map(|(outline, _)| outline);
                stretch.outline =
                    stretch.outline.take().or(outline.filter(|o| o.layers.len() <= MAX_LAYERS));
                self.newest_whole = self.newest_whole.max(stretch.is_whole().then_some(index));
            }
        }
    }

    /// When the oldest stretch will be given up on.
    pub fn next_wake(&self) -> Time {
        self.stretches
            .first_key_value()
            .map_or(Time::NEVER, |(&index, stretch)| self.give_up_at(index, stretch))
    }

    /// What does not expire is waited for until a later stretch has passed it.
    fn give_up_at(&self, index: i64, stretch: &Stretch) -> Time {
        if stretch.expires || self.newest_whole > Some(index) {
            stretch.late_at
        } else {
            Time::NEVER
        }
    }

    /// The decodable bytes of the oldest stretch, once nothing more of it is to be expected. At
    /// `Time::NEVER` that holds for all.
    pub fn pop(&mut self, now: Time) -> Option<Vec<u8>> {
        let give_up_at = self.next_wake();
        let oldest = self.stretches.first_entry()?;
        let (index, stretch) = (*oldest.key(), oldest.get());
        let is_next = index == self.next.unwrap_or(0);

        if !((is_next && stretch.is_whole()) || now >= give_up_at || self.memory > MAX_MEMORY) {
            return None;
        }
        let stretch = oldest.remove();
        self.memory -= stretch.memory;
        self.stretches_missed += self.next.map_or(0, |next| (index - next) as u64);
        self.next = Some(index + 1);
        if !is_next || stretch.outline.is_none() {
            (self.broken, self.has_parameter_sets) = (vec![Layer::BASE], false);
        }
        let Some(outline) = &stretch.outline else {
            self.stretches_missed += 1;
            return Some(Vec::new());
        };
        self.ended = outline.last;
        Some(self.decodable(outline, &stretch.blocks))
    }

    fn decodable(&mut self, outline: &Outline, blocks: &BTreeMap<Layer, Block>) -> Vec<u8> {
        if !outline.continues {
            self.broken.clear();
        }
        let (mut layers, mut records) = (outline.layers.clone(), Vec::new());
        // In this order every layer comes after those that it needs.
        layers.sort_unstable();
        layers.dedup();
        let had_parameter_sets = self.has_parameter_sets;
        for layer in layers {
            let place = Place { layer, independent: false };
            let is_broken = self.broken.iter().any(|&lower| lower == layer || place.needs(lower));
            let whole = blocks.get(&layer).filter(|block| block.is_whole() && !is_broken);
            let parsed = whole.and_then(|block| Record::parse_all(Outline::parse(&block.bytes)?.1));
            if self.layers.len() < MAX_LAYERS || self.layers.contains_key(&layer) {
                let count = self.layers.entry(layer).or_default();
                count.blocks += 1;
                count.blocks_written += u64::from(parsed.is_some());
            }
            if layer == Layer::BASE {
                self.has_parameter_sets = parsed.is_some();
            }
            match parsed {
                Some(own) => {
                    records.extend(own.into_iter().filter(|r| !(r.repeated && had_parameter_sets)))
                }
                None if is_broken => {}
                None if self.broken.len() < MAX_LAYERS => self.broken.push(layer),
                None => self.broken = vec![Layer::BASE],
            }
        }
        records.sort_by_key(|record| (record.position, !record.repeated));
        records.iter().flat_map(|record| record.bytes).copied().collect()
    }
}
