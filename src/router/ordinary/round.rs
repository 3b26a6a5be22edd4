//! Deficit round robin in which a newcomer goes first for one turn, as in FQ-CoDel (RFC 8290).
//! It serves hosts, and within each host its flows.

use crate::router::store::{Id, Links, List};
use crate::wire::frame::FULL_FRAME;

const QUANTUM: i64 = FULL_FRAME as i64;
/// Beyond this lead newcomers get only half, or an endless supply of them would starve the rest.
const MAX_LEAD: i64 = 8 * QUANTUM;
/// With more newcomers than this, a member that comes back is better off among the regulars.
const CROWDED: u32 = 32;

/// A member's part in its round.
#[derive(Default)]
pub(super) struct Turn {
    pub in_round: bool,
    has_been_in: bool,
    is_newcomer: bool,

    credit: i64,
}

pub(super) struct Round<T> {
    newcomers: List<T>,
    regulars: List<T>,
    /// Bytes that newcomers have sent ahead of waiting regulars.
    lead: i64,
    crowd: u32,
    members: u32,
}

impl<T> Default for Round<T> {
    fn default() -> Self {
        Self {
            newcomers: List::default(),
            regulars: List::default(),
            lead: 0,
            crowd: 0,
            members: 0,
        }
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
        let is_newcomer = !turn.has_been_in || self.crowd <= CROWDED;
        if is_newcomer { &mut self.newcomers } else { &mut self.regulars }.push(links, id);
        self.crowd += u32::from(is_newcomer);
        self.members += 1;
        *turn = Turn { in_round: true, has_been_in: true, is_newcomer, credit: QUANTUM };
    }

    #[inline]
    pub fn leave(&mut self, links: &mut Links<T>, id: Id<T>, turn: &mut Turn) {
        if turn.is_newcomer { &mut self.newcomers } else { &mut self.regulars }.remove(links, id);
        self.crowd -= u32::from(turn.is_newcomer);
        self.members -= 1;
        turn.in_round = false;
    }

    #[inline]
    pub fn members(&self) -> u32 {
        self.members
    }

    #[inline]
    pub fn front(&self) -> Option<Id<T>> {
        if self.is_newcomers_turn() { self.newcomers.front() } else { self.regulars.front() }
    }

    #[inline]
    fn is_newcomers_turn(&self) -> bool {
        self.newcomers.front().is_some()
            && (self.lead < MAX_LEAD || self.regulars.front().is_none())
    }

    /// Counts a packet of the member at the front.
    #[inline]
    pub fn charge(&mut self, turn: &mut Turn, len: u32) {
        // No real packet is a megabyte. A greater debt would only make the round spin.
        let len = i64::from(len.min(1 << 20));
        turn.credit -= len;
        self.lead = match self.regulars.front() {
            None => 0,
            Some(_) if self.is_newcomers_turn() => self.lead + len,
            Some(_) => (self.lead - len).max(0),
        };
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
        if !turn.is_newcomer && turn.credit > 0 {
            self.leave(links, id, turn);
            return Step::Left;
        }
        if turn.credit <= 0 {
            turn.credit += QUANTUM;
        }
        if std::mem::take(&mut turn.is_newcomer) {
            self.crowd -= 1;
            self.newcomers.remove(links, id);
            self.regulars.push(links, id);
        } else {
            self.regulars.rotate(links);
        }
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
                let is_leaving = leaves(id);
                self.members -= u32::from(is_leaving);
                if is_leaving { &mut *out } else { &mut *list }.push(links, id);
            }
        }
        self.crowd = self.newcomers.iter(links).count() as u32;
    }

    pub fn iter<'a>(&self, links: &'a Links<T>) -> impl Iterator<Item = Id<T>> + use<'a, T> {
        self.regulars.iter(links).chain(self.newcomers.iter(links))
    }
}
