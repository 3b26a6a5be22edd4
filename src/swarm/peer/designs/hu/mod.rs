//! Live streaming with taxation (Hu 2012, chapter 2). A peer is entitled to the layers that its upload
//! pays for after tax. It probes for more by its `subscription`, places its `requests` with those that
//! it serves, and keeps the neighbours that feed it best in its `mesh`.

mod mesh;
mod requests;
mod subscription;

use self::mesh::Mesh;
use self::subscription::{Signs, Subscription};
use super::{Design, Start};
use crate::media::video::{Block, Selection, Video, WHOLE};
use crate::swarm::peer::PAYLOAD_SHARE;
use crate::swarm::peer::requests::Requests;
use crate::swarm::peer::scene::Scene;
use crate::swarm::player::Terms;
use crate::swarm::ranking;
use crate::swarm::settings::{Device, Settings};
use crate::units::{Span, Time};
use crate::wire::swarm::Matching;

struct Hu {
    /// The rungs as his one chain of layers.
    chain: Vec<usize>,
    /// The bits a second that it gives beyond its entitlement.
    tax: f64,
    /// Bits a second: the first term of equation 2.4.
    entitlement: f64,
    /// How many layers that pays for. The base layer always counts.
    entitled: usize,
    subscription: Subscription,
    mesh: Mesh,
    /// The window, whose near third should be whole and whose far half is still spreading.
    delay: Span,
}

pub(super) fn start(now: Time, video: &Video, settings: &Settings, device: &Device) -> Start {
    let (allowed, delay) = (super::allowed(video, device).0, settings.delay.0);
    let chain = ranking::chain(video, 0, allowed, settings.weights);
    let mut requests = Requests::new(video, allowed, device.download);
    requests.rank(&chain);
    let kept = 1.0 - f64::from(video.layout.live.map_or(0, |live| live.tax)) / f64::from(WHOLE);
    let upload = device.upload.map(|rate| rate.bits_per_second() as f64 * PAYLOAD_SHARE);
    let design = Hu {
        entitlement: upload.map_or(f64::INFINITY, |upload| kept * upload),
        tax: upload.map_or(0.0, |upload| (1.0 - kept) * upload),
        entitled: 1,
        subscription: Subscription::new(chain.len(), delay / 3),
        mesh: Mesh::new(now, settings),
        chain,
        delay,
    };
    let terms = Terms {
        zone: delay,
        welcome: allowed,
        ceiling: video.layer_of(allowed),
        ..Terms::of(settings)
    };
    (Box::new(design), terms, requests)
}

/// How many of the layers with these cumulative rates an entitlement pays for.
fn entitled(rates: impl Iterator<Item = f64>, entitlement: f64) -> usize {
    // Rates are measured, so one that is meant to fit exactly needs a little room.
    rates.take_while(|&rate| rate <= entitlement * 1.001).count().max(1)
}

impl Hu {
    fn first(&self, count: usize) -> Selection {
        self.chain[..count].iter().copied().collect()
    }

    /// Counted from 0.
    fn place_of(&self, block: &Block) -> usize {
        self.chain.iter().position(|&rung| rung == usize::from(block.rung)).unwrap_or(usize::MAX)
    }

    fn signs(&self, scene: &Scene) -> Option<Signs> {
        let (now, player, have) = (scene.now, &*scene.player, &scene.holdings.have);
        // Before playing begins, and after a pause of the source, no piece is near that could tell.
        let is_near =
            |piece| player.due(now, piece) < self.delay / 10 + scene.video().length(piece);
        let near = Some(player.within(now, self.delay / 3)).filter(|near| {
            player.session.began.is_some() && !near.is_empty() && is_near(near.start)
        })?;
        let count = self.subscription.layers;
        // A layer that a piece could not be decoded at anyway is not held against it.
        let is_whole =
            |&piece: &usize| player.has(have, piece, self.first(count) & player.wanted(piece));
        let above = self.chain.get(count).map_or(Selection::NONE, |&rung| Selection::of(rung));
        let mut coming = player.coming().flat_map(|piece| scene.video().needed(piece, above));
        let top = Selection::of(self.chain[count.max(1) - 1]);
        let settled = player.within(now, self.delay * 2 / 3);
        let asked =
            settled.flat_map(|piece| scene.video().needed(piece, top & player.wanted(piece)));
        let (come, lacking): (Vec<u32>, Vec<u32>) = asked.partition(|&block| have.has(block));
        let is_about = |block: &u32| scene.replicas(*block) > 0;
        let known = come.len() + lacking.into_iter().filter(is_about).count();
        Some(Signs {
            got: (known > 0).then(|| come.len() as f64 / known as f64),
            whole: near.clone().filter(is_whole).count() as f64 / near.len() as f64,
            is_next_about: coming.any(|block| is_about(&block)),
        })
    }
}

impl Design for Hu {
    fn aim(&self) -> Selection {
        self.first(self.subscription.layers)
    }

    fn adapt(&mut self, scene: &mut Scene) {
        self.mesh.tend(scene);
        if scene.player.is_buffering() {
            return;
        }
        let stream = scene.video().rate_of(self.first(self.chain.len()));
        self.mesh.widen(scene, self.tax / stream.max(1.0));
        let signs = self.signs(scene);
        let rates = (1..=self.chain.len()).map(|count| scene.video().rate_of(self.first(count)));
        self.entitled = entitled(rates, self.entitlement);
        let before = self.subscription.layers;
        self.subscription.step(scene.now, self.entitled, signs, &mut scene.holdings.random);
        if self.subscription.layers != before {
            // A layer on trial begins where there is time to fetch it.
            let is_trial = before > 0 && self.subscription.layers > before;
            let first =
                if is_trial { scene.player.within(scene.now, self.delay / 2).end } else { 0 };
            scene.player.want(first..usize::MAX, self.aim());
        }
    }

    /// Requests are planned here, four times a second.
    fn review(&mut self, scene: &mut Scene) {
        self.plan(scene);
    }

    fn place(&mut self, _: &mut Scene) {}

    /// The mesh judges the senders.
    fn round(&mut self, _: &mut Scene) -> Vec<(u32, f32)> {
        Vec::new()
    }

    /// Section 2.3.3: only entitled layers count, and the higher more, since fewer have them.
    fn worth(&self, block: &Block) -> f64 {
        Some(self.place_of(block))
            .filter(|&place| place < self.entitled)
            .map_or(0.0, |place| place as f64 + 1.0)
    }

    fn matching(&self) -> Matching {
        Matching::Random
    }

    fn is_mutual(&self) -> bool {
        true
    }
}

#[test]
fn his_three_classes_are_entitled_to_what_their_upload_pays_for_after_tax() {
    let layers = |tax: f64| {
        [400e3, 800e3, 1500e3]
            .map(|upload| entitled((1..=10).map(|n| f64::from(n) * 1e5), (1.0 - tax) * upload))
    };
    assert_eq!([0.0, 0.5, 0.95].map(layers), [[4, 8, 10], [2, 4, 7], [1, 1, 1]]);
}
