//! A link's speed over time, and the files that record it. A trace starts again at its end.

mod columns;
mod json;
mod station_dump;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use crate::files::{self, FileError};
use crate::units::{Span, Time};

const MAX_FILE: u64 = 64 << 20;
const MAX_PERIOD: Span = Span::from_millis(30 * 24 * 3_600_000);
/// In bits a second.
const MAX_RATE: f64 = 1e12;
const LEAST_MEAN_RATE: f64 = 1e3;

/// A while at one speed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Step {
    pub length: Span,
    /// Bits a second.
    pub rate: f64,
    /// One way.
    pub delay: Span,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Trace {
    steps: Vec<Step>,
    /// The nanoseconds and the bytes up to the end of each step.
    ends: Vec<(u64, f64)>,
}

impl Step {
    pub fn new(length: Span, rate: f64) -> Self {
        Self { length, rate, delay: Span::ZERO }
    }

    fn bytes_in(&self, nanos: u64) -> f64 {
        self.rate * nanos as f64 / 8e9
    }
}

impl Trace {
    pub fn new(steps: impl IntoIterator<Item = Step>) -> Result<Self, FileError> {
        let trace = Self::of(steps.into_iter().filter(|step| step.length > Span::ZERO).collect());
        let fault = match trace.ends.last() {
            None => "the trace covers no time: give it at least one sample after time 0",
            Some(end) if end.0 > MAX_PERIOD.nanos() => "a trace may cover 30 days at most",
            Some(_) if trace.mean_rate() < LEAST_MEAN_RATE => {
                "the trace carries under 1 kbit/s on average: check its units"
            }
            Some(_) => return Ok(trace),
        };
        Err(FileError::new(fault.into()))
    }

    /// Always `rate` bits a second, which is above 0.
    pub fn steady(rate: f64) -> Self {
        Self::of(vec![Step::new(Span::from_millis(1000), rate)])
    }

    /// There is at least one step, none is empty, and some carry something.
    pub fn of(steps: Vec<Step>) -> Self {
        let ends = steps.iter().scan((0u64, 0.0), |end, step| {
            let nanos = step.length.nanos();
            *end = (end.0.saturating_add(nanos), end.1 + step.bytes_in(nanos));
            Some(*end)
        });
        Self { ends: ends.collect(), steps }
    }

    /// The same course with a mean of `rate` bits a second.
    pub fn scaled_to(&self, rate: f64) -> Self {
        let factor = rate / self.mean_rate();
        Self::of(self.steps.iter().map(|step| Step { rate: step.rate * factor, ..*step }).collect())
    }

    /// In bits a second.
    pub fn mean_rate(&self) -> f64 {
        let (nanos, bytes) = self.lap();
        bytes * 8e9 / nanos as f64
    }

    pub fn length(&self) -> Span {
        Span::from_nanos(self.lap().0)
    }

    /// The step in force at `time`.
    pub fn at(&self, time: Time) -> &Step {
        &self.steps[self.index_at(time.nanos() % self.lap().0)]
    }

    /// The bytes that can have passed by `time`.
    pub fn carried(&self, time: Time) -> f64 {
        let (period, per_lap) = self.lap();
        let (laps, nanos) = (time.nanos() / period, time.nanos() % period);
        let at = self.index_at(nanos);
        let (start, before) = self.start_of(at);
        laps as f64 * per_lap + before + self.steps[at].bytes_in(nanos - start)
    }

    /// The first time by which `bytes` can have passed.
    pub fn time_of(&self, bytes: f64) -> Time {
        let (period, per_lap) = self.lap();
        let laps = ((bytes / per_lap).ceil() - 1.0).max(0.0);
        let rest = (bytes - laps * per_lap).min(per_lap);
        let at = self.ends.partition_point(|end| end.1 < rest);
        let (start, before) = self.start_of(at);
        let within = Span::from_seconds((rest - before) * 8.0 / self.steps[at].rate);
        Time::from_nanos(start) + Span::from_nanos(period) * laps as u64 + within
    }

    fn lap(&self) -> (u64, f64) {
        self.ends[self.ends.len() - 1]
    }

    fn index_at(&self, nanos: u64) -> usize {
        self.ends.partition_point(|end| end.0 <= nanos)
    }

    fn start_of(&self, index: usize) -> (u64, f64) {
        index.checked_sub(1).map_or((0, 0.0), |before| self.ends[before])
    }
}

/// Reads a file of any known format. It gives one trace, or one for each station of a station dump.
/// The error names the file.
pub(crate) fn load(path: &Path) -> Result<Vec<Arc<Trace>>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read the trace {}: {error}", path.display()))?;
    let traces = parse(&bytes).map_err(|error| format!("trace {}: {error}", path.display()))?;
    Ok(traces.into_iter().map(Arc::new).collect())
}

pub(crate) fn parse(bytes: &[u8]) -> Result<Vec<Trace>, FileError> {
    if bytes.len() as u64 > MAX_FILE {
        return Err(FileError::new(format!("it is over {} MiB: cut it", MAX_FILE >> 20)));
    }
    let text = files::decode(bytes)?;
    let first = lines(&text).find(|line| !line.text.starts_with("//"));
    if first.is_some_and(|line| line.text.starts_with(['[', '{'])) {
        Ok(vec![json::parse(&text)?])
    } else if lines(&text).take(10).any(|line| station_dump::begins_station(line.text)) {
        station_dump::parse(&text)
    } else {
        Ok(vec![columns::parse(&text)?])
    }
}

/// A line without its comment and the space round it.
#[derive(Clone, Copy)]
struct Line<'a> {
    text: &'a str,
    file: &'a str,
    offset: usize,
}

impl Line<'_> {
    fn error(&self, message: impl Into<String>) -> FileError {
        FileError::at(self.file, self.offset, message.into())
    }

    /// Enough of it to find it by.
    fn excerpt(&self) -> String {
        format!("{:?}", self.text.chars().take(40).collect::<String>())
    }
}

/// Whether the text begins with what a spreadsheet writes for a failed cell. That is no comment.
fn is_spreadsheet_error(text: &str) -> bool {
    let errors = ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!", "#ERROR!"];
    errors.iter().any(|error| text.starts_with(error))
}

/// The lines that say something.
fn lines(file: &str) -> impl Iterator<Item = Line<'_>> {
    let all = file.split_inclusive('\n').scan(0, move |next, whole| {
        let offset = std::mem::replace(next, *next + whole.len());
        let mut marks = whole.match_indices('#').map(|(at, _)| at);
        let comment = marks.find(|&at| !is_spreadsheet_error(&whole[at..]));
        Some(Line { text: whole[..comment.unwrap_or(whole.len())].trim(), file, offset })
    });
    all.filter(|line| !line.text.is_empty())
}
