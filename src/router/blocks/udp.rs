//! Blocks on UDP. Each has a queue of its own.

use super::table::{Block, State, Transfer};
use super::{Blocks, Id, Packet, Packets};
use crate::router::classify::{Label, block_key, stream_and_stretch};
use crate::router::stats::DropReason;
use crate::router::store::{Key, Queue};
use crate::units::Time;
use crate::wire::block::BlockHeader;

/// What the table says of a datagram.
pub(in crate::router) enum Verdict {
    Forward { id: Id<Transfer>, is_new: bool },
    Drop(DropReason),
    NoRoom,
}

impl Blocks {
    /// Notes a datagram of `len` link bytes, `payload` of them the block's.
    #[inline(always)]
    pub fn datagram(
        &mut self,
        now: Time,
        label: &Label,
        header: &BlockHeader,
        payload: u32,
        len: u32,
    ) -> Verdict {
        let key = block_key(label.flow, header);
        let known = self.tables.transfers.find(key);
        let overhead = len.saturating_sub(payload);
        let Some(id) = known
            .or_else(|| self.enter_block(now, (key, label.flow, label.host), *header, overhead))
        else {
            return Verdict::NoRoom;
        };
        let transfer = &mut self.tables.transfers[id];
        transfer.last_seen = now;
        if let Some(block) = &mut transfer.block {
            block.per_packet = block.per_packet.max(payload.try_into().unwrap_or(u16::MAX));
            block.arrived = block.arrived.saturating_add(payload);
        }
        match transfer.state {
            State::Lost(reason) => Verdict::Drop(reason),
            _ => Verdict::Forward { id, is_new: known.is_none() },
        }
    }

    /// Begins to fetch one link of what a datagram will need. The `first` of a block needs its
    /// stream and its stretch.
    #[inline(always)]
    pub fn prefetch_block(&self, link: u8, key: Key, first: Option<(Key, Key)>) {
        let tables = &self.tables;
        tables.transfers.prefetch(link, key);
        let Some((stream, stretch)) = first else { return };
        tables.streams.prefetch(link, stream);
        if link == 0 {
            tables.stretches.prefetch(stretch);
        } else if link == 2
            && let Some(first) = tables.stretches.get(stretch)
        {
            tables.siblings(first).chain([first]).for_each(|id| tables.transfers.prefetch_item(id));
        }
    }

    /// It takes values, because a reference would put every datagram's label in memory.
    #[inline(never)]
    fn enter_block(
        &mut self,
        now: Time,
        (key, flow, host): (Key, Key, Key),
        header: BlockHeader,
        overhead: u32,
    ) -> Option<Id<Transfer>> {
        let (stream, stretch) = stream_and_stretch(flow, &header);
        let block = Block {
            place: header.place(),
            length: header.length,
            arrived: 0,
            per_packet: 0,
            overhead: overhead.try_into().unwrap_or(u16::MAX),
            begun: false,
            stretch: header.expires.then_some(stretch),
        };
        let claim = self.appraiser.claim(now, &header);
        let id = self.enter(host, (key, stream), claim, Some(block))?;
        self.meet_siblings(id);
        Some(id)
    }

    /// Whether the block expires, and would do so before `time`.
    #[inline]
    pub fn expires_before(&self, id: Id<Transfer>, time: Time) -> bool {
        let claim = &self.tables.transfers[id].claim;
        claim.expires && claim.due < time
    }

    #[inline(always)]
    pub fn push_datagram<P: Packet>(
        &mut self,
        now: Time,
        id: Id<Transfer>,
        is_new: bool,
        more: Queue,
        packets: &mut Packets<P>,
    ) {
        self.append(id, more, packets);
        let transfer = &self.tables.transfers[id];
        if transfer.state != State::Waiting {
            return self.plan.update(id, transfer);
        }
        let needed_already = is_new && transfer.block.is_some_and(|block| block.begun);
        if (self.is_whole(id) && self.assure(now, id)) || self.ranking.holds(id) {
            return;
        }
        self.rank(now, id, packets);
        if needed_already && self.is_whole(id) {
            let host = self.tables.host_of(id);
            if !self.ranking.is_capped(&self.tables, host) {
                self.start(now, id, false, packets);
            }
        }
    }
}
