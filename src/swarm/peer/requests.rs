//! Which blocks a viewer asks for, in which order, and of whom (Abboud 2012, sections 4.1.4 and 5.1.3).

use std::collections::BTreeMap;

use super::Holdings;
use super::roster::Roster;
use super::sender::{Pending, Sender};
use super::wishes::MAX_WISHES;
use crate::media::priority;
use crate::media::video::Video;
use crate::swarm::block_map::BlockMap;
use crate::swarm::player::Player;
use crate::swarm::prefetch::Neighbourhood;
use crate::swarm::settings::Settings;
use crate::swarm::{Net, millis};
use crate::units::{Rate, Span, Time};
use crate::wire::layer::Layer;
use crate::wire::swarm::{Message, Request};

/// A sender gets no further request while it owes this many seconds of urgent blocks.
const PIPELINE: f64 = 0.5;
/// And this many, for prefetching.
const PREFETCH_PIPELINE: f64 = 0.25;
/// No more is asked for while what is owed takes the viewer's own link this long. More would
/// overflow that link's queue, and the losses would make every sender look slow.
const WINDOW: Span = Span::from_millis(500);
/// A sender that needs no more than this share of a block's time is good enough.
const COMFORTABLE: f64 = 0.2;
/// A request is moved to another sender only after this time.
const TRIAL: Span = Span::from_millis(1500);
/// How long a prefetch request may wait without beginning.
const PREFETCH_PATIENCE: Span = Span::from_millis(10_000);
/// The share of P_T that a block gets before the player has started.
const STARTING: f64 = 0.3;
/// So many blocks are considered for urgent requests, and for one prefetch request.
const URGENT_HORIZON: usize = 1024;
const HORIZON: usize = 4096;
const REST: Span = Span::from_millis(1000);

pub(super) struct Requests {
    settings: Settings,
    ceiling: Layer,
    /// Bytes.
    window: f64,
    asked: BlockMap,
    /// The blocks within the ceiling that are neither here nor asked for.
    pub lacking: BlockMap,
}

/// What is looked at, and changed, while requests are placed.
pub(super) struct Scene<'a> {
    pub now: Time,
    pub player: &'a Player,
    pub roster: &'a mut Roster,
    pub holdings: &'a mut Holdings,
    pub net: &'a mut dyn Net,
}

impl Scene<'_> {
    fn due(&self, block: u32) -> Span {
        self.player.due(self.now, self.holdings.video.block(block).piece as usize)
    }

    /// The end of a block's piece.
    fn end(&self, block: u32) -> u32 {
        let video = &self.holdings.video;
        video.pieces[video.block(block).piece as usize].blocks.end
    }

    /// The bytes of urgent requests, or of all, that weigh on the viewer's link.
    fn owed(&self, is_urgent: bool) -> f64 {
        let load = |sender: &Sender| sender.load(self.now, |owed| owed.is_urgent || !is_urgent);
        self.roster.senders.iter().map(load).sum()
    }

    /// The senders that could be asked for a block, with the seconds that each would take.
    fn offers(&self, block: u32) -> impl Iterator<Item = (usize, &Sender, f64)> + Clone {
        let (now, len) = (self.now, f64::from(self.holdings.video.block(block).len));
        let holders = self.roster.senders.iter().enumerate();
        let holders = holders.filter(move |(_, sender)| sender.is_open(now) && sender.has(block));
        holders.map(move |(at, sender)| (at, sender, sender.time_for(now, self.end(block), len)))
    }

    /// Who gets an urgent request now. Among equal senders the earliest finish makes the requests
    /// rotate. Servers are spared while a peer will do; and rather than a slow sender, a fast one
    /// is waited for.
    fn choose(&self, block: u32) -> Option<usize> {
        let (offers, comfortable) = (self.offers(block), self.due(block).seconds() * COMFORTABLE);
        let fastest = offers.clone().map(|offer| offer.2).min_by(f64::total_cmp)?;
        let end = self.end(block);
        let good = offers.filter(|(_, sender, time)| {
            let has_room = sender.pending.len() < MAX_WISHES
                && sender.ahead_of(end).count() < MAX_WISHES / 2
                && sender.time_for(self.now, end, 0.0) < PIPELINE;
            has_room && *time <= comfortable.max(1.5 * fastest)
        });
        let is_spare = |sender: &Sender, time: f64| !sender.is_server() && time <= comfortable;
        let best = good
            .min_by(|a, b| is_spare(b.1, b.2).cmp(&is_spare(a.1, a.2)).then(a.2.total_cmp(&b.2)));
        best.map(|offer| offer.0)
    }
}

