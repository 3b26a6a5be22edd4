//! Keeps waiting transfers in the order that the rule gives, under the cap on hosts.
//!
//! Equals take turns by start-time fair queuing (Goyal, Vin and Cheng 1996): each has a tag that
//! grows with its bytes over its weight, and the lowest tag goes first.

use std::cmp::Ordering;

use super::cap::Cap;
use super::table::{Host, Stream, Tables, Transfer};
use crate::router::claim::{Standing, Tier};
use crate::router::rule::{self, Arrival, Rank, Rule};
use crate::router::store::{Heap, Id, Positions};
use crate::router::{Config, Policy};

/// Tags count in these parts of a byte, so that small packets are not rounded away.
const TAG_SCALE: f32 = 16.0;

/// Where a stream or host stands: by rank, and by tag among equals.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Order {
    rank: Rank,
    tag: u64,
}

impl Order {
    /// As one number it compares without a branch, which in a heap could not be predicted.
    #[inline]
    fn number(self) -> u128 {
        u128::from(self.rank.0) << 64 | u128::from(self.tag)
    }
}

impl Ord for Order {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.number().cmp(&other.number())
    }
}

impl PartialOrd for Order {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A stream among the streams of its host, or a host among hosts.
#[derive(Default)]
pub(super) struct Member {
    tag: u64,
    /// P of a stream's best transfer; for a host, the sum over its streams.
    priority: f64,
}

impl Member {
    /// `turn` is the tag being served. Service out of turn does not move it.
    #[inline]
    fn charge(&mut self, turn: &mut u64, in_turn: bool, bytes: u64, weight: f32) {
        let start = self.tag.max(*turn);
        if in_turn {
            *turn = start;
        }
        self.tag = start.saturating_add((bytes as f32 * TAG_SCALE / weight) as u64);
    }
}

pub(super) struct Ranking {
    policy_rule: &'static dyn Rule,
    congested: bool,
    /// Waiting hosts that the cap does not hold back.
    free: Heap<Order, Host>,
    turn: u64,
    cap: Cap,
    /// How many of the transfers are base blocks at stake.
    at_stake: usize,
    transfer_at: Positions,
    stream_at: Positions,
    host_at: Positions,
}

impl Ranking {
    pub fn new(config: &Config) -> Self {
        Self {
            policy_rule: rule::of(config.policy.allocation).unwrap_or(&Arrival),
            congested: false,
            free: Heap::default(),
            turn: 0,
            cap: Cap::new(config),
            at_stake: 0,
            transfer_at: Positions::default(),
            stream_at: Positions::default(),
            host_at: Positions::default(),
        }
    }

    pub fn retune(&mut self, config: &Config) {
        self.cap.retune(config);
    }

    pub fn set_policy(&mut self, policy: &Policy) {
        self.policy_rule = rule::of(policy.allocation).unwrap_or(&Arrival);
    }

    #[inline]
    pub fn rule(&self) -> &'static dyn Rule {
        if self.congested { self.policy_rule } else { &Arrival }
    }

    #[inline]
    pub fn is_congested(&self) -> bool {
        self.congested
    }

    /// Changes the rule in force. Every transfer must be placed again.
    pub fn set_congested(&mut self, congested: bool) {
        self.congested = congested;
    }

    #[inline]
    pub fn holds(&self, id: Id<Transfer>) -> bool {
        self.transfer_at.holds(id)
    }

    /// Enters a transfer, or moves it to the rank that it has now.
    #[inline]
    pub fn place(
        &mut self,
        tables: &mut Tables,
        id: Id<Transfer>,
        standing: &Standing,
        serial: u64,
    ) {
        let rank = self.rule().rank(standing, serial);
        let transfer = &mut tables.transfers[id];
        transfer.priority = standing.priority;
        let at_stake = standing.tier == Tier::Base && !transfer.is_rtp;
        self.at_stake += usize::from(at_stake);
        self.at_stake -= usize::from(std::mem::replace(&mut transfer.at_stake, at_stake));
        let stream = transfer.stream;
        let waiting = &mut tables.streams[stream].waiting;
        let is_best = |waiting: &Heap<_, _>| waiting.first().is_some_and(|(_, best)| best == id);
        let was_best = is_best(waiting);
        waiting.set(&mut self.transfer_at, id, rank);
        if was_best || is_best(waiting) {
            self.update_stream(tables, stream);
        }
    }

