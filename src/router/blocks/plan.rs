//! The blocks to which the link is promised, and the order in which their packets leave.

use super::calendar::Calendar;
use super::table::{State, Transfer};
use crate::router::store::{Heap, Id, Positions};
use crate::units::{Span, Time};

/// A base block lets one of a lesser lane go first only with this much time to spare.
const SPARE: Span = Span::from_millis(150);

/// How firm a promise is. No lane is made late by one after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    /// Base blocks within their stream's equal share.
    Assured,
    /// Other base blocks of the least served hosts.
    Base,
    Started,
}

#[derive(Default)]
pub(super) struct Plan {
    pub calendar: Calendar,
    /// Each lane's blocks that have packets, by deadline.
    lanes: [Heap<Time, Transfer>; 3],
    positions: Positions,
    /// The bytes promised in each lane.
    promised: [u64; 3],
}

impl Plan {
    pub fn add(&mut self, id: Id<Transfer>, transfer: &mut Transfer, bytes: u64, lane: Lane) {
        let reserved = bytes.try_into().unwrap_or(u32::MAX);
        transfer.state = State::Planned { reserved, lane };
        self.calendar.reserve(transfer.claim.due, reserved.into());
        self.promised[lane as usize] += u64::from(reserved);
        self.update(id, transfer);
    }

    /// Puts the block in or out of line, as it has packets or not.
    #[inline]
    pub fn update(&mut self, id: Id<Transfer>, transfer: &Transfer) {
        let State::Planned { lane, .. } = transfer.state else { return };
        if transfer.queue.is_empty() {
            self.lanes[lane as usize].remove(&mut self.positions, id);
        } else if !self.positions.holds(id) {
            self.lanes[lane as usize].set(&mut self.positions, id, transfer.claim.due);
        }
    }

    /// Uses up so much of the block's promise. With none left it is waiting again.
    #[inline]
    pub fn spend(&mut self, id: Id<Transfer>, transfer: &mut Transfer, bytes: u32) {
        let State::Planned { reserved, lane } = &mut transfer.state else { return };
        let (spent, lane) = (bytes.min(*reserved), *lane as usize);
        *reserved -= spent;
        if *reserved == 0 {
            transfer.state = State::Waiting;
        }
        if transfer.state == State::Waiting || transfer.queue.is_empty() {
            self.lanes[lane].remove(&mut self.positions, id);
        }
        self.calendar.release(transfer.claim.due, spent.into());
        self.promised[lane] -= u64::from(spent);
    }

    #[inline]
    pub fn cancel(&mut self, id: Id<Transfer>, transfer: &mut Transfer) {
        self.spend(id, transfer, u32::MAX);
    }

    /// Whether all base blocks, with `more` bytes, need at most half of the time until `due`.
    #[inline]
    pub fn bases_have_slack(&self, now: Time, due: Time, more: u64, sure_rate: f64) -> bool {
        let bytes =
            self.promised[Lane::Assured as usize] + self.promised[Lane::Base as usize] + more;
        (2 * bytes) as f64 <= (due - now).nanos() as f64 * sure_rate
    }

    /// The earliest deadline goes first, but no base block takes a risk for a lesser lane's sake.
    #[inline]
    pub fn next(&self, now: Time, sure_rate: f64) -> Option<(Lane, Id<Transfer>)> {
        let mut next: Option<(Time, Lane, Id<Transfer>)> = None;
        for lane in [Lane::Started, Lane::Base, Lane::Assured] {
            if let Some((due, id)) = self.lanes[lane as usize].first()
                && !next.is_some_and(|(earlier, ..)| {
                    earlier < due && self.bases_have_slack(now + SPARE, due, 0, sure_rate)
                })
            {
                next = Some((due, lane, id));
            }
        }
        next.map(|(_, lane, id)| (lane, id))
    }
}
