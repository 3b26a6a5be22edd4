//! Mesh adaptation (Hu 2012, section 2.3.3): every 10 s the neighbours that gave least are cut, both
//! ways, until one place is free for a peer that the tracker has named.

use crate::swarm::peer::roster::Parting;
use crate::swarm::peer::scene::Scene;
use crate::swarm::settings::Settings;
use crate::units::{Span, Time};

const PERIOD: Span = Span::from_millis(10_000);
/// What is left after a period of what a neighbour has given and taken.
const FADE: f64 = 0.5;
/// A peer has at most so many times the usual neighbours.
const WIDEST: f64 = 2.0;

pub(super) struct Mesh {
    next_round: Time,
    /// The senders and the receivers that the settings give.
    usual: [usize; 2],
}

impl Mesh {
    pub fn new(now: Time, settings: &Settings) -> Self {
        Self { next_round: now + PERIOD, usual: [settings.senders.0, settings.receivers.0] }
    }

    /// Each neighbour takes only a part of the stream from it, so a peer whose tax comes to more
    /// than one of the `streams` needs more neighbours to pay it. This is ours.
    pub fn widen(&self, scene: &mut Scene, streams: f64) {
        [scene.roster.limit, scene.receivers.slots] =
            self.usual.map(|usual| (usual as f64 * streams.clamp(1.0, WIDEST)).round() as usize);
    }

    pub fn tend(&mut self, scene: &mut Scene) {
        let now = scene.now;
        if now < self.next_round {
            return;
        }
        self.next_round = now + PERIOD;
        // A newer one has not had the time to show what it gives, and a crowd of those must not displace all others.
        while !scene.roster.is_short()
            && let senders = scene.roster.senders.iter().enumerate()
            && let tried =
                senders.filter(|(_, own)| !own.is_server() && now - own.greeted >= PERIOD)
            && tried.clone().count() > scene.roster.limit / 2
            && let Some((at, worst)) = tried.min_by(|a, b| a.1.merit.total_cmp(&b.1.merit))
        {
            let address = Some(worst.contact.address);
            let back = scene
                .receivers
                .holding()
                .find(|own| own.address() == address)
                .map(|own| own.channel.link);
            back.into_iter().for_each(|link| scene.receivers.close(link, scene.net));
            scene.part(at, Parting::NotNeeded);
        }
        scene.roster.senders.iter_mut().for_each(|sender| sender.merit *= FADE);
        scene.receivers.holding().for_each(|receiver| receiver.given *= FADE);
    }
}
