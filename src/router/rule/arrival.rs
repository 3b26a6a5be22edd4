//! Order of arrival: what every policy does while the link is not congested.

use super::{Rank, Rule, Standing};

pub struct Arrival;

impl Rule for Arrival {
    fn rank(&self, _: &Standing, serial: u64) -> Rank {
        Rank(serial)
    }

    fn reads_priorities(&self) -> bool {
        false
    }
}
