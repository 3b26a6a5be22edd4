//! Hu's second baseline (2012, 5.4.2), from Liu, Bouazizi and Gabbouj (2011): a segment's length over
//! the time that it took says whether to step up, hold or fall.

use super::{LevelRule, Outlook};
use crate::units::Span;

const FALL_BELOW: f64 = 0.67;
const ENOUGH: Span = Span::from_millis(10_000);

pub(super) struct FetchTime;

/// The largest step from one level to the next, as a share of the lower.
pub(super) fn epsilon(rates: &[f64]) -> f64 {
    rates.windows(2).map(|pair| pair[1] / pair[0] - 1.0).fold(0.0, f64::max)
}

impl LevelRule for FetchTime {
    fn next(&mut self, outlook: &Outlook) -> usize {
        let Outlook { rates, level, speed, buffered, buffer, .. } = *outlook;
        if speed > 1.0 + epsilon(rates) && buffered >= ENOUGH.min(buffer) {
            (level + 1).min(rates.len() - 1)
        } else if speed < FALL_BELOW {
            outlook.carried().min(level)
        } else {
            level
        }
    }
}
