//! A small share for the TCP connection that has waited longest, so that none times out.

use super::table::Transfer;
use crate::router::store::{Id, Links, List};
use crate::wire::frame::FULL_FRAME;

/// The floor is one part in so many of the media's bytes.
const PARTS: i64 = 8;

#[derive(Default)]
pub(super) struct Floor {
    /// Connections with packets, the longest unserved first.
    waiting: List<Transfer>,
    links: Links<Transfer>,
    credit: i64,
}

impl Floor {
    pub fn join(&mut self, id: Id<Transfer>) {
        self.waiting.push(&mut self.links, id);
    }

    pub fn leave(&mut self, id: Id<Transfer>) {
        self.waiting.remove(&mut self.links, id);
    }

    #[inline]
    pub fn move_to_back(&mut self, id: Id<Transfer>) {
        self.waiting.move_to_back(&mut self.links, id);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiting.front().is_none()
    }

    /// The connection to serve, if it is the floor's turn.
    #[inline]
    pub fn due(&self) -> Option<Id<Transfer>> {
        self.waiting.front().filter(|_| self.credit > 0)
    }

    /// Counts a media packet, sent on the floor's turn or not.
    #[inline]
    pub fn count(&mut self, len: u32, on_floor: bool) {
        let len = i64::from(len);
        let change = if on_floor { -(PARTS - 1) * len } else { len };
        self.credit = (self.credit + change).min(FULL_FRAME.into());
    }

    /// The part of the media's rate that the floor does not take.
    pub fn left_for_others(&self) -> f64 {
        if self.is_empty() { 1.0 } else { 1.0 - 1.0 / PARTS as f64 }
    }
}
