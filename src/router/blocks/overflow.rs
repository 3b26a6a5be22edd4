//! Chooses the media to drop when memory runs out.

use super::table::{State, Transfer};
use super::{Blocks, Id, Packet, Packets};
use crate::router::stats::DropReason;
use crate::units::Time;

/// How many transfers one overflow looks at.
const VICTIMS: usize = 2048;

/// What is dropped first, within hosts that hold more than the average and then within the rest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Precedence {
    /// A connection with a queue that no sender who heeds CoDel builds up.
    Flooding,
    Waiting,
    Base,
    Connection,
    Planned,
}

/// The least is dropped first. After the precedence come P and the age, the youngest first.
pub(super) type Worth = (bool, Precedence, u32, std::cmp::Reverse<Time>);

impl Blocks {
    /// Frees `memory`: whole blocks on UDP, the fronts of queues on TCP.
    pub fn shed<P: Packet>(&mut self, now: Time, memory: u32, packets: &mut Packets<P>) {
        let goal = self.memory.saturating_sub(memory);
        let mut victims = std::mem::take(&mut self.victims);
        self.round.retain(|&id| self.tables.transfers[id].stays_in_round());
        let waiting = self.round.iter().filter(|&&id| !self.tables.transfers[id].queue.is_empty());
        victims.extend(waiting.map(|&id| (self.worth(id), id)));
        crate::router::keep_least(&mut victims, VICTIMS);
        for (_, id) in victims.drain(..) {
            let transfer = &self.tables.transfers[id];
            if self.memory <= goal {
                break;
            } else if transfer.is_rtp {
                self.halve(now, id, packets);
            } else if self.is_whole(id) {
                if !transfer.is_lost() {
                    self.lose(id, DropReason::QueueFull, packets);
                }
            } else {
                let all = transfer.queue.packets;
                let count = if transfer.block.is_some() { all } else { all.div_ceil(2) };
                self.drain(id, |transfer, _| {
                    packets.discard_front(&mut transfer.queue, count, DropReason::QueueFull)
                });
                self.renew_claim(id);
                self.rank(now, id, packets);
            }
        }
        self.victims = victims;
    }

    fn worth(&self, id: Id<Transfer>) -> Worth {
        let transfer = &self.tables.transfers[id];
        let host = &self.tables.hosts[self.tables.host_of(id)];
        let modest = (host.memory as usize) < self.memory as usize / self.tables.hosts.len();
        let precedence = match (transfer.state, transfer.block) {
            (State::Planned { .. }, _) => Precedence::Planned,
            (_, Some(_)) if transfer.claim.base => Precedence::Base,
            (_, Some(_)) => Precedence::Waiting,
            (_, None) if transfer.queue.memory > self.memory / 4 => Precedence::Flooding,
            (_, None) => Precedence::Connection,
        };
        // P is positive, so its bits are in its order.
        (modest, precedence, transfer.priority.to_bits(), std::cmp::Reverse(transfer.claim.seen))
    }
}
