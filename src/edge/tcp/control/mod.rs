//! How much of each group of pictures a viewer on TCP is sent. docs/edge-http.md compares the methods.

mod deadline;
mod gain;
mod priority;
mod tcp_state;
#[cfg(test)]
mod tests;
mod timed_writes;

use std::ops::RangeInclusive;

use serde::{Deserialize, Deserializer};

use crate::files;
use crate::units::{Span, Time};

/// The time that a group has in the stream, as if the link took none.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot {
    pub start: Time,
    pub length: Span,
}

impl Slot {
    pub fn end(&self) -> Time {
        self.start + self.length
    }
}

/// What the player can bear.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Buffering {
    /// How long after its slot has begun a group is shown.
    pub delay: Span,
    /// How long before that slot it may be sent.
    pub lead: Span,
}

impl Buffering {
    pub const USUAL_DELAY: Span = Span::from_millis(2000);
    pub const DELAYS: RangeInclusive<Span> = Span::from_millis(500)..=Span::from_millis(60_000);
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Allowance {
    /// So many bits for each second of video.
    Rate(f64),
    /// As much as the socket takes by then.
    Until(Time),
}

/// How the writing of a group went.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sent {
    pub slot: Slot,
    pub bytes: usize,
    /// Whether the allowance left anything out.
    pub was_cut: bool,
    /// For how long the socket held the writes up, and when it took the last.
    pub blocked: Span,
    pub finished: Time,
    /// TCP's congestion window in bytes, and its round trip, just after that.
    pub window: Option<(usize, Span)>,
}

pub(crate) trait RateControl: Send {
    /// The earliest time to begin a group.
    fn opens(&self, slot: Slot) -> Time {
        slot.start
    }

    fn allow(&mut self, now: Time, slot: Slot) -> Allowance;

    fn learn(&mut self, _: &Sent) {}
}

/// A rate control by name.
#[derive(Clone, Copy, Default)]
pub(crate) enum Method {
    #[default]
    Priority,
    Deadline,
    TimedWrites,
    TcpState,
}

impl Method {
    pub fn start(self, buffering: Buffering) -> Box<dyn RateControl> {
        match self {
            Self::Priority => Box::new(priority::Priority),
            Self::Deadline => Box::new(deadline::Deadline(buffering)),
            Self::TimedWrites => Box::<timed_writes::TimedWrites>::default(),
            Self::TcpState => Box::<tcp_state::TcpState>::default(),
        }
    }
}

impl<'de> Deserialize<'de> for Method {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let names = [
            ("priority", Self::Priority),
            ("deadline", Self::Deadline),
            ("timed-writes", Self::TimedWrites),
            ("tcp-state", Self::TcpState),
        ];
        files::choice(deserializer, &names)
    }
}
