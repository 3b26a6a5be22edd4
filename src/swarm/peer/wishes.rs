//! The requests that wait at a sender.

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
    pub asked: Time,
    pub priorities: (u16, u16),
    /// Only a block that is prefetched, or beyond a peer's entitlement, has one.
    pub score: Option<f32>,
    /// A server, or a live peer, has just given the block to another viewer, who can pass it on.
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

    /// P_T, which has risen while the request waited.
    pub fn temporal_priority(&self, now: Time) -> u16 {
        let left = (self.due - now).seconds() / (self.due - self.asked).seconds().max(1e-3);
        u16::MAX - (f64::from(u16::MAX - self.priorities.0) * left) as u16
    }

    /// The header of the next chunk.
    pub fn header(&self, now: Time, video: &Video) -> BlockHeader {
        BlockHeader {
            // 0 would say that there is no deadline.
            due_ms: millis(self.due - now).clamp(1, u16::MAX.into()) as u16,
            temporal_priority: self.temporal_priority(now),
            quality_priority: self.priorities.1,
            offset: self.sent,
            ..video.header(self.block)
        }
    }
}
