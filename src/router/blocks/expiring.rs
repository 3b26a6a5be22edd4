//! UDP blocks that expire are sent whole or not at all.
//!
//! A block is started only if it can finish in time, together with the lower layers that it needs
//! and the blocks already started. From then on it goes before all that are not started, so little
//! of the link is spent on blocks that are given up.

use super::plan::Lane;
use super::table::{State, Transfer};
use super::{Blocks, Id, Packet, Packets};
use crate::router::stats::DropReason;
use crate::units::{Span, Time};
use crate::wire::frame::FULL_FRAME;

/// The plan leaves this much time, and one frame, for late timers and the packet on the wire.
const SLACK: Span = Span::from_millis(10);
/// No stream runs further than this ahead of its fair share for base blocks.
const ASSURED_AHEAD: Span = Span::from_millis(2000);
/// A length is only a claim. The link is promised once one part in so many has come in.
const EVIDENCE: u64 = 8;

impl Blocks {
    /// Whether the transfer is sent by plan rather than packet by packet.
    #[inline]
    pub(super) fn is_whole(&self, id: Id<Transfer>) -> bool {
        let transfer = &self.tables.transfers[id];
        transfer.claim.expires && transfer.block.is_some() && self.by_priority
    }

    /// Whether it would be late even with the link to itself. A base block may use up the margin.
    #[inline]
    pub(super) fn is_hopeless(&self, now: Time, transfer: &Transfer) -> bool {
        let claim = &transfer.claim;
        now + self.time_for(transfer.need())
            > if claim.base { self.appraiser.deadline(claim) } else { claim.due }
    }

    /// Relates a new block to the others of its stretch.
    pub(super) fn meet_siblings(&mut self, id: Id<Transfer>) {
        let place = self.tables.transfers[id].place();
        let (mut lost, mut begun) = (false, false);
        for other in self.tables.siblings(id).map(|other| &self.tables.transfers[other]) {
            let Some(block) = other.block else { continue };
            lost |= other.is_lost() && place.needs(block.place.layer);
            begun |= !other.is_lost() && block.begun && block.place.needs(place.layer);
        }
        let transfer = &mut self.tables.transfers[id];
        if transfer.claim.base {
            self.tables.streams[transfer.stream].last_base = transfer.need();
        }
        if lost {
            transfer.state = State::Lost(DropReason::LowerLayerLost);
        } else if let Some(block) = &mut transfer.block {
            block.begun = begun;
        }
    }

    /// Promises the link to a base block at once, if its stream's base blocks would be in time on an
    /// equal share: of the link for each host, and of that for each of the host's streams. Equal
    /// shares always fit together, so nothing that another stream claims can displace the block.
    #[inline]
    pub(super) fn assure(&mut self, now: Time, id: Id<Transfer>) -> bool {
        let transfer = &self.tables.transfers[id];
        transfer.claim.base
            && transfer.state == State::Waiting
            && !transfer.queue.is_empty()
            && self.assure_base(now, id)
    }

    fn assure_base(&mut self, now: Time, id: Id<Transfer>) -> bool {
        let transfer = &self.tables.transfers[id];
        let shares =
            self.hosts() as f64 * f64::from(self.tables.hosts[self.tables.host_of(id)].streams);
        let (need, due) = (transfer.need(), transfer.claim.due);
        let clock = &mut self.tables.streams[transfer.stream].base_clock;
        let finish = now.max(*clock)
            + Span::from_nanos((need as f64 * shares / self.rate.for_all_hosts) as u64);
        if finish > due.min(now + ASSURED_AHEAD) {
            return false;
        }
        *clock = finish;
        self.promise(id, Lane::Assured, false);
        true
    }

