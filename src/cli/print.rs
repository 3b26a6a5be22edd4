//! Results go to the standard output, and everything else to the standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::io::output::is_stdout;

/// A closed standard error must not stop a router.
pub(super) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// Prints `document` if JSON is wanted, and otherwise `text`.
pub(super) fn result(
    json: bool,
    document: &impl serde::Serialize,
    text: impl FnOnce() -> String,
) -> Result<()> {
    let text = if json { serde_json::to_string_pretty(document)? } else { text() };
    match writeln!(io::stdout(), "{}", text.trim_end()) {
        // The reader, `head` perhaps, has had enough.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot print the result"),
    }
}

/// A JSON list whose entries are made only as they are printed, since each takes a kilobyte or two.
pub(super) struct List<'a, T>(pub &'a [T], pub &'a dyn Fn(&T) -> Value);

impl<T> serde::Serialize for List<'_, T> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().map(self.1))
    }
}

/// Columns under a heading. The first `labels` are set left, and the numbers after them right.
pub(super) fn table<const N: usize>(
    labels: usize,
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [heading.map(String::from)].into_iter().chain(rows).map(Vec::from).collect();
    columns(labels, &rows)
}

/// The same for rows of one length that is not known beforehand. The first is the heading.
pub(super) fn columns(labels: usize, rows: &[Vec<String>]) -> String {
    let width = |i: usize| rows.iter().map(|row| row[i].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cell = |(i, &width): (usize, &usize)| {
            let text = printable(&row[i]);
            if i < labels { format!("{text:<width$}") } else { format!("{text:>width$}") }
        };
        let cells: Vec<_> = widths.iter().enumerate().map(cell).collect();
        cells.join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// Text from a file, without the characters that a terminal would obey.
pub(super) fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

pub(super) fn kbit(bits_per_second: f64) -> String {
    format!("{:.0}", bits_per_second / 1000.0)
}

pub(super) fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

/// The keys of two JSON objects in one.
pub(super) fn merged(mut first: Value, mut second: Value) -> Value {
    if let (Some(first), Some(second)) = (first.as_object_mut(), second.as_object_mut()) {
        first.append(second);
    }
    first
}

pub(super) fn check_one_use_of_stdout(output: &Path, json: bool) -> Result<()> {
    if json && is_stdout(output) {
        return Err(super::usage(
            "--json and the output cannot share the standard output: give --output a file",
        ));
    }
    Ok(())
}

/// Like [`result`], but it keeps out of the way of an `output` that is the standard output.
pub(super) fn result_beside(
    output: &Path,
    json: bool,
    document: &Value,
    text: impl FnOnce() -> String,
) -> Result<()> {
    if is_stdout(output) {
        note(text().trim_end());
        return Ok(());
    }
    result(json, document, text)
}
