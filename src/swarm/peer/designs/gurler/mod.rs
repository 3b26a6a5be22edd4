//! Gürler's peer (2013). It takes the first few rungs of a ranking, as many as its `switch` allows.
//! A `picker` orders their chunks, and `unchoking` gives out its upload slots.

mod picker;
mod switch;
mod unchoking;

pub(crate) use self::picker::Picker;
use self::picker::{Chunk, Outlook};
use self::switch::Switch;
use self::unchoking::Slots;
pub(crate) use self::unchoking::Unchoking;
use super::{Design, Start};
use crate::media::priority::Weights;
use crate::media::video::{Block, Kind, Selection, Video};
use crate::swarm::peer::Holdings;
use crate::swarm::peer::requests::Requests;
use crate::swarm::peer::scene::{Offer, Scene, has_room};
use crate::swarm::player::{PATIENCE, Player, Terms};
use crate::swarm::ranking::{self, Ranking};
use crate::swarm::settings::{Device, Settings};
use crate::units::{Span, Time};
use crate::wire::swarm::Matching;

/// So many missing chunks are considered for a request.
const HORIZON: usize = 2048;
/// The buffer is measured up to here.
const LONGEST: Span = Span::from_millis(60_000);
/// What is left of the measured throughput after a tick: half in 2 s.
const FADE: f64 = 0.917;

struct Gurler {
    picker: &'static dyn Picker,
    ranking: Ranking,
    weights: Weights,
    visible: usize,
    /// The tracks with pictures, the most wanted first, and the viewpoint if that has just changed.
    nearest: Vec<usize>,
    viewpoint: Option<f64>,
    order: Vec<usize>,
    switch: Switch,
    slots: Slots,
    /// The bytes that have come and the seconds in which some were awaited: in all, and lately.
    total: (f64, f64),
    lately: (f64, f64),
}

pub(super) fn start(now: Time, video: &Video, settings: &Settings, device: &Device) -> Start {
    let (allowed, least) = super::allowed(video, device);
    let (ranking, nearest) =
        (settings.ranking.clone().unwrap_or_default(), ranking::nearest(video, 0.0));
    let order = ranking.order(video, (&nearest, settings.visible.0), (allowed, settings.weights));
    let all = Selection::from_iter(order.iter().copied());
    let mut requests = Requests::new(video, all, device.download);
    requests.rank(&order);
    let terms = Terms {
        first: all,
        least,
        welcome: all,
        ceiling: video.layer_of(all),
        ..Terms::of(settings)
    };
    let fewest = order.iter().rposition(|&rung| least.has(rung)).unwrap_or(0) + 1;
    let design = Gurler {
        picker: settings.picker.map_or(picker::USUAL, |picker| picker.0),
        ranking,
        weights: settings.weights,
        visible: settings.visible.0,
        nearest,
        viewpoint: None,
        switch: Switch::new(fewest..=order.len(), settings.low_buffer.0, settings.high_buffer.0),
        order,
        slots: Slots::new(now, settings.unchoke.map_or(Unchoking::Reputation, |own| *own)),
        total: (0.0, 0.0),
        lately: (0.0, 0.0),
    };
    (Box::new(design), terms, requests)
}

impl Gurler {
    fn first(&self, count: usize) -> Selection {
        self.order[..count].iter().copied().collect()
    }

    /// How far the first so many rungs reach.
    fn buffer(&self, scene: &Scene, count: usize) -> Span {
        let most = LONGEST.max(self.switch.high * 2);
        scene.player.lead_of(scene.now, &scene.holdings.have, self.first(count), most)
    }

    /// Views go by the viewpoint. Of descriptions, the one with fewer chunks in store is given up first.
    fn rank(&mut self, scene: &mut Scene) {
        let (video, have) = (&scene.holdings.video, &scene.holdings.have);
        let before = self.nearest.clone();
        if video.layout.kind == Kind::Descriptions {
            let pieces = scene.player.urgent_pieces(scene.now);
            let stored = |track: usize| {
                let base = video.track(track) & video.up_to(Default::default());
                pieces.clone().filter(|&piece| scene.player.has(have, piece, base)).count()
            };
            self.nearest.sort_by_cached_key(|&track| std::cmp::Reverse(stored(track)));
        } else if let Some(viewpoint) = self.viewpoint.take() {
            self.nearest = ranking::nearest(video, viewpoint);
        }
        if self.nearest != before {
            self.order = self.ranking.order(
                video,
                (&self.nearest, self.visible),
                (scene.requests.ceiling, self.weights),
            );
            scene.requests.rank(&self.order);
            scene.player.want(scene.player.coming(), self.aim());
            if scene.player.next() > 0 && self.picker.switches() {
                let buffers =
                    Vec::from_iter((1..=self.switch.active).map(|count| self.buffer(scene, count)));
                self.switch.begin_again(scene.now, &buffers);
                scene.player.want(scene.player.coming(), self.aim());
            }
        }
    }

    /// The wanted chunks that nobody has been asked for and somebody has, in the order of playing.
    fn open(&self, scene: &Scene) -> Vec<Chunk> {
        let mut ranks = vec![0; scene.video().rungs.len()];
        self.order.iter().enumerate().for_each(|(rank, &rung)| ranks[rung] = rank);
        let open = scene.player.needed(scene.player.unfinished(scene.player.coming()));
        let chunks = open.filter(|&block| scene.is_open(block)).take(HORIZON).map(|block| Chunk {
            block,
            due: scene.due(block),
            rank: ranks[usize::from(scene.block(block).rung)],
            replicas: scene.replicas(block),
        });
        let mut chunks = Vec::from_iter(chunks.filter(|chunk| chunk.replicas > 0));
        chunks.sort_by_key(|chunk| (chunk.due, chunk.rank));
        chunks
    }

