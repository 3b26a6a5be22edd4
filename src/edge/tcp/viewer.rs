//! One viewer on TCP: from its waiting pictures to its socket.

use std::sync::Arc;

use super::backlog::Backlog;
use super::blocks::Blocks;
use super::container::Container;
use super::control::{RateControl, Sent};
use super::gauge::Gauge;
use super::group::Group;
use super::shot::{self, Shot};
use super::turn::Turn;
use super::{Form, Pipe, Terms, UNSENT, WRITE, Wait};
use crate::edge::batch::{self, Batch};
use crate::edge::outbox::Outbox;
use crate::edge::selector::{ALL, Selector};
use crate::media::order::Point;
use crate::media::reel::Unit;
use crate::units::{Span, Time};
use crate::wire::bundle::Outline;
use crate::wire::codec::Codec;
use crate::wire::layer::Layer;

/// What a viewer has in common with any receiver.
pub(super) struct Parts<'a> {
    pub ladder: &'a [Point],
    pub selector: &'a mut Selector,
    pub outbox: &'a mut Outbox,
    pub batch: &'a mut Batch,
}

pub(in crate::edge) struct Viewer {
    terms: Terms,
    codec: Codec,
    plain: bool,
    control: Box<dyn RateControl>,
    /// The most that the allocator lets it have. `None` while it is paused.
    pub ceiling: Option<Layer>,
    backlog: Backlog,
    /// That of the first group of the backlog, once it has begun.
    turn: Option<Turn>,
    gauge: Gauge,
    container: Container,
    blocks: Blocks,
    /// What is decided, and how much of that the socket has taken.
    out: Vec<u8>,
    taken: usize,
    has_ended: bool,
    /// It waits for pictures, and some have come.
    pub has_news: bool,
    pub bytes: u64,
}

impl Viewer {
    pub(super) fn new(terms: Terms, codec: Codec, plain: bool) -> Self {
        Self {
            terms,
            codec,
            plain: plain && codec == Codec::H264,
            control: terms.control.start(terms.buffering),
            ceiling: Some(ALL),
            backlog: Backlog::default(),
            turn: None,
            gauge: Gauge::default(),
            container: Container::default(),
            blocks: Blocks::default(),
            out: Vec::new(),
            taken: 0,
            has_ended: false,
            has_news: false,
            bytes: 0,
        }
    }

    pub fn is_live(&self) -> bool {
        !self.terms.is_recorded
    }

    /// Whether it is sent a group's first pictures before its last have come.
    fn is_eager(&self) -> bool {
        self.is_live() && self.terms.form != Form::Blocks
    }

    /// What its connection carries, in bits a second. Infinite while that has been no limit.
    pub fn throughput(&self) -> f64 {
        self.gauge.rate()
    }

    /// Whether a key picture of the stream could reach it soon.
    pub fn is_taking(&self, now: Time) -> bool {
        self.is_live() && !self.gauge.is_stuck(now)
    }

    /// How long ago the group that it is being sent should have been done.
    pub fn lag(&self, now: Time) -> Span {
        self.backlog.groups.front().map_or(Span::ZERO, |(slot, _)| now - slot.end())
    }

    /// The layer that it gets of those that its selector lets through.
    pub fn layer(&self, selected: Layer) -> Layer {
        if self.terms.form == Form::Blocks { selected.meet(self.blocks.layer()) } else { selected }
    }

    pub fn take_live(&mut self, now: Time, shot: &Arc<Shot>, selector: &mut Selector) {
        while self.backlog.is_stale(now, self.terms.buffering.delay) {
            self.backlog.groups.pop_front();
            self.blocks.abandon();
            selector.start_over();
            if let Some(turn) = self.turn.take() {
                let blocked = now - turn.sent.slot.start;
                self.control.learn(&Sent { was_cut: true, blocked, finished: now, ..turn.sent });
            }
        }
        if !self.is_eager() {
            self.backlog.gather(now, shot.clone());
        } else if self.backlog.add_live(now, shot.clone()) {
            self.turn.iter_mut().for_each(|turn| turn.expect(shot, self.plain));
        }
        self.has_news = !self.gauge.is_blocked && !self.backlog.groups.is_empty();
    }

    pub(super) fn take_group(&mut self, now: Time, group: Group) {
        // A player that is further behind has stopped to wait, and shows the rest that much later.
        self.backlog.add_group(now, now - self.terms.buffering.delay - group.length, group);
    }

    pub(super) fn serve(&mut self, now: Time, parts: &mut Parts, pipe: &mut dyn Pipe) -> Wait {
        loop {
            if !self.flush(now, pipe) {
                return Wait::Room;
            }
            let Some((slot, group)) = self.backlog.groups.front() else {
                return match self.terms.is_recorded {
                    false => Wait::Pictures,
                    true if self.has_ended => Wait::Done,
                    true => Wait::Group,
                };
            };
            let (slot, is_written) = (*slot, group.shots.is_empty() && self.blocks.is_empty());
            match &self.turn {
                None if now < self.control.opens(slot) => {
                    return Wait::Until(self.control.opens(slot));
                }
                None => self.begin(now, parts),
                Some(_) if !is_written => self.fill(now, parts),
                Some(_) if self.is_eager() && now < slot.end() => return Wait::Pictures,
                Some(_) => self.finish(pipe),
            }
        }
    }

