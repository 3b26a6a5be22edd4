//! One way of a link: a queue with tail drop, a rate or a trace, random loss, and a delay.

use std::path::PathBuf;
use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;

use super::experiment::Source;
use super::trace::{self, Step, Trace};
use crate::files::FileError;
use crate::units::{Rate, Span, Time};

const USUAL_QUEUE: Span = Span::from_millis(100);
/// The longest delay, and the longest queue.
const LONGEST: Span = Span::from_millis(60_000);
const DAY: Span = Span::from_millis(24 * 3_600_000);

/// A link as a scenario gives it.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Keys")]
pub(crate) struct LinkSetup(Keys);

#[derive(Clone, Debug, Deserialize)]
#[serde(
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "a link, like { rate = \"3mbit\" }"
)]
struct Keys {
    /// With a trace, the mean to which that is scaled.
    rate: Option<Rate>,
    trace: Option<Spanned<PathBuf>>,
    /// Other rates from these times on.
    changes: Option<Spanned<Vec<Change>>>,
    delay: Option<Spanned<Span>>,
    loss: Option<Spanned<f64>>,
    /// How long a full queue takes at the mean rate.
    queue: Option<Spanned<Span>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Change {
    at: Span,
    rate: Rate,
}

impl TryFrom<Keys> for LinkSetup {
    type Error = &'static str;

    fn try_from(keys: Keys) -> Result<Self, Self::Error> {
        match (&keys.rate, &keys.trace) {
            (None, None) => Err("a link needs a rate, like rate = \"3mbit\", or a trace"),
            (_, Some(_)) if keys.changes.is_some() => Err("a link has either changes or a trace"),
            _ => Ok(Self(keys)),
        }
    }
}

impl LinkSetup {
    pub fn prepare(&self, source: &Source) -> Result<LinkModel, FileError> {
        let Keys { rate, trace, changes, delay, loss, queue } = &self.0;
        let time = |value: &Option<Spanned<Span>>, usual| match value {
            Some(value) if *value.get_ref() > LONGEST => {
                Err(FileError::at(source.text, value.span().start, "the most is 60s".into()))
            }
            _ => Ok(value.as_ref().map_or(usual, |value| *value.get_ref())),
        };
        let (delay, queue) = (time(delay, Span::ZERO)?, time(queue, USUAL_QUEUE)?);
        let loss = loss.as_ref().map_or(Ok(0.0), |loss| check_loss(loss, source))?;
        let rate = rate.map(|rate| rate.bits_per_second() as f64);
        let trace = match (trace, rate) {
            (Some(path), None) => load_traces(path, source)?.swap_remove(0),
            (Some(path), Some(rate)) => load_traces(path, source)?[0].scaled_to(rate).into(),
            (None, rate) => {
                let rate = rate.expect("a link has a rate or a trace");
                changes
                    .as_ref()
                    .map_or(Ok(Trace::steady(rate)), |all| changing(rate, all, source))?
                    .into()
            }
        };
        Ok(LinkModel::new(trace, delay, loss, queue))
    }
}

/// The last rate lasts so long that it is also the mean.
fn changing(
    mut rate: f64,
    changes: &Spanned<Vec<Change>>,
    source: &Source,
) -> Result<Trace, FileError> {
    let (mut steps, mut since) = (Vec::new(), Span::ZERO);
    for change in changes.get_ref() {
        if change.at <= since || change.at > DAY {
            let cause = "changes come at rising times, after 0s and within 1440min".into();
            return Err(FileError::at(source.text, changes.span().start, cause));
        }
        steps.push(Step::new(change.at - since, rate));
        (since, rate) = (change.at, change.rate.bits_per_second() as f64);
    }
    steps.push(Step::new(DAY * 29, rate));
    Ok(Trace::of(steps))
}

/// The traces in a file that a scenario names, or in the one that replaces it. There is at least one.
pub(crate) fn load_traces(
    path: &Spanned<PathBuf>,
    source: &Source,
) -> Result<Vec<Arc<Trace>>, FileError> {
    match source.trace {
        Some(other) => trace::load(other).map_err(FileError::new),
        None => trace::load(&source.folder.join(path.get_ref()))
            .map_err(|message| FileError::at(source.text, path.span().start, message)),
    }
}

pub(crate) fn check_loss(loss: &Spanned<f64>, source: &Source) -> Result<f64, FileError> {
    Some(*loss.get_ref()).filter(|loss| (0.0..1.0).contains(loss)).ok_or_else(|| {
        let message = "loss is a share from 0 to under 1: write 0.01 for 1%".into();
        FileError::at(source.text, loss.span().start, message)
    })
}

/// What all runs of a link share.
#[derive(Clone, Debug)]
pub(crate) struct LinkModel {
    trace: Arc<Trace>,
    delay: Span,
    loss: f64,
    queue_bytes: f64,
}

impl LinkModel {
    pub fn fixed(rate: Rate, delay: Span, loss: f64, queue: Span) -> Self {
        Self::new(Trace::steady(rate.bits_per_second() as f64).into(), delay, loss, queue)
    }

