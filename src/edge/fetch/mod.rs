//! Fetches layered video from a plain web server: replies and the time go in; requests, and segments
//! that are due, come out.
//!
//! A `catalog`, read from an `mpd` or a packed video's manifest, lists the segments. A `level` rule says
//! how much of the next one is `opened`, `requests` gets its chunks, and `join` makes frames of them.

pub(crate) mod catalog;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
pub(crate) mod join;
mod level;
pub(crate) mod model;
mod mpd;
mod opened;
mod replies;
mod requests;
mod restraint;
pub(crate) mod settings;
#[cfg(test)]
mod tests;
mod timeout;

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use url::Url;

pub(crate) use self::replies::{Failure, Reply};

use self::catalog::Catalog;
use self::level::{LevelRule, Outlook};
use self::opened::{Gathered, Opened};
use self::requests::{Key, Requests};
use self::settings::Settings;
use crate::units::{Span, Time};

/// The most bytes of one layer of a segment, of all its layers, and of the buffer before another is opened.
pub(crate) const MAX_PART: u64 = 16 << 20;
const MAX_SEGMENT: u64 = 32 << 20;
const MAX_HELD: u64 = 64 << 20;
const MAX_OPEN: usize = 256;
const MAX_UNFINISHED: usize = 4;
/// After so many segments in a row are lost, or all, the manifest is taken to be out of date.
pub(crate) const MAX_LOST: usize = 16;
/// A segment that is handed over later than this moves the clock, instead of being rushed.
const PUNCTUAL: Span = Span::from_millis(250);

#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub file: Arc<Url>,
    pub range: Range<u64>,
    /// All of the file is wanted in the end, so a server may as well send that.
    pub takes_all: bool,
}

pub(crate) enum Event {
    /// On this connection, which is free.
    Ask(usize, Request),
    /// Its reply is no longer waited for.
    Close(usize),
    Play(Delivery),
    Trouble(String),
    /// Why this manifest is of no more use.
    GiveUp(&'static str),
}

pub(crate) struct Delivery {
    /// It counts on when the video starts again, and skips segments that were lost.
    pub number: u64,
    pub segment: usize,
    pub at: Time,
    pub level: usize,
    /// The first few of the segment's.
    pub parts: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub requests: u64,
    pub failures: u64,
    pub timeouts: u64,
    pub bytes: u64,
    pub lost_segments: u64,
    pub stalled: Span,
    /// Of the segment that is playing.
    pub level: usize,
    pub buffered: Span,
}

pub(crate) struct Fetcher {
    catalog: Arc<Catalog>,
    rule: Box<dyn LevelRule>,
    requests: Requests,
    chunk_bytes: u64,
    /// What should be in hand, and the most.
    buffer: Span,
    max_buffer: Span,
    /// Of the files of DASH, as the server first gave them.
    sizes: HashMap<Arc<Url>, u64>,
    open: VecDeque<Opened>,
    opened: u64,
    /// When the first open segment is to be played.
    due: Time,
    is_playing: bool,
    /// That segment is late, which has been said.
    is_stalled: bool,
    /// Of the last segment to be opened: its level, when that was, and its length.
    last: (usize, Time, Span),
    /// Of the last to be finished: the throughput, and its length over the time that it took.
    measured: Option<(f64, f64)>,
    lost_in_a_row: usize,
    advanced: Time,
    tally: Tally,
    pub events: Vec<Event>,
}

impl Fetcher {
    /// It plays the video round and round. Its counts go on from `tally`.
    pub fn new(now: Time, catalog: Arc<Catalog>, settings: Settings, tally: Tally) -> Self {
        let (buffer, max_buffer) = settings.buffers(catalog.segments[0].length);
        let mut requests = Requests::new(settings);
        requests.timeouts = tally.timeouts;
        Self {
            catalog,
            rule: settings.levels.start(),
            requests,
            chunk_bytes: settings.chunk_bytes,
            buffer,
            max_buffer,
            sizes: HashMap::new(),
            open: VecDeque::new(),
            opened: 0,
            due: now + buffer,
            is_playing: false,
            is_stalled: false,
            last: (0, now, Span::ZERO),
            measured: None,
            lost_in_a_row: 0,
            advanced: now,
            tally,
            events: Vec::new(),
        }
    }