    /// Whether a chunk is worth asking for: it can come in time, or the player would wait for it.
    fn is_worthwhile(&self, scene: &Scene, chunk: &Chunk, time: f64) -> bool {
        let piece = scene.block(chunk.block).piece as usize;
        let is_awaited = scene.player.awaited_pieces(scene.now).contains(&piece)
            || (chunk.rank < *self.switch.range.start()
                && scene.player.would_stall(&scene.holdings.have, piece));
        scene.player.is_buffering() || is_awaited || time <= chunk.due.seconds()
    }

    /// A peer goes before a server, and each description comes from another sender if it can.
    fn source(&self, scene: &Scene, chunk: &Chunk) -> Option<usize> {
        let own = scene.block(chunk.block);
        let track = |block: &Block| scene.video().rungs[usize::from(block.rung)].track;
        let is_other = |block: &Block| block.piece == own.piece && track(block) != track(own);
        let is_described = scene.video().layout.kind == Kind::Descriptions;
        let is_distant = chunk.due > self.switch.high * 2;
        let has_peer = scene.offers(chunk.block).any(|offer| !offer.1.is_server());
        let offers = scene.good_offers(chunk.block).filter(|&(_, sender, time)| {
            let is_spared = sender.is_server()
                && self.picker.spares(chunk, is_distant && has_peer, sender.pending.len());
            !is_spared && self.is_worthwhile(scene, chunk, time)
        });
        let key = |&(_, sender, time): &Offer| {
            let has_other =
                is_described && sender.pending.iter().any(|owed| is_other(scene.block(owed.block)));
            (has_other, sender.is_server() && is_distant, Span::from_seconds(time))
        };
        offers.min_by_key(key).map(|offer| offer.0)
    }

    /// Section 4.3.3: a base chunk is asked for twice if the buffer is short and no holder is fast.
    /// The second must have room, or the copies would take the capacity that could fill the buffer.
    fn second_source(&self, scene: &Scene, chunk: &Chunk, first: usize) -> Option<usize> {
        let due = chunk.due.seconds();
        let is_urgent = chunk.rank == 0
            && !scene.player.is_buffering()
            && self.buffer(scene, 1) < self.switch.low;
        let offers = scene.offers(chunk.block).filter(|_| is_urgent);
        if offers.clone().any(|offer| offer.2 <= due / 2.0) {
            return None;
        }
        let others = offers.filter(|&(at, sender, time)| {
            at != first && time <= due && has_room(scene.now, sender)
        });
        others.min_by(|a, b| a.2.total_cmp(&b.2)).map(|offer| offer.0)
    }
}

impl Design for Gurler {
    fn aim(&self) -> Selection {
        self.first(self.switch.active)
    }

    fn adapt(&mut self, scene: &mut Scene) {
        let total = (scene.holdings.counts.bytes_received as f64, scene.requests.awaited.seconds());
        let before = std::mem::replace(&mut self.total, total);
        self.lately =
            (self.lately.0 * FADE + total.0 - before.0, self.lately.1 * FADE + total.1 - before.1);
        self.rank(scene);
        self.slots.tend(scene);
        let is_starting = scene.player.next() == 0 && scene.player.waited(scene.now) < PATIENCE;
        if self.picker.switches() && !is_starting {
            let buffers =
                [self.switch.active - 1, self.switch.active].map(|count| self.buffer(scene, count));
            if self.switch.step(scene.now, buffers, scene.video().length(scene.player.next())) {
                scene.player.want(scene.player.coming(), self.aim());
            }
        }
    }

    fn place(&mut self, scene: &mut Scene) {
        if !scene.has_room() {
            return;
        }
        let (open, video) = (self.open(scene), scene.video());
        let row = video.row();
        let outlook = Outlook {
            buffer: self.buffer(scene, self.switch.active),
            low: self.switch.low,
            high: self.switch.high,
            last: self.switch.active - 1,
            rate: self.lately.0 / self.lately.1.max(1e-3),
            chunk_bytes: (row.end - row.start) as f64 / f64::from(video.block_count()),
            in_flight: scene.roster.senders.iter().map(|sender| sender.pending.len()).sum(),
        };
        for chunk in self.picker.order(open, &outlook, &mut scene.holdings.random) {
            let Some(at) = self.source(scene, &chunk) else { continue };
            let second =
                self.picker.switches().then(|| self.second_source(scene, &chunk, at)).flatten();
            [at].into_iter().chain(second).for_each(|at| scene.ask_by_zone(at, chunk.block));
            if !scene.has_room() {
                return;
            }
        }
    }

    fn is_low(&self, now: Time, player: &Player, holdings: &Holdings) -> bool {
        player.lead_of(now, &holdings.have, self.first(1), self.switch.low) < self.switch.low
    }

    fn worth(&self, block: &Block) -> f64 {
        block.len.into()
    }

    fn matching(&self) -> Matching {
        Matching::Cluster(self.switch.active as u8)
    }

    fn look_from(&mut self, viewpoint: f64) {
        self.viewpoint = Some(viewpoint);
    }
}
