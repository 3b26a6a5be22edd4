//! Takes a packet into the router: into the queue that its label calls for, within the memory limit.

use std::time::Duration;

use super::blocks::{Transfer, Verdict};
use super::claim::Claim;
use super::classify::{Kind, Label};
use super::codel::Spared;
use super::piece::Piece;
use super::stats::{DropReason, Tally};
use super::store::{Id, Queue, Slot, Ticket};
use super::{FIFO_LIMIT, LEAST_MEMORY, MEMORY_LIMIT, Packet, Router};
use crate::units::{Span, Time};

/// An overflow frees this much more than it must, so that its search for victims is rare.
const OVERFLOW_BATCH: u32 = MEMORY_LIMIT / 32;
/// A burst that is over within this time leaves in the order in which it came.
const SHORT_BURST: Span = Span::from_millis(10);

/// Where a packet is to wait, unless it can go in the line.
#[derive(Clone, Copy)]
enum Target {
    /// With the connection whose packets leave the media class along with it, if any.
    Ordinary {
        leaving: Option<Id<Transfer>>,
    },
    Block {
        id: Id<Transfer>,
        is_new: bool,
    },
    Connection(Id<Transfer>, Option<Claim>),
    Nowhere(DropReason),
}

#[inline]
fn wire_len(packet: &impl Packet) -> u32 {
    packet.wire_len().try_into().unwrap_or(u32::MAX)
}

impl<P: Packet> Router<P> {
    /// Takes a packet in. It comes out of [`dequeue`](Self::dequeue), or is dropped and counted.
    pub fn enqueue(&mut self, now: Duration, packet: P) {
        let before = self.now;
        let now = self.advance(now.into());
        if self.is_empty() {
            // A drop, too, may have left the link idle.
            self.shaper.rest(before);
            self.busy_since = now;
        }
        self.shaper.resume(now);
        self.retry_at = Time::default();
        if self.is_fifo {
            return self.enqueue_fifo(now, packet);
        }
        let stats = &mut self.packets.stats;
        match self.classifier.label_plain(now, &packet, stats) {
            Some(label) => self.sort(now, packet, &label),
            None => self.enqueue_any(now, packet),
        }
        if self.packets.memory > MEMORY_LIMIT {
            self.overflow(now);
        }
    }

    /// With its own copy of `sort`, so that the label of a plain frame can stay in registers.
    #[inline(never)]
    fn enqueue_any(&mut self, now: Time, mut packet: P) {
        let label = self.classifier.label(now, &packet, &mut self.packets.stats);
        self.signals.write(&self.config, &label, &mut packet);
        match &label.kind {
            Kind::Rtp(piece) => self.sort_rtp(now, packet, &label, piece),
            _ => self.sort(now, packet, &label),
        }
    }

    fn sort_rtp(&mut self, now: Time, packet: P, label: &Label, piece: &Piece) {
        let has_room = self.ordinary.has_room_for_host();
        let Some(id) = has_room.then(|| self.blocks.rtp_stream(now, label.host, piece)).flatten()
        else {
            return self.sort(now, packet, label);
        };
        let (_, in_line) = self.look_ahead(now);
        let slot =
            self.hold(packet, Some(label), piece.layer.map_or(Tally::OTHER_MEDIA, Tally::of));
        if in_line && let Some(reason) = self.blocks.pass_rtp(now, id, piece) {
            return self.packets.discard(slot, reason);
        }
        let one = self.packets.alone(slot);
        if in_line {
            self.packets.append(&mut self.line, one);
        } else {
            self.blocks.push_rtp(now, id, piece, one, &mut self.packets);
            self.ordinary.expect_rtp(label.host);
        }
    }

    /// The backlog before a new packet, and whether that can go in the line.
    #[inline(always)]
    fn look_ahead(&mut self, now: Time) -> (Span, bool) {
        let backlog = self.backlog();
        if self.congestion.is_over_limit(backlog) {
            self.press(now);
        }
        let in_line = !self.is_congested()
            && self.line.memory == self.packets.memory
            && self.line.memory < MEMORY_LIMIT / 2
            && (now - self.busy_since) + backlog <= SHORT_BURST;
        (backlog, in_line)
    }

    #[inline(always)]
    fn hold(&mut self, packet: P, label: Option<&Label>, tally: Tally) -> Slot {
        self.serial += 1;
        let ticket = Ticket {
            serial: self.serial,
            arrived: self.now,
            len: wire_len(&packet),
            memory: packet.memory().clamp(LEAST_MEMORY as usize, MEMORY_LIMIT as usize) as u32,
            ip_at: label.and_then(|label| label.ip_at),
            tally,
            spared: match label {
                Some(Label { kind: Kind::Call { spared, .. }, .. }) => *spared,
                _ => Spared::Nothing,
            },
        };
        self.congestion.count_offered(ticket.len);
        self.packets.hold(packet, ticket)
    }

