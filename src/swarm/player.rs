//! The player (Abboud 2012, section 4.1.5): it buffers, plays piece by piece, and stalls when the
//! next piece is not there. It also knows at which layer each coming piece is wanted.

use std::ops::Range;
use std::sync::Arc;

use super::block_map::BlockMap;
use super::session::Session;
use super::settings::{LateLayers, Settings};
use crate::media::video::Video;
use crate::units::{Span, Time};
use crate::wire::layer::Layer;

/// A player that may skip layers still waits this long for them while it buffers.
const PATIENCE: Span = Span::from_millis(3000);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum State {
    Buffering { since: Time },
    Playing { next_piece_at: Time },
    Ended,
}

pub(crate) struct Player {
    video: Arc<Video>,
    buffer: Span,
    zone: Span,
    /// The least that it plays without stalling, if that is not the wanted layer.
    least: Option<Layer>,
    /// For each piece.
    wanted: Vec<Layer>,
    /// The coming pieces before this one are known to be whole at their wanted layers.
    whole_until: usize,
    pub state: State,
    pub session: Session,
}

impl Player {
    /// `least` is the lowest layer that the user accepts.
    pub(super) fn new(
        video: Arc<Video>,
        settings: &Settings,
        session: Session,
        first: Layer,
        least: Layer,
    ) -> Self {
        Self {
            buffer: settings.buffer.0,
            zone: settings.urgent_zone(),
            least: (*settings.late_layers == LateLayers::Skip).then_some(least),
            wanted: vec![first; video.pieces.len()],
            whole_until: 0,
            state: State::Buffering { since: session.joined },
            session,
            video,
        }
    }

    /// The first piece that has not begun.
    pub fn next(&self) -> usize {
        self.session.played.len()
    }

    pub fn position(&self, now: Time) -> Span {
        match self.state {
            State::Playing { next_piece_at } => {
                self.video.start(self.next()) - (next_piece_at - now)
            }
            _ => self.video.start(self.next()),
        }
    }

    pub fn is_buffering(&self) -> bool {
        matches!(self.state, State::Buffering { .. })
    }

    /// How long it has been buffering.
    pub fn waited(&self, now: Time) -> Span {
        if let State::Buffering { since } = self.state { now - since } else { Span::ZERO }
    }

    /// How long it is until a piece is needed, if there is no stall before.
    pub(super) fn due(&self, now: Time, piece: usize) -> Span {
        self.video.start(piece) - self.position(now)
    }

    /// The pieces that begin within `ahead`, and the next one in any case.
    fn within(&self, now: Time, ahead: Span) -> Range<usize> {
        let end = self.video.pieces_before(self.position(now) + ahead).max(self.next() + 1);
        self.next()..end.min(self.wanted.len())
    }

    pub(super) fn urgent_pieces(&self, now: Time) -> Range<usize> {
        self.within(now, self.zone)
    }

    /// The buffer, if a piece can only be played with all its wanted layers.
    pub(super) fn awaited_pieces(&self, now: Time) -> Range<usize> {
        if self.least.is_none() { self.within(now, self.buffer) } else { 0..0 }
    }

    /// The blocks that these pieces need at their wanted layers.
    pub(super) fn needed(&self, pieces: Range<usize>) -> impl Iterator<Item = u32> {
        pieces.flat_map(|piece| self.video.needed(piece, self.wanted[piece]))
    }

    fn has(&self, have: &BlockMap, piece: usize, layer: Layer) -> bool {
        self.video.needed(piece, layer).all(|block| have.has(block))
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
        let pieces = self.within(now, self.zone * 4);
        self.due(now, self.first_gap(have, pieces.clone()).unwrap_or(pieces.end))
    }

    /// How much of the urgent zone it could play, from 0 to 1.
    pub(super) fn fill(&self, now: Time, have: &BlockMap) -> f64 {
        let gap = self.first_gap(have, self.urgent_pieces(now));
        gap.map_or(1.0, |piece| self.due(now, piece).seconds() / self.zone.seconds())
    }

    /// Plays at `layer` as soon as that wastes nothing and risks no stall. What is whole at a
    /// better layer stays, and a playing buffer is asked for nothing that it was not before.
    pub(super) fn switch(&mut self, now: Time, layer: Layer, have: &BlockMap) {
        let (urgent, near) = (self.urgent_pieces(now), self.within(now, self.buffer));
        let gap = self.first_gap(have, urgent.clone()).unwrap_or(urgent.end);
        let is_ready = near.clone().all(|piece| self.has(have, piece, layer));
        let near_end = if self.is_buffering() || is_ready { near.start } else { near.end };
        for piece in urgent.start..self.wanted.len() {
            let old = self.wanted[piece];
            self.wanted[piece] = match (piece < gap, piece < near_end) {
                (true, false) if layer.covers(old) => layer,
                (true, _) => old,
                (false, true) => layer.meet(old),
                (false, false) => layer,
            };
        }
        self.whole_until = 0;
        self.follow_references(self.wanted.len());
    }

