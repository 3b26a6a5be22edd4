//! The requests that wait at a sender, and their order (Abboud 2012, section 4.2.3).

use std::cmp::Reverse;

use crate::media::video::Video;
use crate::swarm::millis;
use crate::units::{Span, Time};
use crate::wire::block::BlockHeader;
use crate::wire::swarm::Request;

/// One receiver may have this many waiting.
pub(super) const MAX_WISHES: usize = 16;
/// A repeat counts as due this much later. Viewers who start together would otherwise all fetch
/// the same blocks from the server, and have nothing to give each other.
pub(super) const REPEAT_DELAY: Span = Span::from_millis(4000);

#[derive(Clone, Copy)]
pub(super) struct Wish {
    pub block: u32,
    pub due: Time,
    asked: Time,
    priorities: (u16, u16),
    /// Only a prefetched block has one.
    score: Option<f32>,
    /// A server has just given the block to another viewer, who can pass it on.
    pub is_repeat: bool,
    pub sent: u32,
    pub left: u32,
}

impl Wish {
    pub fn new(now: Time, request: &Request, video: &Video) -> Self {
        let &Request { block, due, priorities, score, .. } = request;
        let due = now + Span::from_millis(due.into());
        let left = video.block(block).len;
        Self { block, due, asked: now, priorities, score, is_repeat: false, sent: 0, left }
    }

    pub fn is_urgent(&self) -> bool {
        self.score.is_none()
    }

    /// The least goes first: of urgent blocks the earliest deadline and then the lowest layer; of
    /// prefetched ones one that has begun, and then the highest score.
    pub fn order(&self) -> impl Ord + use<> {
        self.order_if_due(self.due)
    }

    /// The same, against the wishes of other receivers.
    pub fn order_among_receivers(&self) -> impl Ord + use<> {
        self.order_if_due(if self.is_repeat { self.due + REPEAT_DELAY } else { self.due })
    }

    fn order_if_due(&self, due: Time) -> impl Ord + use<> {
        match self.score {
            // Requests for one piece differ by the time that they took to come.
            None => (due.nanos() / 250_000_000, Reverse(self.priorities.1.into()), self.asked),
            Some(score) => {
                (u64::from(self.sent == 0), Reverse(score.max(0.0).to_bits()), self.asked)
            }
        }
    }

    /// The header of the next chunk. P_T has risen while the request waited.
    pub fn header(&self, now: Time, video: &Video) -> BlockHeader {
        let (temporal, quality_priority) = self.priorities;
        let left = (self.due - now).seconds() / (self.due - self.asked).seconds().max(1e-3);
        BlockHeader {
            // 0 would say that there is no deadline.
            due_ms: millis(self.due - now).clamp(1, u16::MAX.into()) as u16,
            temporal_priority: u16::MAX - (f64::from(u16::MAX - temporal) * left) as u16,
            quality_priority,
            offset: self.sent,
            ..video.header(self.block)
        }
    }
}
