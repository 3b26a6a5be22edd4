//! Kuschnig's client (2012, 6.3): it asks for everything in priority order, until the segment's time is up.

use super::{LevelRule, Outlook};

pub(super) struct Priority;

impl LevelRule for Priority {
    fn next(&mut self, outlook: &Outlook) -> usize {
        outlook.rates.len() - 1
    }

    fn is_cut_early(&self) -> bool {
        true
    }
}
