//! Each stream or connection gets a share in proportion to the P of its best block.

use super::highest_first::HighestFirst;
use super::{Rank, Rule, Standing};

pub struct Proportional;

impl Rule for Proportional {
    fn rank(&self, standing: &Standing, serial: u64) -> Rank {
        HighestFirst.rank(standing, serial)
    }

    fn lead(&self, _: Rank) -> Rank {
        Rank(0)
    }

    fn weight(&self, priority: f32) -> f32 {
        priority
    }

    fn reads_priorities(&self) -> bool {
        true
    }
}