    /// Starts the block and the lower ones that it needs. If they do not fit just now, it stands
    /// aside until its next packet or review.
    pub(super) fn start<P: Packet>(
        &mut self,
        now: Time,
        id: Id<Transfer>,
        in_turn: bool,
        packets: &mut Packets<P>,
    ) {
        let transfer = &self.tables.transfers[id];
        if self.is_hopeless(now, transfer) {
            return self.lose(id, DropReason::Deadline, packets);
        }
        let (place, begun) = (transfer.place(), transfer.block.is_some_and(|block| block.begun));
        let mut group = std::mem::take(&mut self.group);
        let mut has_base = transfer.claim.base;
        for other in self.tables.siblings(id) {
            let lower = &self.tables.transfers[other];
            has_base |= lower.claim.base;
            // Packets that are overdue upstream are not the router's to wait for.
            let is_outstanding = || {
                !lower.queue.is_empty() || (lower.unarrived() > 0 && !self.is_hopeless(now, lower))
            };
            if lower.state == State::Waiting && place.needs(lower.place().layer) && is_outstanding()
            {
                group.push(other);
            }
        }
        group.push(id);
        let members = group.iter().map(|&member| &self.tables.transfers[member]);
        let (here, need) =
            members.fold((0, 0), |sum, member| (sum.0 + member.queue.bytes, sum.1 + member.need()));
        // A base block that has not shown up yet will go first when it does.
        let expected = if has_base { 0 } else { self.tables.streams[transfer.stream].last_base };
        // A base block may also push started enhancement blocks past their deadlines, unless its
        // host is gaining on others already.
        let may_push = transfer.claim.base
            && self.plan.bases_have_slack(now, transfer.claim.due, need, self.rate.sure)
            && self.ranking.is_least_served(&self.tables, id);
        if (begun || here * EVIDENCE >= need)
            && (may_push || self.fit_together(now, &group, expected))
        {
            let lane = if may_push { Lane::Base } else { Lane::Started };
            for &member in &group {
                packets.prefetch(&self.tables.transfers[member].queue);
                self.promise(member, lane, in_turn);
            }
        } else {
            self.ranking.withdraw(&mut self.tables, id);
        }
        group.clear();
        self.group = group;
    }

    /// Whether the plan has room for all of `group`, after `expected` bytes that it does not list.
    fn fit_together(&mut self, now: Time, group: &[Id<Transfer>], expected: u64) -> bool {
        let start = now + SLACK + self.time_for(expected + u64::from(FULL_FRAME));
        let rate = self.rate.likely * self.floor.left_for_others();
        let calendar = &mut self.plan.calendar;
        let wishes = group
            .iter()
            .map(|&id| &self.tables.transfers[id])
            .map(|member| (member.claim.due, member.need()));
        let mut fitted = 0;
        for (due, need) in wishes.clone() {
            if !calendar.fits(now, start, due, need, rate) {
                break;
            }
            calendar.reserve(due, need);
            fitted += 1;
        }
        wishes.take(fitted).for_each(|(due, need)| calendar.release(due, need));
        fitted == group.len()
    }

    /// The host pays for the whole block now, so that the cap never stops one half-way.
    fn promise(&mut self, id: Id<Transfer>, lane: Lane, in_turn: bool) {
        let need = self.tables.transfers[id].need();
        self.ranking.charge_and_withdraw(&mut self.tables, id, need, in_turn);
        let transfer = &mut self.tables.transfers[id];
        if let Some(block) = &mut transfer.block {
            block.begun = true;
        }
        self.plan.add(id, transfer, need, lane);
        self.join_round(id);
    }

    /// Drops a block and all that need it, with whatever of them comes later.
    pub(super) fn lose<P: Packet>(
        &mut self,
        id: Id<Transfer>,
        reason: DropReason,
        packets: &mut Packets<P>,
    ) {
        self.ranking.withdraw(&mut self.tables, id);
        self.plan.cancel(id, &mut self.tables.transfers[id]);
        self.drain(id, |transfer, _| packets.discard_front(&mut transfer.queue, u32::MAX, reason));
        self.tables.transfers[id].state = State::Lost(reason);

        let layer = self.tables.transfers[id].place().layer;
        let mut other = self.tables.next_in_ring(id);
        while other != id {
            let upper = &self.tables.transfers[other];
            if !upper.is_lost() && upper.place().needs(layer) {
                self.lose(other, DropReason::LowerLayerLost, packets);
            }
            other = self.tables.next_in_ring(other);
        }
    }
}
