//! One receiver's packets: numbered, paced, and kept a while to answer NACKs.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::batch::Batch;
use super::picture::{Item, Packet, Picture};
use super::selector::Choice;
use crate::units::{Span, Time};
use crate::wire::codec::{Codec, Role, vp9};
use crate::wire::rtp::Header;

/// Packets that can wait to be sent, and that are kept afterwards. Their bytes are shared.
const MAX_WAITING: usize = 4096;
const MAX_KEPT: usize = 1024;
const KEEP: Span = Span::from_millis(2000);
/// The pace may be run ahead of by this much, so that packets go in batches.
const BURST: Span = Span::from_millis(5);
/// On a measured link so many go together whatever the pace, since only those tell its speed.
const TRAIN: usize = 4;
/// A packet is resent no sooner than this after it was last sent again, and only so often.
const RESEND_GAP: Span = Span::from_millis(50);
const MAX_RESENDS: u8 = 3;
/// Resent packets may add this share to those sent.
const RESEND_SHARE: f64 = 0.25;
const RESEND_BURST: f64 = 64.0;

/// A sequence number, and what was or will be sent under it.
struct Entry {
    content: Content,
    /// When its picture came.
    came: Time,
    begins_key: bool,
    marker: bool,
    picture_id_step: u16,
    /// VP9 flags to clear.
    clear: u8,
    sent: Time,
    /// Link bytes sent before it.
    bytes_before: u64,
    resends: u8,
}

impl Entry {
    fn is_hole(&self) -> bool {
        matches!(self.content, Content::Hole(..))
    }
}

enum Content {
    Packet(Arc<Packet>),
    /// The source's packet of this number is missing. If it comes, it is judged by this choice.
    Hole(i64, Choice),
}

pub(super) struct Outbox {
    pub ssrc: u32,
    codec: Codec,
    /// The payload type that the receiver was told, if not the source's.
    payload_type: Option<u8>,
    plain: bool,
    entries: VecDeque<Entry>,
    first_sequence: u16,
    /// How many of the entries have been sent.
    sent: usize,
    /// How many holes have gone by, and were not filled later.
    holes: i64,
    again: VecDeque<u16>,
    resend_credit: f64,
    waiting_bytes: usize,
    /// The bytes that the send queue may still be given, while its link is measured.
    pub room: Option<usize>,
    picture_id_step: u16,
    next: Time,
    pub packets: u64,
    pub payload_bytes: u64,
    pub link_bytes: u64,
    pub resent: u64,
}

impl Outbox {
    pub fn new(codec: Codec, random: u64, payload_type: Option<u8>, plain: bool) -> Self {
        Self {
            ssrc: random as u32,
            codec,
            payload_type,
            plain: plain && codec == Codec::Vp9,
            entries: VecDeque::new(),
            first_sequence: (random >> 32) as u16,
            sent: 0,
            holes: 0,
            again: VecDeque::new(),
            resend_credit: RESEND_BURST,
            waiting_bytes: 0,
            room: None,
            picture_id_step: 0,
            next: Time::default(),
            packets: 0,
            payload_bytes: 0,
            link_bytes: 0,
            resent: 0,
        }
    }

    /// How long the waiting packets take at `pace` bits a second. Forever, if no more can wait.
    pub fn backlog(&self, pace: f64) -> Span {
        let is_full = self.entries.len() - self.sent >= MAX_WAITING;
        Span::from_nanos(if is_full {
            u64::MAX
        } else {
            (self.waiting_bytes as f64 * 8e9 / pace) as u64
        })
    }