    #[inline]
    pub fn withdraw(&mut self, tables: &mut Tables, id: Id<Transfer>) {
        if self.holds(id) {
            self.take_out(tables, id);
            self.update_stream(tables, tables.transfers[id].stream);
        }
    }

    /// `charge` and `withdraw` in one, so that the stream and the host move only once.
    #[inline]
    pub fn charge_and_withdraw(
        &mut self,
        tables: &mut Tables,
        id: Id<Transfer>,
        bytes: u64,
        in_turn: bool,
    ) {
        if !self.congested {
            return self.withdraw(tables, id);
        }
        self.take_out(tables, id);
        self.charge(tables, id, bytes, in_turn);
    }

    /// Takes a transfer out of its stream, which must then be updated.
    #[inline]
    fn take_out(&mut self, tables: &mut Tables, id: Id<Transfer>) {
        let transfer = &mut tables.transfers[id];
        self.at_stake -= usize::from(std::mem::take(&mut transfer.at_stake));
        tables.streams[transfer.stream].waiting.remove(&mut self.transfer_at, id);
    }

    /// The transfer to serve next, if that is a base block whose deadline is at stake.
    #[inline]
    pub fn best_at_stake(&mut self, tables: &mut Tables) -> Option<Id<Transfer>> {
        if self.at_stake == 0 {
            return None;
        }
        self.best(tables).filter(|&id| tables.transfers[id].at_stake)
    }

    /// The transfer to serve next.
    #[inline]
    pub fn best(&mut self, tables: &mut Tables) -> Option<Id<Transfer>> {
        loop {
            while let Some(host) = self.cap.release(&tables.hosts, !self.congested) {
                self.update_host(tables, host);
            }
            let (_, host) = self.free.first()?;
            if !self.is_capped(tables, host) {
                return tables.best_of(host);
            }
            self.free.remove(&mut self.host_at, host);
            self.cap.hold(host, &tables.hosts[host].usage);
        }
    }

    #[inline]
    pub fn is_capped(&mut self, tables: &Tables, host: Id<Host>) -> bool {
        self.congested && self.cap.is_over(host, &tables.hosts)
    }

    pub fn is_least_served(&mut self, tables: &Tables, id: Id<Transfer>) -> bool {
        self.cap.is_least_served(tables.host_of(id), &tables.hosts)
    }

    /// Counts `bytes` against the transfer's stream and host.
    #[inline]
    pub fn charge(&mut self, tables: &mut Tables, id: Id<Transfer>, bytes: u64, in_turn: bool) {
        if !self.congested {
            return;
        }
        let Transfer { stream: stream_id, host: host_id, priority, is_rtp, .. } =
            tables.transfers[id];
        let (stream, host) = (&mut tables.streams[stream_id], &mut tables.hosts[host_id]);
        let rule = self.policy_rule;
        stream.member.charge(&mut host.turn, in_turn, bytes, rule.weight(priority));
        if !is_rtp {
            let host_weight = rule.weight(priority.max(host.member.priority as f32));
            host.member.charge(&mut self.turn, in_turn, bytes, host_weight);
            self.cap.charge(&mut host.usage, bytes);
        }
        self.update_stream(tables, stream_id);
    }

    #[inline]
    fn update_stream(&mut self, tables: &mut Tables, id: Id<Stream>) {
        let host_id = tables.streams[id].host;
        let (stream, host) = (&mut tables.streams[id], &mut tables.hosts[host_id]);
        let best = stream.waiting.first();
        let priority = best.map_or(0.0, |(_, best)| tables.transfers[best].priority.into());
        host.member.priority += priority - std::mem::replace(&mut stream.member.priority, priority);
        match best {
            Some((rank, _)) => {
                let key = Order { rank: self.rule().lead(rank), tag: stream.member.tag };
                host.waiting.set(&mut self.stream_at, id, key);
            }
            None => host.waiting.remove(&mut self.stream_at, id),
        }
        self.update_host(tables, host_id);
    }

    #[inline]
    fn update_host(&mut self, tables: &mut Tables, id: Id<Host>) {
        let host = &mut tables.hosts[id];
        match host.waiting.first() {
            _ if host.is_rtp => {}
            Some(_) if self.cap.holds(id) => {}
            Some((Order { rank, .. }, _)) => {
                self.cap.join(id, &mut host.usage);
                self.free.set(&mut self.host_at, id, Order { rank, tag: host.member.tag });
            }
            None => {
                self.cap.leave(id);
                self.free.remove(&mut self.host_at, id);
            }
        }
    }
}
