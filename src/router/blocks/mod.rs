//! Media: the transfers of blocks, and which of their packets leaves next.
//!
//! In turn, the link goes to the `floor` that keeps TCP alive, to blocks in the `plan`, and to the
//! best of the `ranking`. If that is a UDP block that expires, it joins the plan or stands aside.
//! Only a base block whose deadline is at stake goes before planned enhancement blocks.
//! Frames in `rtp` are ranked in the same way, but only within their host.

mod calendar;
mod cap;
mod expiring;
mod floor;
mod loans;
mod losses;
mod overflow;
mod plan;
mod ranking;
mod review;
mod rtp;
mod table;
mod tcp;
mod udp;

use std::collections::VecDeque;

pub(super) use self::udp::Verdict;

use self::floor::Floor;
use self::plan::{Lane, Plan};
use self::ranking::Ranking;
pub(super) use self::table::Transfer;
use self::table::{Block, Connection, State, Tables};
use super::claim::{Appraiser, Claim, Tier};
use super::shaper::Pace;
use super::split::MediaRate;
use super::stats::DropReason;
use super::store::{Id, Key, Packets, Queue, Slot};
use super::{Config, Packet, Policy};
use crate::units::{Span, Time};

pub(super) struct Blocks {
    appraiser: Appraiser,
    pace: Pace,
    pub rate: MediaRate,
    /// Whether the rule in force reads priorities.
    by_priority: bool,
    tables: Tables,
    /// Every transfer, and when it was last checked. Only that check removes one.
    all: VecDeque<(Time, Id<Transfer>)>,
    /// Those with packets or a promise, the next to be reviewed first.
    round: VecDeque<Id<Transfer>>,
    ranking: Ranking,
    plan: Plan,
    floor: Floor,
    memory: u32,
    /// How many hosts have blocks in a queue.
    waiting_hosts: usize,

    // Kept for their capacity.
    group: Vec<Id<Transfer>>,
    victims: Vec<(overflow::Worth, Id<Transfer>)>,
}

#[derive(Clone, Copy)]
enum Turn {
    Floor(Id<Transfer>),
    Planned(Id<Transfer>),
    Ranked(Id<Transfer>),
}

impl Blocks {
    pub fn new(config: &Config, rate: MediaRate) -> Self {
        Self {
            appraiser: Appraiser::new(&config.policy),
            pace: Pace::of(config.rate),
            rate,
            by_priority: false,
            tables: Tables::new(config.room()),
            all: VecDeque::new(),
            round: VecDeque::new(),
            ranking: Ranking::new(config),
            plan: Plan::default(),
            floor: Floor::default(),
            memory: 0,
            waiting_hosts: 0,
            group: Vec::new(),
            victims: Vec::new(),
        }
    }

    /// Takes a new rate or cap.
    pub fn retune(&mut self, config: &Config) {
        (self.pace, self.tables.room) = (Pace::of(config.rate), config.room());
        self.ranking.retune(config);
    }

    /// Every transfer must then be ranked again.
    pub fn set_policy(&mut self, policy: &Policy) {
        self.appraiser = Appraiser::new(policy);
        self.ranking.set_policy(policy);
    }

    #[inline]
    pub fn is_congested(&self) -> bool {
        self.ranking.is_congested()
    }

    #[inline]
    pub fn memory(&self) -> u32 {
        self.memory
    }

    pub fn transfers(&self) -> usize {
        self.all.len()
    }

    /// How many hosts have had blocks lately.
    pub fn hosts(&self) -> usize {
        self.tables.hosts.len() - self.tables.rtp_hosts
    }

    pub fn waiting_hosts(&self) -> usize {
        self.waiting_hosts
    }

    pub fn is_waiting(&self, host: Key) -> bool {
        self.tables.hosts.find(host).is_some_and(|id| self.tables.hosts[id].memory > 0)
    }

    /// The next packet. There may be none although some wait: their blocks do not fit just now.
    #[inline(never)]
    pub fn pop<P: Packet>(&mut self, now: Time, packets: &mut Packets<P>) -> Option<Slot> {
        while self.memory > 0 {
            let turn = self.next_turn(now)?;
            let slot = match turn {
                Turn::Floor(id) => self.pop_ranked(now, id, false, packets),
                Turn::Planned(id) => self.pop_planned(now, id, packets),
                Turn::Ranked(id) if self.is_whole(id) => {
                    self.start(now, id, true, packets);
                    continue;
                }

                Turn::Ranked(id) => self.pop_ranked(now, id, true, packets),
            };
            if let Some(slot) = slot {
                self.floor.count(slot.len(), matches!(turn, Turn::Floor(_)));
                return Some(slot);
            }
        }
        None
    }

    #[inline]
    fn next_turn(&mut self, now: Time) -> Option<Turn> {
        if let Some(id) = self.floor_turn() {
            return Some(Turn::Floor(id));
        }
        match self.plan.next(now, self.rate.sure) {
            Some((Lane::Started, id)) => Some(
                self.ranking
                    .best_at_stake(&mut self.tables)
                    .map_or(Turn::Planned(id), Turn::Ranked),
            ),
            Some((_, id)) => Some(Turn::Planned(id)),
            None => self.ranking.best(&mut self.tables).map(Turn::Ranked),
        }
    }

    #[inline]
    fn floor_turn(&mut self) -> Option<Id<Transfer>> {
        let id = self.floor.due().filter(|_| self.by_priority)?;
        if self.ranking.is_capped(&self.tables, self.tables.host_of(id)) {
            self.floor.move_to_back(id);
            return None;
        }
        Some(id)
    }

