//! Layered video on demand (Abboud 2012, sections 4.1.4, 4.2 and 5.1). `adaptation` picks the layer. The
//! urgent zone is asked for by priority, and then what `prefetch` suggests.

use super::{Design, Start};
use crate::media::video::{Selection, Video};
use crate::swarm::adaptation::{Adaptation, Conditions};
use crate::swarm::peer::Holdings;
use crate::swarm::peer::requests::Requests;
use crate::swarm::peer::scene::{PIPELINE, Scene};
use crate::swarm::peer::sender::Sender;
use crate::swarm::peer::wishes::MAX_WISHES;
use crate::swarm::player::{Player, Terms};
use crate::swarm::prefetch::{Neighbourhood, soon_most_needed};
use crate::swarm::settings::{Device, Settings};
use crate::units::{Span, Time};

/// A sender gets no prefetch request while it owes this many seconds of blocks.
const PREFETCH_PIPELINE: f64 = 0.25;
/// A sender that needs no more than this share of a block's time is good enough.
const COMFORTABLE: f64 = 0.2;
/// So many blocks are considered for urgent requests, and for one prefetch request.
const URGENT_HORIZON: usize = 1024;
const HORIZON: usize = 4096;

struct Abboud {
    settings: Settings,
    adaptation: Adaptation,
    /// The bytes that had come by the last round of adaptation, and the time in which some were awaited.
    flow: (u64, Span),
}

pub(super) fn start(now: Time, video: &Video, settings: &Settings, device: &Device) -> Start {
    let adaptation = Adaptation::new(now, &video.rungs, device, settings);
    let (first, least) = (adaptation.current.needs, video.up_to(adaptation.lowest()));
    let terms = Terms { first, least, ceiling: adaptation.ceiling.layer, ..Terms::of(settings) };
    let mut requests = Requests::new(video, adaptation.ceiling.needs, device.download);
    requests.quality =
        video.rungs.iter().map(|rung| settings.weights.priority(rung.layer, video.top)).collect();
    (
        Box::new(Abboud { settings: settings.clone(), adaptation, flow: Default::default() }),
        terms,
        requests,
    )
}

/// Who gets an urgent request now. Among equal senders the earliest finish makes the requests
/// rotate. Servers are spared while a peer will do; and rather than a slow sender, a fast one
/// is waited for.
fn choose(scene: &Scene, block: u32) -> Option<usize> {
    let (offers, comfortable) = (scene.offers(block), scene.due(block).seconds() * COMFORTABLE);
    let fastest = offers.clone().map(|offer| offer.2).min_by(f64::total_cmp)?;
    let end = scene.end(block);
    let good = offers.filter(|(_, sender, time)| {
        let has_room = sender.pending.len() < MAX_WISHES
            && sender.ahead_of(end).count() < MAX_WISHES / 2
            && sender.time_for(scene.now, end, 0.0) < PIPELINE;
        has_room && *time <= comfortable.max(1.5 * fastest)
    });
    let is_spare = |sender: &Sender, time: f64| !sender.is_server() && time <= comfortable;
    let best =
        good.min_by(|a, b| is_spare(b.1, b.2).cmp(&is_spare(a.1, a.2)).then(a.2.total_cmp(&b.2)));
    best.map(|offer| offer.0)
}

impl Abboud {
    fn decide(&mut self, scene: &Scene) {
        let (now, video, have) = (scene.now, scene.video(), &scene.holdings.have);
        let flow = (scene.holdings.counts.bytes_received, scene.requests.awaited);
        let before = std::mem::replace(&mut self.flow, flow);
        let (bytes, time, urgent) =
            (flow.0 - before.0, flow.1 - before.1, scene.player.urgent_pieces(now));
        let blocks = |layer| {
            let rungs = video.up_to(layer);
            urgent.clone().flat_map(move |piece| video.needed(piece, rungs))
        };
        let is_about = |block: u32| have.has(block) || scene.replicas(block) > 0;
        let conditions = Conditions {
            fill: scene.player.fill(now, have),
            throughput: (time > Span::ZERO).then(|| bytes as f64 * 8.0 / time.seconds()),
            is_available: &|layer| blocks(layer).all(is_about),
            is_held: &|layer| blocks(layer).all(|block| have.has(block)),
        };
        self.adaptation.decide(now, &conditions);
    }

