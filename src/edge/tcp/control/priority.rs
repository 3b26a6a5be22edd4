//! Kuschnig's PRIORITY (2012, 5.2.3): a group has its own slot, and what does not fit in that is left out.

use super::{Allowance, RateControl, Slot};
use crate::units::Time;

pub(super) struct Priority;

impl RateControl for Priority {
    fn allow(&mut self, _: Time, slot: Slot) -> Allowance {
        Allowance::Until(slot.end())
    }
}
