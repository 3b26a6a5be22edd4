//! Puts a source's packets in order, waiting a little for one that is missing.

use std::collections::BTreeMap;

use crate::units::{Span, Time};

const PATIENCE: Span = Span::from_millis(50);
const MAX_WAITING: usize = 512;
/// A number this far from the expected one is not of the same run.
const MAX_JUMP: i64 = 1500;

pub(super) enum Arrival {
    /// It will come out of `pop`.
    Taken,
    /// Its turn has passed. This is its number.
    Late(i64),
    /// It is far from the others.
    Stray,
}

#[derive(Default)]
pub(super) struct Reorder {
    /// Numbers are counted on past their wrap.
    next: Option<i64>,
    waiting: BTreeMap<i64, (Time, Vec<u8>)>,
}

impl Reorder {
    pub fn push(&mut self, now: Time, sequence: u16, packet: &[u8]) -> Arrival {
        let next = *self.next.get_or_insert(sequence.into());
        match i64::from(sequence.wrapping_sub(next as u16) as i16) {
            ahead if ahead.abs() > MAX_JUMP => Arrival::Stray,
            ahead @ ..0 => Arrival::Late(next + ahead),
            ahead => {
                self.waiting.entry(next + ahead).or_insert_with(|| (now, packet.to_vec()));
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
        Some((next, packet))
    }

    pub fn next_wake(&self) -> Time {
        self.waiting.first_key_value().map_or(Time::NEVER, |(_, (arrived, _))| *arrived + PATIENCE)
    }
}
