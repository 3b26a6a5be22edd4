//! Blocks on TCP. A connection has one queue, so its packets never overtake each other.

use super::table::Transfer;
use super::{Blocks, Id, Packet, Packets};
use crate::router::claim::Claim;
use crate::router::classify::Label;
use crate::router::store::{Key, Queue, prefetch_value};
use crate::units::Time;

impl Blocks {
    /// The transfer of a connection, entered if need be. `None` if the table is full.
    #[inline(always)]
    pub fn connection(&mut self, now: Time, label: &Label, claim: Claim) -> Option<Id<Transfer>> {
        let id = match self.tables.transfers.find(label.flow) {
            Some(id) => id,
            None => self.enter(label.host, (label.flow, label.flow), claim, None)?,
        };
        self.tables.transfers[id].last_seen = now;
        Some(id)
    }

    /// Begins to fetch one link of what a segment will need.
    #[inline(always)]
    pub fn prefetch_connection(&self, link: u8, flow: Key) {
        let tables = &self.tables;
        tables.transfers.prefetch(link, flow);
        if link >= 2
            && let Some(id) = tables.transfers.find(flow)
        {
            let stream = &tables.streams[tables.transfers[id].stream];
            match link {
                2 => prefetch_value(stream),
                _ => stream.connection.as_deref().into_iter().for_each(prefetch_value),
            }
        }
    }

    /// The transfer of a flow that has its claim from a rule.
    #[inline(never)]
    pub fn ruled_flow(&mut self, now: Time, label: &Label, claim: Claim) -> Option<Id<Transfer>> {
        let id = self.connection(now, label, claim)?;
        let stream = &mut self.tables.streams[self.tables.transfers[id].stream];
        stream.connection.get_or_insert_default().is_ruled = true;
        Some(id)
    }

    /// The transfer of a connection that has packets waiting here.
    #[inline]
    pub fn waiting_connection(&self, flow: Key) -> Option<Id<Transfer>> {
        let found = (!self.floor.is_empty()).then(|| self.tables.transfers.find(flow)).flatten();
        found.filter(|&id| !self.tables.transfers[id].queue.is_empty())
    }

    /// Queues segments, under the claim of the last.
    #[inline(always)]
    pub fn push_segments<P: Packet>(
        &mut self,
        now: Time,
        id: Id<Transfer>,
        claim: Option<Claim>,
        more: Queue,
        packets: &mut Packets<P>,
    ) {
        let transfer = &self.tables.transfers[id];
        let was_empty = transfer.queue.is_empty();
        let connection = self.tables.streams[transfer.stream].connection.get_or_insert_default();
        connection.loans.push(claim, more.packets, |a, b| self.appraiser.prefers(now, a, b));
        self.append(id, more, packets);
        if self.renew_claim(id) || was_empty {
            self.rank(now, id, packets);
        }
    }

    /// Gives up the packets of a connection that no longer carries blocks.
    pub fn take(&mut self, id: Id<Transfer>) -> Queue {
        self.ranking.withdraw(&mut self.tables, id);
        self.drain(id, |transfer, _| std::mem::take(&mut transfer.queue))
    }

    /// Gives a connection the claim of its front packet, and says whether that is a new one.
    #[inline(always)]
    pub(super) fn renew_claim(&mut self, id: Id<Transfer>) -> bool {
        let transfer = &mut self.tables.transfers[id];
        let connection = self.tables.streams[transfer.stream].connection.as_ref();
        let new = connection
            .and_then(|connection| connection.loans.front())
            .filter(|&front| *front != transfer.claim);
        new.inspect(|&&claim| transfer.claim = claim).is_some()
    }
}
