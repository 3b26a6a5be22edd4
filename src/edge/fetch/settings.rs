//! A stream's `fetch` table, which a scenario has too.

use serde::Deserialize;

use super::level::Method;
use crate::units::Span;

pub(crate) const MAX_CONNECTIONS: usize = 16;
pub(super) const LEAST_CHUNK: u64 = 4096;
const LONGEST: Span = Span::from_millis(600_000);

/// The defaults for requests are those that Kuschnig recommends for a wired link.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Settings {
    pub connections: usize,
    pub chunk_bytes: u64,
    /// A connection's rest after a full chunk.
    pub pause: Span,
    /// On a full link they take about as much as one download does.
    pub fair: bool,
    pub levels: Method,
    buffer: Option<Span>,
    max_buffer: Option<Span>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            connections: 5,
            chunk_bytes: 160 << 10,
            pause: Span::from_millis(210),
            fair: true,
            levels: Method::default(),
            buffer: None,
            max_buffer: None,
        }
    }
}

impl Settings {
    pub fn check(&self) -> Result<(), &'static str> {
        let is_sane = |span: Span| (Span::from_millis(100)..=LONGEST).contains(&span);
        let rules = [
            (
                (1..=MAX_CONNECTIONS).contains(&self.connections),
                "fetch.connections must be from 1 to 16",
            ),
            (
                (LEAST_CHUNK..=super::MAX_PART).contains(&self.chunk_bytes),
                "fetch.chunk-bytes must be from 4096 to 16777216",
            ),
            (self.pause <= Span::from_millis(10_000), "fetch.pause must be 10s at most"),
            (
                self.buffer.into_iter().chain(self.max_buffer).all(is_sane),
                "fetch.buffer and fetch.max-buffer must be from 100ms to 10min",
            ),
            (
                self.buffer.zip(self.max_buffer).is_none_or(|(buffer, most)| buffer <= most),
                "fetch.max-buffer must be at least fetch.buffer",
            ),
        ];
        rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, message)| Err(message))
    }

    /// The buffer to aim for, which for Hu is three segments, and the most.
    pub(super) fn buffers(&self, segment: Span) -> (Span, Span) {
        let buffer = self.buffer.unwrap_or((segment * 3).min(self.max_buffer.unwrap_or(LONGEST)));
        (buffer, self.max_buffer.unwrap_or(buffer * 2))
    }
}
