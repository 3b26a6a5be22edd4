//! What every kind of experiment offers to the runner, and what one run of it gives.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::Result;
use toml::Spanned;

use crate::files::FileError;
use crate::io::stop::Stop;
use crate::units::Span;

/// One variant of a scenario, checked and ready to run.
pub(crate) trait Experiment: Sync {
    /// How long a run lasts at most, in its own time.
    fn duration(&self) -> Span;

    /// Settings that contradict each other, but can be run.
    fn warnings(&self) -> &[FileError] {
        &[]
    }

    /// Runs in virtual time. One seed always gives one outcome.
    fn run_virtual(&self, run: &Run) -> Result<Outcome>;

    /// Runs between network namespaces, which the process has the right to make.
    fn run_live(&self, run: &Run) -> Result<Outcome>;
}

/// Where the settings of an experiment come from.
pub(crate) struct Source<'a> {
    /// The scenario's text, for errors that give a line.
    pub text: &'a str,
    /// Where its relative paths start.
    pub folder: &'a Path,
    /// A trace from the command line, which replaces each one that the scenario names or models.
    pub trace: Option<&'a Path>,
}

pub(crate) const fn seconds(seconds: u64) -> Span {
    Span::from_millis(seconds * 1000)
}

/// An error at the line of `value`.
pub(crate) fn at<T>(source: &Source, value: &Spanned<T>, cause: impl Into<String>) -> FileError {
    FileError::at(source.text, value.span().start, cause.into())
}

/// The value, if there is one, after a check of its range.
pub(crate) fn within<T: Copy + PartialOrd + Display>(
    source: &Source,
    key: &str,
    value: Option<&Spanned<T>>,
    range: RangeInclusive<T>,
) -> Result<Option<T>, FileError> {
    match value {
        Some(value) if !range.contains(value.get_ref()) => {
            let message = format!("{key} must be from {} to {}", range.start(), range.end());
            Err(at(source, value, message))
        }
        value => Ok(value.map(|value| *value.get_ref())),
    }
}

pub(crate) struct Run<'a> {
    pub seed: u64,
    pub stop: &'a Stop,
    /// Takes the time that the run has reached.
    pub progress: &'a (dyn Fn(Span) + Sync),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Outcome {
    /// The most telling first.
    pub metrics: Vec<Metric>,
    pub curves: Vec<Curve>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Metric {
    /// Its key in JSON.
    pub name: String,
    /// What it measures, with its unit, in a few words.
    pub meaning: String,
    pub value: f64,
}

impl Metric {
    pub fn new(name: impl Into<String>, meaning: impl Into<String>, value: f64) -> Self {
        Self { name: name.into(), meaning: meaning.into(), value }
    }
}

/// A quantity over the time of a run.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Curve {
    /// What it measures, with its unit, in a few words.
    pub meaning: String,
    /// The time between two values. The first is for the time from zero to this.
    pub step: Span,
    pub values: Vec<f64>,
}
