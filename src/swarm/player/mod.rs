//! The player (Abboud 2012, section 4.1.5): it buffers, plays piece by piece, and stalls when the
//! next piece is not there. It also knows which rungs of each coming piece are wanted. For a `live`
//! stream it goes by the source's clock instead.

mod live;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use super::block_map::BlockMap;
use super::session::{Played, Session};
use super::settings::{LateLayers, Settings};
use crate::media::video::{Selection, Video, Window};
use crate::units::{Span, Time};
use crate::wire::layer::Layer;

/// A player that may skip layers still waits this long for them while it buffers.
pub(super) const PATIENCE: Span = Span::from_millis(3000);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum State {
    Buffering { since: Time },
    Playing { next_piece_at: Time },
    Ended,
}

/// How a design has its player play.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    /// What has to be there before it plays, and how far ahead blocks are urgent.
    pub buffer: Span,
    pub zone: Span,
    /// What is wanted at first.
    pub first: Selection,
    /// The least that the user accepts.
    pub least: Selection,
    /// What is played where it happens to be here, wanted or not.
    pub welcome: Selection,
    pub ceiling: Layer,
}

impl Terms {
    /// With nothing wanted.
    pub fn of(settings: &Settings) -> Self {
        let (first, least, welcome, ceiling) = Default::default();
        Self {
            buffer: settings.buffer.0,
            zone: settings.buffer.0 * 2,
            first,
            least,
            welcome,
            ceiling,
        }
    }
}

pub(crate) struct Player {
    video: Arc<Video>,
    pub(super) terms: Terms,
    late_layers: LateLayers,
    /// For each piece, and for those that a live stream has yet to bring.
    wanted: Window<Selection>,
    aim: Selection,
    /// The first piece that has not begun.
    next: usize,
    /// The coming pieces before this one are known to be whole as they are wanted.
    whole_until: usize,
    /// Since when it has left every piece out.
    blank_since: Option<Time>,
    /// How far it plays behind a live source.
    delay: Span,
    /// Since when new pieces have come with under half of that left.
    short_since: Option<Time>,
    pub state: State,
    pub session: Session,
}

impl Player {
    pub(super) fn new(now: Time, video: Arc<Video>, settings: &Settings, terms: Terms) -> Self {
        let mut wanted = Window::default();
        wanted.slide(video.pieces.range(), terms.first);
        Self {
            terms,
            late_layers: if video.is_live() { LateLayers::Drop } else { *settings.late_layers },
            wanted,
            aim: terms.first,
            next: video.pieces.range().start,
            whole_until: 0,
            blank_since: None,
            delay: settings.delay.0,
            short_since: None,
            state: State::Buffering { since: now },
            session: Session { joined: now, ceiling: terms.ceiling, ..Session::default() },
            video,
        }
    }

    pub fn next(&self) -> usize {
        self.next
    }

    fn until_next(&self, now: Time) -> Span {
        if let State::Playing { next_piece_at } = self.state {
            next_piece_at - now
        } else {
            Span::ZERO
        }
    }

    pub fn position(&self, now: Time) -> Span {
        self.video.start(self.next) - self.until_next(now)
    }

    pub fn is_buffering(&self) -> bool {
        matches!(self.state, State::Buffering { .. })
    }

    /// Whether it would stop for a piece if no more of that came.
    pub(super) fn would_stall(&self, have: &BlockMap, piece: usize) -> bool {
        self.late_layers != LateLayers::Drop && self.playable(have, piece, true).is_none()
    }

    /// How long it has had nothing to show.
    pub fn waited(&self, now: Time) -> Span {
        match (self.blank_since, self.state) {
            (_, State::Ended) => Span::ZERO,
            (Some(since), _) | (_, State::Buffering { since }) => now - since,
            _ => Span::ZERO,
        }
    }

    /// How long it is until a piece is needed, if there is no stall before.
    pub(super) fn due(&self, now: Time, piece: usize) -> Span {
        self.video.start(piece) + self.until_next(now) - self.video.start(self.next)
    }

    /// The pieces that begin within `ahead`, and the next one in any case.
    pub(super) fn within(&self, now: Time, ahead: Span) -> Range<usize> {
        let end = self.video.start(self.next) + ahead - self.until_next(now);
        self.next..self.video.pieces_before(end).max(self.next + 1).min(self.wanted.end())
    }