    pub fn tally(&self) -> Tally {
        let ready = self.open.iter().take_while(|own| own.usable() >= own.base_parts());
        let buffered = ready.fold(Span::ZERO, |sum, own| sum + own.length);
        let playing = if self.is_playing { self.due - self.advanced } else { Span::ZERO };
        Tally { timeouts: self.requests.timeouts, buffered: playing + buffered, ..self.tally }
    }

    /// Does all that is due by `now`. It has to follow each call of `finish`.
    pub fn advance(&mut self, now: Time) {
        for connection in self.requests.advance(now) {
            self.events.push(Event::Close(connection));
            self.finish(now, connection, Err(Failure::Passing("the reply has stalled".into())));
        }
        for at in 0..self.open.len() {
            if self.open[at].cut <= now {
                self.cut(now, at);
            }
        }
        self.measure(now);
        self.play(now);
        self.advanced = now;
        loop {
            if let Some((connection, key, len)) = self.requests.next(now) {
                self.ask(connection, key, len);
            } else if self.requests.has_room(now) && self.next_opening() <= now {
                self.open_next(now);
            } else {
                break;
            }
        }
    }

    pub fn next_wake(&self) -> Time {
        let is_playable = self.open.front().is_some_and(|own| own.usable() >= own.base_parts());
        let cuts = self.open.iter().map(|own| own.cut).chain([self.next_opening(), self.due]);
        let own = cuts.filter(|time| *time > self.advanced).chain(is_playable.then_some(self.due));
        own.fold(self.requests.next_wake(self.advanced), Time::min)
    }

    /// When the segment after the open ones is to be played.
    fn next_due(&self) -> Time {
        self.open.iter().fold(self.due.max(self.advanced), |due, own| due + own.length)
    }

    fn is_full(&self) -> bool {
        self.open.len() >= MAX_OPEN || self.open.iter().map(Opened::bytes).sum::<u64>() >= MAX_HELD
    }

    /// When another segment may be opened, if nothing else happens.
    fn next_opening(&self) -> Time {
        let unfinished = self.open.iter().filter(|own| !own.is_finished()).count();
        let is_unsure = (self.opened > 0 && self.measured.is_none() && unfinished > 0)
            || self.open.iter().flat_map(|own| &own.parts).any(|part| part.size.is_none());
        let is_failing = self.requests.failing().any(|key| {
            self.open.iter().any(|own| own.number == key.segment && key.part < own.base_parts())
        });
        let has_given_up = self.lost_in_a_row >= MAX_LOST.min(self.catalog.segments.len());
        if unfinished >= MAX_UNFINISHED || is_unsure || is_failing || has_given_up || self.is_full()
        {
            return Time::NEVER;
        }
        self.next_due() - self.max_buffer
    }

    /// With nothing measured yet it asks for everything, and takes what comes in the segment's own time.
    fn open_next(&mut self, now: Time) {
        let (number, catalog) = (self.opened, self.catalog.clone());
        let index = (number % catalog.segments.len() as u64) as usize;
        let (segment, due) = (&catalog.segments[index], self.next_due());
        let (deadline, length) = (due - self.buffer, segment.length);
        let (level, began, before) = self.last;
        let outlook = self.measured.map(|(throughput, speed)| Outlook {
            rates: &catalog.rates,
            level,
            throughput,
            speed,
            leeway: (deadline - began).seconds() / (before + length).seconds(),
            buffered: due - now,
            buffer: self.buffer,
        });
        let level = outlook.map_or(catalog.rates.len() - 1, |outlook| self.rule.next(&outlook));
        let is_cut = outlook.is_none() || self.rule.is_cut_early();
        let parts = segment.parts.iter().filter(|part| part.level <= level).map(Gathered::new);
        self.open.push_back(Opened {
            number,
            segment: index,
            length,
            began: now,
            received_before: self.tally.bytes,
            cut: if is_cut { (deadline + length).max(now + length / 4) } else { Time::NEVER },
            parts: parts.collect(),
            is_lost: false,
            is_measured: false,
        });
        (self.opened, self.last) = (number + 1, (level, now, length));
        let at = self.open.len() - 1;
        self.refuse_what_is_too_large(now, at);
        for (part, own) in self.open[at].parts.iter().enumerate() {
            self.requests.want(number, part, 0..own.size.unwrap_or(self.chunk_bytes));
        }
    }