    /// A piece where decoding cannot begin gets no layer that the piece before it lacks. It looks at
    /// the coming pieces before `end`.
    fn follow_references(&mut self, end: usize) {
        let mut before = self.session.played.last().map_or(self.video.top, |piece| piece.1);
        for piece in self.next()..end {
            if self.video.pieces[piece].continues {
                self.wanted[piece] = self.wanted[piece].meet(before);
            }
            before = self.wanted[piece];
        }
    }

    /// The layer at which a piece can be played now, if any.
    fn playable(&self, have: &BlockMap, piece: usize, may_skip: bool) -> Option<Layer> {
        let wanted = self.wanted[piece];
        if self.has(have, piece, wanted) {
            return Some(wanted);
        }
        let least = self.least.filter(|_| may_skip)?.meet(wanted);
        let lower = self.video.rungs.iter().filter(|rung| {
            wanted.covers(rung.layer)
                && rung.layer.covers(least)
                && self.has(have, piece, rung.layer)
        });
        lower.min_by(|a, b| a.rating.total_cmp(&b.rating)).map(|rung| rung.layer)
    }

    pub(super) fn advance(&mut self, now: Time, have: &BlockMap) {
        let end = self.wanted.len();
        self.whole_until = self.first_gap(have, self.next()..end).unwrap_or(end);
        if let State::Buffering { since } = self.state {
            let mut buffer = self.unfinished(self.within(now, self.buffer));
            if buffer.all(|piece| self.playable(have, piece, now - since >= PATIENCE).is_some()) {
                self.state = State::Playing { next_piece_at: now };
                self.session.stalls.last_mut().into_iter().for_each(|stall| stall.end = now);
            }
        }
        while let State::Playing { next_piece_at: at } = self.state
            && at <= now
        {
            let piece = self.next();
            if piece == end {
                (self.state, self.session.ended) = (State::Ended, Some(at));
            } else if let Some(layer) = self.playable(have, piece, true) {
                let length = self.video.start(piece + 1) - self.video.start(piece);
                self.state = State::Playing { next_piece_at: at + length };
                self.session.played.push((at, layer));
                if layer != self.wanted[piece] {
                    let key = (piece + 1..end).find(|&next| !self.video.pieces[next].continues);
                    self.follow_references(key.unwrap_or(end));
                }
            } else {
                self.state = State::Buffering { since: at };
                self.session.stalls.push(at..Time::NEVER);
            }
        }
    }

    pub(super) fn next_wake(&self) -> Time {
        match self.state {
            State::Playing { next_piece_at } => next_piece_at,
            _ => Time::NEVER,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::swarm::tests::{abboud, at, settings};

    const TOP: Layer = Layer::new(2, 3, 0);
    const LOW: Layer = Layer::new(0, 3, 0);

    fn player(late_layers: &str, first: Layer) -> Player {
        let settings = settings(&format!("late-layers = {late_layers:?}"));
        Player::new(abboud().into(), &settings, Session::default(), first, Layer::BASE)
    }

    /// The first pieces, each up to its layer.
    fn holding(layers: &[Layer]) -> BlockMap {
        let video = abboud();
        BlockMap::of(video.block_count(), |block| {
            let block = video.block(block);
            layers.get(block.piece as usize).is_some_and(|layer| layer.covers(block.layer))
        })
    }

    fn layers(player: &Player) -> Vec<Layer> {
        player.session.played.iter().map(|piece| piece.1).collect()
    }

    #[test]
    fn it_starts_with_seven_seconds_and_stalls_until_it_has_seven_again() {
        let mut player = player("wait", TOP);
        player.advance(at(5.0), &holding(&[TOP, TOP, TOP, LOW]));
        assert!(player.is_buffering());
        player.advance(at(6.0), &holding(&[TOP; 4]));
        player.advance(at(20.0), &holding(&[TOP, TOP, TOP, TOP, LOW]));
        player.advance(at(21.0), &holding(&[TOP; 7]));
        player.advance(at(22.0), &holding(&[TOP; 8]));
        assert_eq!(player.session.stalls, [at(14.0)..at(22.0)]);
        assert_eq!(player.position(at(23.5)).seconds(), 9.5);
    }

    #[test]
    fn one_that_skips_late_layers_stalls_only_without_the_base_layer() {
        let (mut player, have) = (player("skip", TOP), holding(&[TOP, LOW, TOP, Layer::BASE]));
        [2.9, 3.0, 12.0].into_iter().for_each(|time| player.advance(at(time), &have));
        assert_eq!(layers(&player), [TOP, LOW, TOP, Layer::BASE]);
        assert_eq!(player.session.stalls, [at(11.0)..Time::NEVER]);
    }

    #[test]
    fn a_higher_layer_begins_after_the_buffer_and_a_lower_one_at_the_first_gap() {
        let (mut rising, have) = (player("wait", LOW), holding(&[LOW; 7]));
        rising.advance(at(0.0), &have);
        rising.switch(at(0.0), TOP, &have);
        assert_eq!(rising.wanted[1..6], [LOW, LOW, LOW, TOP, TOP]);

        let (mut falling, have) = (player("wait", TOP), holding(&[TOP; 5]));
        falling.advance(at(0.0), &have);
        falling.switch(at(0.0), LOW, &have);
        assert_eq!(falling.wanted[3..7], [TOP, TOP, LOW, LOW]);
    }
}
