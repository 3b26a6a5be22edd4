//! Hu's level selection (2012, 5.2). His levels count from 1 and have evenly spaced rates. Here a rate
//! between two levels lies between them in proportion, which for such a ladder is the same.

use super::{LevelRule, Outlook};

/// Segments in a round of probing.
const ROUND: u32 = 6;

pub(super) struct ProbeOrSmooth {
    /// What a level is worth, over twice what the square of a switch costs.
    daring: f64,
    nth: u32,
    /// Only a request is rounded, or a step of under a half would never add up.
    pub(super) level: Option<f64>,
}

impl ProbeOrSmooth {
    pub fn new(alpha: f64, beta: f64) -> Self {
        Self { daring: alpha / (2.0 * beta), nth: 0, level: None }
    }
}

fn as_level(rate: f64, rates: &[f64]) -> f64 {
    let above = rates.partition_point(|own| *own < rate).min(rates.len() - 1);
    let lower = above.checked_sub(1).map_or(0.0, |below| rates[below]);
    above as f64 + (rate - lower) / (rates[above] - lower).max(1.0)
}

impl LevelRule for ProbeOrSmooth {
    fn next(&mut self, outlook: &Outlook) -> usize {
        let level = self.level.unwrap_or(outlook.level as f64 + 1.0);
        // Equations 5.4 and 5.5.
        let sustainable = as_level(outlook.throughput * outlook.leeway, outlook.rates);
        let step = f64::from(ROUND - self.nth) * self.daring;
        let next =
            if level < sustainable - step { level + step } else { 2.0 * sustainable - level };
        self.nth = (self.nth + 1) % ROUND;
        self.level.insert(next.max(1.0).min(outlook.rates.len() as f64)).round() as usize - 1
    }
}