    /// Gives whether the socket has taken all.
    fn flush(&mut self, now: Time, pipe: &mut dyn Pipe) -> bool {
        if self.out.is_empty() {
            return true;
        }
        let before = self.taken;
        while self.taken < self.out.len()
            && let count @ 1.. = pipe.write(&self.out[self.taken..])
        {
            self.taken += count;
        }
        let (count, is_blocked) = (self.taken - before, self.taken < self.out.len());
        let waited = self.gauge.add(now, count, is_blocked);
        self.bytes += count as u64;
        if let Some(Turn { sent, .. }) = &mut self.turn {
            (sent.bytes, sent.blocked, sent.finished) =
                (sent.bytes + count, sent.blocked + waited, now);
        }
        if !is_blocked {
            self.taken = 0;
            self.out.clear();
            self.out.shrink_to(4 * WRITE);
        }
        !is_blocked
    }

    fn begin(&mut self, now: Time, parts: &mut Parts) {
        let is_eager = self.is_eager();
        let Some((slot, group)) = self.backlog.groups.front_mut() else { return };
        let turn =
            self.turn.insert(Turn::new(now, *slot, self.control.allow(now, *slot), is_eager));
        if self.terms.form != Form::Blocks {
            return group.shots.iter().for_each(|shot| turn.expect(shot, self.plain));
        }
        parts.selector.wanted = self.ceiling;
        let (shots, mut units, mut continues) =
            (std::mem::take(&mut group.shots), Vec::new(), None);
        for shot in &shots {
            let own = select(shot, self.codec, parts.selector);
            if parts.selector.current().is_some() {
                continues.get_or_insert(!shot.outline.begins_afresh());
            }
            let place = |unit: &Unit| shot::layer_of(&shot.outline, &unit.reading);
            units.extend(own.into_iter().map(|unit| (place(unit), &unit.bytes[..])));
        }
        let continues = continues.unwrap_or(true);
        let outline = Outline { continues, last: group.is_last, layers: Vec::new() };
        self.blocks.load(&units, outline, parts.ladder);
    }

    /// Decides on the next few kilobytes.
    fn fill(&mut self, now: Time, parts: &mut Parts) {
        let is_eager = self.is_eager();
        let (Some(turn), Some((slot, group))) = (&mut self.turn, self.backlog.groups.front_mut())
        else {
            return;
        };
        let throughput = self.gauge.rate();
        while self.out.len() < UNSENT && !self.blocks.is_empty() {
            let room = turn.room(now, throughput, self.out.len());
            let due = slot.start + self.terms.buffering.delay - now;
            turn.sent.was_cut |= !self.blocks.emit(room, due, &mut self.out);
        }
        let unseen = if is_eager { slot.end() - now } else { Span::ZERO };
        while self.out.len() < UNSENT
            && let Some(shot) = group.shots.pop_front()
        {
            let room = turn.room(now, throughput, self.out.len());
            let steps = (parts.ladder, self.ceiling.unwrap_or(Layer::BASE));
            let layer = turn.cut((&shot, self.plain), steps, room, unseen);
            parts.selector.wanted = self.ceiling.and(Some(layer));
            if let Form::Interleaved(channel) = self.terms.form {
                interleave(now, &shot, channel, parts, &mut self.out);
            } else {
                let units = select(&shot, self.codec, parts.selector);
                self.container.add(self.codec, shot.timestamp, &units, &mut self.out);
            }
        }
        if self.terms.form == (Form::Container { is_chunked: true }) && !self.out.is_empty() {
            self.out.splice(..0, format!("{:x}\r\n", self.out.len()).into_bytes());
            self.out.extend(b"\r\n");
        }
    }

    fn finish(&mut self, pipe: &dyn Pipe) {
        self.has_ended = self.backlog.groups.pop_front().is_some_and(|(_, group)| group.is_last);
        if let Some(Turn { mut sent, .. }) = self.turn.take() {
            sent.window = pipe.window();
            self.control.learn(&sent);
        }
    }
}

/// The units of a picture that the selector takes. A file has no way to show a hole, so after a loss
/// there are none until a key picture.
fn select<'a>(shot: &'a Shot, codec: Codec, selector: &mut Selector) -> Vec<&'a Unit> {
    let choice = selector.choose(&shot.outline, shot.top, false);
    let units = shot.units(codec, choice).map(Iterator::collect);
    units.unwrap_or_else(|| {
        selector.start_over();
        Vec::new()
    })
}

fn interleave(now: Time, shot: &Shot, channel: u8, parts: &mut Parts, out: &mut Vec<u8>) {
    let choice = parts.selector.choose(&shot.outline, shot.top, false);
    if parts.selector.current().is_some() {
        parts.outbox.push(now, &shot.picture, shot.outline.begins_afresh(), choice);
    }
    while parts.outbox.next_wake() <= now {
        parts.batch.clear();
        parts.outbox.pop(now, f64::INFINITY, parts.batch);
        batch::interleave(channel, parts.batch.datagrams(), out);
    }
}
