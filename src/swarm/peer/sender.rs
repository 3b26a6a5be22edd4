//! One peer that a viewer downloads from: what it has, what it owes, and how fast it is.

use crate::media::video::Video;
use crate::swarm::Net;
use crate::swarm::block_map::BlockMap;
use crate::swarm::channel::{Broken, Channel};
use crate::units::{Span, Time};
use crate::wire::block::BlockHeader;
use crate::wire::swarm::{Contact, Message, Role};

/// Abboud's first rank. A block adds one, up to a cap of ours; a failure takes one.
pub(super) const FIRST_RANK: u8 = 4;
const TOP_RANK: u8 = 16;
/// The speed of a sender that states no upload, in bytes a second, until it is measured.
const USUAL_SPEED: f64 = 250_000.0;
/// The stated speed counts as much as a measurement of this size or this length, whichever is less.
const STATED_BYTES: f64 = 16_000.0;
const STATED_SECONDS: f64 = 0.3;
/// What is owed weighs on the viewer's link only as far as it could come in this many seconds: at
/// the measured speed, and at the stated one.
const LOAD_SECONDS: (f64, f64) = (2.0, 0.8);

/// Memory is set aside for no more than this of a block that has yet to come.
const RESERVED: f64 = 65_536.0;

pub(super) struct Pending {
    pub block: u32,
    pub len: u32,
    pub asked: Time,
    pub is_urgent: bool,
    pub bytes: Vec<u8>,
}

impl Pending {
    pub fn left(&self) -> f64 {
        f64::from(self.len) - self.bytes.len() as f64
    }
}

pub(super) struct Sender {
    pub channel: Channel,
    pub contact: Contact,
    /// Known once it has given a slot.
    pub map: Option<BlockMap>,
    /// Blocks that it has announced of a live stream's pieces that are not known yet.
    pub unknown: Vec<u32>,
    pub owes_seals: bool,
    /// When it was last asked for seals, or may be again.
    pub recall_turn: Time,
    pub rank: u8,
    /// What its blocks were worth to the design.
    pub merit: f64,
    pub greeted: Time,
    pub pending: Vec<Pending>,
    /// When it was greeted, last sent video, or began to owe some.
    pub progressed: Time,
    /// It is asked for nothing before this.
    pub rests_until: Time,
    /// It has taken the slot back, and only ends what it has begun.
    pub is_leaving: bool,
    pub is_choking: bool,
    stated_speed: f64,
    /// What it has sent and the seconds that it took, the older the less they count.
    measured: (f64, f64),
}

impl Sender {
    pub fn new(now: Time, channel: Channel, contact: Contact, rank: u8) -> Self {
        Self {
            channel,
            contact,
            map: None,
            unknown: Vec::new(),
            owes_seals: false,
            recall_turn: now,
            rank,
            merit: 0.0,
            greeted: now,
            pending: Vec::new(),
            progressed: now,
            rests_until: now,
            is_leaving: false,
            is_choking: false,
            stated_speed: USUAL_SPEED,
            measured: (0.0, 0.0),
        }
    }

    pub fn is_server(&self) -> bool {
        self.contact.role == Role::Server
    }

    pub fn has(&self, block: u32) -> bool {
        self.map.as_ref().is_some_and(|map| map.has(block))
    }

    pub fn is_open(&self, now: Time) -> bool {
        self.map.is_some() && !self.is_leaving && !self.is_choking && now >= self.rests_until
    }

    pub fn owes(&self, block: u32) -> bool {
        self.pending.iter().any(|pending| pending.block == block)
    }

    /// Seconds until it has sent all that it owes.
    pub fn backlog(&self, now: Time) -> f64 {
        self.pending.iter().map(Pending::left).sum::<f64>() / self.speed(now)
    }

    /// It shares its upload with others, so half is expected.
    pub fn state_upload(&mut self, bits_per_second: u64) {
        self.stated_speed = (bits_per_second as f64 / 16.0).clamp(100.0, 10.0 * USUAL_SPEED);
    }

