//! Which level to ask for in the next segment. docs/edge-fetch.md compares the rules.

mod fetch_time;
mod greedy;
mod priority;
mod probe_or_smooth;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Deserializer};

use self::probe_or_smooth::ProbeOrSmooth;
use crate::files;
use crate::units::Span;

/// What is known when a segment is about to be asked for.
#[derive(Clone, Copy)]
pub(crate) struct Outlook<'a> {
    /// Bits a second of each level, with all that it needs.
    pub rates: &'a [f64],
    /// That of the segment before.
    pub level: usize,
    /// Bits a second while the last finished segment was fetched, and its length over the time for that.
    pub throughput: f64,
    pub speed: f64,
    /// From the first request for the segment before until this one should be in, over the length of both.
    pub leeway: f64,
    /// How long until this one is played, and what that should be.
    pub buffered: Span,
    pub buffer: Span,
}

impl Outlook<'_> {
    /// The highest level that the throughput carries.
    fn carried(&self) -> usize {
        self.rates.iter().rposition(|rate| *rate <= self.throughput).unwrap_or(0)
    }
}

pub(crate) trait LevelRule: Send {
    fn next(&mut self, outlook: &Outlook) -> usize;

    /// Whether a segment's upper layers are given up as soon as they would eat into the buffer.
    fn is_cut_early(&self) -> bool {
        false
    }
}

/// A rule by name.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Method {
    #[default]
    Smooth,
    QualityFirst,
    Greedy,
    FetchTime,
    Priority,
}

impl Method {
    pub fn start(self) -> Box<dyn LevelRule> {
        match self {
            Self::Smooth => Box::new(ProbeOrSmooth::new(1.0, 6.0)),
            Self::QualityFirst => Box::new(ProbeOrSmooth::new(6.0, 1.0)),
            Self::Greedy => Box::new(greedy::Greedy),
            Self::FetchTime => Box::new(fetch_time::FetchTime),
            Self::Priority => Box::new(priority::Priority),
        }
    }
}

impl<'de> Deserialize<'de> for Method {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let names = [
            ("smooth", Self::Smooth),
            ("quality-first", Self::QualityFirst),
            ("greedy", Self::Greedy),
            ("fetch-time", Self::FetchTime),
            ("priority", Self::Priority),
        ];
        files::choice(deserializer, &names)
    }
}