    /// Numbers what `choice` takes of a picture. What is left out leaves no hole, but what was lost
    /// does, unless it lies inside a frame that is left out.
    pub fn push(&mut self, now: Time, picture: &Picture, is_key: bool, choice: Choice) {
        let start = self.entries.len();
        // The packets round a run of losses, and where the picture ends for this receiver.
        let (mut before, mut after, mut end): (Option<&Packet>, _, _) = (None, None, start);
        for (at, item) in picture.items.iter().enumerate() {
            let content = match item {
                Item::Packet(packet) => {
                    (before, after) = (Some(&**packet), None);
                    if !choice.takes(&packet.reading) {
                        continue;
                    }
                    self.waiting_bytes += packet.link_len();
                    Content::Packet(packet.clone())
                }
                Item::Lost(number) => {
                    let after = *after
                        .get_or_insert_with(|| picture.items[at..].iter().find_map(Item::packet));
                    if before.zip(after).is_some_and(|(a, b)| {
                        a.reading.layer == b.reading.layer && !choice.takes(&a.reading)
                    }) {
                        continue;
                    }
                    Content::Hole(*number, choice)
                }
            };
            let (picture_id_step, sent) = (self.picture_id_step, Time::NEVER);
            self.entries.push_back(Entry {
                content,
                came: now,
                begins_key: is_key && self.entries.len() == start,
                marker: false,
                picture_id_step,
                clear: 0,
                sent,
                bytes_before: 0,
                resends: 0,
            });
            if before.is_none_or(|before| choice.takes(&before.reading)) {
                end = self.entries.len();
            }
        }
        if choice.has_picture() {
            if self.plain {
                self.merge_frames(start..end);
            }
            self.entries
                .range_mut(start..end)
                .last()
                .into_iter()
                .for_each(|last| last.marker = true);
        } else if self.codec == Codec::Vp8
            && picture.packets().any(|packet| packet.reading.role == Role::Frame)
        {
            // VP9 must keep its gaps: its descriptor counts references in picture ids.
            self.picture_id_step = self.picture_id_step.wrapping_sub(1);
        }
    }

    /// Makes one superframe of a VP9 picture's frames, for players that know of no layers.
    fn merge_frames(&mut self, picture: Range<usize>) {
        let (mut sizes, count) = (Vec::new(), picture.len());
        for (n, entry) in self.entries.range_mut(picture).enumerate() {
            let Content::Packet(packet) = &mut entry.content else { continue };
            let Some((_, descriptor)) = vp9::parse(&packet.payload) else { continue };
            sizes.extend((packet.payload[0] & vp9::BEGINS_FRAME != 0).then_some(0));
            sizes
                .last_mut()
                .into_iter()
                .for_each(|size| *size += (packet.payload.len() - descriptor) as u32);
            let is_last = n + 1 == count;
            entry.clear =
                (u8::from(n > 0) * vp9::BEGINS_FRAME) | (u8::from(!is_last) * vp9::ENDS_FRAME);
            if is_last && (2..=8).contains(&sizes.len()) {
                let payload = [&packet.payload[..], &vp9::superframe_index(&sizes)].concat().into();
                self.waiting_bytes -= packet.link_len();
                *packet = Arc::new(Packet { payload, extension: None, ..**packet });
                self.waiting_bytes += packet.link_len();
            }
        }
    }

    /// How long the oldest packet has waited. Forever, if no more can wait.
    pub fn age(&self, now: Time) -> Span {
        let age = self.entries.get(self.sent).map_or(Span::ZERO, |oldest| now - oldest.came);
        age.max(self.backlog(f64::INFINITY))
    }

    /// If packets from before `stale` still wait, leaves out all before the first key picture since.
    /// A picture that this cuts short ends in a hole, so that it is not taken for whole.
    pub fn skip_to_key(&mut self, now: Time, stale: Time, is_key_next: bool) {
        if self.entries.get(self.sent).is_none_or(|oldest| oldest.came >= stale) {
            return;
        }
        let mut waiting = self.entries.range(self.sent..);
        let key = waiting.position(|entry| entry.begins_key && entry.came >= stale);
        let Some(count) = key.or(is_key_next.then_some(self.entries.len() - self.sent)) else {
            return;
        };
        let end = self.sent + count;
        for entry in self.entries.range_mut(self.sent..end) {
            let hole = Content::Hole(i64::MIN, Choice::default());
            if let Content::Packet(packet) = std::mem::replace(&mut entry.content, hole) {
                self.waiting_bytes -= packet.link_len();
            }
        }
        if self.sent.checked_sub(1).is_none_or(|last| !self.entries[last].marker) {
            let hole = &mut self.entries[self.sent];
            (hole.marker, hole.sent, hole.bytes_before) = (true, now, self.link_bytes);
            (self.sent, self.holes) = (self.sent + 1, self.holes + 1);
        }
        self.entries.drain(self.sent..end);
    }

    /// Sends a packet again that never left this machine, unless it is from before `stale`.
    pub fn repair(&mut self, now: Time, stale: Time, sequence: u16) {
        if self.place_of_sent(sequence).is_some_and(|at| self.entries[at].came >= stale) {
            self.resend(now, sequence);
        }
    }

    /// Gives up the packets that wait.
    pub fn abandon(&mut self) {
        self.entries.truncate(self.sent);
        self.waiting_bytes = 0;
    }

