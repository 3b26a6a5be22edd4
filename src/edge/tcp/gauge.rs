//! How fast a socket takes bytes when it is the limit.

use crate::units::{Span, Time};

/// What was seen is forgotten over about this long.
const MEMORY: Span = Span::from_millis(2000);
/// Beyond this a link is as good as unlimited.
const UNLIMITED: f64 = 1e9;
/// A socket that refuses every byte for this long has a reader that has stopped.
const STUCK: Span = Span::from_millis(500);

#[derive(Default)]
pub(super) struct Gauge {
    bits: f64,
    /// For how long the socket refused more. What it takes at once raises the rate, which probes.
    seconds: f64,
    updated: Time,
    /// When it last took a byte, or began to refuse.
    moved: Time,
    pub is_blocked: bool,
}

impl Gauge {
    /// Takes a write, and gives how long that had to wait.
    pub fn add(&mut self, now: Time, bytes: usize, is_blocked: bool) -> Span {
        let elapsed = now - std::mem::replace(&mut self.updated, now);
        let waited = if self.is_blocked { elapsed } else { Span::ZERO };
        let kept = (-elapsed.seconds() / MEMORY.seconds()).exp();
        self.bits = self.bits * kept + bytes as f64 * 8.0;
        self.seconds = self.seconds * kept + waited.seconds();
        if bytes > 0 || !self.is_blocked {
            self.moved = now;
        }
        self.is_blocked = is_blocked;
        waited
    }

    pub fn is_stuck(&self, now: Time) -> bool {
        self.is_blocked && now - self.moved >= STUCK
    }

    /// In bits a second.
    pub fn rate(&self) -> f64 {
        Some(self.bits / self.seconds).filter(|rate| *rate < UNLIMITED).unwrap_or(f64::INFINITY)
    }
}