    /// How long it has owed blocks and sent nothing.
    pub fn silence(&self, now: Time) -> Span {
        if self.pending.is_empty() { Span::ZERO } else { now - self.progressed }
    }

    /// Bytes a second. Its silence counts at once.
    pub fn speed(&self, now: Time) -> f64 {
        let ((bytes, seconds), waited) = (self.measured, self.silence(now));
        let weight = STATED_BYTES.min(self.stated_speed * STATED_SECONDS);
        (bytes + weight) / (seconds + waited.seconds() + weight / self.stated_speed)
    }

    /// The bytes of these requests that weigh on the viewer's link. What a slow sender owes beyond
    /// that must not keep the viewer from asking others.
    pub fn load(&self, now: Time, counts: impl Fn(&&Pending) -> bool) -> f64 {
        let owed: f64 = self.pending.iter().filter(counts).map(Pending::left).sum();
        owed.min(self.speed(now) * LOAD_SECONDS.0).min(self.stated_speed * LOAD_SECONDS.1)
    }

    /// Lets old measurements fade, so that a sender that was slow once is tried again.
    pub fn fade(&mut self, factor: f64) {
        self.measured = (self.measured.0 * factor, self.measured.1 * factor);
    }

    /// What it would send before an urgent block of the piece that ends at block `end`. It serves
    /// by deadline, so blocks of later pieces are not in the way.
    pub fn ahead_of(&self, end: u32) -> impl Iterator<Item = &Pending> {
        self.pending.iter().filter(move |pending| pending.is_urgent && pending.block < end)
    }

    /// Seconds until it has sent those and `len` more bytes.
    pub fn time_for(&self, now: Time, end: u32, len: f64) -> f64 {
        (self.ahead_of(end).map(Pending::left).sum::<f64>() + len) / self.speed(now)
    }

    pub fn owe(&mut self, now: Time, block: u32, len: u32, is_urgent: bool) {
        if self.pending.is_empty() {
            self.progressed = now;
        }
        self.pending.push(Pending { block, len, asked: now, is_urgent, bytes: Vec::new() });
    }

    /// Stops waiting for a block. Gives whether it was owed.
    pub fn forget(&mut self, now: Time, block: u32) -> bool {
        self.count(now, 0);
        self.pending.extract_if(.., |pending| pending.block == block).count() > 0
    }

    pub fn cancel(&mut self, now: Time, block: u32, net: &mut dyn Net) {
        self.forget(now, block);
        self.channel.say(&Message::Cancel { block }, net);
    }

    fn count(&mut self, now: Time, bytes: usize) {
        if !self.pending.is_empty() && (bytes > 0 || self.pending.len() == 1) {
            let since = std::mem::replace(&mut self.progressed, now);
            self.measured =
                (self.measured.0 + bytes as f64, self.measured.1 + (now - since).seconds());
        }
    }

    /// Takes bytes of a block, and gives the block once it is whole. What was not asked for, or is
    /// the rest of a cancelled transfer, is passed over.
    pub fn take(
        &mut self,
        now: Time,
        header: &BlockHeader,
        bytes: &[u8],
        video: &Video,
    ) -> Result<Option<Pending>, Broken> {
        let is_meant = |pending: &Pending| video.header(pending.block).name() == header.name();
        let Some(at) = self.pending.iter().position(is_meant) else { return Ok(None) };
        let pending = &mut self.pending[at];
        if header.length != pending.len {
            return Err(Broken);
        }
        if header.offset as usize != pending.bytes.len() {
            return Ok(None);
        }
        pending.bytes.reserve(pending.left().min(RESERVED) as usize);
        pending.bytes.extend_from_slice(bytes);
        self.count(now, bytes.len());
        Ok((self.pending[at].left() == 0.0).then(|| self.pending.remove(at)))
    }

    pub fn reward(&mut self) {
        self.rank = (self.rank + 1).min(TOP_RANK);
    }

    pub fn penalise(&mut self) {
        self.rank = self.rank.saturating_sub(1);
    }
}
