//! Blocks on TCP. A connection has one queue, so its packets never overtake each other.

use super::table::Transfer;
use super::{Blocks, Id, Packet, Packets};
use crate::router::claim::Claim;
use crate::router::classify::Label;
use crate::router::store::{Key, Queue};
use crate::units::Time;

impl Blocks {
    /// The transfer of a connection, entered if need be. `None` if the table is full.
    #[inline]
    pub fn connection(&mut self, now: Time, label: &Label, claim: Claim) -> Option<Id<Transfer>> {
        let id = match self.tables.transfers.find(label.flow) {
            Some(id) => id,
            None => self.enter(label, (label.flow, label.flow, None), claim, None)?,
        };
        self.tables.transfers[id].last_seen = now;
        Some(id)
    }

    /// The transfer of a connection that has packets waiting here.
    #[inline]
    pub fn waiting_connection(&self, flow: Key) -> Option<Id<Transfer>> {
        let found = (!self.floor.is_empty()).then(|| self.tables.transfers.find(flow)).flatten();
        found.filter(|&id| !self.tables.transfers[id].queue.is_empty())
    }

    /// Queues segments. An urgent block has to wait for those ahead of it, so it lends them its
    /// claim. A segment without one, such as a bare acknowledgement, just follows.
    #[inline]
    pub fn push_segments<P: Packet>(
        &mut self,
        now: Time,
        id: Id<Transfer>,
        claim: Option<Claim>,
        more: Queue,
        packets: &mut Packets<P>,
    ) {
        let was_empty = self.tables.transfers[id].queue.is_empty();
        self.append(id, more, packets);
        let transfer = &mut self.tables.transfers[id];
        let connection = self.tables.streams[transfer.stream].connection.get_or_insert_default();
        let Some(claim) = claim else { return };
        connection.newest = claim;
        let same = claim == transfer.claim;
        if was_empty || same || !self.appraiser.prefers(now, &transfer.claim, &claim) {
            (transfer.claim, connection.covered) = (claim, transfer.queue.packets);
            if was_empty || !same {
                self.rank(now, id, packets);
            }
        }
    }

    /// Gives up the packets of a connection that no longer carries blocks.
    pub fn take(&mut self, id: Id<Transfer>) -> Queue {
        self.ranking.withdraw(&mut self.tables, id);
        self.drain(id, |transfer, _| std::mem::take(&mut transfer.queue))
    }

    /// Ends a lent claim once so many packets have left. Says whether the claim changed.
    #[inline]
    pub(super) fn end_loan(&mut self, id: Id<Transfer>, left: u32) -> bool {
        let transfer = &mut self.tables.transfers[id];
        let Some(connection) = &mut self.tables.streams[transfer.stream].connection else {
            return false;
        };
        connection.covered = connection.covered.saturating_sub(left);
        if connection.covered > 0 {
            return false;
        }
        (transfer.claim, connection.covered) = (connection.newest, transfer.queue.packets);
        true
    }
}
