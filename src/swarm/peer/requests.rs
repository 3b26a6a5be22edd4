//! What a viewer has asked for, and what it lacks.

use std::ops::Range;

use crate::media::priority;
use crate::media::video::{Selection, Video};
use crate::swarm::block_map::BlockMap;
use crate::units::{Rate, Span, Time};

/// No more is asked for while what is owed takes the viewer's own link this long. More would
/// overflow that link's queue, and the losses would make every sender look slow.
const WINDOW: Span = Span::from_millis(500);

pub(super) struct Requests {
    /// The P_Q of each rung.
    pub quality: Vec<u16>,
    /// What the device allows.
    pub ceiling: Selection,
    /// Bytes.
    pub window: f64,
    asked: BlockMap,
    /// The blocks within the ceiling that are neither here nor asked for. Not kept up for a live stream.
    pub lacking: BlockMap,
    /// For how long in all some were owed.
    pub awaited: Span,
    awaits_since: Option<Time>,
}

impl Requests {
    pub fn new(video: &Video, ceiling: Selection, download: Option<Rate>) -> Self {
        Self {
            quality: vec![0; video.rungs.len()],
            ceiling,
            window: download.map_or(f64::INFINITY, |rate| rate.bytes_in(WINDOW) as f64),
            asked: BlockMap::new(video.block_range()),
            lacking: BlockMap::of(video.block_range(), |block| video.block(block).is_in(ceiling)),
            awaited: Span::ZERO,
            awaits_since: None,
        }
    }

    /// Has P_Q fall evenly along these rungs, from 1 to 0.
    pub fn rank(&mut self, order: &[usize]) {
        self.quality.fill(0);
        for (rank, &rung) in order.iter().enumerate() {
            self.quality[rung] =
                priority::field(1.0 - rank as f64 / (order.len() - 1).max(1) as f64);
        }
    }

    pub fn slide(&mut self, blocks: Range<u32>) {
        self.asked.slide(blocks);
    }

    /// Whether it is on its way, or has come.
    pub fn is_asked(&self, block: u32) -> bool {
        self.asked.has(block)
    }

    pub fn note(&mut self, block: u32) {
        self.asked.insert(block);
        self.lacking.remove(block);
    }

    /// Notes that a block will not come.
    pub fn release(&mut self, block: u32, video: &Video) {
        self.asked.remove(block);
        if video.block(block).is_in(self.ceiling) {
            self.lacking.insert(block);
        }
    }

    /// Notes whether any block is owed from now on.
    pub fn clock(&mut self, now: Time, awaits: bool) {
        let before = std::mem::replace(&mut self.awaits_since, awaits.then_some(now));
        self.awaited = self.awaited + (now - before.unwrap_or(now));
    }
}