impl Requests {
    pub fn new(video: &Video, ceiling: Layer, download: Option<Rate>, settings: &Settings) -> Self {
        Self {
            settings: settings.clone(),
            ceiling,
            window: download.map_or(f64::INFINITY, |rate| rate.bytes_in(WINDOW) as f64),
            asked: BlockMap::new(video.block_count()),
            lacking: BlockMap::of(video.block_count(), |block| {
                ceiling.covers(video.block(block).layer)
            }),
        }
    }

    /// Notes that a block will not come from the sender that was asked.
    pub fn release(&mut self, block: u32, video: &Video) {
        self.asked.remove(block);
        if self.ceiling.covers(video.block(block).layer) {
            self.lacking.insert(block);
        }
    }

    /// P_T and P_Q (equations 5.3 and 5.4), in media time.
    fn priorities(&self, scene: &Scene, block: u32) -> (u16, u16) {
        let (video, zone) = (&scene.holdings.video, self.settings.urgent_zone());
        let temporal = priority::field(1.0 - scene.due(block).seconds() / zone.seconds());
        (temporal, self.settings.weights.priority(video.block(block).layer, video.top))
    }

    /// The priorities for a router. A stalled player needs its whole buffer now, and one that has
    /// yet to start gives way to those who would freeze.
    fn marks(&self, scene: &Scene, block: u32) -> (u16, u16) {
        let (temporal, quality) = self.priorities(scene, block);
        let piece = scene.holdings.video.block(block).piece as usize;
        let temporal = match (scene.player.is_buffering(), scene.player.next()) {
            (true, 0) => (f64::from(temporal) * STARTING) as u16,
            (true, _) if scene.player.awaited_pieces(scene.now).contains(&piece) => u16::MAX,
            _ => temporal,
        };
        (temporal, quality)
    }

    fn ask(&mut self, scene: &mut Scene, at: usize, block: u32, score: Option<f32>) {
        let request = Request {
            block,
            due: millis(scene.due(block)),
            priorities: self.marks(scene, block),
            lead: millis(scene.player.lead(scene.now, &scene.holdings.have)),
            score,
        };
        let sender = &mut scene.roster.senders[at];
        sender.channel.say(&Message::Request(request), scene.net);
        match sender.pending.iter_mut().find(|pending| pending.block == block) {
            Some(pending) => pending.is_urgent = true,
            None => {
                sender.owe(scene.now, block, scene.holdings.video.block(block).len, score.is_none())
            }
        }
        self.asked.insert(block);
        self.lacking.remove(block);
    }

    /// Asks for the urgent zone's blocks by equation 5.5, those that the player would wait for
    /// first, and if none is left, for later ones.
    pub fn place(&mut self, scene: &mut Scene, votes: &BTreeMap<u32, f32>) {
        let (urgent, have) = (scene.player.urgent_pieces(scene.now), &scene.holdings.have);
        let is_open = |&block: &u32| !have.has(block) && !self.asked.has(block);
        let awaited = scene.player.awaited_pieces(scene.now);
        let worth = |block: u32| {
            let ((temporal, quality), a) =
                (self.priorities(scene, block), self.settings.deadline_weight.0);
            let piece = scene.holdings.video.block(block).piece as usize;
            (
                awaited.contains(&piece),
                a * f64::from(temporal) + (1.0 - a) * f64::from(quality),
                block,
            )
        };
        let mut open: Vec<_> = scene
            .player
            .needed(scene.player.unfinished(urgent.clone()))
            .filter(is_open)
            .take(URGENT_HORIZON)
            .map(worth)
            .collect();
        open.sort_by(|a, b| b.0.cmp(&a.0).then(b.1.total_cmp(&a.1)));
        let mut is_all_asked = true;
        for (.., block) in open {
            if scene.owed(true) >= self.window {
                return;
            }
            match scene.choose(block) {
                Some(at) => self.ask(scene, at, block, None),
                None => is_all_asked = false,
            }
        }
        let is_filled =
            scene.player.fill(scene.now, &scene.holdings.have) >= self.settings.high_fill.0;
        if let Some(piece) =
            scene.holdings.video.pieces.get(urgent.end).filter(|_| is_all_asked && is_filled)
        {
            self.prefetch(scene, piece.blocks.start, votes);
        }
    }

