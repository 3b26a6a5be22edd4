//! One side's receiving. It acknowledges every second segment, and at once at the start and round a gap.

use std::collections::BTreeMap;

use super::sender::Data;
use crate::units::{Span, Time};

/// Linux's least.
const DELAY: Span = Span::from_millis(40);
const QUICK: u64 = 16;

pub(super) struct Ack {
    /// All bytes before this have come.
    pub up_to: u64,
    /// The transmissions that have come since the last.
    pub numbers: Vec<u64>,
}

#[derive(Default)]
pub(super) struct Receiver {
    pub up_to: u64,
    /// The start and the end of each segment after a gap.
    early: BTreeMap<u64, u64>,
    numbers: Vec<u64>,
    due: Option<Time>,
}

impl Receiver {
    pub fn take(&mut self, now: Time, Data { number, bytes }: Data) {
        let is_usual = bytes.start == self.up_to && self.early.is_empty() && number >= QUICK;
        self.due = Some(if is_usual && self.numbers.is_empty() { now + DELAY } else { now });
        self.numbers.push(number);
        self.early.insert(bytes.start, bytes.end);
        while let Some(first) = self.early.first_entry().filter(|first| *first.key() <= self.up_to)
        {
            self.up_to = self.up_to.max(first.remove());
        }
    }

    pub fn next_wake(&self) -> Time {
        self.due.unwrap_or(Time::NEVER)
    }

    pub fn next(&mut self, now: Time) -> Option<Ack> {
        self.due.take_if(|due| *due <= now)?;
        Some(Ack { up_to: self.up_to, numbers: std::mem::take(&mut self.numbers) })
    }
}
