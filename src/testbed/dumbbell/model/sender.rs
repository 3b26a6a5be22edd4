//! One side's sending. No link here reorders, so a segment is lost once a later one is acknowledged,
//! which is what SACK and RACK come to (RFC 8985).

use std::collections::VecDeque;
use std::ops::Range;

use super::cubic::Cubic;
use super::receiver::Ack;
use crate::units::{Span, Time};

/// With timestamps, in a packet of 1500 bytes.
pub(super) const SEGMENT: u64 = 1448;
const FIRST_TIMEOUT: Span = Span::from_millis(1000);
/// Linux's least margin over the round trip.
const MARGIN: Span = Span::from_millis(200);

/// Each transmission has a number of its own.
#[derive(Clone)]
pub(super) struct Data {
    pub number: u64,
    pub bytes: Range<u64>,
}

#[derive(Default)]
pub(super) struct Sender {
    /// Where the bytes end that have been written, sent, and acknowledged without a gap.
    pub written: u64,
    pub sent: u64,
    pub acknowledged: u64,
    cubic: Cubic,
    flight: VecDeque<(Time, Data)>,
    lost: VecDeque<Range<u64>>,
    next_number: u64,
    /// The first transmissions after the last reduction, and after the window was last full.
    recovered_at: u64,
    full_until: u64,
    /// Smoothed, and its variation.
    round_trip: Option<(Span, Span)>,
    /// The timer counts from here.
    last_active: Time,
    /// How often it has run out in a row. The first time sends a probe.
    expiries: u32,
    /// One segment may go whatever the window.
    has_pass: bool,
}

impl Sender {
    pub fn window(&self) -> Option<(usize, Span)> {
        Some(((self.cubic.window * SEGMENT as f64) as usize, self.round_trip?.0))
    }

    fn timeout(&self) -> Span {
        self.round_trip.map_or(FIRST_TIMEOUT, |(mean, variation)| mean + MARGIN.max(variation * 4))
    }

    pub fn next_wake(&self) -> Time {
        match (self.flight.len(), self.expiries, self.round_trip) {
            (0, ..) => Time::NEVER,
            (2.., 0, Some((mean, _))) => self.last_active + (mean * 2).min(self.timeout()),
            (_, expiries, _) => {
                self.last_active + self.timeout() * (1 << expiries.saturating_sub(1).min(6))
            }
        }
    }

    pub fn hear(&mut self, now: Time, ack: &Ack) {
        self.acknowledged = self.acknowledged.max(ack.up_to);
        for &number in &ack.numbers {
            while let Some((sent, data)) =
                self.flight.pop_front_if(|(_, data)| data.number <= number)
            {
                (self.last_active, self.expiries) = (now, 0);
                if data.number == number {
                    self.measure(now - sent);
                    if (self.recovered_at..self.full_until).contains(&number) {
                        self.cubic.grow(now, now - sent);
                    }
                } else if data.bytes.end > self.acknowledged {
                    self.lost.push_back(data.bytes);
                    if data.number >= self.recovered_at {
                        self.cubic.reduce();
                        (self.recovered_at, self.has_pass) = (self.next_number, true);
                    }
                }
            }
        }
    }

    /// RFC 6298.
    fn measure(&mut self, sample: Span) {
        self.round_trip =
            Some(self.round_trip.map_or((sample, sample / 2), |(mean, variation)| {
                ((mean * 7 + sample) / 8, (variation * 3 + (mean - sample).max(sample - mean)) / 4)
            }));
    }

    fn expire(&mut self, now: Time) {
        (self.last_active, self.expiries, self.has_pass) = (now, self.expiries + 1, true);
        if self.expiries == 1 {
            let last = self.flight.back().filter(|_| self.sent == self.written);
            return self.lost.extend(last.map(|(_, data)| data.bytes.clone()));
        }
        if self.expiries == 2 {
            self.cubic.collapse();
        }
        self.lost.extend(self.flight.drain(..).map(|(_, data)| data.bytes));
        self.lost.make_contiguous().sort_by_key(|bytes| bytes.start);
        self.recovered_at = self.next_number;
    }

    /// The next segment that may leave, of the bytes before `most`.
    pub fn next(&mut self, now: Time, most: u64) -> Option<Data> {
        if self.next_wake() <= now {
            self.expire(now);
        }
        while self.lost.pop_front_if(|bytes| bytes.end <= self.acknowledged).is_some() {}
        let fresh = self.sent..self.written.min(most).min(self.sent + SEGMENT);
        let has_pass = std::mem::take(&mut self.has_pass);
        if self.lost.is_empty() && fresh.is_empty() {
            return None;
        } else if self.flight.is_empty() {
            self.cubic.resume(now, now - self.last_active, self.timeout());
            self.last_active = now;
        } else if self.flight.len() as f64 + 1.0 > self.cubic.window && !has_pass {
            self.full_until = self.next_number;
            return None;
        }
        let data = Data { number: self.next_number, bytes: self.lost.pop_front().unwrap_or(fresh) };
        (self.next_number, self.sent) = (self.next_number + 1, self.sent.max(data.bytes.end));
        self.flight.push_back((now, data.clone()));
        Some(data)
    }
}
