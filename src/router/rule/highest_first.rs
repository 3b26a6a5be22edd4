//! Highest P first, and the earliest deadline among equals.

use super::{Rank, Rule, Standing};
use crate::units::Time;

pub struct HighestFirst;

// From the top: 2 bits of tier, 13 of P, this flag, and 48 of time in units of 66 µs.
const NO_DEADLINE: u64 = 1 << 48;
const TIME_SHIFT: u32 = 16;
const STEPS_PER_UNIT_OF_P: f32 = 4096.0;

impl Rule for HighestFirst {
    fn rank(&self, standing: &Standing, _: u64) -> Rank {
        let below_top = ((std::f32::consts::E - standing.priority) * STEPS_PER_UNIT_OF_P) as u32;
        let time = match standing.due {
            Time::NEVER => NO_DEADLINE | standing.seen.nanos() >> TIME_SHIFT,
            due => due.nanos() >> TIME_SHIFT,
        };
        Rank((standing.tier as u64) << 62 | u64::from(below_top) << 49 | time)
    }

    /// Without deadlines the oldest block leads its stream, but streams of equal P take turns.
    fn lead(&self, Rank(best): Rank) -> Rank {
        Rank(if best & NO_DEADLINE == 0 { best } else { best & !(NO_DEADLINE - 1) })
    }

    fn reads_priorities(&self) -> bool {
        true
    }
}
