//! Deficit round robin in which a newcomer goes first for one turn, as in FQ-CoDel (RFC 8290).
//! It serves hosts, and within each host its flows.

use crate::router::store::{Id, Links, List};
use crate::wire::frame::FULL_FRAME;

const QUANTUM: i64 = FULL_FRAME as i64;

/// A member's part in its round.
#[derive(Default)]
pub(super) struct Turn {
    pub in_round: bool,
    credit: i64,
}

impl Turn {
    #[inline]
    pub fn charge(&mut self, len: u32) {
        // No real packet is a megabyte. A greater debt would only make the round spin.
        self.credit -= i64::from(len.min(1 << 20));
    }
}

pub(super) struct Round<T> {
    newcomers: List<T>,
    regulars: List<T>,
}

impl<T> Default for Round<T> {
    fn default() -> Self {
        Self { newcomers: List::default(), regulars: List::default() }
    }
}

pub(super) enum Step {
    Serve,
    /// The member went to the back.
    Passed,
    /// The member had nothing to send and is out of the round.
    Left,
}

impl<T> Round<T> {
    #[inline]
    pub fn join(&mut self, links: &mut Links<T>, id: Id<T>, turn: &mut Turn) {
        *turn = Turn { in_round: true, credit: QUANTUM };
        self.newcomers.push(links, id);
    }

    #[inline]
    pub fn front(&self) -> Option<Id<T>> {
        self.newcomers.front().or(self.regulars.front())
    }

    /// Decides on the member at the front. A newcomer that has run dry waits one round among the
    /// regulars before it leaves, or it could come back first every time.
    #[inline]
    pub fn step(
        &mut self,
        links: &mut Links<T>,
        id: Id<T>,
        turn: &mut Turn,
        waiting: bool,
    ) -> Step {
        if turn.credit > 0 && waiting {
            return Step::Serve;
        }
        let is_newcomer = self.newcomers.front().is_some();
        if is_newcomer { &mut self.newcomers } else { &mut self.regulars }.remove(links, id);
        if turn.credit <= 0 {
            turn.credit += QUANTUM;
        } else if !is_newcomer {
            turn.in_round = false;
            return Step::Left;
        }
        self.regulars.push(links, id);
        Step::Passed
    }

    /// Moves the members that `leaves` picks to `out`.
    pub fn expel(
        &mut self,
        links: &mut Links<T>,
        out: &mut List<T>,
        mut leaves: impl FnMut(Id<T>) -> bool,
    ) {
        for list in [&mut self.newcomers, &mut self.regulars] {
            let mut members = std::mem::take(list);
            while let Some(id) = members.front() {
                members.remove(links, id);
                if leaves(id) { &mut *out } else { &mut *list }.push(links, id);
            }
        }
    }

    pub fn iter<'a>(&self, links: &'a Links<T>) -> impl Iterator<Item = Id<T>> + use<'a, T> {
        self.regulars.iter(links).chain(self.newcomers.iter(links))
    }
}
