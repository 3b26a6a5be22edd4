//! The `network` table of a `[tcp]` or `[http]` scenario.

use std::path::PathBuf;
use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;

use crate::files::{self, FileError};
use crate::testbed::experiment::{Source, at, seconds, within};
use crate::testbed::link::{LinkModel, check_loss, load_traces};
use crate::testbed::trace::{Step, Trace};
use crate::units::{Rate, Span};

const MAX_LOADS: usize = 64;
const MAX_RATE: u64 = 1_000_000_000;
/// The way back is so many times slower, as in Kuschnig's testbed.
const ASYMMETRY: f64 = 8.0;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Setup {
    /// Several follow each other, a `step` each.
    #[serde(default, deserialize_with = "files::one_or_more")]
    rate: Vec<Rate>,
    step: Option<Spanned<Span>>,
    trace: Option<Spanned<PathBuf>>,
    round_trip: Option<Spanned<Span>>,
    loss: Option<Spanned<f64>>,
    queue: Option<Spanned<Span>>,
    downloads: Option<Spanned<usize>>,
    /// From the start of one download to that of the next.
    #[serde(default)]
    downloads_apart: Span,
    downloads_stop: Option<Span>,
    #[serde(default)]
    udp: Vec<Udp>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Udp {
    pub rate: Rate,
    #[serde(default)]
    pub start: Span,
    pub stop: Option<Span>,
}

pub(super) struct Network {
    pub duration: Span,
    /// When the video is asked for.
    pub start: Span,
    pub trace: Arc<Trace>,
    pub down: LinkModel,
    pub up: LinkModel,
    /// When each begins.
    pub downloads: Vec<Span>,
    pub downloads_stop: Span,
    pub udp: Vec<Udp>,
}

pub(super) fn prepare(
    table: Spanned<Setup>,
    (duration, start): (Spanned<Span>, Option<Spanned<Span>>),
    source: &Source,
) -> Result<Network, FileError> {
    let time = |key, value: Option<&Spanned<Span>>, least, most| {
        within(source, key, value, Span::from_millis(least)..=most)
    };
    let duration = time("duration", Some(&duration), 2000, seconds(3600))?.unwrap_or_default();
    let start = time("start", start.as_ref(), 0, duration - seconds(1))?.unwrap_or_default();
    let setup = table.get_ref();
    let step = time("step", setup.step.as_ref(), 100, seconds(3600))?.unwrap_or(seconds(60));
    let steps = setup.rate.iter().map(|rate| Step::new(step, rate.bits_per_second() as f64));
    let replaced = source.trace.map(|path| Spanned::new(0..0, path.into()));
    let trace = match replaced.as_ref().or(setup.trace.as_ref()) {
        Some(path) => load_traces(path, source)?.swap_remove(0),
        None if setup.rate.is_empty() => {
            return Err(at(source, &table, "give the network a rate or a trace"));
        }
        None => Trace::new(steps)?.into(),
    };
    let udp: u64 = setup.udp.iter().take(MAX_LOADS).map(|udp| udp.rate.bits_per_second()).sum();
    if setup.udp.len() > MAX_LOADS || udp.max(trace.mean_rate() as u64) > MAX_RATE {
        return Err(at(source, &table, format!("the most is 1gbit, and {MAX_LOADS} flows of UDP")));
    }
    let delay = time("round-trip", setup.round_trip.as_ref(), 1, seconds(2))?
        .unwrap_or(Span::from_millis(50))
        / 2;
    let queue =
        time("queue", setup.queue.as_ref(), 1, seconds(10))?.unwrap_or(Span::from_millis(200));
    let loss = setup.loss.as_ref().map_or(Ok(0.0), |loss| check_loss(loss, source))?;
    let downloads =
        within(source, "downloads", setup.downloads.as_ref(), 0..=MAX_LOADS)?.unwrap_or(0);
    Ok(Network {
        duration,
        start,
        down: LinkModel::new(trace.clone(), delay, loss, queue),
        up: LinkModel::new(Trace::steady(trace.mean_rate() / ASYMMETRY).into(), delay, 0.0, queue),
        trace,
        downloads: (0..downloads as u64).map(|nth| setup.downloads_apart * nth).collect(),
        downloads_stop: setup.downloads_stop.unwrap_or(duration),
        udp: setup.udp.clone(),
    })
}
