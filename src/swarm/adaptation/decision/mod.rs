//! Decision rules: which of the possible layers a viewer aims for (Abboud 2012, section 5.3).
//!
//! Every list of rungs here has the cheapest first, and is never empty.

mod bandwidth;
mod priority;
mod qoe;
mod simple;

use crate::files::Family;
use crate::media::video::Rung;

pub(crate) trait Decision: Sync {
    fn target(&self, current: Rung, possible: &[Rung]) -> Rung;

    /// The best of the layers that the device allows.
    fn ceiling(&self, fit: &[Rung]) -> Rung {
        fit[fit.len() - 1]
    }

    /// Whether playing begins at the lowest layer rather than at the ceiling.
    fn starts_low(&self) -> bool {
        false
    }
}

impl Family for dyn Decision {
    const ALL: &[(&str, &Self)] = &[
        ("bandwidth", &bandwidth::Bandwidth),
        ("qoe", &qoe::Qoe),
        ("simple", &simple::Simple),
        ("priority", &priority::Priority),
    ];
}

/// Of the possible layers that need nothing beyond `current`, the one with the greatest `key`.
fn lowered<K: Ord>(current: Rung, possible: &[Rung], key: impl Fn(&Rung) -> K) -> Rung {
    let lower = possible.iter().copied().filter(|rung| current.layer.covers(rung.layer));
    lower.max_by_key(key).unwrap_or(possible[0])
}
