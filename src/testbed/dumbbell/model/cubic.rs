//! CUBIC's congestion window (RFC 9438), in segments, with Linux's start: ten segments, HyStart's test
//! of the delay, and a restart after idleness.

use crate::units::{Span, Time};

const BETA: f64 = 0.7;
const C: f64 = 0.4;
const FIRST_WINDOW: f64 = 10.0;

pub(super) struct Cubic {
    pub window: f64,
    threshold: f64,
    /// The window at the last loss, and the one that Reno would have by now.
    peak: f64,
    reno: f64,
    /// When the curve began, and the seconds that it takes to the peak.
    epoch: Option<(Time, f64)>,
    least_round_trip: Span,
    /// Acknowledgements in a row that have shown a queue.
    delayed: u32,
}

impl Default for Cubic {
    fn default() -> Self {
        Self {
            window: FIRST_WINDOW,
            threshold: f64::INFINITY,
            peak: 0.0,
            reno: 0.0,
            epoch: None,
            least_round_trip: Span::from_nanos(u64::MAX),
            delayed: 0,
        }
    }
}

impl Cubic {
    /// Takes the acknowledgement of a segment that was sent with the window full.
    pub fn grow(&mut self, now: Time, round_trip: Span) {
        self.least_round_trip = self.least_round_trip.min(round_trip);
        if self.window < self.threshold {
            let margin =
                (self.least_round_trip / 8).clamp(Span::from_millis(4), Span::from_millis(16));
            self.delayed =
                if round_trip > self.least_round_trip + margin { self.delayed + 1 } else { 0 };
            self.window += 1.0;
            if self.window >= 16.0 && self.delayed >= 16 {
                self.threshold = self.window;
            }
            return;
        }
        let (began, to_peak) = *self.epoch.get_or_insert_with(|| {
            (self.peak, self.reno) = (self.peak.max(self.window), self.window);
            (now, ((self.peak - self.window) / C).cbrt())
        });
        let curve =
            C * ((now - began + self.least_round_trip).seconds() - to_peak).powi(3) + self.peak;
        self.reno += 3.0 * (1.0 - BETA) / (1.0 + BETA) / self.window;
        self.window += ((curve.max(self.reno) - self.window) / self.window).clamp(0.0, 0.5);
    }

    pub fn reduce(&mut self) {
        self.peak =
            if self.window < self.peak { self.window * (1.0 + BETA) / 2.0 } else { self.window };
        self.window = (self.window * BETA).max(2.0);
        (self.threshold, self.epoch) = (self.window, None);
    }

    pub fn collapse(&mut self) {
        self.reduce();
        (self.window, self.peak) = (1.0, 0.0);
    }

    /// The curve stands still while nothing is sent, and the window halves for each `timeout` of that.
    pub fn resume(&mut self, now: Time, idle: Span, timeout: Span) {
        self.epoch = self.epoch.map(|(began, to_peak)| ((began + idle).min(now), to_peak));
        if let halvings @ 1.. = idle.nanos() / timeout.nanos() {
            self.threshold = self.threshold.max(0.75 * self.window);
            self.window =
                (self.window / 2f64.powf(halvings as f64)).max(self.window.min(FIRST_WINDOW));
        }
    }
}