    #[inline]
    fn pop_planned<P: Packet>(
        &mut self,
        now: Time,
        id: Id<Transfer>,
        packets: &mut Packets<P>,
    ) -> Option<Slot> {
        if self.is_hopeless(now, &self.tables.transfers[id]) {
            self.lose(id, DropReason::Deadline, packets);
            return None;
        }
        let slot = self.drain(id, |transfer, _| packets.pop(&mut transfer.queue))?;
        let transfer = &mut self.tables.transfers[id];
        packets.prefetch(&transfer.queue);
        let is_done = transfer.queue.bytes == 0 && transfer.unarrived() == 0;
        let spent = if is_done { u32::MAX } else { slot.len() };
        self.plan.spend(id, transfer, spent);
        if transfer.state == State::Waiting && !transfer.queue.is_empty() {
            self.rank(now, id, packets);
        }
        Some(slot)
    }

    #[inline]
    fn pop_ranked<P: Packet>(
        &mut self,
        now: Time,
        id: Id<Transfer>,
        in_turn: bool,
        packets: &mut Packets<P>,
    ) -> Option<Slot> {
        let (congested, patience) = (self.is_congested(), self.ranking.rule().patience());

        let slot = self.drain(id, |transfer, connection| match connection {
            Some(connection) => {
                // A rule's flow need not be TCP, and may ignore CoDel.
                let patience = connection.is_ruled.then_some(super::ordinary::PATIENCE);
                connection.codel.pop(now, congested, patience, &mut transfer.queue, packets)
            }
            None => packets.pop(&mut transfer.queue),
        });
        let Some(slot) = slot else {
            // Every packet was overdue.
            self.ranking.withdraw(&mut self.tables, id);
            return None;
        };
        let transfer = &self.tables.transfers[id];
        let (after, is_tcp) = (transfer.queue.packets, transfer.block.is_none());
        let ticket = *packets.ticket(&slot);
        let overdue = !is_tcp && patience.is_some_and(|patience| now - ticket.arrived > patience);
        if after == 0 && overdue {
            self.ranking.withdraw(&mut self.tables, id);
        } else if after == 0 {
            self.ranking.charge_and_withdraw(&mut self.tables, id, ticket.len.into(), in_turn);
        } else {
            if !overdue {
                self.ranking.charge(&mut self.tables, id, ticket.len.into(), in_turn);
            }
            if is_tcp {
                self.floor.move_to_back(id);
            }
            if (is_tcp && self.renew_claim(id)) || !self.by_priority {
                self.rank(now, id, packets);
            }
        }
        if overdue {
            packets.discard(slot, DropReason::QueueDelay);
            return None;
        }
        Some(slot)
    }

    /// Gives a transfer that is not planned the rank that it has now, or none if it has no packet.
    #[inline]
    fn rank<P: Packet>(&mut self, now: Time, id: Id<Transfer>, packets: &Packets<P>) {
        let transfer = &self.tables.transfers[id];
        let Some(front) = packets.front(&transfer.queue) else {
            return self.ranking.withdraw(&mut self.tables, id);
        };
        // A rule that goes by P has no use for the serial, and reading it is a cache miss.
        let serial = if self.by_priority { 0 } else { front.serial };
        if transfer.is_rtp {
            return self.rank_rtp(id, serial);
        }
        let mut standing =
            self.appraiser.standing(now, &transfer.claim, self.time_for(transfer.need()));
        if transfer.block.is_some_and(|block| block.begun) {
            standing.tier = standing.tier.min(Tier::Begun);
        }
        self.ranking.place(&mut self.tables, id, &standing, serial);
    }

    fn enter(
        &mut self,
        host: Key,
        keys: (Key, Key),
        claim: Claim,
        block: Option<Block>,
    ) -> Option<Id<Transfer>> {
        let id = self.tables.enter(host, keys, claim, block)?;
        self.all.push_back((claim.seen, id));
        Some(id)
    }

    #[inline(always)]
    fn append<P: Packet>(&mut self, id: Id<Transfer>, more: Queue, packets: &mut Packets<P>) {
        self.join_round(id);
        let transfer = &mut self.tables.transfers[id];
        let host = &mut self.tables.hosts[transfer.host];
        self.waiting_hosts += usize::from(host.memory == 0 && more.memory > 0 && !host.is_rtp);
        host.memory += more.memory;
        self.memory += more.memory;
        if transfer.block.is_none() && !transfer.is_rtp && transfer.queue.is_empty() {
            self.floor.join(id);
        }
        packets.append(&mut transfer.queue, more);
    }

    /// Lets `take` remove packets from a transfer, and keeps the sums right.
    #[inline(always)]
    fn drain<T>(
        &mut self,
        id: Id<Transfer>,
        take: impl FnOnce(&mut Transfer, Option<&mut Connection>) -> T,
    ) -> T {
        let transfer = &mut self.tables.transfers[id];
        let mut connection = match transfer.block {
            Some(_) => None,
            None => self.tables.streams[transfer.stream].connection.as_deref_mut(),
        };
        let (before, count) = (transfer.queue.memory, transfer.queue.packets);
        let taken = take(transfer, connection.as_deref_mut());
        let freed = before - transfer.queue.memory;
        let host = &mut self.tables.hosts[transfer.host];
        host.memory -= freed;
        self.waiting_hosts -= usize::from(host.memory == 0 && freed > 0 && !host.is_rtp);
        self.memory -= freed;
        if let Some(connection) = connection {
            connection.loans.pop(count - transfer.queue.packets);
            if freed > 0 && transfer.queue.is_empty() {
                self.floor.leave(id);
            }
        }
        taken
    }

    #[inline]
    fn time_for(&self, bytes: u64) -> Span {
        self.pace.time_for(bytes)
    }
}
