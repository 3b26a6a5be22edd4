//! The automatic rate against fixed ones, on a link whose speed varies. docs/gateway.md describes it.
//!
//! TCP transfers and a call cross the `path`: the router and the link. The `ends` of the transfers
//! are smoltcp's in virtual time, and the kernel's when live.

mod ends;
mod path;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use self::path::Path;
use super::experiment::{Experiment, Outcome, Run, Source, seconds, within};
use super::link::load_traces;
use super::trace::Trace;
use super::wireless::Drive;
use crate::files::{self, FileError};
use crate::router::Direction;
use crate::units::{Span, Time};

/// A scenario's `[autorate]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Setup {
    rate: Choice,
    trace: Option<Spanned<PathBuf>>,
    drive: Option<Spanned<Drive>>,
    duration: Option<Spanned<Span>>,
    #[serde(default, deserialize_with = "direction")]
    direction: Direction,
    transfers: Option<Spanned<usize>>,
    delay: Option<Spanned<Span>>,
    queue: Option<Spanned<Span>>,
}

/// The rate that the router is set to. The fixed ones go by the link's rates in each second.
#[derive(Clone, Copy, PartialEq)]
enum Choice {
    Automatic,
    Mean,
    /// Of the seconds in which the link carries anything.
    Minimum,
    TenthPercentile,
}

enum Speed {
    Recorded(Arc<Trace>),
    Modelled(Drive),
}

struct VaryingLink {
    rate: Choice,
    speed: Speed,
    duration: Span,
    /// The way that varies, and that the transfers go.
    direction: Direction,
    transfers: usize,
    delay: Span,
    queue: Span,
}

impl<'de> Deserialize<'de> for Choice {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let names = [
            ("automatic", Self::Automatic),
            ("mean", Self::Mean),
            ("minimum", Self::Minimum),
            ("tenth-percentile", Self::TenthPercentile),
        ];
        files::choice(deserializer, &names)
    }
}

fn direction<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Direction, D::Error> {
    files::choice(deserializer, &[("up", Direction::Up), ("down", Direction::Down)])
}

impl Setup {
    pub fn prepare(self, source: &Source) -> Result<Box<dyn Experiment>, FileError> {
        let replaced = source.trace.map(|path| Spanned::new(0..0, path.into()));
        let speed = match (replaced.or(self.trace), self.drive) {
            (Some(path), _) => Speed::Recorded(load_traces(&path, source)?.swap_remove(0)),
            (None, Some(drive)) => {
                let at = |message| FileError::at(source.text, drive.span().start, message);
                drive.get_ref().check().map_err(at)?;
                Speed::Modelled(drive.into_inner())
            }
            (None, None) => {
                return Err(FileError::new("give [autorate] a trace or a drive".into()));
            }
        };
        let (shortest, longest) = (seconds(2), seconds(3600));
        let whole = match &speed {
            Speed::Recorded(trace) => trace.length().clamp(shortest, longest),
            Speed::Modelled(_) => seconds(120),
        };
        let time =
            |key, value: Option<Spanned<Span>>, range| within(source, key, value.as_ref(), range);
        let lengths = || Span::from_millis(1)..=seconds(10);
        Ok(Box::new(VaryingLink {
            rate: self.rate,
            speed,
            duration: time("duration", self.duration, shortest..=longest)?.unwrap_or(whole),
            direction: self.direction,
            transfers: within(source, "transfers", self.transfers.as_ref(), 1..=64)?.unwrap_or(4),
            delay: time("delay", self.delay, lengths())?.unwrap_or(Span::from_millis(20)),
            queue: time("queue", self.queue, lengths())?.unwrap_or(seconds(1)),
        }))
    }
}

impl VaryingLink {
    /// The link depends on the seed alone, so that all variants meet the same.
    fn path(&self, seed: u64) -> Path {
        let trace = match &self.speed {
            Speed::Recorded(trace) => trace.clone(),
            Speed::Modelled(drive) => {
                drive.trace(self.duration, &mut fastrand::Rng::with_seed(seed)).into()
            }
        };
        Path::new(self, trace, seed)
    }

    fn end(&self) -> Time {
        Time::default() + self.duration
    }
}

impl Experiment for VaryingLink {
    fn duration(&self) -> Span {
        self.duration
    }

    fn run_virtual(&self, run: &Run) -> Result<Outcome> {
        ends::run_virtual(self, run)
    }

    fn run_live(&self, run: &Run) -> Result<Outcome> {
        ends::run_live(self, run)
    }
}
