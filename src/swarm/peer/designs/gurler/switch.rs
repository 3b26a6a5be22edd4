//! The layer switch (Gürler 2013, section 2.2.1): how many rungs of the ranking are fetched.

use std::ops::RangeInclusive;

use crate::units::{Span, Time};

pub(super) struct Switch {
    pub range: RangeInclusive<usize>,
    pub low: Span,
    pub high: Span,
    pub active: usize,
    /// There is one change for each piece at most, or one dip would shed all at once.
    changed: Option<Time>,
}

impl Switch {
    /// All start active.
    pub fn new(range: RangeInclusive<usize>, low: Span, high: Span) -> Self {
        Self { active: *range.end(), range, low, high, changed: None }
    }

    /// Takes how far the active rungs reach without the last, and with it. The last is left out of
    /// the first, or one that has just been added would remove itself. Gives whether it has changed.
    pub fn step(&mut self, now: Time, [others, all]: [Span; 2], piece: Span) -> bool {
        let active = if others < self.low {
            self.active - 1
        } else {
            self.active + usize::from(all > self.high)
        };
        let changes = active != self.active
            && self.range.contains(&active)
            && self.changed.is_none_or(|changed| now - changed >= piece);
        if changes {
            (self.active, self.changed) = (active, Some(now));
        }
        changes
    }

    /// After a new ranking, whose first 1, 2, ... rungs reach so far, the first that is short becomes the last.
    pub fn begin_again(&mut self, now: Time, buffers: &[Span]) {
        if let Some(short) = buffers.iter().position(|&buffer| buffer < self.low) {
            (self.active, self.changed) = ((short + 1).max(*self.range.start()), Some(now));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::swarm::tests::at;

    #[test]
    fn the_last_rung_goes_below_low_and_the_next_comes_above_high_one_for_each_piece() {
        let span = Span::from_seconds;
        let mut switch = Switch::new(1..=3, span(2.0), span(4.0));
        let steps = [
            (0.0, 1.9, 0.0),
            (0.4, 1.9, 0.0),
            (0.5, 1.9, 0.0),
            (1.0, 0.0, 0.0),
            (2.0, 9.0, 4.1),
            (3.0, 2.0, 0.0),
        ];
        let active = steps.map(|(now, others, all)| {
            switch.step(at(now), [span(others), span(all)], span(0.5));
            switch.active
        });
        assert_eq!(active, [2, 2, 1, 1, 2, 2]);
    }
}