    pub fn new(trace: Arc<Trace>, delay: Span, loss: f64, queue: Span) -> Self {
        Self { queue_bytes: trace.mean_rate() / 8.0 * queue.seconds(), trace, delay, loss }
    }

    /// Its rate, or the mean of its trace.
    pub fn nominal_rate(&self) -> Rate {
        let bits = (self.trace.mean_rate().round() as u64).clamp(1_000, 1_000_000_000_000_000);
        Rate::from_bits_per_second(bits).expect("it was brought into range")
    }

    pub fn start(&self, seed: u64) -> Link {
        let random = fastrand::Rng::with_seed(seed);
        Link { model: self.clone(), random, taken: 0.0, last_arrival: Time::default() }
    }
}

pub(crate) struct Link {
    model: LinkModel,
    random: fastrand::Rng,
    /// How many of the bytes that the trace can carry from time 0 on are used or have gone by unused.
    taken: f64,
    last_arrival: Time,
}

impl Link {
    /// When a packet that enters at `now` arrives, or `None` if it is lost. `now` never goes back.
    /// A packet is let in unless more than the queue is ahead of it.
    pub fn pass(&mut self, now: Time, len: usize) -> Option<Time> {
        let LinkModel { trace, delay, loss, queue_bytes } = &self.model;
        let carried = trace.carried(now);
        if self.taken - carried > *queue_bytes {
            return None;
        }
        self.taken = self.taken.max(carried) + len as f64;
        if *loss > 0.0 && self.random.f64() < *loss {
            return None;
        }
        let left = trace.time_of(self.taken).max(now);
        // A trace's delay may fall, but no packet overtakes another.
        self.last_arrival = self.last_arrival.max(left + *delay + trace.at(left).delay);
        Some(self.last_arrival)
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn prepare(text: &str, folder: &Path, trace: Option<&Path>) -> Result<LinkModel, String> {
        #[derive(Deserialize)]
        struct File {
            link: LinkSetup,
        }
        crate::files::parse::<File>(text)
            .and_then(|file| file.link.prepare(&Source { text, folder, trace }))
            .map_err(|error| error.to_string())
    }

    fn millis(millis: u64) -> Time {
        Time::default() + Span::from_millis(millis)
    }

    #[test]
    fn packets_queue_at_the_rate_and_the_tail_is_dropped() {
        let (delay, queue) = (Span::from_millis(5), Span::from_millis(25));
        let mut link = LinkModel::fixed("800kbit".parse().unwrap(), delay, 0.0, queue).start(1);
        // 1000 bytes take 10 ms.
        let arrivals = [0, 0, 0, 0, 10, 2000].map(|now| link.pass(millis(now), 1000));
        let expected = [Some(15), Some(25), Some(35), None, Some(45), Some(2015)];
        assert_eq!(arrivals, expected.map(|time| time.map(millis)));
    }

    #[test]
    fn loss_has_its_share_and_repeats_for_a_seed() {
        let model = prepare("link = { rate = '1gbit', loss = 0.1 }", Path::new(""), None).unwrap();
        let lost = |seed| {
            let mut link = model.start(seed);
            (0..10_000).filter(|&now| link.pass(millis(now), 100).is_none()).collect::<Vec<_>>()
        };
        assert!((900..1100).contains(&lost(1).len()));
        assert!(lost(1) == lost(1) && lost(1) != lost(2));
    }

    #[test]
    fn a_trace_holds_packets_through_an_outage_and_can_be_scaled_or_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let (folder, other) = (folder.path(), folder.path().join("other"));
        std::fs::write(folder.join("own"), "0 0.8\n1 0\n").unwrap();
        std::fs::write(&other, "1\n").unwrap();
        let mut link = prepare("link.trace = 'own'", folder, None).unwrap().start(1);
        assert_eq!(
            [0, 995].map(|now| link.pass(millis(now), 1000)),
            [10, 2005].map(millis).map(Some)
        );
        let mean = |text, trace| prepare(text, folder, trace).unwrap().nominal_rate().to_string();
        assert_eq!(mean("link = { trace = 'own', rate = '3mbit' }", None), "3 Mbit/s");
        assert_eq!(mean("link.trace = 'own'", Some(&other)), "12 Mbit/s");
        assert_eq!(mean("link.rate = '1mbit'", Some(&other)), "1 Mbit/s");
    }

    #[test]
    fn a_wrong_link_is_refused_with_its_line() {
        for (text, start) in [
            ("\n[link]\ndelay = '1ms'", "line 2: a link needs a rate"),
            ("[link]\nrate = '1mbit'\nloss = 5", "line 3: loss is a share"),
            ("[link]\nrate = '1mbit'\nqueue = '5min'", "line 3: the most is 60s"),
            ("[link]\nrate = '1mbit'\ndely = '1ms'", "line 3: unknown key \"dely\""),
            ("[link]\ntrace = 'missing'", "line 2: cannot read the trace"),
        ] {
            let error = prepare(text, Path::new(""), None).unwrap_err();
            assert!(error.starts_with(start), "{error}");
        }
    }
}