    fn ask(&mut self, connection: usize, key: Key, len: u64) {
        let index = (key.segment % self.catalog.segments.len() as u64) as usize;
        let place = &self.catalog.segments[index].parts[key.part].place;
        let start = place.range.as_ref().map_or(0, |range| range.start) + key.offset;
        let (file, takes_all) = (place.file.clone(), place.range.is_none());
        self.events
            .push(Event::Ask(connection, Request { file, range: start..start + len, takes_all }));
        self.tally.requests += 1;
    }

    /// Gives up the parts of an open segment from one on.
    fn give_up(&mut self, now: Time, at: usize, part: usize) {
        let own = &mut self.open[at];
        let key = |segment, part| Key { segment, part, offset: 0 };
        let is_base = part < own.base_parts();
        let part = if is_base { 0 } else { part };
        self.requests.forget(now, key(own.number, part)..key(own.number + 1, 0));
        own.parts.truncate(part);
        if is_base {
            (own.is_lost, own.is_measured, own.length) = (true, true, Span::ZERO);
            (self.tally.lost_segments, self.lost_in_a_row) =
                (self.tally.lost_segments + 1, self.lost_in_a_row + 1);
            if self.lost_in_a_row == MAX_LOST.min(self.catalog.segments.len()) {
                self.events.push(Event::GiveUp("none of the video is to be had"));
            }
        }
    }

    /// Keeps the base layer, and what is whole.
    fn cut(&mut self, now: Time, at: usize) {
        self.open[at].cut = Time::NEVER;
        self.give_up(now, at, self.open[at].usable().max(self.open[at].base_parts()));
    }

    fn measure(&mut self, now: Time) {
        for own in self.open.iter_mut().filter(|own| own.is_finished() && !own.is_measured) {
            let (all, top) =
                (&self.catalog.segments[own.segment].parts, self.catalog.rates.len() - 1);
            if self.measured.is_none() {
                self.last.0 = own.level(all, top);
            }
            // Segments overlap, so all that came meanwhile counts.
            let bits = (self.tally.bytes - own.received_before) as f64 * 8.0;
            let throughput = bits / (now - own.began).seconds().max(1e-6);
            let speed = own.length.seconds() * throughput / (own.bytes().max(1) as f64 * 8.0);
            (own.is_measured, own.cut, self.lost_in_a_row) = (true, Time::NEVER, 0);
            self.measured = Some((throughput, speed)).filter(|_| bits > 0.0).or(self.measured);
        }
    }

    fn play(&mut self, now: Time) {
        if !self.is_playing {
            let ready = self.open.iter().take_while(|own| own.is_finished());
            let (count, length) =
                ready.fold((0, Span::ZERO), |sum, own| (sum.0 + 1, sum.1 + own.length));
            // With no more than the buffer, the very next segment would be late.
            let is_enough = length >= self.buffer + self.catalog.segments[0].length * 3 / 2;
            if is_enough || (count > 0 && count == self.open.len() && self.next_opening() > now) {
                self.due = self.due.min(now);
            }
        }
        while self.open.pop_front_if(|own| own.is_lost).is_some() {}
        if self.due > now {
            return;
        }
        if !self.open.is_empty() {
            self.cut(now, 0);
            self.measure(now);
        }
        let is_late = now - self.due > PUNCTUAL;
        if is_late && self.is_playing && !std::mem::replace(&mut self.is_stalled, true) {
            let why = "the base layer comes too slowly, so the stream stalls";
            self.events.push(Event::Trouble(why.into()));
        }
        let Some(own) = self.open.pop_front_if(|own| own.is_finished()) else { return };
        self.is_stalled = false;
        if is_late {
            let stall = now - std::mem::replace(&mut self.due, now);
            self.tally.stalled =
                self.tally.stalled + if self.is_playing { stall } else { Span::ZERO };
        }
        let level =
            own.level(&self.catalog.segments[own.segment].parts, self.catalog.rates.len() - 1);
        let parts = own.parts.into_iter().filter_map(|part| part.whole).collect();
        let (number, segment, at) = (own.number, own.segment, self.due);
        self.events.push(Event::Play(Delivery { number, segment, at, level, parts }));
        (self.due, self.is_playing, self.tally.level) = (at + own.length, true, level);
    }
}
