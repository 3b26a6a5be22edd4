//! TCP Friendly Rate Control (RFC 5348), the end-to-end baseline. Rates are in bytes a second and
//! round trips in seconds, as in the RFC, whose sections the comments name.

mod history;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;

pub(super) use self::receiver::Receiver;
pub(super) use self::sender::Sender;
use crate::units::{Span, Time};
use crate::wire::be32;

/// What a data packet says (3.2.1). It is as long as the RTP header, whose place it takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Header {
    sequence: u32,
    /// The sender's clock, in microseconds. It wraps.
    stamp: u32,
    /// Zero until the sender has an estimate.
    round_trip: Span,
}

/// What a feedback packet says (3.2.2).
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Feedback {
    /// Of the newest data packet, and how long ago that came.
    stamp: u32,
    held: Span,
    receive_rate: f64,
    loss_event_rate: f64,
}

fn micros(span: Span) -> u32 {
    (span.nanos() / 1000) as u32
}

fn stamp(now: Time) -> u32 {
    micros(now - Time::default())
}

impl Header {
    pub fn to_bytes(self) -> Vec<u8> {
        [self.sequence, self.stamp, micros(self.round_trip)].map(u32::to_be_bytes).concat()
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let round_trip = Span::from_micros(be32(bytes, 8)?.into());
        Some(Self { sequence: be32(bytes, 0)?, stamp: be32(bytes, 4)?, round_trip })
    }
}

impl Feedback {
    pub fn to_bytes(self) -> Vec<u8> {
        let [rate, loss] = [self.receive_rate, self.loss_event_rate].map(|x| (x as f32).to_bits());
        [self.stamp, micros(self.held), rate, loss].map(u32::to_be_bytes).concat()
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let number = |at| be32(bytes, at).map(|bits| f64::from(f32::from_bits(bits)));
        Some(Self {
            stamp: be32(bytes, 0)?,
            held: Span::from_micros(be32(bytes, 4)?.into()),
            receive_rate: number(8)?,
            loss_event_rate: number(12)?,
        })
    }
}

/// The throughput equation (3.1) with b = 1 and t_RTO = 4 R, for packets of `size` bytes.
fn throughput(size: f64, round_trip: f64, p: f64) -> f64 {
    let timeouts = 12.0 * (3.0 * p / 8.0).sqrt() * p * (1.0 + 32.0 * p * p);
    size / (round_trip * ((2.0 * p / 3.0).sqrt() + timeouts))
}