    pub(super) fn coming(&self) -> Range<usize> {
        self.next..self.wanted.end()
    }

    pub(super) fn urgent_pieces(&self, now: Time) -> Range<usize> {
        self.within(now, self.terms.zone)
    }

    /// The buffer, if a piece can only be played with all its wanted layers.
    pub(super) fn awaited_pieces(&self, now: Time) -> Range<usize> {
        if self.late_layers == LateLayers::Wait {
            self.within(now, self.terms.buffer)
        } else {
            0..0
        }
    }

    pub(super) fn wanted(&self, piece: usize) -> Selection {
        if self.coming().contains(&piece) { self.wanted[piece] } else { Selection::NONE }
    }

    /// The wanted blocks of these pieces.
    pub(super) fn needed(&self, pieces: Range<usize>) -> impl Iterator<Item = u32> {
        pieces.flat_map(|piece| self.video.needed(piece, self.wanted[piece]))
    }

    pub(super) fn has(&self, have: &BlockMap, piece: usize, rungs: Selection) -> bool {
        self.video.needed(piece, rungs).all(|block| have.has(block))
    }

    /// Those of these pieces that may lack a block.
    pub(super) fn unfinished(&self, pieces: Range<usize>) -> Range<usize> {
        pieces.start.max(self.whole_until)..pieces.end
    }

    fn first_gap(&self, have: &BlockMap, pieces: Range<usize>) -> Option<usize> {
        self.unfinished(pieces).find(|&piece| !self.has(have, piece, self.wanted[piece]))
    }

    /// How far it could play on, up to four times the urgent zone.
    pub(super) fn lead(&self, now: Time, have: &BlockMap) -> Span {
        let pieces = self.within(now, self.terms.zone * 4);
        self.due(now, self.first_gap(have, pieces.clone()).unwrap_or(pieces.end))
    }

    /// How far it could play on with only these of the wanted rungs, up to about `most`. If that
    /// is to the end of the video, it is `most` at least.
    pub(super) fn lead_of(&self, now: Time, have: &BlockMap, rungs: Selection, most: Span) -> Span {
        let mut pieces = self.unfinished(self.within(now, most));
        let gap = pieces.find(|&piece| !self.has(have, piece, rungs & self.wanted[piece]));
        gap.map_or(most, |piece| self.due(now, piece))
    }

    /// How much of the urgent zone it could play, from 0 to 1.
    pub(super) fn fill(&self, now: Time, have: &BlockMap) -> f64 {
        let gap = self.first_gap(have, self.urgent_pieces(now));
        gap.map_or(1.0, |piece| self.due(now, piece).seconds() / self.terms.zone.seconds())
    }

    /// Wants these rungs of some pieces. If those reach the last, that holds for all to come.
    pub(super) fn want(&mut self, pieces: Range<usize>, rungs: Selection) {
        if pieces.end >= self.wanted.end() {
            self.aim = rungs;
        }
        let pieces = pieces.start.max(self.next)..pieces.end.min(self.wanted.end());
        pieces.clone().for_each(|piece| self.wanted[piece] = rungs);
        self.whole_until = self.whole_until.min(pieces.start);
        self.follow_references(pieces.end);
    }

    /// Plays `rungs` as soon as that wastes nothing and risks no stall. What is whole at a
    /// better layer stays, and a playing buffer is asked for nothing that it was not before.
    pub(super) fn switch(&mut self, now: Time, rungs: Selection, have: &BlockMap) {
        let (urgent, near) = (self.urgent_pieces(now), self.within(now, self.terms.buffer));
        let gap = self.first_gap(have, urgent.clone()).unwrap_or(urgent.end);
        let is_ready = near.clone().all(|piece| self.has(have, piece, rungs));
        let near_end = if self.is_buffering() || is_ready { near.start } else { near.end };
        for piece in self.coming() {
            let old = self.wanted[piece];
            self.wanted[piece] = match (piece < gap, piece < near_end) {
                (true, false) if rungs.contains(old) => rungs,
                (true, _) => old,
                (false, true) => rungs & old,
                (false, false) => rungs,
            };
        }
        self.whole_until = 0;
        self.follow_references(self.wanted.end());
    }

    /// What was played of the piece before the next.
    fn just_played(&self) -> Option<Selection> {
        self.session.played.last().filter(|last| last.piece + 1 == self.next).map(|last| last.rungs)
    }

