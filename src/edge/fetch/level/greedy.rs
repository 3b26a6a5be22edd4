//! Hu's first baseline (2012, 5.3.1): the level that the last throughput would carry.

use super::{LevelRule, Outlook};

pub(super) struct Greedy;

impl LevelRule for Greedy {
    fn next(&mut self, outlook: &Outlook) -> usize {
        outlook.carried()
    }
}
