//! Which blocks a live viewer asks for, and of whom (Hu 2012, section 2.3.2).

use super::Hu;
use crate::media::video::Selection;
use crate::swarm::lottery;
use crate::swarm::peer::scene::{PIPELINE, Scene};
use crate::swarm::peer::sender::Sender;
use crate::swarm::peer::wishes::MAX_WISHES;
use crate::units::Span;

/// A sender may owe this many entitled blocks and as many excess ones, however slow it is.
const LEAST_ROOM: usize = 2;
/// A neighbour that gets nothing from this peer, such as a server, weighs this share of the mean.
const FLOOR: f64 = 0.1;
/// A request that has not begun within this share of the window goes to another holder.
const PATIENCE: u64 = 8;

/// For each sender, what this peer has lately uploaded to it.
fn weights(scene: &mut Scene) -> Vec<f64> {
    let mut given = vec![0.0; scene.roster.senders.len()];
    for receiver in scene.receivers.holding() {
        receiver
            .address()
            .and_then(|own| scene.roster.find(own))
            .into_iter()
            .for_each(|at| given[at] += receiver.given);
    }
    let floor = FLOOR * given.iter().sum::<f64>() / given.len() as f64 + 1.0;
    given.iter().map(|own| own + floor).collect()
}

impl Hu {
    fn is_entitled(&self, scene: &Scene, block: u32) -> bool {
        self.place_of(scene.block(block)) < self.entitled
    }

    /// An upper layer is not asked for so late that it could hardly be played.
    fn is_wanted(&self, scene: &Scene, block: u32) -> bool {
        let own = scene.block(block);
        own.is_in(scene.player.wanted(own.piece as usize))
            && (own.rung == 0 || scene.due(block) > self.delay / 20)
    }

    fn source(&self, scene: &mut Scene, block: u32, weights: &[f64]) -> Option<usize> {
        let (now, is_entitled) = (scene.now, self.is_entitled(scene, block));
        // All viewers lack the same near blocks. If those took all the room at the source's neighbours,
        // no new block would leave them until it was near too.
        let is_apart = is_entitled && self.is_far(scene, block);
        let has_room = |sender: &Sender| {
            let alike = sender.pending.iter().filter(|owed| {
                owed.is_urgent == is_entitled && (!is_apart || self.is_far(scene, owed.block))
            });
            (alike.count() < LEAST_ROOM && sender.pending.len() < MAX_WISHES)
                || (sender.pending.len() < MAX_WISHES - 2 * LEAST_ROOM
                    && sender.backlog(now) < PIPELINE)
        };
        let holders = scene.roster.senders.iter().enumerate();
        let holders = holders.filter(|(_, own)| {
            own.has(block) && own.is_open(now) && !own.owes(block) && has_room(own)
        });
        let weighted = Vec::from_iter(holders.map(|(at, _)| (at, weights[at])));
        lottery::draw(weighted.into_iter(), scene.holdings.random.f64())
    }

    /// Whether it is in the far half of the window, where blocks are still spreading.
    fn is_far(&self, scene: &Scene, block: u32) -> bool {
        scene.due(block) > self.delay / 2
    }

    /// An excess request has a score, which is higher for a lower layer, or far ahead for a rarer block.
    fn ask(&self, scene: &mut Scene, at: usize, block: u32) {
        let score = 1.0
            / match self.is_far(scene, block) {
                true => f32::from(scene.replicas(block).max(1)),
                false => self.place_of(scene.block(block)) as f32 + 1.0,
            };
        scene.ask(at, block, Some(score).filter(|_| !self.is_entitled(scene, block)));
    }

    /// Gives up what is no longer wanted, and moves what has waited too long.
    fn look_over(&self, scene: &mut Scene, weights: &[f64]) {
        let owed = scene.roster.senders.iter().enumerate().flat_map(|(at, sender)| {
            sender.pending.iter().map(move |own| (at, own.block, own.asked, own.bytes.is_empty()))
        });
        for (at, block, asked, is_waiting) in Vec::from_iter(owed) {
            let (waited, due) = (scene.now - asked, scene.due(block));
            let is_slow = waited > (self.delay / PATIENCE).min(due)
                && (is_waiting || waited > self.delay / 4);
            if due == Span::ZERO || (is_waiting && !self.is_wanted(scene, block)) {
                scene.cancel(at, block);
            } else if is_slow && let Some(other) = self.source(scene, block, weights) {
                scene.cancel(at, block);
                self.ask(scene, other, block);
            }
        }
    }

    /// Entitled blocks come first, all layers alike, and then excess ones from the lowest layer up.
    /// Two things are ours. In the far half of the window the rarest goes first, since a sender has
    /// room for few requests and would else give everybody the same. In the near half entitled layers
    /// go from the lowest up too, for a link that cannot carry them all.
    pub(super) fn plan(&self, scene: &mut Scene) {
        let weights = weights(scene);
        self.look_over(scene, &weights);
        if scene.player.is_buffering() {
            return;
        }
        let open = scene.player.needed(scene.player.unfinished(scene.player.coming()));
        let is_to_be_had = |&block: &u32| scene.is_open(block) && scene.replicas(block) > 0;
        let mut open =
            Vec::from_iter(open.filter(is_to_be_had).filter(|&block| self.is_wanted(scene, block)));
        scene.holdings.random.shuffle(&mut open);
        open.sort_by_cached_key(|&block| {
            let (place, due) = (self.place_of(scene.block(block)), scene.due(block));
            let rarity = usize::from(scene.replicas(block));
            let within = if self.is_far(scene, block) {
                (true, rarity, Span::ZERO)
            } else {
                (false, place, due)
            };
            (place >= self.entitled, within)
        });
        for block in open {
            if scene.is_link_full(false) {
                return;
            }
            let own = scene.block(block);
            let lower = scene.video().rungs[usize::from(own.rung)]
                .needs
                .without(Selection::of(own.rung.into()));
            let is_stranded = !self.is_far(scene, block)
                && scene
                    .video()
                    .needed(own.piece as usize, lower)
                    .any(|lower| scene.is_open(lower));
            if !is_stranded && let Some(at) = self.source(scene, block, &weights) {
                self.ask(scene, at, block);
            }
        }
    }
}