    /// A piece where decoding cannot begin gets no layer that the piece before it lacks. It looks at
    /// the coming pieces before `end`.
    fn follow_references(&mut self, end: usize) {
        let mut before = self.just_played().unwrap_or_default();
        for piece in self.next..end {
            if self.video.pieces[piece].continues {
                self.wanted[piece] = self.wanted[piece] & before;
            }
            before = self.wanted[piece];
        }
    }

    /// The rungs at which a piece can be played now, if any: of each track, the best that is whole.
    fn playable(&self, have: &BlockMap, piece: usize, may_skip: bool) -> Option<Selection> {
        let (video, wanted) = (&*self.video, self.wanted[piece]);
        let is_whole = !wanted.is_empty() && self.has(have, piece, wanted);
        if is_whole && self.terms.welcome.is_empty() {
            return Some(wanted);
        }
        if !is_whole && (!may_skip || self.late_layers == LateLayers::Wait) {
            return None;
        }
        let blocks = video.pieces[piece].blocks.clone().filter(|&block| !have.has(block));
        let lacking: Selection = blocks.map(|block| video.block(block).rung.into()).collect();
        let mut here = (wanted | self.terms.welcome).without(lacking);
        if video.pieces[piece].continues && piece == self.next {
            here = here & self.just_played().unwrap_or_default();
        }
        let least = self.terms.least & wanted;
        let best = video.rungs.chunk_by(|a, b| a.track == b.track).filter_map(|track| {
            let whole =
                track.iter().filter(|rung| here.contains(rung.needs) && rung.needs.contains(least));
            whole.min_by(|a, b| {
                a.rating.total_cmp(&b.rating).then(b.needs.len().cmp(&a.needs.len()))
            })
        });
        // A depth map alone shows nothing.
        let shows = |rungs: &Selection| {
            rungs
                .iter()
                .any(|at| usize::from(video.rungs[at].track) < video.layout.picture_tracks())
        };
        best.map(|rung| rung.needs).reduce(|a, b| a | b).filter(shows)
    }

    pub(super) fn advance(&mut self, now: Time, have: &BlockMap) {
        let end = self.wanted.end();
        self.whole_until = self.first_gap(have, self.coming()).unwrap_or(end);
        if let State::Buffering { since } = self.state
            && !self.video.is_live()
        {
            let mut buffer = self.unfinished(self.within(now, self.terms.buffer));
            if buffer.all(|piece| self.playable(have, piece, now - since >= PATIENCE).is_some()) {
                self.resume(now);
            }
        }
        while let State::Playing { next_piece_at: at } = self.state
            && at <= now
        {
            if self.next == end && self.video.is_complete {
                (self.state, self.session.ended) = (State::Ended, Some(at));
                break;
            }
            let rungs = (self.next < end).then(|| self.playable(have, self.next, true));
            match rungs {
                Some(Some(rungs)) => self.play(at, rungs),
                Some(None) if self.late_layers == LateLayers::Drop => {
                    self.play(at, Selection::NONE)
                }
                _ => self.stall(at),
            }
        }
    }

    fn play(&mut self, at: Time, rungs: Selection) {
        let (piece, length, end) = (self.next, self.video.length(self.next), self.wanted.end());
        (self.state, self.next) = (State::Playing { next_piece_at: at + length }, piece + 1);
        self.session.add(Played { at, piece, rungs, layer: self.video.layer_of(rungs) }, length);
        self.blank_since = rungs.is_empty().then_some(self.blank_since.unwrap_or(at));
        if rungs != self.wanted[piece] {
            let key = (piece + 1..end).find(|&next| !self.video.pieces[next].continues);
            self.follow_references(key.unwrap_or(end));
        }
    }

    fn stall(&mut self, at: Time) {
        self.state = State::Buffering { since: at };
        self.session.stalls.push(at..Time::NEVER);
    }

    fn resume(&mut self, next_piece_at: Time) {
        self.state = State::Playing { next_piece_at };
        if let Some(stall) = self.session.stalls.last_mut() {
            stall.end = stall.end.min(next_piece_at);
        }
    }

    pub(super) fn next_wake(&self) -> Time {
        match self.state {
            State::Playing { next_piece_at } => next_piece_at,
            _ => Time::NEVER,
        }
    }
}