    /// Fills the hole left for a packet, if the layer in force for its own picture takes it.
    pub fn push_late(&mut self, number: i64, packet: &Arc<Packet>) {
        let is_its = |entry: &Entry| matches!(entry.content, Content::Hole(own, choice) if own == number && choice.takes(&packet.reading));
        let Some(at) = self.entries.iter().rposition(is_its) else { return };
        self.entries[at].content = Content::Packet(packet.clone());
        if at < self.sent {
            self.holes -= 1;
            self.again.push_back(self.first_sequence.wrapping_add(at as u16));
        } else {
            self.waiting_bytes += packet.link_len();
        }
    }

    /// Answers a NACK, and says whether it was the first for a packet that was really sent.
    pub fn resend(&mut self, now: Time, sequence: u16) -> bool {
        let Some(at) = self.place_of_sent(sequence) else { return false };
        let entry = &mut self.entries[at];
        let is_too_soon = entry.resends > 0 && now - entry.sent < RESEND_GAP;
        if entry.is_hole() || is_too_soon || entry.resends >= MAX_RESENDS {
            return false;
        }
        (entry.resends, entry.sent) = (entry.resends + 1, now);
        if self.resend_credit >= 1.0 {
            self.resend_credit -= 1.0;
            self.resent += 1;
            self.again.push_back(sequence);
        }
        entry.resends == 1
    }

    /// When a packet was sent, and the link bytes before it.
    pub fn record(&self, sequence: u16) -> Option<(Time, u64)> {
        self.place_of_sent(sequence)
            .map(|at| (self.entries[at].sent, self.entries[at].bytes_before))
    }

    /// The holes up to a packet. A receiver reports them as lost, but its link has not lost them.
    pub fn holes_until(&self, sequence: u16) -> i64 {
        let after = self.place_of_sent(sequence).map_or(self.sent, |at| at + 1)..self.sent;
        self.holes - self.entries.range(after).filter(|entry| entry.is_hole()).count() as i64
    }

    fn place_of_sent(&self, sequence: u16) -> Option<usize> {
        Some(usize::from(sequence.wrapping_sub(self.first_sequence))).filter(|&at| at < self.sent)
    }

    pub fn next_wake(&self) -> Time {
        if (self.sent < self.entries.len() || !self.again.is_empty()) && self.room != Some(0) {
            self.next
        } else {
            Time::NEVER
        }
    }

    /// Writes the packets that may leave by `now` at `pace` bits a second.
    pub fn pop(&mut self, now: Time, pace: f64, batch: &mut Batch) {
        self.next = self.next.max(now - BURST);
        let train = if self.room.is_some() { TRAIN } else { 0 };
        while let wake = self.next_wake()
            && (wake <= now || (wake < Time::NEVER && batch.lengths.len() < train))
            && !batch.is_full()
        {
            let again = self.again.pop_front();
            let Some(at) = again.map_or(Some(self.sent), |sequence| self.place_of_sent(sequence))
            else {
                continue;
            };
            let entry = &mut self.entries[at];
            if again.is_none() {
                (entry.sent, entry.bytes_before) = (now, self.link_bytes);
                self.holes += i64::from(entry.is_hole());
                self.sent += 1;
            }
            let Content::Packet(packet) = &entry.content else { continue };
            let header = Header {
                marker: entry.marker,
                payload_type: self.payload_type.unwrap_or(packet.payload_type),
                sequence: self.first_sequence.wrapping_add(at as u16),
                timestamp: packet.timestamp,
                ssrc: self.ssrc,
            };
            batch.add(|out| {
                header.emit(packet.extension.as_ref().map(|(id, data)| (*id, &data[..])), out);
                let start = out.len();
                if self.plain {
                    vp9::emit_plain(&packet.payload, entry.clear, out);
                } else {
                    out.extend_from_slice(&packet.payload);
                }
                packet
                    .reading
                    .picture_id
                    .inspect(|id| id.add(&mut out[start..], entry.picture_id_step));
            });
            if again.is_none() {
                self.waiting_bytes -= packet.link_len();
                self.resend_credit = RESEND_BURST.min(self.resend_credit + RESEND_SHARE);
            }
            self.room = self.room.map(|room| room.saturating_sub(packet.link_len()));
            self.packets += 1;
            self.payload_bytes += packet.payload.len() as u64;
            self.link_bytes += packet.link_len() as u64;
            self.next =
                self.next + Span::from_nanos((packet.link_len() as f64 * 8e9 / pace) as u64);
        }
        while self.sent > 0 && (self.sent > MAX_KEPT || now - self.entries[0].sent > KEEP) {
            self.entries.pop_front();
            (self.sent, self.first_sequence) = (self.sent - 1, self.first_sequence.wrapping_add(1));
        }
    }
}
