//! Frames in RTP. A stream has one queue, because a receiver takes packets out of order for lost.
//!
//! The frame at the front is the stream's block: it is ranked by its P, and is dropped whole if it
//! has not begun to leave when it expires. Upper layers expire sooner, so a growing queue loses them
//! from the top down, and none holds up the layers behind it for long.

use std::collections::VecDeque;

use super::losses::Losses;
use super::table::Transfer;
use super::{Blocks, Id, Packet, Packets, Slot};
use crate::router::claim::{Claim, Tier};

use crate::router::piece::{BASE_LIFE, LONGEST_LIFE, Part, Piece};
use crate::router::stats::DropReason;
use crate::router::store::{Key, Queue};
use crate::units::{Span, Time};

/// An empty queue keeps room for this many packets.
const KEPT_ROOM: usize = 64;

#[derive(Default)]
pub(super) struct Frames {
    /// One for each packet in the stream's queue.
    waiting: VecDeque<(Claim, Part)>,
    losses: Losses,

    /// Why the last frame to be dropped was. Its further packets count under the same.
    reason: Option<DropReason>,
}

impl Frames {
    /// Why the next packet must not leave, if so. Without congestion nothing expires.
    fn fault(&mut self, now: Time, claim: &Claim, part: &Part, expire: bool) -> Option<DropReason> {
        let waited = now - claim.seen;
        let (is_spoilt, is_late) = match part {
            Part::Urgent | Part::Kept => {
                return (expire && waited > BASE_LIFE).then_some(DropReason::QueueDelay);
            }
            Part::More(number) | Part::Again(Some(number)) if self.losses.has(*number) => {
                return self.reason;
            }
            Part::Again(_) => (false, now > claim.due),
            Part::More(_) => (false, waited > LONGEST_LIFE),
            Part::First(frame) => {
                // A player that expects the top spatial layer shows no picture without it.
                let is_begun = frame.layer.temporal > 0
                    && frame.layer.quality == 0
                    && self.losses.continues_picture(frame);
                let due = if is_begun { claim.seen + LONGEST_LIFE } else { claim.due };
                (self.losses.spoil(now, frame), now > due)
            }
        };
        let late = (expire && is_late).then_some(DropReason::Deadline);
        is_spoilt.then_some(DropReason::LowerLayerLost).or(late)
    }

    fn note(&mut self, now: Time, part: &Part, fault: Option<DropReason>) {
        match (part, fault) {
            (Part::First(frame), None) => self.losses.send(frame),
            (Part::First(frame), Some(_)) => self.losses.lose(now, frame),
            (Part::More(number), Some(_)) => self.losses.lose_rest(now, *number),
            _ => return,
        }
        self.reason = fault.or(self.reason);
    }

    fn pop(&mut self, now: Time, fault: Option<DropReason>) {
        if let Some((_, part)) = self.waiting.pop_front() {
            self.note(now, &part, fault);
        }
        if self.waiting.is_empty() {
            self.waiting.shrink_to(KEPT_ROOM);
        }
    }
}

/// The key under which a host's RTP is entered, apart from its blocks.
fn rtp_of(host: Key) -> Key {
    host.and(u128::MAX)
}

impl Blocks {
    /// The transfer of a stream, entered if need be. `None` if the table is full.
    pub fn rtp_stream(&mut self, now: Time, host: Key, piece: &Piece) -> Option<Id<Transfer>> {
        let id = self.tables.transfers.find(piece.queue).or_else(|| {
            let id =
                self.enter(rtp_of(host), (piece.queue, piece.queue), piece.claim(now), None)?;
            self.tables.make_rtp(id);
            Some(id)
        })?;
        self.tables.transfers[id].last_seen = now;
        Some(id)
    }

    /// Judges a packet that will not wait here, of a stream that has none waiting.
    pub fn pass_rtp(&mut self, now: Time, id: Id<Transfer>, piece: &Piece) -> Option<DropReason> {
        let frames = self.frames(id);
        let fault = frames.fault(now, &piece.claim(now), &piece.part, false);
        frames.note(now, &piece.part, fault);
        fault
    }

