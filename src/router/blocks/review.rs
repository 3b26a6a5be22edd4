//! Goes round the table: ages priorities, gives up blocks that are too late, forgets old ones.

use super::plan::Lane;
use super::table::{State, Transfer};
use super::{Blocks, Id, Packet, Packets};
use crate::router::stats::DropReason;
use crate::units::{Span, Time};

/// Each transfer with packets or a promise is reviewed this often, as far as the budget goes.
const PERIOD: Span = Span::from_millis(20);
/// The budget is one review in this time, and one for so many packets. Reviews so cost little
/// however many transfers there are, and each still has some in its life.
const BUDGET_TIME: Span = Span::from_micros(200);
const BUDGET_PACKETS: u64 = 4;
/// How often every transfer is checked for whether it can be forgotten.
const CHECK: Span = Span::from_millis(500);
/// How long a silent transfer is remembered: one that has all arrived, and any other.
const KEEP_COMPLETE: Span = Span::from_millis(250);
const KEEP: Span = Span::from_millis(2000);
/// A still picture pauses a stream, and the next frame may need one that was dropped.
const KEEP_RTP: Span = Span::from_millis(15_000);

/// How far ahead of their turn transfers are fetched into the cache.
const AHEAD: usize = 4;

impl Blocks {
    /// Does the part of the round that falls to `elapsed`, in which `arrivals` packets came in.
    pub fn review<P: Packet>(
        &mut self,
        now: Time,
        elapsed: Span,
        arrivals: u64,
        packets: &mut Packets<P>,
    ) {
        let due = (self.round.len() as u64 * elapsed.min(PERIOD).nanos()).div_ceil(PERIOD.nanos());
        for _ in 0..due.min(elapsed.nanos() / BUDGET_TIME.nanos() + arrivals / BUDGET_PACKETS) {
            let Some(id) = self.round.pop_front() else { break };
            if let Some(&later) = self.round.get(AHEAD) {
                self.tables.transfers.prefetch_item(later);
            }
            self.review_one(now, id, packets);
            if self.tables.transfers[id].stays_in_round() {
                self.round.push_back(id);
            }
        }
        while let Some((_, id)) = self.all.pop_front_if(|(checked, _)| now - *checked >= CHECK) {
            self.prefetch_checks();
            if is_spent(now, &self.tables.transfers[id]) {
                self.tables.forget(id);
            } else {
                self.all.push_back((now, id));
            }
        }
    }

    #[inline]
    fn prefetch_checks(&self) {
        if let Some(&(_, later)) = self.all.get(2 * AHEAD) {
            self.tables.transfers.prefetch_item(later);
        }
        if let Some(&(_, soon)) = self.all.get(AHEAD) {
            self.tables.prefetch_forget(soon);
        }
    }

    /// Notes that a transfer has packets or a promise.
    #[inline]
    pub(super) fn join_round(&mut self, id: Id<Transfer>) {
        if !std::mem::replace(&mut self.tables.transfers[id].in_round, true) {
            self.round.push_back(id);
        }
    }

    /// Puts the other rule in force, for all that are waiting.
    pub fn set_congested<P: Packet>(
        &mut self,
        now: Time,
        congested: bool,
        packets: &mut Packets<P>,
    ) {
        self.ranking.set_congested(congested);
        self.by_priority = self.ranking.rule().reads_priorities();
        for at in 0..self.round.len() {
            let id = self.round[at];
            self.plan.cancel(id, &mut self.tables.transfers[id]);
            self.rank(now, id, packets);
            if self.is_whole(id) {
                self.assure(now, id);
            }
        }
    }

    #[inline]
    fn review_one<P: Packet>(&mut self, now: Time, id: Id<Transfer>, packets: &mut Packets<P>) {
        let transfer = &self.tables.transfers[id];
        if transfer.queue.is_empty() {
            // Only a drop of the router's own makes a block lost, so this just frees its promise.
            if let State::Planned { lane, .. } = transfer.state
                && (self.is_hopeless(now, transfer)
                    || (lane != Lane::Assured && has_stalled(now, transfer)))
            {
                self.plan.cancel(id, &mut self.tables.transfers[id]);
            }
        } else if transfer.is_rtp {
            self.settle(now, id, packets);
        } else if self.is_whole(id) && self.is_hopeless(now, transfer) {
            self.lose(id, DropReason::Deadline, packets);
        } else if transfer.state == State::Waiting {
            self.rank(now, id, packets);
        }
    }
}

/// Whether the block is coming in at under half the pace that its deadline asks for.
fn has_stalled(now: Time, transfer: &Transfer) -> bool {
    let (spent, life) = (now - transfer.claim.seen, transfer.claim.due - transfer.claim.seen);
    transfer.block.is_some_and(|block| {
        life * (2 * u64::from(block.arrived)) < spent * u64::from(block.length)
    })
}

#[inline]
fn is_spent(now: Time, transfer: &Transfer) -> bool {
    let silence = now - transfer.last_seen;
    match transfer.state {
        _ if transfer.in_round => false,
        _ if transfer.is_rtp => silence > KEEP_RTP,
        // Blocks that need it may come until its deadline.
        State::Lost(_) => silence > KEEP && now > transfer.claim.due,
        // A base block keeps its stream's account of its fair share alive.
        State::Waiting
            if transfer.block.is_some() && transfer.unarrived() == 0 && !transfer.claim.base =>
        {
            silence > KEEP_COMPLETE
        }
        _ => silence > KEEP,
    }
}
