//! Kuschnig's parallel requests (2012, 6.3): chunks go to whichever connection is free, a connection
//! rests after each, and one that is overdue is asked for on two others.

use std::collections::BTreeMap;
use std::ops::{Range, RangeBounds};

use super::restraint::Restraint;
use super::settings::Settings;
use super::timeout::{self, Timeout};
use crate::units::{Span, Time};

/// The wait before a failed chunk is tried again. It doubles each time.
const BACK_OFF: [Span; 2] = [Span::from_millis(250), Span::from_millis(8000)];
/// Beyond the longest timeout, a reply has this long for each byte that it has brought.
const PER_BYTE: Span = Span::from_millis(1);

/// Sorts by urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    pub segment: u64,
    pub part: usize,
    /// In its part.
    pub offset: u64,
}

struct Chunk {
    len: u64,
    /// How many more requests for it should begin, and not before when.
    unasked: u8,
    after: Time,
    failures: u32,
    was_overdue: bool,
}

struct Transfer {
    key: Key,
    len: u64,
    began: Time,
    first_byte: Option<Time>,
    heard: Time,
    bytes: u64,
    /// It has been counted as timed out.
    is_overdue: bool,
    /// Since when nobody wants it.
    orphaned: Option<Time>,
}

enum Connection {
    Resting(Time),
    Busy(Transfer),
}

pub(super) struct Requests {
    settings: Settings,
    wanted: BTreeMap<Key, Chunk>,
    connections: Vec<Connection>,
    timeout: Timeout,
    restraint: Restraint,
    pub timeouts: u64,
}

impl Transfer {
    /// When its connection is given up on.
    fn hopeless_at(&self, timeout: Span) -> Time {
        let is_trickling = self.began + timeout::LONGEST + PER_BYTE * self.bytes;
        let is_in_the_way = self.orphaned.map_or(Time::NEVER, |since| since + timeout);
        (self.heard + timeout::LONGEST).min(is_trickling).min(is_in_the_way)
    }

    /// On a slow link every chunk is late, and copies would only slow it more. So one must have stalled too.
    fn overdue_at(&self, timeout: Span) -> Time {
        match self.is_overdue || self.orphaned.is_some() {
            true => Time::NEVER,
            false => (self.began + timeout).max(self.heard + timeout / 4),
        }
    }
}

impl Requests {
    pub fn new(settings: Settings) -> Self {
        let connections = (0..settings.connections).map(|_| Connection::Resting(Time::default()));
        let (wanted, timeout) = Default::default();
        let (connections, restraint) =
            (connections.collect(), Restraint::new(settings.connections));
        Self { settings, wanted, connections, timeout, restraint, timeouts: 0 }
    }

    /// Wants these bytes of a part.
    pub fn want(&mut self, segment: u64, part: usize, bytes: Range<u64>) {
        for offset in bytes.clone().step_by(self.settings.chunk_bytes as usize) {
            let len = self.settings.chunk_bytes.min(bytes.end - offset);
            let chunk =
                Chunk { len, unasked: 1, after: Time::default(), failures: 0, was_overdue: false };
            self.wanted.insert(Key { segment, part, offset }, chunk);
        }
    }

    /// Those on their way may finish, since a new connection costs more than the rest of a chunk.
    pub fn forget(&mut self, now: Time, keys: impl RangeBounds<Key>) {
        self.wanted.retain(|key, _| !keys.contains(key));
        for connection in &mut self.connections {
            if let Connection::Busy(transfer) = connection
                && keys.contains(&transfer.key)
            {
                transfer.orphaned.get_or_insert(now);
            }
        }
    }

    fn free(&self, now: Time) -> Option<usize> {
        self.connections
            .iter()
            .position(|own| matches!(own, Connection::Resting(end) if *end <= now))
    }

    /// One request may always be under way, beside those that are overdue.
    fn is_restrained(&self, now: Time) -> bool {
        let is_flowing = |own: &Connection| matches!(own, Connection::Busy(own) if !own.is_overdue);
        now < self.restraint.next_turn && self.connections.iter().any(is_flowing)
    }

    /// Whether a connection could take another chunk. Ask once `next` has none.
    pub fn has_room(&self, now: Time) -> bool {
        self.free(now).is_some() && !self.is_restrained(now)
    }

