//! The DiffServ baseline of Abboud (2012): blocks due soon share one high class, in order of arrival.

use super::{Rank, Rule, Standing};
use crate::units::Span;

pub struct TwoClass;

impl Rule for TwoClass {
    fn rank(&self, standing: &Standing, serial: u64) -> Rank {
        Rank(u64::from(!standing.soon) << 63 | serial)
    }

    fn reads_priorities(&self) -> bool {
        false
    }

    /// Abboud gives no queue size. This is the same as `fifo` has.
    fn patience(&self) -> Option<Span> {
        Some(crate::router::FIFO_LIMIT)
    }
}