    fn prefetch(&mut self, scene: &mut Scene, first: u32, votes: &BTreeMap<u32, f32>) {
        let (now, count) = (scene.now, scene.roster.senders.len());
        let start = scene.holdings.random.usize(..count.max(1));
        for at in (start..count).chain(0..start) {
            let sender = &scene.roster.senders[at];
            let owed: f64 = sender.pending.iter().map(Pending::left).sum();
            let has_room = sender.pending.len() < MAX_WISHES / 4
                && owed < sender.speed(now) * PREFETCH_PIPELINE;
            let Some(map) = sender.map.as_ref().filter(|_| has_room && sender.is_open(now)) else {
                continue;
            };
            if scene.owed(false) >= self.window {
                return;
            }
            let candidates: Vec<u32> = map.shared(&self.lacking, first).take(HORIZON).collect();
            let around = Neighbourhood { replicas: &scene.roster.replicas, senders: count, votes };
            let picked =
                self.settings.prefetch.pick(&candidates, &around, &mut scene.holdings.random);
            if let Some((block, score)) = picked {
                self.ask(scene, at, block, Some(score));
            }
        }
    }

    /// Looks at every request: is it still wanted, has it become urgent, would another sender save it?
    pub fn review(&mut self, scene: &mut Scene) {
        let (now, urgent) = (scene.now, scene.player.urgent_pieces(scene.now));
        let needed: Vec<u32> = scene.player.needed(urgent.clone()).collect();
        let owed = scene.roster.senders.iter().enumerate().flat_map(|(at, sender)| {
            sender
                .pending
                .iter()
                .map(move |p| (at, p.block, p.is_urgent, now - p.asked, p.bytes.len(), p.left()))
        });
        for (at, block, is_urgent, waited, got, left) in owed.collect::<Vec<_>>() {
            let is_needed = needed.binary_search(&block).is_ok();
            let is_ahead = scene.holdings.video.block(block).piece as usize >= urgent.end;
            let is_worth_keeping =
                is_ahead && !is_urgent && (got > 0 || waited < PREFETCH_PATIENCE);
            // By its sender's speed, but for one that has been passed over, as long again.
            let speed = scene.roster.senders[at].speed(now);
            let expected = (left / speed).max(if got == 0 { waited.seconds() } else { 0.0 });
            let is_at_risk =
                is_needed && waited >= TRIAL && 2.0 * expected > scene.due(block).seconds();
            let others = scene.offers(block).filter(|(other, sender, time)| {
                is_at_risk
                    && *other != at
                    && sender.pending.len() < MAX_WISHES
                    && 2.0 * time < expected
            });
            let rescuer = others.min_by(|a, b| a.2.total_cmp(&b.2)).map(|offer| offer.0);
            let sender = &mut scene.roster.senders[at];
            if let Some(other) = rescuer {
                sender.cancel(now, block, scene.net);
                sender.penalise();
                sender.rests_until = now + REST;
                self.ask(scene, other, block, None);
            } else if !is_needed && !is_worth_keeping {
                sender.cancel(now, block, scene.net);
                self.release(block, &scene.holdings.video);
            } else if is_needed && !is_urgent {
                self.ask(scene, at, block, None);
            }
        }
    }

    /// A sender has declined a request.
    pub fn declined(&mut self, now: Time, sender: &mut Sender, block: u32, video: &Video) {
        if sender.forget(now, block) {
            sender.penalise();
            sender.rests_until = now + REST;
            self.release(block, video);
        }
    }
}