    fn prefetch(&self, scene: &mut Scene, first: u32) {
        let (now, count) = (scene.now, scene.roster.senders.len());
        let start = scene.holdings.random.usize(..count.max(1));
        for at in (start..count).chain(0..start) {
            let sender = &scene.roster.senders[at];
            let has_room =
                sender.pending.len() < MAX_WISHES / 4 && sender.backlog(now) < PREFETCH_PIPELINE;
            let Some(map) = sender.map.as_ref().filter(|_| has_room && sender.is_open(now)) else {
                continue;
            };
            if scene.is_link_full(false) {
                return;
            }
            let candidates: Vec<u32> =
                map.shared(&scene.requests.lacking, first).take(HORIZON).collect();
            let around = Neighbourhood {
                replicas: scene.roster.replicas.items(),
                senders: count,
                votes: &scene.receivers.votes,
            };
            if let Some((block, score)) =
                self.settings.prefetch.pick(&candidates, &around, &mut scene.holdings.random)
            {
                scene.ask(at, block, Some(score));
            }
        }
    }
}

impl Design for Abboud {
    fn aim(&self) -> Selection {
        self.adaptation.current.needs
    }

    fn adapt(&mut self, scene: &mut Scene) {
        if self.adaptation.is_round_due(scene.now) {
            self.decide(scene);
        }
        if let Some(layer) = self.adaptation.step(scene.now) {
            scene.player.switch(scene.now, scene.holdings.video.up_to(layer), &scene.holdings.have);
        }
    }

    /// Asks for the urgent zone's blocks by equation 5.5, those that the player would wait for
    /// first, and if none is left, for later ones.
    fn place(&mut self, scene: &mut Scene) {
        let (urgent, awaited) =
            (scene.player.urgent_pieces(scene.now), scene.player.awaited_pieces(scene.now));
        let worth = |block: u32| {
            let ((temporal, quality), a) =
                (scene.priorities(block), self.settings.deadline_weight.0);
            let is_awaited = awaited.contains(&(scene.block(block).piece as usize));
            (is_awaited, a * f64::from(temporal) + (1.0 - a) * f64::from(quality), block)
        };
        let open = scene
            .player
            .needed(scene.player.unfinished(urgent.clone()))
            .filter(|&block| scene.is_open(block));
        let mut open: Vec<_> = open.take(URGENT_HORIZON).map(worth).collect();
        open.sort_by(|a, b| b.0.cmp(&a.0).then(b.1.total_cmp(&a.1)));
        let mut is_all_asked = true;
        for (.., block) in open {
            if scene.is_link_full(true) {
                return;
            }
            match choose(scene, block) {
                Some(at) => scene.ask(at, block, None),
                None => is_all_asked = false,
            }
        }
        let is_filled =
            scene.player.fill(scene.now, &scene.holdings.have) >= self.settings.high_fill.0;
        if let Some(piece) =
            scene.video().pieces.get(urgent.end).filter(|_| is_all_asked && is_filled)
        {
            self.prefetch(scene, piece.blocks.start);
        }
    }

    fn round(&mut self, scene: &mut Scene) -> Vec<(u32, f32)> {
        scene.penalise_the_useless();
        if !self.settings.prefetch.takes_votes() {
            return Vec::new();
        }
        let coming = scene.player.needed(scene.player.coming());
        soon_most_needed::votes(coming.map(|block| (block, scene.holdings.have.has(block))))
    }

    fn is_low(&self, now: Time, player: &Player, Holdings { video, have, .. }: &Holdings) -> bool {
        player.lead(now, have) < player.terms.buffer.min(video.duration - player.position(now))
    }
}
