//! Hu's TCPsvc (2012, 5.4.1): a group may take a share of what the player has in its buffer.

use super::{Allowance, Buffering, RateControl, Slot};
use crate::units::{Span, Time};

const SIGMA: f64 = 0.7;

pub(super) struct Deadline(pub Buffering);

impl RateControl for Deadline {
    /// Hu begins at once. Here the lead is bounded, but never so that the link would go unused.
    fn opens(&self, slot: Slot) -> Time {
        let needed = Span::from_seconds(slot.length.seconds() / SIGMA) - self.0.delay;
        slot.start - self.0.lead.max(needed)
    }

    fn allow(&mut self, now: Time, slot: Slot) -> Allowance {
        let buffered = slot.start + self.0.delay - now;
        Allowance::Until(now + Span::from_seconds(SIGMA * buffered.seconds()))
    }
}
