//! Ordinary traffic: hosts share the link equally, a host's flows share its part, and CoDel keeps
//! each flow's queue short.
//!
//! A host's RTP waits in `blocks`, but leaves in the host's turn here. So whatever a host calls
//! video or audio, it gets what it would get without.

mod host;
mod round;

use self::host::{Class, Host};

use self::round::{Round, Step, Turn};
use super::Packet;
use super::blocks::Blocks;
use super::classify::Label;
use super::codel::Codel;

use super::stats::DropReason;
use super::store::{Id, Key, Links, List, Packets, Queue, Slot, Table};
use crate::units::{Span, Time};

/// Flows without packets are kept for their CoDel state while the table is smaller than this.
const KEPT_FLOWS: usize = 4096;
/// Here the rounds are cleared of empty flows. That makes room: the router holds fewer packets.
const MAX_FLOWS: usize = super::MAX_PACKETS * 5 / 4;
/// Each host has a flow or a stream of RTP, or had one when it last had its turn.
const MAX_HOSTS: usize = 2 * MAX_FLOWS;
/// Under congestion no packet of a long queue waits longer than this.
pub(super) const PATIENCE: Span = Span::from_millis(500);
/// How many of the largest queues one overflow looks at.
const VICTIMS: usize = MAX_FLOWS / 8;

struct Flow {
    host: Id<Host>,
    queue: Queue,
    turn: Turn,
    /// Which of its host's rounds it is in.
    is_call: bool,
    codel: Codel,
}

#[derive(Default)]
pub(super) struct Ordinary {
    flows: Table<Flow>,
    hosts: Table<Host>,
    round: Round<Host>,
    /// Flows that are in no round, the oldest first.
    idle: List<Flow>,
    flow_links: Links<Flow>,
    host_links: Links<Host>,
    memory: u32,
    waiting_hosts: usize,
    victims: Vec<((u32, u32), Id<Flow>)>,
}

impl Ordinary {
    #[inline]
    pub fn memory(&self) -> u32 {
        self.memory
    }

    pub fn flows(&self) -> usize {
        self.flows.len()
    }

    #[inline]
    pub fn waiting_hosts(&self) -> usize {
        self.waiting_hosts
    }

    /// How many hosts are waiting, or none if all of them `have_media` as well: those do not
    /// lose by their own priorities, unless they have RTP here.
    pub fn rivals(&self, have_media: impl Fn(Key) -> bool) -> usize {
        const SAMPLE: usize = 32;
        let hosts = self.round.iter(&self.host_links).take(SAMPLE);
        let mut waiting = hosts.filter(|&id| self.hosts[id].is_waiting());
        let any = self.waiting_hosts > SAMPLE
            || waiting.any(|id| self.hosts[id].has_rtp || !have_media(self.hosts.key(id)));
        if any { self.waiting_hosts } else { 0 }
    }

