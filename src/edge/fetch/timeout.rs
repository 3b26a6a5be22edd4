//! How long a chunk may take before it is asked for again (Kuschnig 2012, listing 6.1).

use std::collections::VecDeque;

use crate::units::Span;

const AT_FIRST: Span = Span::from_millis(3000);
const SHORTEST: Span = Span::from_millis(1000);
pub(super) const LONGEST: Span = Span::from_millis(5000);
const SAMPLES: usize = 20;

/// It holds one sample more than it uses, since it begins with that one.
#[derive(Default)]
pub(super) struct Timeout(VecDeque<Span>);

impl Timeout {
    pub fn add(&mut self, took: Span) {
        self.0.push_front(took);
        self.0.truncate(SAMPLES + 1);
    }

    pub fn add_timed_out(&mut self) {
        self.add(LONGEST * 3 / 2);
    }

    pub fn get(&self) -> Span {
        if self.0.len() <= SAMPLES {
            return AT_FIRST;
        }
        let sum = self.0.iter().take(SAMPLES).fold(Span::ZERO, |sum, took| sum + *took);
        (sum / SAMPLES as u64 * 13 / 10).clamp(SHORTEST, LONGEST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_has_the_values_of_kuschnig_s_listing() {
        let mut timeout = Timeout::default();
        let mut after = |count, millis| {
            (0..count).for_each(|_| timeout.add(Span::from_millis(millis)));
            timeout.get()
        };
        let got = [after(20, 10), after(1, 10), after(20, 9000), after(20, 1200)];
        assert_eq!(got, [3000, 1000, 5000, 1560].map(Span::from_millis));
        timeout.add_timed_out();
        assert_eq!(timeout.get(), Span::from_micros(1_969_500));
    }
}
