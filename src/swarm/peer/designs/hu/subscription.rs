//! How many layers a peer asks for (Hu 2012, section 2.3.1). It tries one more now and then, less
//! often after each failure, and gives up one at a time.

use crate::units::{Span, Time};

/// His T, and the most times that it doubles.
const RETRY: Span = Span::from_millis(5000);
const MAX_FAILURES: u32 = 2;
/// The share at which layers count as arriving, and below which the top layer is given up.
const ARRIVING: f64 = 0.9;
const FAILING: f64 = 0.5;

pub(super) struct Signs {
    /// The share of the pieces about to be played that have all subscribed layers.
    pub whole: f64,
    /// The share that has come of the top layer's blocks that neighbours have had for a while, if there are any.
    pub got: Option<f64>,
    /// A neighbour has blocks of the layer above.
    pub is_next_about: bool,
}

pub(super) struct Subscription {
    /// With the one on trial. None until the stream is known.
    pub layers: usize,
    most: usize,
    /// His T', which is also the time between two checks of the top layer.
    trial: Span,
    is_on_trial: bool,
    failures: u32,
    /// The end of the trial, or else the time to try again.
    timer: Time,
    next_check: Time,
}

impl Subscription {
    pub fn new(most: usize, trial: Span) -> Self {
        let (timer, next_check) = Default::default();
        Self { layers: 0, most, trial, is_on_trial: false, failures: 0, timer, next_check }
    }

    fn wait(&mut self, now: Time, random: &mut fastrand::Rng) {
        let longest = RETRY.seconds() * f64::from(1 << self.failures);
        self.timer = now + Span::from_seconds(1.0 + (longest - 1.0) * random.f64());
    }

    pub fn step(
        &mut self,
        now: Time,
        entitled: usize,
        signs: Option<Signs>,
        random: &mut fastrand::Rng,
    ) {
        if self.layers == 0 {
            self.layers = entitled;
            self.wait(now, random);
        }
        let Some(signs) = signs else {
            self.next_check = now + self.trial;
            return;
        };
        // He stops at the entitlement, since his downlinks never limit. Real ones do, and then even
        // what the neighbours have does not come.
        let least = if signs.got.is_some_and(|got| got < FAILING) { 1 } else { entitled };
        if self.is_on_trial {
            if now >= self.timer {
                let mark = if self.layers > entitled { ARRIVING } else { FAILING };
                let has_failed = signs.got.is_none_or(|got| got < mark);
                self.failures = if has_failed { MAX_FAILURES.min(self.failures + 1) } else { 0 };
                (self.layers, self.is_on_trial) = (self.layers - usize::from(has_failed), false);
                self.next_check = now + self.trial / 2;
                self.wait(now, random);
            }
        } else if now >= self.next_check && signs.whole < FAILING && self.layers > least {
            (self.layers, self.next_check) = (self.layers - 1, now + self.trial / 2);
        } else if now >= self.timer {
            self.wait(now, random);
            if self.layers < self.most && signs.whole >= ARRIVING && signs.is_next_about {
                (self.layers, self.is_on_trial, self.timer) =
                    (self.layers + 1, true, now + self.trial);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::swarm::tests::at;

    /// The layers in each second, from an entitlement of 2, if `carried` of them arrive.
    fn run(seconds: u32, carried: impl Fn(u32) -> usize) -> Vec<usize> {
        let (mut own, random) =
            (Subscription::new(10, Span::from_millis(10_000)), &mut fastrand::Rng::with_seed(1));
        let step = |second| {
            let whole = f64::from(u8::from(own.layers <= carried(second)));
            own.step(
                at(second.into()),
                2,
                Some(Signs { whole, got: Some(whole), is_next_about: true }),
                random,
            );
            own.layers
        };
        (0..seconds).map(step).collect()
    }

    #[test]
    fn it_climbs_from_its_entitlement_by_trials_of_10_s_and_then_tries_less_often() {
        let layers = run(1000, |_| 5);
        assert!(layers[0] == 2 && layers.windows(2).all(|pair| pair[0].abs_diff(pair[1]) <= 1));
        let runs = Vec::from_iter(layers.chunk_by(|a, b| a == b).map(|run| (run[0], run.len())));
        assert!(runs[1..3].iter().all(|run| (11..=15).contains(&run.1)), "{runs:?}");
        let settled = &runs[4..runs.len() - 1];
        assert!(
            settled.iter().all(|&run| run == (6, 10) || (run.0 == 5 && run.1 <= 20)),
            "{runs:?}"
        );
        assert!(settled.iter().any(|run| run.1 > 12));
    }

    #[test]
    fn it_keeps_its_entitlement_unless_what_the_neighbours_have_does_not_come() {
        let left = |got: Option<f64>| {
            let mut own = Subscription::new(10, Span::from_millis(10_000));
            let signs = || Some(Signs { whole: 0.0, got, is_next_about: true });
            (0..100)
                .for_each(|n| own.step(at(n.into()), 4, signs(), &mut fastrand::Rng::with_seed(1)));
            own.layers
        };
        assert_eq!([None, Some(1.0), Some(0.2)].map(left), [4, 4, 1]);
    }

    #[test]
    fn it_gives_up_one_layer_at_a_time_when_less_arrives() {
        let layers = run(200, |second| if second < 150 { 10 } else { 7 });
        assert_eq!([layers[149], layers[150], layers[155], layers[160]], [10, 9, 8, 7]);
    }
}
