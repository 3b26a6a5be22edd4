//! Five upload slots: four for those who give most, and one on trust (Gürler 2013, section 2.3.2).

use std::cmp::Reverse;

use crate::files::Family;
use crate::swarm::peer::scene::Scene;
use crate::swarm::player::State;
use crate::swarm::reputation::MAX_CREDITS;
use crate::swarm::{Link, lottery};
use crate::units::{Span, Time};
use crate::wire::swarm::Message;

const SLOTS: usize = 5;
/// BitTorrent's, since he gives none.
const PERIOD: Span = Span::from_millis(10_000);
/// A receiver that has asked for nothing in this time keeps its slot, but does not use one up.
const IDLE: Span = Span::from_millis(2000);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unchoking {
    /// The better a receiver's score at the tracker, the likelier it is to be trusted.
    Reputation,
    TitForTat,
    /// Nobody is choked.
    All,
}

impl Family for Unchoking {
    const ALL: &[(&str, &Self)] = &[
        ("reputation", &Self::Reputation),
        ("tit-for-tat", &Self::TitForTat),
        ("all", &Self::All),
    ];
}

pub(super) struct Slots {
    unchoking: Unchoking,
    /// The receivers in the order in which they get one. Any other comes after them.
    order: Vec<Link>,
    next_round: Time,
}

/// Draws one of `count` places. Their weights fall from `count` for the first to 1.
fn draw(count: usize, random: &mut fastrand::Rng) -> usize {
    lottery::draw((0..count).map(|place| (place, (count - place) as f64)), random.f64())
        .unwrap_or(0)
}

impl Slots {
    pub fn new(now: Time, unchoking: Unchoking) -> Self {
        Self { unchoking, order: Vec::new(), next_round: now + PERIOD }
    }

    pub fn tend(&mut self, scene: &mut Scene) {
        let now = scene.now;
        if now >= self.next_round {
            self.next_round = now + PERIOD;
            self.rank(scene);
            report(scene);
        }
        let is_open_to_all = self.unchoking == Unchoking::All || scene.player.state == State::Ended;
        let mut holders = Vec::from_iter(scene.receivers.holding());
        holders.sort_by_key(|own| {
            self.order.iter().position(|&link| link == own.channel.link).unwrap_or(usize::MAX)
        });
        let mut used = 0;
        for holder in holders {
            holder.choke(now, used >= SLOTS && !is_open_to_all, scene.net);
            used += usize::from(!holder.wishes.is_empty() || now - holder.busy_at < IDLE);
        }
    }

    fn rank(&mut self, scene: &mut Scene) {
        let account = |address| {
            let given = scene.roster.find(address).map_or(0.0, |at| scene.roster.senders[at].merit);
            let score =
                scene.announcer.scores.iter().find(|own| own.0 == address).map_or(0, |own| own.1);
            (given as u64, score)
        };
        let all = scene
            .receivers
            .holding()
            .map(|own| (own.channel.link, own.address().map(account).unwrap_or_default()));
        let (mut all, random) = (Vec::from_iter(all), &mut scene.holdings.random);
        random.shuffle(&mut all);
        all.sort_by_key(|(_, (given, _))| Reverse(*given));
        if let Some(others @ [_, ..]) = all.get_mut(SLOTS - 1..) {
            let trusted = if self.unchoking == Unchoking::Reputation {
                others.sort_by_key(|(_, (_, score))| Reverse(*score));
                draw(others.len(), random)
            } else {
                random.usize(..others.len())
            };
            others[..=trusted].rotate_right(1);
        }
        self.order = all.into_iter().map(|(link, _)| link).collect();
    }
}

/// Tells the tracker what each sender has given, and asks for the receivers' scores.
fn report(scene: &mut Scene) {
    let senders = scene.roster.senders.iter_mut().filter(|sender| sender.merit > 0.0);
    let taken =
        senders.map(|own| (own.contact.address, (std::mem::take(&mut own.merit) / 1000.0) as u32));
    let asked = scene.receivers.holding().filter_map(|own| own.address());
    let credit = Message::Credit {
        taken: taken.take(MAX_CREDITS).collect(),
        asked: asked.take(MAX_CREDITS).collect(),
    };
    scene.announcer.say(&credit, scene.net);
}

#[test]
fn of_five_the_best_is_trusted_5_times_in_15_and_the_worst_once() {
    let (mut counts, random) = ([0u32; 5], &mut fastrand::Rng::with_seed(1));
    (0..150_000).for_each(|_| counts[draw(5, random)] += 1);
    assert_eq!(counts.map(|count| (count + 5000) / 10_000), [5, 4, 3, 2, 1]);
}
