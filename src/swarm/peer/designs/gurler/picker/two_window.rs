//! Gürler's picker (2013, section 2.2.1). All chunks of the first window can come before the buffer
//! runs out, so they go in random order, and viewers who start together have something to trade.

use super::{Chunk, Outlook, Picker, before, rarest_first};
use crate::units::Span;

/// Where the first window ends at the latest, and the second begins.
const CAP: Span = Span::from_millis(20_000);

pub struct TwoWindow;

impl Picker for TwoWindow {
    fn order(
        &self,
        mut open: Vec<Chunk>,
        outlook: &Outlook,
        random: &mut fastrand::Rng,
    ) -> Vec<Chunk> {
        let (near, short) = (before(&open, CAP), before(&open, outlook.low));
        // Equation 2.1.
        let window = (outlook.buffer.seconds() * outlook.rate / outlook.chunk_bytes) as usize;
        let window = window.saturating_sub(outlook.in_flight).max(short).min(near);
        // Not all of what is about to be played may come, so that goes by rank.
        open[..short].sort_by_key(|chunk| chunk.rank);
        random.shuffle(&mut open[short..window.max(short)]);
        // The last rung gets only what the others leave, or each try at it would put them at risk.
        let is_needed = |chunk: &Chunk| chunk.due < outlook.high && chunk.rank < outlook.last;
        if let Some(end) = open.iter().rposition(is_needed) {
            open[..=end].sort_by_key(|chunk| chunk.rank == outlook.last);
        }
        if outlook.buffer < outlook.high.min(CAP) {
            open.truncate(near);
        }
        rarest_first(&mut open[near..], random);
        open
    }

    fn switches(&self) -> bool {
        true
    }

    /// In the second window it is asked for one chunk at a time.
    fn spares(&self, chunk: &Chunk, can_wait: bool, owed: usize) -> bool {
        can_wait || (chunk.due >= CAP && owed > 0)
    }
}
