//! Checks that a sender keeps to a rate, over every stretch of time.

use crate::units::{Span, Time};

/// A link of that rate, which carries all that is sent.
pub(crate) struct RateCheck {
    bits_per_second: f64,
    /// When it has done so, in seconds.
    free: f64,
}

impl RateCheck {
    pub fn new(bits_per_second: f64) -> Self {
        Self { bits_per_second, free: 0.0 }
    }

    /// Panics if the link is more than `burst` behind.
    #[track_caller]
    pub fn send(&mut self, now: Time, bytes: usize, burst: Span) {
        let now = (now - Time::default()).seconds();
        let behind = self.free - now;
        assert!(behind <= burst.seconds() + 2e-6, "the rate is exceeded by {behind} s at {now} s");
        self.free = self.free.max(now) + bytes as f64 * 8.0 / self.bits_per_second;
    }
}
