//! Every packet that the router holds. Each leaves through here, so each is counted.

use prefetch_index::prefetch_index;

use super::Id;
use crate::router::Packet;
use crate::router::codel::Spared;
use crate::router::stats::{DropReason, Stats, Tally};
use crate::units::Time;
use crate::wire::ecn;

/// What the schedulers know of a packet.
#[derive(Clone, Copy)]
pub struct Ticket {
    /// Its number in order of arrival.
    pub serial: u64,
    pub arrived: Time,
    /// Bytes that it takes on the link.
    pub len: u32,
    /// Bytes that it takes in memory.
    pub memory: u32,
    pub ip_at: Option<u8>,
    pub tally: Tally,
    pub(in crate::router) spared: Spared,
}

/// A packet in the store. It has one owner, which must queue, release or discard it.
#[must_use]
pub struct Slot {
    id: Id<Slot>,
    len: u32,
}

impl Slot {
    /// The bytes that it takes on the link.
    #[inline]
    pub fn len(&self) -> u32 {
        self.len
    }
}

/// A first-in, first-out queue of packets in the store.
#[derive(Default)]
pub struct Queue {
    ends: Option<(Id<Slot>, Id<Slot>)>,
    pub packets: u32,
    pub bytes: u64,
    pub memory: u32,
}

impl Queue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ends.is_none()
    }
}

/// A packet has left the cache by the time it is sent. Aligned, its entry is one miss and not two.
#[repr(align(64))]
struct Entry<P> {
    packet: Option<P>,
    ticket: Ticket,
    next: Option<Id<Slot>>,
}

pub struct Packets<P> {
    entries: Vec<Entry<P>>,
    free: Option<Id<Slot>>,
    /// Link bytes of all packets held.
    pub bytes: u64,
    pub memory: u32,
    pub stats: Stats,
}

impl<P: Packet> Packets<P> {
    pub fn new() -> Self {
        Self { entries: Vec::new(), free: None, bytes: 0, memory: 0, stats: Stats::default() }
    }

    #[inline(always)]
    pub fn hold(&mut self, packet: P, ticket: Ticket) -> Slot {
        self.bytes += u64::from(ticket.len);
        self.memory += ticket.memory;
        self.stats.count_received(ticket.tally, ticket.len);
        let id = self.free.unwrap_or_else(|| {
            self.entries.push(Entry { packet: None, ticket, next: None });
            Id::new(self.entries.len() - 1)
        });
        let entry = &mut self.entries[id.index()];
        self.free = entry.next.take();
        (entry.packet, entry.ticket) = (Some(packet), ticket);
        Slot { id, len: ticket.len }
    }

    #[inline]
    pub fn ticket(&self, slot: &Slot) -> &Ticket {
        &self.entries[slot.id.index()].ticket
    }

    pub fn packet(&self, slot: &Slot) -> Option<&P> {
        self.entries[slot.id.index()].packet.as_ref()
    }

    #[inline]
    pub fn front(&self, queue: &Queue) -> Option<&Ticket> {
        queue.ends.map(|(front, _)| &self.entries[front.index()].ticket)
    }

    /// A queue of this one packet.
    #[inline]
    pub fn alone(&self, slot: Slot) -> Queue {
        let &Ticket { len, memory, .. } = self.ticket(&slot);
        Queue { ends: Some((slot.id, slot.id)), packets: 1, bytes: len.into(), memory }
    }

    /// Puts all of `more` behind `queue`.
    #[inline(always)]
    pub fn append(&mut self, queue: &mut Queue, more: Queue) {
        let Some((first, last)) = more.ends else { return };
        match &mut queue.ends {
            Some((_, back)) => {
                self.entries[back.index()].next = Some(first);
                *back = last;
            }
            None => queue.ends = more.ends,
        }
        queue.packets += more.packets;
        queue.bytes += more.bytes;
        queue.memory += more.memory;
    }

    #[inline]
    pub fn pop(&mut self, queue: &mut Queue) -> Option<Slot> {
        let (front, back) = queue.ends?;
        let entry = &mut self.entries[front.index()];
        queue.ends = entry.next.take().map(|next| (next, back));
        queue.packets -= 1;
        queue.bytes -= u64::from(entry.ticket.len);
        queue.memory -= entry.ticket.memory;
        Some(Slot { id: front, len: entry.ticket.len })
    }

    /// Begins to fetch what the next `pop` will read.
    #[inline]
    pub fn prefetch(&self, queue: &Queue) {
        if let Some((front, _)) = queue.ends {
            prefetch_index(&self.entries, front.index());
        }
    }

    /// One queue of all packets held, in order of arrival. Every other queue must be forgotten.
    pub fn all_by_arrival(&mut self) -> Queue {
        let mut held: Vec<usize> =
            (0..self.entries.len()).filter(|&at| self.entries[at].packet.is_some()).collect();
        held.sort_unstable_by_key(|&at| self.entries[at].ticket.serial);
        let mut all = Queue::default();
        for at in held {
            self.entries[at].next = None;
            let slot = Slot { id: Id::new(at), len: self.entries[at].ticket.len };
            self.append(&mut all, self.alone(slot));
        }
        all
    }

    /// Hands a packet back, to be sent.
    #[inline]
    pub fn release(&mut self, slot: Slot) -> Option<P> {
        let &Ticket { tally, len, .. } = self.ticket(&slot);
        self.stats.count_sent(tally, len);
        self.take(slot)
    }

    #[inline]
    pub fn discard(&mut self, slot: Slot, reason: DropReason) {
        let &Ticket { tally, len, .. } = self.ticket(&slot);
        self.stats.count_dropped(tally, len, reason);
        self.take(slot);
    }

    /// Drops up to `count` packets from the front of `queue`.
    pub fn discard_front(&mut self, queue: &mut Queue, count: u32, reason: DropReason) {
        for _ in 0..count {
            let Some(slot) = self.pop(queue) else { break };
            self.discard(slot, reason);
        }
    }

    /// Sets the ECN mark on a packet that takes one.
    pub fn mark(&mut self, slot: &Slot) -> bool {
        let Entry { packet, ticket, .. } = &mut self.entries[slot.id.index()];
        let (Some(packet), Some(ip_at)) = (packet, ticket.ip_at) else { return false };
        let marked = ecn::mark(packet.bytes_mut(), ip_at.into());
        self.stats.marked += u64::from(marked);
        marked
    }

    #[inline]
    fn take(&mut self, Slot { id, .. }: Slot) -> Option<P> {
        let entry = &mut self.entries[id.index()];
        self.bytes -= u64::from(entry.ticket.len);
        self.memory -= entry.ticket.memory;
        entry.next = self.free.replace(id);
        entry.packet.take()
    }
}
