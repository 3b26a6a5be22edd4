//! All that a design looks at and changes, with the steps that designs have in common.

use super::Holdings;
use super::receivers::Receivers;
use super::requests::Requests;
use super::roster::{Parting, Roster};
use super::sender::Sender;
use super::wishes::MAX_WISHES;
use crate::media::priority;
use crate::media::video::{Block, Video};
use crate::swarm::announcer::Announcer;
use crate::swarm::player::Player;
use crate::swarm::{Net, millis};
use crate::units::{Span, Time};
use crate::wire::swarm::{Message, Request};

/// A sender gets no further request while it owes this many seconds of blocks.
pub(super) const PIPELINE: f64 = 0.5;
/// How long a sender is left alone after it has declined or been too slow.
pub(super) const REST: Span = Span::from_millis(1000);
/// A request is moved to another sender only after this time.
const TRIAL: Span = Span::from_millis(1500);
/// How long a prefetch request may wait without beginning.
const PREFETCH_PATIENCE: Span = Span::from_millis(10_000);
/// The share of P_T that a block gets before the player has started.
const STARTING: f64 = 0.3;

pub(super) struct Scene<'a> {
    pub now: Time,
    pub player: &'a mut Player,
    pub roster: &'a mut Roster,
    pub requests: &'a mut Requests,
    pub holdings: &'a mut Holdings,
    pub receivers: &'a mut Receivers,
    pub announcer: &'a mut Announcer,
    pub net: &'a mut dyn Net,
}

/// A sender that could be asked for a block: its place in the roster, and the seconds that it would take.
pub(super) type Offer<'a> = (usize, &'a Sender, f64);

pub(super) fn has_room(now: Time, sender: &Sender) -> bool {
    sender.pending.len() < MAX_WISHES / 2 && sender.backlog(now) < PIPELINE
}

