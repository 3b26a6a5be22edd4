//! Live streams of the twelve-layer, 1 Mbit/s ladder of Abboud (2012, table 4).

use std::ops::Range;
use std::time::Duration;

use super::Datagram;
use crate::media::packing;
use crate::media::priority::Weights;
use crate::wire::block::BlockHeader;
use crate::wire::layer::Layer;

/// Each layer's own rate in kbit/s, by spatial and temporal index.
const KBIT: [[u32; 4]; 3] = [[60, 30, 30, 30], [180, 60, 30, 30], [270, 60, 120, 100]];
const TOP: Layer = Layer::new(2, 3, 0);
pub(crate) const STRETCH: Duration = Duration::from_millis(500);
/// From the start of a stretch to its deadline.
pub(crate) const DUE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(crate) struct Ladder {
    pub streams: u32,
    pub stretches: u32,
    /// Each stream begins so many stretches after the one before it. All end together.
    pub apart: u32,
}

/// The layers, none before one that it needs.
pub(super) fn layers() -> impl Iterator<Item = Layer> + Clone {
    (0..=TOP.spatial).flat_map(|spatial| {
        (0..=TOP.temporal).map(move |temporal| Layer::new(spatial, temporal, 0))
    })
}

pub(super) fn block_length(layer: Layer) -> usize {
    (KBIT[usize::from(layer.spatial)][usize::from(layer.temporal)] as u128 * STRETCH.as_millis()
        / 8) as usize
}

impl Ladder {
    /// The stretches that a stream sends.
    pub(super) fn sent(&self, stream: u32) -> Range<u32> {
        stream * self.apart..self.stretches
    }

    /// When a stretch begins. The streams are out of step, as independent senders are.
    pub(super) fn start(&self, stream: u32, index: u32) -> Duration {
        STRETCH * index + STRETCH * stream / self.streams
    }

    /// When the last block is due.
    pub fn end(&self) -> Duration {
        self.start(self.streams - 1, self.stretches - 1) + DUE
    }

    /// Every datagram, in order of time. It is the same load on every call.
    pub fn datagrams(&self) -> Vec<Datagram> {
        let layers: Vec<Layer> = layers().collect();
        let parts = packing::interleave(layers.iter().map(|&layer| block_length(layer)));
        let (mut random, mut all) = (fastrand::Rng::with_seed(0), Vec::new());
        for (stream, index) in (0..self.streams).flat_map(|s| self.sent(s).map(move |i| (s, i))) {
            for (nth, (block, range)) in parts.iter().enumerate() {
                // Without jitter the same streams would always find a full queue.
                let after = STRETCH.mul_f64((nth as f64 + random.f64()) / parts.len() as f64);
                let layer = layers[*block];
                let header = BlockHeader {
                    expires: true,
                    due_ms: (DUE - after).as_millis() as u16,
                    quality_priority: Weights::EQUAL.priority(layer, TOP),
                    offset: range.start as u32,
                    ..BlockHeader::new(stream, index, layer, block_length(layer) as u32)
                };
                all.push(Datagram {
                    time: self.start(stream, index) + after,
                    header,
                    payload: range.len(),
                });
            }
        }
        all.sort_by_key(|datagram| datagram.time);
        all
    }
}
