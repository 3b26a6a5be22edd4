//! Puts a source's packets in order, waiting a little for one that is missing.

use std::collections::{BTreeMap, BTreeSet};

use crate::units::{Span, Time};

const PATIENCE: Span = Span::from_millis(50);
const MAX_WAITING: usize = 512;
/// A number this far ahead or behind is not of the same run. Nor is one behind after a silence.
const MAX_AHEAD: i64 = 1500;
const MAX_BEHIND: i64 = 300;
const SILENCE: Span = Span::from_millis(500);

pub(super) enum Arrival {
    /// It will come out of `pop`, unless it has already.
    Taken,
    /// It was given up on. This is its number.
    Late(i64),
    /// It is far from the others.
    Stray,
}

#[derive(Default)]
pub(super) struct Reorder {
    /// Numbers are counted on past their wrap.
    next: Option<i64>,
    waiting: BTreeMap<i64, (Time, Vec<u8>)>,
    given_up: BTreeSet<i64>,
    last_taken: Time,
}

impl Reorder {
    pub fn push(&mut self, now: Time, sequence: u16, packet: &[u8]) -> Arrival {
        let next = *self.next.get_or_insert(sequence.into());
        let most_behind = if now - self.last_taken > SILENCE { 0 } else { MAX_BEHIND };
        match i64::from(sequence.wrapping_sub(next as u16) as i16) {
            ahead if self.given_up.remove(&(next + ahead)) => Arrival::Late(next + ahead),
            ahead if !(-most_behind..=MAX_AHEAD).contains(&ahead) => Arrival::Stray,
            ..0 => Arrival::Taken,
            ahead => {
                self.waiting.entry(next + ahead).or_insert_with(|| (now, packet.to_vec()));
                self.last_taken = now;
                Arrival::Taken
            }
        }
    }

    /// The next number, with its packet unless that is given up on.
    pub fn pop(&mut self, now: Time) -> Option<(i64, Option<Vec<u8>>)> {
        let next = self.next?;
        let packet = self.waiting.remove(&next).map(|(_, packet)| packet);
        if packet.is_none() && now < self.next_wake() && self.waiting.len() < MAX_WAITING {
            return None;
        }
        self.next = Some(next + 1);
        self.given_up.extend(packet.is_none().then_some(next));
        while self.given_up.first().is_some_and(|&oldest| oldest < next - MAX_AHEAD) {
            self.given_up.pop_first();
        }
        Some((next, packet))
    }

    pub fn next_wake(&self) -> Time {
        self.waiting.first_key_value().map_or(Time::NEVER, |(_, (arrived, _))| *arrived + PATIENCE)
    }
}
