//! Allocation rules: the order in which waiting blocks get the link.
//!
//! Blocks are ranked within their stream, streams within their host, and hosts among themselves.
//! Streams or hosts of equal rank take turns in proportion to their weights.

mod arrival;
mod highest_first;
mod proportional;
mod two_class;

pub(super) use arrival::Arrival;

use super::claim::Standing;
use super::policy::Allocation;
use crate::units::Span;

/// The lowest goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank(pub u64);

pub(super) trait Rule: Sync {
    /// The rank of a block whose first waiting packet was the `serial`th to arrive.
    /// A rule that reads priorities is not told the serial.
    fn rank(&self, standing: &Standing, serial: u64) -> Rank;

    /// The rank of a stream whose best block has rank `best`.
    fn lead(&self, best: Rank) -> Rank {
        best
    }

    /// The weight of a stream whose best block has this P, or of a host whose streams have this sum.
    fn weight(&self, _priority: f32) -> f32 {
        1.0
    }

    /// Whether the rule goes by P. If so, UDP blocks that expire are sent whole or not at all.
    /// If not, it goes by arrival, and a block's rank changes with every packet that leaves.
    fn reads_priorities(&self) -> bool;

    /// How long a UDP packet may wait before it is dropped blindly.
    fn patience(&self) -> Option<Span> {
        None
    }
}

/// The rule of an allocation, unless that is blind to media.
pub(super) fn of(allocation: Allocation) -> Option<&'static dyn Rule> {
    match allocation {
        Allocation::HighestFirst => Some(&highest_first::HighestFirst),
        Allocation::Proportional => Some(&proportional::Proportional),
        Allocation::TwoClass => Some(&two_class::TwoClass),
        Allocation::Fair | Allocation::Fifo => None,
    }
}