    /// The chunks that have failed and not come since.
    pub fn failing(&self) -> impl Iterator<Item = Key> {
        self.wanted.iter().filter(|(_, chunk)| chunk.failures > 0).map(|(key, _)| *key)
    }

    /// A connection, and the chunk and length that it is to ask for now.
    pub fn next(&mut self, now: Time) -> Option<(usize, Key, u64)> {
        let (free, is_restrained) = (self.free(now)?, self.is_restrained(now));
        let (&key, chunk) = self
            .wanted
            .iter_mut()
            .find(|(_, own)| own.unasked > 0 && own.after <= now)
            .filter(|(_, own)| own.was_overdue || !is_restrained)?;
        chunk.unasked -= 1;
        self.restraint.spend(now, chunk.len);
        self.connections[free] = Connection::Busy(Transfer {
            key,
            len: chunk.len,
            began: now,
            first_byte: None,
            heard: now,
            bytes: 0,
            is_overdue: false,
            orphaned: None,
        });
        Some((free, key, chunk.len))
    }

    pub fn progress(&mut self, now: Time, connection: usize, bytes: u64) {
        if let Connection::Busy(transfer) = &mut self.connections[connection] {
            (transfer.heard, transfer.bytes) = (now, transfer.bytes + bytes);
            transfer.first_byte.get_or_insert(now);
        }
    }

    /// Frees a connection. Gives its chunk and that one's length, if it is still wanted.
    pub fn end(&mut self, now: Time, connection: usize, has_come: bool) -> Option<(Key, u64)> {
        let Connection::Busy(transfer) = &self.connections[connection] else { return None };
        let (key, is_wanted) = (transfer.key, transfer.orphaned.is_none());
        if has_come && !transfer.is_overdue {
            self.timeout.add(now - transfer.began);
            if let Some(first_byte) = transfer.first_byte.filter(|_| self.settings.fair) {
                self.restraint.observe(now, (transfer.began, first_byte), transfer.len);
            }
        }
        // A short chunk earns a short rest, which keeps the pause for each byte the same.
        let Settings { pause, chunk_bytes, .. } = self.settings;
        let rest = pause * transfer.bytes.min(chunk_bytes) / chunk_bytes;
        self.connections[connection] = Connection::Resting(now + rest);
        Some((key, self.wanted.get(&key).filter(|_| is_wanted)?.len))
    }

    /// Has a chunk asked for again, and gives how often it has failed.
    pub fn retry(&mut self, now: Time, key: Key) -> u32 {
        let Some(chunk) = self.wanted.get_mut(&key) else { return 0 };
        let wait = (BACK_OFF[0] * (1 << chunk.failures.min(16))).min(BACK_OFF[1]);
        (chunk.unasked, chunk.after, chunk.failures) = (1, now + wait, chunk.failures + 1);
        chunk.failures
    }

    /// Has overdue chunks asked for again, and gives the connections that have to be closed.
    pub fn advance(&mut self, now: Time) -> Vec<usize> {
        let (timeout, mut hopeless) = (self.timeout.get(), Vec::new());
        let others = self.connections.len() - 1;
        for (number, connection) in self.connections.iter_mut().enumerate() {
            let Connection::Busy(transfer) = connection else { continue };
            if transfer.overdue_at(timeout) <= now {
                transfer.is_overdue = true;
                self.timeout.add_timed_out();
                self.timeouts += 1;
                if let Some(chunk) =
                    self.wanted.get_mut(&transfer.key).filter(|own| !own.was_overdue)
                {
                    (chunk.unasked, chunk.was_overdue) = (others.min(2) as u8, true);
                }
            }
            hopeless.extend((transfer.hopeless_at(timeout) <= now).then_some(number));
        }
        hopeless
    }

    /// The first time after `now` at which something changes by itself.
    pub fn next_wake(&self, now: Time) -> Time {
        let timeout = self.timeout.get();
        let own = self.connections.iter().map(|connection| match connection {
            Connection::Resting(end) if *end > now => *end,
            Connection::Resting(_) => Time::NEVER,
            Connection::Busy(transfer) => {
                transfer.overdue_at(timeout).min(transfer.hopeless_at(timeout))
            }
        });
        let turns = self.wanted.values().map(|chunk| chunk.after).chain([self.restraint.next_turn]);
        own.chain(turns.filter(|turn| *turn > now)).min().unwrap_or(Time::NEVER)
    }
}