impl Scene<'_> {
    pub fn video(&self) -> &Video {
        &self.holdings.video
    }

    pub fn block(&self, block: u32) -> &Block {
        self.video().block(block)
    }

    pub fn due(&self, block: u32) -> Span {
        self.player.due(self.now, self.block(block).piece as usize)
    }

    /// The end of a block's piece.
    pub fn end(&self, block: u32) -> u32 {
        self.video().pieces[self.block(block).piece as usize].blocks.end
    }

    /// Whether it is neither here nor asked for.
    pub fn is_open(&self, block: u32) -> bool {
        !self.holdings.have.has(block) && !self.requests.is_asked(block)
    }

    /// How many senders have it.
    pub fn replicas(&self, block: u32) -> u16 {
        self.roster.replicas[block as usize]
    }

    /// Whether the urgent requests, or all, are as much as the viewer's link should carry.
    pub fn is_link_full(&self, is_urgent: bool) -> bool {
        let load = |sender: &Sender| sender.load(self.now, |owed| owed.is_urgent || !is_urgent);
        self.roster.senders.iter().map(load).sum::<f64>() >= self.requests.window
    }

    /// Whether any request could be placed now.
    pub fn has_room(&self) -> bool {
        let is_free = |sender: &Sender| sender.is_open(self.now) && has_room(self.now, sender);
        self.roster.senders.iter().any(is_free) && !self.is_link_full(false)
    }

    pub fn offers(&self, block: u32) -> impl Iterator<Item = Offer<'_>> + Clone {
        let (now, len) = (self.now, f64::from(self.block(block).len));
        let holders = self.roster.senders.iter().enumerate();
        let holders = holders.filter(move |(_, sender)| sender.is_open(now) && sender.has(block));
        holders.map(move |(at, sender)| (at, sender, sender.time_for(now, self.end(block), len)))
    }

    /// Those with room that would take half of a block's time at most, or not much longer than the
    /// fastest. Rather than a slow sender, a fast one is waited for.
    pub fn good_offers(&self, block: u32) -> impl Iterator<Item = Offer<'_>> + Clone {
        let fastest = self.offers(block).map(|offer| offer.2).fold(f64::INFINITY, f64::min);
        let enough = (self.due(block).seconds() / 2.0).max(1.5 * fastest);
        self.offers(block)
            .filter(move |(_, sender, time)| *time <= enough && has_room(self.now, sender))
    }

    /// P_T and P_Q (Abboud 2012, equations 5.3 and 5.4), in media time.
    pub fn priorities(&self, block: u32) -> (u16, u16) {
        let temporal =
            priority::field(1.0 - self.due(block).seconds() / self.player.terms.zone.seconds());
        (temporal, self.requests.quality[usize::from(self.block(block).rung)])
    }

    /// The priorities for a router. A stalled player needs its whole buffer now, and one that has
    /// yet to start gives way to those who would freeze.
    fn marks(&self, block: u32) -> (u16, u16) {
        let (temporal, quality) = self.priorities(block);
        let piece = self.block(block).piece as usize;
        let temporal = match (self.player.is_buffering(), self.player.next()) {
            (true, 0) => (f64::from(temporal) * STARTING) as u16,
            (true, _) if self.player.awaited_pieces(self.now).contains(&piece) => u16::MAX,
            _ => temporal,
        };
        (temporal, quality)
    }

    /// With a score, the request waits for those without.
    pub fn ask(&mut self, at: usize, block: u32, score: Option<f32>) {
        let request = Request {
            block,
            due: millis(self.due(block)),
            priorities: self.marks(block),
            lead: millis(self.player.lead(self.now, &self.holdings.have)),
            score,
        };
        let (len, sender) = (self.block(block).len, &mut self.roster.senders[at]);
        sender.channel.say(&Message::Request(request), self.net);
        match sender.pending.iter_mut().find(|pending| pending.block == block) {
            Some(pending) => pending.is_urgent = true,
            None => sender.owe(self.now, block, len, score.is_none()),
        }
        self.requests.note(block);
        self.holdings.counts.requests += 1;
    }

    /// The same, as a prefetch if the block lies beyond the urgent zone.
    pub fn ask_by_zone(&mut self, at: usize, block: u32) {
        let is_urgent =
            self.player.urgent_pieces(self.now).contains(&(self.block(block).piece as usize));
        self.ask(at, block, (!is_urgent).then_some(0.0));
    }

    pub fn cancel(&mut self, at: usize, block: u32) {
        self.roster.senders[at].cancel(self.now, block, self.net);
        self.roster.release(block, self.requests, &self.holdings.video);
    }

    pub fn part(&mut self, at: usize, why: Parting) {
        self.roster.dismiss(self.now, (at, why), self.requests, &self.holdings.video, self.net);
    }

    /// Looks at every request: is it still wanted, has it become urgent, would another sender save
    /// it? `is_wanted` is asked of those in the urgent zone.
    pub fn review(&mut self, is_wanted: impl Fn(&Self, &Block) -> bool) {
        let (now, urgent) = (self.now, self.player.urgent_pieces(self.now));
        let owed = self.roster.senders.iter().enumerate().flat_map(|(at, sender)| {
            sender
                .pending
                .iter()
                .map(move |p| (at, p.block, p.is_urgent, now - p.asked, p.bytes.len(), p.left()))
        });
        for (at, block, is_urgent, waited, got, left) in owed.collect::<Vec<_>>() {
            let piece = self.block(block).piece as usize;
            let is_needed = urgent.contains(&piece) && is_wanted(self, self.block(block));
            let is_worth_keeping =
                piece >= urgent.end && !is_urgent && (got > 0 || waited < PREFETCH_PATIENCE);
            // By its sender's speed, but for one that has been passed over, as long again.
            let speed = self.roster.senders[at].speed(now);
            let expected = (left / speed).max(if got == 0 { waited.seconds() } else { 0.0 });
            let is_at_risk =
                is_needed && waited >= TRIAL && 2.0 * expected > self.due(block).seconds();
            let others = self.offers(block).filter(|(_, sender, time)| {
                is_at_risk
                    && !sender.owes(block)
                    && sender.pending.len() < MAX_WISHES
                    && 2.0 * time < expected
            });
            if let Some(other) = others.min_by(|a, b| a.2.total_cmp(&b.2)).map(|offer| offer.0) {
                self.cancel(at, block);
                self.roster.senders[at].penalise();
                self.roster.senders[at].rests_until = now + REST;
                self.ask(other, block, None);
            } else if !is_needed && !is_worth_keeping {
                self.cancel(at, block);
            } else if is_needed && !is_urgent {
                self.ask(at, block, None);
            }
        }
    }

    /// A sender that has nothing that is needed for playing loses a rank.
    pub fn penalise_the_useless(&mut self) {
        let (have, urgent) = (&self.holdings.have, self.player.urgent_pieces(self.now));
        let missing =
            Vec::from_iter(self.player.needed(urgent.clone()).filter(|&block| !have.has(block)));
        let is_done = self
            .player
            .needed(self.player.unfinished(self.player.coming()))
            .all(|block| have.has(block));
        let first =
            self.video().pieces.get(urgent.start).map_or(u32::MAX, |piece| piece.blocks.start);
        for sender in &mut self.roster.senders {
            let Some(map) = &sender.map else { continue };
            let is_useful = match missing.is_empty() {
                true => is_done || map.shared(&self.requests.lacking, first).next().is_some(),
                false => missing.iter().any(|&block| map.has(block)),
            };
            if !is_useful && sender.pending.is_empty() {
                sender.penalise();
            }
        }
    }
}
