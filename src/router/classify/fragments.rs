//! Remembers what the first fragments of recent datagrams said.

use super::Kind;
use crate::router::store::Key;
use crate::units::{Span, Time};

/// Fragments follow each other closely, so a small cache in which a newcomer evicts is enough.
const SLOTS: usize = 1024;
/// After this an id may have been used again.
const LIFE: Span = Span::from_millis(2000);

#[derive(Clone, Copy)]
struct First {
    datagram: Key,
    seen: Time,
    flow: Key,
    kind: Kind,
}

pub(super) struct Fragments(Vec<Option<First>>);

impl Default for Fragments {
    fn default() -> Self {
        Self(vec![None; SLOTS])
    }
}

impl Fragments {
    pub fn remember(&mut self, now: Time, datagram: Key, flow: Key, kind: Kind) {
        self.0[datagram.0 as usize % SLOTS] = Some(First { datagram, seen: now, flow, kind });
    }

    pub fn recall(&self, now: Time, datagram: Key) -> Option<(Key, Kind)> {
        let first = self.0[datagram.0 as usize % SLOTS]?;
        (first.datagram == datagram && now - first.seen < LIFE).then_some((first.flow, first.kind))
    }
}
