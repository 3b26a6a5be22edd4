//! What a viewer has seen, and Abboud's (2012, section 6.1) metrics of it.

use std::ops::Range;

use crate::media::video::{Selection, Video};
use crate::units::{Span, Time};
use crate::wire::layer::Layer;

/// A live stream has no end, so beyond this the older half of its pieces and stalls is forgotten.
const MAX_REMEMBERED: usize = 200_000;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Played {
    /// When it began.
    pub at: Time,
    pub piece: usize,
    /// None if it was left out.
    pub rungs: Selection,
    pub layer: Layer,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Session {
    pub joined: Time,
    /// The layer that the device was found fit for.
    pub ceiling: Layer,
    pub played: Vec<Played>,
    /// When the first of them began, and how long they all last.
    pub began: Option<Time>,
    pub length: Span,
    /// One that goes on ends at `Time::NEVER`.
    pub stalls: Vec<Range<Time>>,
    pub ended: Option<Time>,
}

/// The metrics of a session within some time. Those of layers need a piece to have begun in it.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub(crate) struct Tally {
    pub startup_seconds: f64,
    /// Stalls that began in the time.
    pub stalls: usize,
    /// Without the start-up.
    pub stall_seconds: f64,
    pub layer_changes: usize,
    /// The sum of the index steps in all changes.
    pub change_amplitude: u32,
    /// The mean sum of the indices played, over that of the ceiling.
    pub relative_layer: Option<f64>,
    pub rating: Option<f64>,
    /// The mean number of layers played, over all tracks.
    pub mean_layers: Option<f64>,
    /// The share of the pieces that were left out.
    pub missed: Option<f64>,
    /// Hu's (2012, equation 2.7) mean change in the number of layers, over that number.
    pub smoothness: Option<f64>,
}

impl Session {
    /// `Time::NEVER` until the first piece plays.
    pub fn started(&self) -> Time {
        self.began.unwrap_or(Time::NEVER)
    }

    pub(super) fn add(&mut self, played: Played, length: Span) {
        if self.played.len() >= MAX_REMEMBERED {
            self.played.drain(..MAX_REMEMBERED / 2);
            self.stalls.retain(|stall| stall.start >= self.played[0].at);
        }
        self.began.get_or_insert(played.at);
        self.length = self.length + length;
        self.played.push(played);
    }

    /// Those from this piece on.
    pub fn since(&self, piece: usize) -> &[Played] {
        &self.played[self.played.partition_point(|played| played.piece < piece)..]
    }

    /// Those that began within some time.
    pub fn during(&self, time: &Range<Time>) -> &[Played] {
        let [first, end] =
            [time.start, time.end].map(|end| self.played.partition_point(|own| own.at < end));
        &self.played[first..end.max(first)]
    }

    /// The start-up and all stalls so far.
    pub fn delay(&self, now: Time) -> Span {
        let startup = self.started().min(now) - self.joined;
        self.stalls.iter().fold(startup, |sum, stall| sum + (stall.end.min(now) - stall.start))
    }

    /// `time` must not reach into the future.
    pub fn tally(&self, video: &Video, time: Range<Time>) -> Tally {
        let within = |span: &Range<Time>| span.end.min(time.end) - span.start.max(time.start);
        let played = self.during(&time);
        let mean = |of: &dyn Fn(&Played) -> f64| {
            (!played.is_empty()).then(|| played.iter().map(of).sum::<f64>() / played.len() as f64)
        };
        let pairs = self.played.windows(2).filter(|pair| time.contains(&pair[1].at));
        let steps =
            pairs.map(|pair| pair[0].layer.steps_to(pair[1].layer)).filter(|&steps| steps > 0);
        let jumps = played.windows(2).map(|pair| {
            let [before, after] = [0, 1].map(|at| pair[at].rungs.len());
            before.abs_diff(after) as f64 / after.max(1) as f64
        });
        let height = |layer| f64::from(Layer::BASE.steps_to(layer));
        Tally {
            startup_seconds: within(&(self.joined..self.started())).seconds(),
            stalls: self.stalls.iter().filter(|stall| time.contains(&stall.start)).count(),
            stall_seconds: self.stalls.iter().map(within).fold(Span::ZERO, |a, b| a + b).seconds(),
            layer_changes: steps.clone().count(),
            change_amplitude: steps.sum(),
            relative_layer: mean(&|own| match self.ceiling {
                Layer::BASE => 1.0,
                ceiling => height(own.layer) / height(ceiling),
            }),
            rating: mean(&|own| video.rung_within(own.layer).rating),
            mean_layers: mean(&|own| own.rungs.len() as f64),
            missed: mean(&|own| f64::from(u8::from(own.rungs.is_empty()))),
            smoothness: played.first().map(|_| jumps.sum::<f64>() / played.len() as f64),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::swarm::tests::{abboud, at};

    #[test]
    fn only_what_falls_within_the_time_counts() {
        let layers = [(4, 1, 3), (6, 1, 3), (11, 0, 1), (13, 1, 1)];
        let played = |(time, s, t): (u8, u8, u8)| {
            let layer = Layer::new(s, t, 0);
            Played { at: at(time.into()), piece: 0, rungs: abboud().up_to(layer), layer }
        };
        let session = Session {
            joined: at(1.0),
            ceiling: Layer::new(1, 3, 0),
            played: layers.map(played).into(),
            began: Some(at(4.0)),
            length: Span::ZERO,
            stalls: vec![at(8.0)..at(11.0), at(15.0)..Time::NEVER],
            ended: None,
        };
        let all = session.tally(&abboud(), at(0.0)..at(17.0));
        assert_eq!((all.startup_seconds, all.stalls, all.stall_seconds), (3.0, 2, 5.0));
        assert_eq!((all.layer_changes, all.change_amplitude), (2, 4));
        assert_eq!(all.relative_layer, Some(11.0 / 16.0));
        // 8, 8, 2 and 4 layers.
        assert_eq!(
            (all.mean_layers, all.smoothness),
            (Some(5.5), Some((6.0 / 2.0 + 2.0 / 4.0) / 4.0))
        );
        let part = session.tally(&abboud(), at(10.0)..at(12.0));
        assert_eq!((part.startup_seconds, part.stalls, part.stall_seconds), (0.0, 0, 1.0));
        assert_eq!((part.layer_changes, part.relative_layer), (1, Some(0.25)));
    }
}