    fn enqueue_fifo(&mut self, now: Time, packet: P) {
        let slot = self.hold(packet, None, Tally::ORDINARY);
        let is_full = self.backlog() > FIFO_LIMIT || self.packets.memory > MEMORY_LIMIT;
        if is_full && !self.line.is_empty() {
            self.press(now);
            return self.packets.discard(slot, DropReason::QueueFull);
        }
        let one = self.packets.alone(slot);
        self.packets.append(&mut self.line, one);
    }

    /// Puts a packet in the queue that its label calls for. A connection's packets are all in one
    /// queue: when it changes class, those that wait move along.
    #[inline(always)]
    fn sort(&mut self, now: Time, packet: P, label: &Label) {
        let (backlog, in_line) = self.look_ahead(now);
        let (queue, tally) = self.choose(now, label, wire_len(&packet), in_line);
        let slot = self.hold(packet, Some(label), tally);
        if let Target::Nowhere(reason) = queue {
            return self.packets.discard(slot, reason);
        }
        let one = self.packets.alone(slot);
        let mut after = |mut earlier: Queue, one: Queue| {
            self.packets.append(&mut earlier, one);
            earlier
        };
        match queue {
            Target::Block { id, is_new } if !in_line => {
                self.blocks.push_datagram(now, id, is_new, one, &mut self.packets);
                if self.blocks.expires_before(id, now + backlog) && !self.is_congested() {
                    self.press(now);
                }
            }
            Target::Connection(id, claim) => {
                // A rule may pick the audio out of a call, whose video has to stay where it is.
                let all = match label.kind {
                    Kind::Ruled { is_tcp: false, .. } => one,
                    _ => after(self.ordinary.take(label.flow), one),
                };
                self.blocks.push_segments(now, id, claim, all, &mut self.packets);
            }
            Target::Ordinary { leaving } if !in_line => {
                let all = match leaving {
                    Some(id) => after(self.blocks.take(id), one),
                    None => one,
                };
                self.ordinary.push(label, all, &mut self.packets);
            }
            _ => self.packets.append(&mut self.line, one),
        }
    }

    #[inline(always)]
    fn choose(&mut self, now: Time, label: &Label, len: u32, in_line: bool) -> (Target, Tally) {
        const PLAIN: Target = Target::Ordinary { leaving: None };
        match &label.kind {
            Kind::Ordinary => return (PLAIN, Tally::ORDINARY),
            Kind::Call { layer, .. } => {
                return (PLAIN, layer.map_or(Tally::OTHER_MEDIA, Tally::of));
            }
            Kind::OrdinaryTcp { has_data } => {
                let target = match self.blocks.waiting_connection(label.flow) {
                    Some(id) if !has_data => Target::Connection(id, None),
                    leaving => Target::Ordinary { leaving },
                };
                return (target, Tally::ORDINARY);
            }
            Kind::Datagram { header, payload } => {
                let tally = Tally::of(header.layer);
                match self.blocks.datagram(now, label, header, *payload, len) {
                    Verdict::Forward { id, is_new } => {
                        return (Target::Block { id, is_new }, tally);
                    }
                    Verdict::Drop(reason) => return (Target::Nowhere(reason), tally),
                    Verdict::NoRoom => {}
                }
            }
            // Only if its stream has found no room.
            Kind::Rtp(_) => {}
            Kind::Ruled { .. } if in_line => return (PLAIN, Tally::OTHER_MEDIA),
            Kind::Ruled { priority, .. } => {
                let claim = Claim::lasting(*priority);
                if let Some(id) = self.blocks.ruled_flow(now, label, claim) {
                    return (Target::Connection(id, Some(claim)), Tally::OTHER_MEDIA);
                }
            }
            Kind::Segment(mark) if in_line => return (PLAIN, Tally::of(mark.layer)),
            Kind::Segment(mark) => {
                if let Some(id) = self.blocks.connection(now, label, mark.claim) {
                    return (Target::Connection(id, Some(mark.claim)), Tally::of(mark.layer));
                }
            }
        }
        self.packets.stats.table_full += 1;
        (PLAIN, Tally::ORDINARY)
    }

    /// Drops from the class that holds more. The line is never more than half of the limit.
    #[cold]
    fn overflow(&mut self, now: Time) {
        self.press(now);
        while self.packets.memory > MEMORY_LIMIT && self.packets.memory > self.line.memory {
            if self.ordinary.memory() > self.blocks.memory() {
                // The search goes through all flows, so among very many it has to free more.
                let batch = OVERFLOW_BATCH.max(self.ordinary.flows() as u32 * LEAST_MEMORY / 8);
                self.ordinary.shed(batch, &mut self.packets);
            } else {
                self.blocks.shed(now, OVERFLOW_BATCH, &mut self.packets);
            }
        }
    }
}
