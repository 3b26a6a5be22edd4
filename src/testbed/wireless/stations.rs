//! A group of stations that are alike: a scenario's `[wireless.stations.NAME]`, and its check.

use std::path::PathBuf;
use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;

use super::Wireless;
use super::clip::Clip;
use super::drive::Drive;
use super::speed::{Phy, Speed};
use crate::files::FileError;
use crate::media::quality::Preset;
use crate::testbed::experiment::{Source, seconds, within};
use crate::testbed::link;
use crate::testbed::trace::{self, Trace};
use crate::units::{Rate, Span};

pub(super) const MAX_STATIONS: usize = 200;
/// Time for a whole group of pictures, whatever its phase.
const LEAST_VIDEO: Span = seconds(2);
/// Stations that share a trace start up to this far into it.
const MAX_OFFSET: Span = seconds(3600);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[serde(expecting = "a table of stations, like [wireless.stations.hall]")]
pub(super) struct GroupSetup {
    count: Option<Spanned<usize>>,
    clip: Option<Preset>,
    weight: Option<Spanned<f64>>,
    start: Option<Spanned<Span>>,
    stop: Option<Spanned<Span>>,
    download: Option<Spanned<Span>>,
    phy: Option<Phy>,
    rate: Option<Rate>,
    trace: Option<Spanned<PathBuf>>,
    drive: Option<Spanned<Drive>>,
    loss: Option<Spanned<f64>>,
}

pub(super) struct Group {
    pub name: String,
    pub count: usize,
    pub clip: Option<Arc<Clip>>,
    pub weight: f64,
    /// Of the video.
    pub start: Span,
    pub stop: Span,
    /// When a TCP download to each station begins.
    pub download: Option<Span>,
    pub link: Link,
    pub loss: f64,
}

pub(super) enum Link {
    Phy(Phy),
    /// The stations take them in turn.
    Traces(Vec<Arc<Trace>>),
    Drive(Drive),
}

impl Link {
    /// Of the group's `nth` station. The first to take a trace starts at its beginning.
    pub fn speed(&self, nth: usize, duration: Span, random: &mut fastrand::Rng) -> Speed {
        match self {
            Self::Phy(phy) => Speed::Phy(*phy),
            Self::Traces(traces) => {
                let offset = if nth < traces.len() { 0 } else { random.u64(..MAX_OFFSET.nanos()) };
                Speed::Traced(traces[nth % traces.len()].clone(), Span::from_nanos(offset))
            }
            Self::Drive(drive) => Speed::Traced(drive.trace(duration, random).into(), Span::ZERO),
        }
    }
}

impl GroupSetup {
    /// A count of 0 gives no group.
    pub fn prepare(
        &self,
        name: &Spanned<String>,
        cell: &Wireless,
        source: &Source,
    ) -> Result<Option<Group>, FileError> {
        let refusal = |message: &str| FileError::at(source.text, name.span().start, message.into());
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
        if !name.get_ref().chars().all(is_plain) || !(1..=40).contains(&name.get_ref().len()) {
            return Err(refusal(
                "this name goes into metrics: use 1 to 40 letters, digits, - and _",
            ));
        }
        if self.clip.is_none() && self.download.is_none() {
            return Err(refusal("these stations do nothing: give them a clip or a download"));
        }
        let time =
            |key, value: &Option<Spanned<Span>>, range| within(source, key, value.as_ref(), range);
        let latest = Span::ZERO..=cell.duration - LEAST_VIDEO;
        let start = time("start", &self.start, latest.clone())?.unwrap_or_default();
        let group = Group {
            name: name.get_ref().clone(),
            count: within(source, "count", self.count.as_ref(), 0..=MAX_STATIONS)?.unwrap_or(1),
            clip: self.clip.map(|preset| Clip::new(preset, cell.packet_size).into()),
            weight: within(source, "weight", self.weight.as_ref(), 0.001..=1000.0)?.unwrap_or(1.0),
            start,
            stop: time("stop", &self.stop, start + LEAST_VIDEO..=cell.duration)?
                .unwrap_or(cell.duration),
            download: time("download", &self.download, latest)?,
            link: self.link(source)?.ok_or_else(|| {
                refusal(
                    "give these stations one of phy, rate, trace and drive, like phy = \"54mbit\"",
                )
            })?,
            loss: self.loss.as_ref().map_or(Ok(0.0), |loss| link::check_loss(loss, source))?,
        };
        Ok((group.count > 0).then_some(group))
    }

    fn link(&self, source: &Source) -> Result<Option<Link>, FileError> {
        let rate = self.rate.map(|rate| rate.bits_per_second() as f64);
        Ok(Some(match (self.phy, rate, &self.trace, &self.drive) {
            (Some(phy), None, None, None) => Link::Phy(phy),
            (None, Some(rate), None, None) => Link::Traces(vec![Trace::steady(rate).into()]),
            (None, rate, Some(path), None) => {
                let scaled = |trace: Arc<Trace>| {
                    rate.map(|rate| trace.scaled_to(rate).into()).unwrap_or(trace)
                };
                Link::Traces(link::load_traces(path, source)?.into_iter().map(scaled).collect())
            }
            (None, None, None, Some(drive)) => {
                let at = |message| FileError::at(source.text, drive.span().start, message);
                drive.get_ref().check().map_err(at)?;
                match source.trace {
                    Some(path) => Link::Traces(trace::load(path).map_err(FileError::new)?),
                    None => Link::Drive(*drive.get_ref()),
                }
            }
            _ => return Ok(None),
        }))
    }
}
