//! Makes a steady clock of a capture's times, which may jump or run backwards.

use std::time::Duration;

/// A step back of less than this is disorder among interfaces, and the clock waits for the times to
/// catch up. A longer one is another capture or a clock that was set, and the clock goes on from there.
const DISORDER: i128 = 1_000_000_000;
/// No queue outlasts a pause of this length, so a longer one need not be counted.
const LONGEST_PAUSE: i128 = 86_400 * 1_000_000_000;

/// From here on pauses count for a second at most, so that the router's 292 years do not run out.
const LATE: Duration = Duration::from_secs(100 * 365 * 86_400);

pub(crate) struct Timeline {
    latest: Option<i128>,
    now: Duration,
}

impl Timeline {
    /// The link has been idle for this long when the first packet comes.
    pub const START: Duration = Duration::from_secs(1);

    pub fn new() -> Self {
        Self { latest: None, now: Self::START }
    }

    /// Moves the clock on to `time`, if it is not there yet.
    pub fn skip_to(&mut self, time: Duration) {
        self.now = self.now.max(time);
    }

    /// The clock at a packet with this time, or with none.
    pub fn at(&mut self, time: Option<i128>) -> Duration {
        if let Some(time) = time {
            let step = time - self.latest.unwrap_or(time);
            if !(-DISORDER..0).contains(&step) {
                self.latest = Some(time);
                let step = Duration::from_nanos(step.clamp(0, LONGEST_PAUSE) as u64);
                self.now += if self.now < LATE { step } else { step.min(Duration::from_secs(1)) };
            }
        }
        self.now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clock_never_runs_backwards_and_keeps_its_pace_after_a_jump() {
        let mut timeline = Timeline::new();
        let times = [9000, 9010, 9005, 9020, 100, 130];
        let clock = times
            .map(|millis| (timeline.at(Some(millis * 1_000_000)) - Timeline::START).as_millis());
        assert_eq!(clock, [0, 10, 10, 20, 20, 50]);
    }

    #[test]
    fn jumps_to_and_fro_cannot_use_up_the_clock() {
        let mut timeline = Timeline::new();
        let last = (0..1_000_000).map(|n| timeline.at(Some(n % 2 * 2 * LONGEST_PAUSE))).max();
        assert!(last < Some(LATE * 2));
    }
}
