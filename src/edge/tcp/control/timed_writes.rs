//! Kuschnig's APP-BE (2012, 5.2.1): the throughput is a group's size over the time that writing it took.

use super::gain::Budget;
use super::{Allowance, RateControl, Sent, Slot};
use crate::units::Time;

#[derive(Default)]
pub(super) struct TimedWrites(Budget);

impl RateControl for TimedWrites {
    fn allow(&mut self, _: Time, _: Slot) -> Allowance {
        self.0.allowance()
    }

    fn learn(&mut self, sent: &Sent) {
        self.0.add(sent.bytes as f64 * 8.0 / sent.blocked.seconds(), sent);
    }
}