    /// Queues packets of one flow.
    #[inline(always)]
    pub fn push<P: Packet>(&mut self, label: &Label, more: Queue, packets: &mut Packets<P>) {
        let id =
            self.flows.find(label.flow).unwrap_or_else(|| self.add_flow(label.flow, label.host));
        let flow = &mut self.flows[id];
        let host = &mut self.hosts[flow.host];
        self.waiting_hosts += usize::from(!host.is_waiting());
        host.memory += more.memory;
        self.memory += more.memory;
        packets.append(&mut flow.queue, more);
        let is_call = label.kind.is_call();
        if !flow.turn.in_round || (is_call && !flow.is_call) {
            match flow.turn.in_round {
                true => host.round(false).leave(&mut self.flow_links, id, &mut flow.turn),
                false => self.idle.remove(&mut self.flow_links, id),
            }
            flow.is_call = is_call;
            host.round(is_call).join(&mut self.flow_links, id, &mut flow.turn);
        }
        if !host.turn.in_round {
            self.round.join(&mut self.host_links, flow.host, &mut host.turn);
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, link: u8, flow: Key) {
        self.flows.prefetch(link, flow);
    }

    pub fn has_room_for_host(&self) -> bool {
        self.hosts.len() < MAX_HOSTS
    }

    /// Gives a host turns until its RTP has left.
    pub fn expect_rtp(&mut self, host: Key) {
        let id = self.host(host);
        let host = &mut self.hosts[id];
        self.waiting_hosts += usize::from(!host.is_waiting());
        host.has_rtp = true;
        if !host.turn.in_round {
            self.round.join(&mut self.host_links, id, &mut host.turn);
        }
    }

    /// Gives up the packets of a flow that has turned out to carry blocks.
    #[inline]
    pub fn take(&mut self, flow: Key) -> Queue {
        let found = (self.memory > 0).then(|| self.flows.find(flow)).flatten();
        found.map_or_else(Queue::default, |id| {
            self.drain(id, |flow| std::mem::take(&mut flow.queue))
        })
    }

    /// The hosts' RTP waits in `blocks`. It and their calls are sure of `media_share` of their turns.
    #[inline]
    pub fn pop<P: Packet>(
        &mut self,
        now: Time,
        congested: bool,
        (blocks, media_share): (&mut Blocks, f64),
        packets: &mut Packets<P>,
    ) -> Option<Slot> {
        while self.waiting_hosts > 0 {
            let id = self.next_host()?;
            let class = self.hosts[id].next_class();
            let slot = match class {
                Class::Rtp => self.pop_rtp(now, id, blocks, packets),
                _ => self.pop_flow(now, congested, (id, class == Class::Calls), packets),
            };
            if let Some(slot) = slot {
                let host = &mut self.hosts[id];
                host.charge(class, slot.len(), media_share);
                self.round.charge(&mut host.turn, slot.len());
                return Some(slot);
            }
        }
        None
    }

    #[inline]
    fn pop_flow<P: Packet>(
        &mut self,
        now: Time,
        congested: bool,
        (host, is_call): (Id<Host>, bool),
        packets: &mut Packets<P>,
    ) -> Option<Slot> {
        let id = self.next_flow(host, is_call)?;
        let slot = self.drain(id, |flow| {
            flow.codel.pop(now, congested, Some(PATIENCE), &mut flow.queue, packets)
        })?;
        self.hosts[host].round(is_call).charge(&mut self.flows[id].turn, slot.len());
        if let Some(next) = self.flow_links.next(id) {
            packets.prefetch(&self.flows[next].queue);
        }
        Some(slot)
    }

    #[inline(never)]
    fn pop_rtp<P: Packet>(
        &mut self,
        now: Time,
        id: Id<Host>,
        blocks: &mut Blocks,
        packets: &mut Packets<P>,
    ) -> Option<Slot> {
        let (slot, has_more) = blocks.pop_rtp(now, self.hosts.key(id), packets);
        self.hosts[id].has_rtp = has_more;
        self.waiting_hosts -= usize::from(!self.hosts[id].is_waiting());
        slot
    }

    /// Frees `memory` from the fronts of the longest queues of the hosts that hold the most.
    pub fn shed<P: Packet>(&mut self, memory: u32, packets: &mut Packets<P>) {
        let goal = self.memory.saturating_sub(memory);
        let mut victims = std::mem::take(&mut self.victims);
        for host in self.round.iter(&self.host_links).map(|id| &self.hosts[id]) {
            let flows = host.members(&self.flow_links).map(|id| (self.flows[id].queue.memory, id));
            let waiting = flows.filter(|&(memory, _)| memory > 0);
            victims.extend(waiting.map(|(memory, id)| ((!host.memory, !memory), id)));
        }
        super::keep_least(&mut victims, VICTIMS);
        for (_, id) in victims.drain(..) {
            let half = self.flows[id].queue.memory / 2;
            while self.memory > goal && self.flows[id].queue.memory > half {
                self.drain(id, |flow| {
                    packets.discard_front(&mut flow.queue, 1, DropReason::QueueFull)
                });
            }
        }
        self.victims = victims;
    }

    /// Lets `take` remove packets from a flow, and keeps the sums right.
    #[inline]
    fn drain<T>(&mut self, id: Id<Flow>, take: impl FnOnce(&mut Flow) -> T) -> T {
        let flow = &mut self.flows[id];
        let before = flow.queue.memory;
        let taken = take(flow);
        let freed = before - flow.queue.memory;
        let host = &mut self.hosts[flow.host];
        host.memory -= freed;
        self.memory -= freed;
        self.waiting_hosts -= usize::from(freed > 0 && !host.is_waiting());
        taken
    }

    #[inline]
    fn next_host(&mut self) -> Option<Id<Host>> {
        loop {
            let id = self.round.front()?;
            let host = &mut self.hosts[id];
            let is_waiting = host.is_waiting();
            match self.round.step(&mut self.host_links, id, &mut host.turn, is_waiting) {
                Step::Serve => return Some(id),
                Step::Passed => {}
                Step::Left => {
                    self.retire_empty_flows(id);
                    self.remove_if_unused(id);
                }
            }
        }
    }

    #[inline]
    fn next_flow(&mut self, host: Id<Host>, is_call: bool) -> Option<Id<Flow>> {
        let round = self.hosts[host].round(is_call);
        loop {
            let id = round.front()?;
            let flow = &mut self.flows[id];
            match round.step(&mut self.flow_links, id, &mut flow.turn, !flow.queue.is_empty()) {
                Step::Serve => return Some(id),
                Step::Passed => {}
                Step::Left => self.idle.push(&mut self.flow_links, id),
            }
        }
    }

    fn host(&mut self, key: Key) -> Id<Host> {
        self.hosts.find(key).unwrap_or_else(|| self.hosts.insert(key, Host::default()))
    }

    fn add_flow(&mut self, key: Key, host_key: Key) -> Id<Flow> {
        if self.flows.len() >= MAX_FLOWS && self.idle.front().is_none() {
            self.clear_rounds();
        }
        while self.flows.len() >= KEPT_FLOWS
            && let Some(oldest) = self.idle.front()
        {
            self.remove_flow(oldest);
        }
        let host = self.host(host_key);
        self.hosts[host].flows += 1;
        let flow = Flow {
            host,
            queue: Queue::default(),
            turn: Turn::default(),
            is_call: false,
            codel: Codel::default(),
        };
        let id = self.flows.insert(key, flow);
        self.idle.push(&mut self.flow_links, id);
        id
    }

    fn retire_empty_flows(&mut self, host: Id<Host>) {
        for is_call in [false, true] {
            self.hosts[host].round(is_call).expel(&mut self.flow_links, &mut self.idle, |id| {
                let flow = &mut self.flows[id];
                flow.turn.in_round = !flow.queue.is_empty();
                flow.queue.is_empty()
            });
        }
    }

    /// Takes every empty flow and host out of its round, without waiting for its turn.
    #[cold]
    fn clear_rounds(&mut self) {
        let hosts: Vec<_> = self.round.iter(&self.host_links).collect();
        hosts.iter().for_each(|&host| self.retire_empty_flows(host));
        self.round.expel(&mut self.host_links, &mut List::default(), |id| {
            let host = &mut self.hosts[id];
            host.turn.in_round = host.is_waiting();
            !host.is_waiting()
        });
        hosts.into_iter().for_each(|host| self.remove_if_unused(host));
    }

    fn remove_flow(&mut self, id: Id<Flow>) {
        let host = self.flows[id].host;
        self.idle.remove(&mut self.flow_links, id);
        self.flows.remove(id);
        self.hosts[host].flows -= 1;
        self.remove_if_unused(host);
    }

    fn remove_if_unused(&mut self, id: Id<Host>) {
        if self.hosts[id].flows == 0 && !self.hosts[id].turn.in_round {
            self.hosts.remove(id);
        }
    }
}
