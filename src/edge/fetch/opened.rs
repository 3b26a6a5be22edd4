//! A segment that has been asked for, and the bytes that have come of it.

use std::collections::BTreeMap;

use super::catalog::Part;
use crate::units::{Span, Time};

pub(super) struct Opened {
    /// It counts on when the video starts again.
    pub number: u64,
    /// Its place in the catalog.
    pub segment: usize,
    pub length: Span,
    pub began: Time,
    /// All bytes that had come by then.
    pub received_before: u64,
    /// When its upper layers are given up, if before it is played.
    pub cut: Time,
    /// Those of the level that was asked for, less what has been given up.
    pub parts: Vec<Gathered>,
    /// Something of its base layer is not to be had.
    pub is_lost: bool,
    pub is_measured: bool,
}

pub(super) struct Gathered {
    pub level: usize,
    /// `None` until the first reply.
    pub size: Option<u64>,
    pub edition: Option<u64>,
    /// By offset.
    pub chunks: BTreeMap<u64, Vec<u8>>,
    /// Once it is all here and has been checked.
    pub whole: Option<Vec<u8>>,
    pub was_damaged: bool,
}

impl Gathered {
    pub fn new(part: &Part) -> Self {
        let size = part.place.range.as_ref().map(|range| range.end - range.start);
        let (level, chunks) = (part.level, BTreeMap::new());
        Self { level, size, edition: None, chunks, whole: None, was_damaged: false }
    }

    /// Takes a chunk, and gives all of the part if that was the last.
    pub fn add(&mut self, offset: u64, bytes: Vec<u8>) -> Option<Vec<u8>> {
        self.chunks.insert(offset, bytes);
        let have: usize = self.chunks.values().map(Vec::len).sum();
        (Some(have as u64) == self.size)
            .then(|| Vec::from_iter(std::mem::take(&mut self.chunks).into_values()).concat())
    }
}

impl Opened {
    /// How many parts are here, with none missing before them.
    pub fn usable(&self) -> usize {
        self.parts.iter().take_while(|part| part.whole.is_some()).count()
    }

    pub fn base_parts(&self) -> usize {
        self.parts.partition_point(|part| part.level == 0)
    }

    pub fn is_finished(&self) -> bool {
        self.usable() == self.parts.len()
    }

    pub fn bytes(&self) -> u64 {
        self.parts.iter().filter_map(|part| part.size).fold(0, u64::saturating_add)
    }

    /// The highest level of which it has all, out of `all` parts and `top`.
    pub fn level(&self, all: &[Part], top: usize) -> usize {
        all.get(self.usable()).map_or(top, |missing| missing.level.saturating_sub(1))
    }
}
