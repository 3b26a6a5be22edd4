//! What a viewer has seen, and Abboud's (2012, section 6.1) metrics of it.

use std::ops::Range;

use crate::media::video::Video;
use crate::units::{Span, Time};
use crate::wire::layer::Layer;

#[derive(Clone, Debug, Default)]
pub(crate) struct Session {
    pub joined: Time,
    /// The layer that the device was found fit for.
    pub ceiling: Layer,
    /// When each piece began, and at which layer.
    pub played: Vec<(Time, Layer)>,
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
}

impl Session {
    /// `Time::NEVER` until the first piece plays.
    pub fn started(&self) -> Time {
        self.played.first().map_or(Time::NEVER, |first| first.0)
    }

    /// The start-up and all stalls so far.
    pub fn delay(&self, now: Time) -> Span {
        let startup = self.started().min(now) - self.joined;
        self.stalls.iter().fold(startup, |sum, stall| sum + (stall.end.min(now) - stall.start))
    }

    /// `time` must not reach into the future.
    pub fn tally(&self, video: &Video, time: Range<Time>) -> Tally {
        let within = |span: &Range<Time>| span.end.min(time.end) - span.start.max(time.start);
        let layers = || self.played.iter().filter(|(at, _)| time.contains(at)).map(|piece| piece.1);
        let mean = |of: &dyn Fn(Layer) -> f64| {
            let count = layers().count();
            (count > 0).then(|| layers().map(of).sum::<f64>() / count as f64)
        };
        let pairs = self.played.windows(2).filter(|pair| time.contains(&pair[1].0));
        let steps = pairs.map(|pair| pair[0].1.steps_to(pair[1].1)).filter(|&steps| steps > 0);
        let height = |layer| f64::from(Layer::BASE.steps_to(layer));
        Tally {
            startup_seconds: within(&(self.joined..self.started())).seconds(),
            stalls: self.stalls.iter().filter(|stall| time.contains(&stall.start)).count(),
            stall_seconds: self.stalls.iter().map(within).fold(Span::ZERO, |a, b| a + b).seconds(),
            layer_changes: steps.clone().count(),
            change_amplitude: steps.sum(),
            relative_layer: mean(&|layer| match self.ceiling {
                Layer::BASE => 1.0,
                ceiling => height(layer) / height(ceiling),
            }),
            rating: mean(&|layer| video.rung_within(layer).rating),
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
        let session = Session {
            joined: at(1.0),
            ceiling: Layer::new(1, 3, 0),
            played: layers.map(|(time, s, t)| (at(time.into()), Layer::new(s, t, 0))).into(),
            stalls: vec![at(8.0)..at(11.0), at(15.0)..Time::NEVER],
            ended: None,
        };
        let all = session.tally(&abboud(), at(0.0)..at(17.0));
        assert_eq!((all.startup_seconds, all.stalls, all.stall_seconds), (3.0, 2, 5.0));
        assert_eq!((all.layer_changes, all.change_amplitude), (2, 4));
        assert_eq!(all.relative_layer, Some(11.0 / 16.0));
        let part = session.tally(&abboud(), at(10.0)..at(12.0));
        assert_eq!((part.startup_seconds, part.stalls, part.stall_seconds), (0.0, 0, 1.0));
        assert_eq!((part.layer_changes, part.relative_layer), (1, Some(0.25)));
    }
}
