//! Measures a link from the times at which packets leave the send queue (Hu 2012, section 4.2).

use std::collections::VecDeque;

use crate::units::{Span, Time};

/// The rate is averaged over so many packets that had to wait, of the last half second.
const PACKETS: usize = 16;
const LEAST_PACKETS: usize = 6;
const FRESH: Span = Span::from_millis(500);
/// While no packet waits, the estimate grows by this factor a second, which probes for more.
const GROWTH: f64 = 2.0;
/// Video takes this much of what is measured, and less by the part of `DRAIN` that packets wait.
const USE: f64 = 0.9;
const DRAIN: Span = Span::from_millis(1000);
/// Beyond this a link is as good as unlimited.
const UNLIMITED: f64 = 1e9;

/// A packet that has left the queue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Departure {
    pub queued: Time,
    pub left: Time,
    /// Of the UDP payload.
    pub len: usize,
}

pub(super) struct Departures {
    /// When each left, its bits, and how long the link took for it.
    samples: VecDeque<(Time, f64, Span)>,
    waited: Span,
    rate: f64,
}

impl Default for Departures {
    fn default() -> Self {
        Self { samples: VecDeque::new(), waited: Span::ZERO, rate: f64::INFINITY }
    }
}

impl Departures {
    /// `previous` is when the packet before it left, for whichever receiver. Only if this one was
    /// waiting by then is the time between them the link's.
    pub fn add(&mut self, departure: Departure, previous: Time) {
        self.waited = departure.left - departure.queued;
        // Without a queue, the time in the kernel is some microseconds and says nothing.
        if departure.queued <= previous && self.waited > Span::from_micros(500) {
            let bits = (departure.len + super::picture::LINK_HEADERS) as f64 * 8.0;
            self.samples.push_back((departure.left, bits, departure.left - previous));
            if self.samples.len() > PACKETS {
                self.samples.pop_front();
            }
        }
    }

    pub fn update(&mut self, now: Time, elapsed: Span) {
        self.samples.retain(|sample| now - sample.0 < FRESH);
        let (bits, nanos) = self
            .samples
            .iter()
            .fold((0.0, 0), |sum, sample| (sum.0 + sample.1, sum.1 + sample.2.nanos()));
        self.rate = match self.rate * GROWTH.powf(elapsed.nanos() as f64 / 1e9) {
            _ if self.samples.len() >= LEAST_PACKETS => bits * 1e9 / nanos as f64,
            grown if grown < UNLIMITED => grown,
            _ => f64::INFINITY,
        };
    }

    /// The link's throughput in bits a second, infinite if no queue has been seen lately.
    pub fn rate(&self) -> f64 {
        self.rate
    }

    /// What video may take of that.
    pub fn usable(&self) -> f64 {
        self.rate * (USE - self.waited.nanos() as f64 / DRAIN.nanos() as f64).max(0.5)
    }
}