    pub fn push_rtp<P: Packet>(
        &mut self,
        now: Time,
        id: Id<Transfer>,
        piece: &Piece,
        one: Queue,
        packets: &mut Packets<P>,
    ) {
        let was_empty = self.tables.transfers[id].queue.is_empty();
        self.frames(id).waiting.push_back((piece.claim(now), piece.part));
        self.append(id, one, packets);
        if was_empty {
            self.settle(now, id, packets);
        }
    }

    /// The packet for a host's turn unless that was dropped, and whether the host has more.
    pub fn pop_rtp<P: Packet>(
        &mut self,
        now: Time,
        host: Key,
        packets: &mut Packets<P>,
    ) -> (Option<Slot>, bool) {
        let Some(host) = self.tables.hosts.find(rtp_of(host)) else { return (None, false) };
        let slot = self.tables.best_of(host).and_then(|id| self.pop_frame(now, id, packets));
        (slot, self.tables.best_of(host).is_some())
    }

    fn pop_frame<P: Packet>(
        &mut self,
        now: Time,
        id: Id<Transfer>,
        packets: &mut Packets<P>,
    ) -> Option<Slot> {
        if self.drop_faulty(now, id, packets) {
            // The next frame has a rank of its own.
            self.rank(now, id, packets);
            return None;
        }
        self.frames(id).pop(now, None);
        let slot = self.drain(id, |transfer, _| packets.pop(&mut transfer.queue))?;
        self.ranking.charge(&mut self.tables, id, slot.len().into(), true);
        self.settle(now, id, packets);
        Some(slot)
    }

    /// Drops from the front what must not leave, and ranks the stream by what is there then.
    #[inline(never)]
    pub(super) fn settle<P: Packet>(
        &mut self,
        now: Time,
        id: Id<Transfer>,
        packets: &mut Packets<P>,
    ) {
        self.drop_faulty(now, id, packets);
        self.rank(now, id, packets);
    }

    /// Drops the front half of the queue, and what needs it.
    pub(super) fn halve<P: Packet>(
        &mut self,
        now: Time,
        id: Id<Transfer>,
        packets: &mut Packets<P>,
    ) {
        for _ in 0..self.tables.transfers[id].queue.packets.div_ceil(2) {
            self.drop_front(now, id, DropReason::QueueFull, packets);
        }
        self.settle(now, id, packets);
    }

    /// Ranks a stream whose front packet was the `serial`th to arrive.
    #[inline(never)]
    pub(super) fn rank_rtp(&mut self, id: Id<Transfer>, serial: u64) {
        let Some(&(claim, part)) = self.frames(id).waiting.front() else { return };
        self.tables.transfers[id].claim = claim;
        // Live video is needed now, so P_T is 1 and has no room to age.
        let mut standing = self.appraiser.standing(Time::default(), &claim, Span::ZERO);
        if let Part::More(_) = part {
            standing.tier = standing.tier.min(Tier::Begun);
        }
        // Even without congestion, audio need not wait for a key frame.
        let serial = if let Part::Urgent = part { 0 } else { serial };
        self.ranking.place(&mut self.tables, id, &standing, serial);
    }

    fn drop_faulty<P: Packet>(
        &mut self,
        now: Time,
        id: Id<Transfer>,
        packets: &mut Packets<P>,
    ) -> bool {
        let (expire, mut any) = (self.by_priority, false);
        while let Some(&(claim, part)) = self.frames(id).waiting.front()
            && let Some(reason) = self.frames(id).fault(now, &claim, &part, expire)
        {
            self.drop_front(now, id, reason, packets);
            any = true;
        }
        any
    }

    fn drop_front<P: Packet>(
        &mut self,
        now: Time,
        id: Id<Transfer>,
        reason: DropReason,
        packets: &mut Packets<P>,
    ) {
        self.frames(id).pop(now, Some(reason));
        self.drain(id, |transfer, _| packets.discard_front(&mut transfer.queue, 1, reason));
    }

    fn frames(&mut self, id: Id<Transfer>) -> &mut Frames {
        self.tables.streams[self.tables.transfers[id].stream].frames.get_or_insert_default()
    }
}
