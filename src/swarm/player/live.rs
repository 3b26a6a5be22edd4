//! Where a live stream is played: a fixed delay behind the newest piece.

use std::sync::Arc;

use super::{Player, State};
use crate::media::video::Video;
use crate::units::{Span, Time};

/// A player that has fallen this much further behind jumps ahead.
const SLIP: Span = Span::from_millis(10_000);

/// A source that has been held up catches up within this time, if it does at all.
const CATCH_UP: Span = Span::from_millis(3000);

impl Player {
    /// Takes the stream as it is now. With `is_current`, no newer piece is known of.
    pub(in crate::swarm) fn follow(&mut self, now: Time, video: Arc<Video>, is_current: bool) {
        let is_behind = self.next < video.pieces.range().start
            || video.duration - video.start(self.next) > self.delay + SLIP;
        let has_grown = video.duration > self.video.duration;
        self.wanted.slide(video.pieces.range(), self.aim);
        (self.next, self.video) = (self.next.max(video.pieces.range().start), video);
        // The source has lost time, or its clock is slow, and blocks have too little left to spread.
        let is_short = self.due(now, self.video.pieces.end()) < self.delay / 2;
        if has_grown {
            self.short_since = is_short.then_some(self.short_since.unwrap_or(now));
        }
        let is_close = is_current
            && has_grown
            && !self.video.is_complete
            && self.short_since.is_some_and(|since| now - since >= CATCH_UP);
        if (is_behind || is_close) && matches!(self.state, State::Playing { .. }) {
            self.stall(now);
        }
        if is_current && self.is_buffering() {
            self.tune_in(now);
        }
        self.follow_references(self.wanted.end());
    }

    /// Picks the first piece that leaves time to fetch it. One that has only waited for the source
    /// goes on where it was.
    fn tune_in(&mut self, now: Time) {
        let (video, buffer) = (self.video.clone(), self.terms.buffer.min(self.delay / 2));
        let from = video.duration + buffer - self.delay;
        let can_begin = |piece: usize| {
            !video.pieces[piece].continues || (piece == self.next && self.just_played().is_some())
        };
        match self.coming().find(|&piece| video.start(piece + 1) > from && can_begin(piece)) {
            Some(piece) => {
                let wait = video.start(piece) + self.delay - video.duration;
                self.next = piece;
                self.resume(now + wait.max(buffer));
            }
            None if video.is_complete => {
                self.next = video.pieces.end();
                self.resume(now);
            }
            None => {}
        }
    }
}
