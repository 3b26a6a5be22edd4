//! The blocks to which the link is promised, and the order in which their packets leave.

use super::calendar::Calendar;
use super::table::{State, Transfer};
use crate::router::store::{Heap, Id, Positions};
use crate::units::{Span, Time};

/// An assured block lets a started one go first only with this much time to spare.
const SPARE: Span = Span::from_millis(150);

#[derive(Default)]
pub(super) struct Plan {
    pub calendar: Calendar,
    /// Planned blocks that have packets, by deadline: base blocks within their fair share,
    assured: Heap<Time, Transfer>,
    /// and all others.
    started: Heap<Time, Transfer>,
    positions: Positions,
    assured_bytes: u64,
}

impl Plan {
    pub fn add(&mut self, id: Id<Transfer>, transfer: &mut Transfer, bytes: u64, assured: bool) {
        let reserved = bytes.try_into().unwrap_or(u32::MAX);
        transfer.state = State::Planned { reserved, assured };
        self.calendar.reserve(transfer.claim.due, reserved.into());
        self.assured_bytes += if assured { reserved.into() } else { 0 };
        self.update(id, transfer);
    }

    /// Puts the block in or out of line, as it has packets or not.
    #[inline]
    pub fn update(&mut self, id: Id<Transfer>, transfer: &Transfer) {
        let State::Planned { assured, .. } = transfer.state else { return };
        let line = if assured { &mut self.assured } else { &mut self.started };
        if transfer.queue.is_empty() {
            line.remove(&mut self.positions, id);
        } else {
            line.set(&mut self.positions, id, transfer.claim.due);
        }
    }

    /// Uses up so much of the block's promise. With none left it is waiting again.
    #[inline]
    pub fn spend(&mut self, id: Id<Transfer>, transfer: &mut Transfer, bytes: u32) {
        let State::Planned { reserved, assured } = transfer.state else { return };
        let spent = bytes.min(reserved);
        self.calendar.release(transfer.claim.due, spent.into());
        self.assured_bytes -= if assured { spent.into() } else { 0 };
        if spent < reserved {
            transfer.state = State::Planned { reserved: reserved - spent, assured };
            self.update(id, transfer);
        } else {
            transfer.state = State::Waiting;
            if assured { &mut self.assured } else { &mut self.started }
                .remove(&mut self.positions, id);
        }
    }

    #[inline]
    pub fn cancel(&mut self, id: Id<Transfer>, transfer: &mut Transfer) {
        self.spend(id, transfer, u32::MAX);
    }

    /// The earliest deadline goes first, but an assured block takes no risk for another's sake.
    #[inline]
    pub fn next(&self, now: Time, sure_rate: f64) -> Option<Id<Transfer>> {
        match (self.assured.first(), self.started.first()) {
            (Some((assured_due, assured)), Some((started_due, started))) => {
                let room = ((assured_due - now) - SPARE).nanos() as f64 * sure_rate;
                let can_wait = room >= 2.0 * self.assured_bytes as f64;
                Some(if started_due < assured_due && can_wait { started } else { assured })
            }
            (assured, started) => assured.or(started).map(|(_, id)| id),
        }
    }
}
