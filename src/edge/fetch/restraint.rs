//! Keeps parallel requests to about the share of one download while the path has a queue. This is ours.
//!
//! Kuschnig's fixed pause is fair only at the one load for which it was chosen. Here the wait for a
//! reply's first byte tells a full link from a lossy one, as delay does in LEDBAT (RFC 6817), and
//! requests are spaced so that only so many replies flow at a time.

use std::collections::VecDeque;

use crate::units::{Span, Time};

/// A wait that is so much over the shortest means a queue.
const QUEUE: Span = Span::from_millis(25);
/// The least of so many waits counts, since a lost packet or a new connection lengthens one.
const RECENT: usize = 3;
/// The shortest wait is forgotten after one or two of these, in case the route has changed.
const EPOCH: Span = Span::from_millis(300_000);
/// A connection that sends a chunk at a time gets about half of what a steady download does.
const LEAST_FLOWS: f64 = 2.0;
/// What each reply does to the number of flows, with a queue and without.
const BACK_OFF: f64 = 0.7;
const PROBE: f64 = 0.05;
/// What is left of a reply's weight in the measured speed after the next.
const FADE: f64 = 0.85;

pub(super) struct Restraint {
    /// How many replies may flow at a time, on average, and the most.
    flows: f64,
    connections: f64,
    waits: VecDeque<Span>,
    /// Of this epoch and of the one before.
    shortest: [Option<Span>; 2],
    epoch_end: Time,
    /// The recent replies' seconds from the first byte to the last, and the bytes asked for.
    flowed: (f64, f64),
    pub next_turn: Time,
}

impl Restraint {
    pub fn new(connections: usize) -> Self {
        let (waits, shortest, epoch_end, flowed, next_turn) = Default::default();
        let connections = connections as f64;
        Self { flows: connections, connections, waits, shortest, epoch_end, flowed, next_turn }
    }

    /// Takes the times of a reply that has come whole, and the bytes that were asked for.
    pub fn observe(&mut self, now: Time, (asked, first_byte): (Time, Time), bytes: u64) {
        let wait = first_byte - asked;
        if now >= self.epoch_end {
            (self.shortest, self.epoch_end) = ([None, self.shortest[0]], now + EPOCH);
        }
        self.shortest[0] = Some(self.shortest[0].map_or(wait, |least| least.min(wait)));
        self.waits.push_front(wait);
        self.waits.truncate(RECENT);
        let shortest = self.shortest.into_iter().flatten().fold(wait, Span::min);
        let is_queued = self.waits.iter().all(|&wait| wait > shortest + QUEUE);
        let flows = if is_queued { self.flows * BACK_OFF } else { self.flows + PROBE };
        self.flows = flows.max(LEAST_FLOWS).min(self.connections);
        let seconds = (now - first_byte).seconds();
        self.flowed = (self.flowed.0 * FADE + seconds, self.flowed.1 * FADE + bytes as f64);
    }

    /// Counts a request for `len` bytes.
    pub fn spend(&mut self, now: Time, len: u64) {
        if self.flows < self.connections {
            let seconds = len as f64 * self.flowed.0 / self.flowed.1.max(1.0);
            self.next_turn = now + Span::from_seconds(seconds / self.flows);
        }
    }
}

#[test]
fn requests_are_spaced_while_replies_wait_in_a_queue_and_only_then() {
    let (mut restraint, mut now) = (Restraint::new(5), Time::default());
    // Each reply flows for a second.
    let mut gap_after = |waits: &[u64]| {
        for &wait in waits {
            let (asked, first_byte) = (now, now + Span::from_millis(wait));
            now = first_byte + Span::from_millis(1000);
            restraint.observe(now, (asked, first_byte), 100_000);
        }
        restraint.spend(now, 100_000);
        ((restraint.next_turn - now).seconds() * 1000.0).round()
    };
    assert_eq!(gap_after(&[300, 100, 110, 900, 400, 100]), 0.0);
    assert_eq!(gap_after(&[200; 10]), 500.0);
    assert_eq!(gap_after(&[100; 70]), 0.0);
}
