//! A rate from samples of the throughput, corrected by how late the sender is (Kuschnig 2012, 5.2.1).

use std::collections::VecDeque;

use super::{Allowance, Sent};

const SAMPLES: usize = 5;
/// A write that the socket takes at once reads as endless speed, so a sample may exceed what has
/// been seen by only this factor.
const MAX_RISE: f64 = 2.0;
/// A group that was held up for less than this share of its length has met no limit.
const FREE: f64 = 0.1;

/// Equations 5.3 and 5.4. `lag` is in lengths of a group.
pub(super) fn gain(lag: f64) -> f64 {
    match lag {
        ..0.05 => 1.5,
        5.0.. => 0.2,
        _ => 1.46 / (lag + 0.893) - 0.0476,
    }
}

#[derive(Default)]
pub(super) struct Budget {
    samples: VecDeque<f64>,
    lag: f64,
}

impl Budget {
    fn mean(&self) -> Option<f64> {
        let count = self.samples.len();
        (count > 0).then(|| self.samples.iter().sum::<f64>() / count as f64)
    }

    /// Equation 5.2. Until there is a sample, a group goes whole.
    pub fn allowance(&self) -> Allowance {
        Allowance::Rate(self.mean().map_or(f64::INFINITY, |mean| mean * gain(self.lag)))
    }

    /// `throughput` is in bits a second.
    pub fn add(&mut self, throughput: f64, sent: &Sent) {
        let length = sent.slot.length.seconds();
        self.lag = (sent.finished - sent.slot.end()).seconds() / length;
        // Otherwise a still scene would hold down the busy one after it, on the best of links.
        if !sent.was_cut && sent.blocked.seconds() < FREE * length {
            return self.samples.clear();
        }
        let seen = self.mean().unwrap_or(0.0).max(sent.bytes as f64 * 8.0 / length);
        self.samples.push_back(throughput.min(MAX_RISE * seen));
        self.samples.drain(..self.samples.len().saturating_sub(SAMPLES));
    }
}
