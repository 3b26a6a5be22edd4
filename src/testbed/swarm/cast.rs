//! The hosts of one run: where each is, when it comes, and when it leaves. Host 0 is the tracker.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;

use super::{Class, Plan, Spread};
use crate::media::video::Block;
use crate::swarm::peer::{self, Counts, Peer, Store};
use crate::swarm::session::Session;
use crate::units::{Span, Time};

/// 198.18.0.1, in the range that RFC 2544 sets aside for benchmarks.
const FIRST_ADDRESS: u32 = 0xc612_0001;
pub(super) const PORT: u16 = 7400;

pub(super) fn address(host: usize) -> SocketAddrV4 {
    SocketAddrV4::new((FIRST_ADDRESS + host as u32).into(), PORT)
}

pub(super) fn host_at(address: Ipv4Addr) -> usize {
    address.to_bits().wrapping_sub(FIRST_ADDRESS) as usize
}

/// A server or a viewer.
pub(super) struct Member<'a> {
    plan: &'a Plan,
    pub class: &'a Class,
    /// Which of the plan's classes of viewers.
    kind: Option<usize>,
    pub subnet: usize,
    pub arrives: Time,
    seeds_for: Span,
    pub seed: u64,
}

/// What a viewer has done.
pub(super) struct Record {
    pub kind: usize,
    pub session: Session,
    pub counts: Counts,
    /// When it left, or the run ended.
    pub until: Time,
    pub gave_up: bool,
}

/// The blocks of a modelled video are all zeros.
struct Zeros;

impl Store for Zeros {
    fn read(&mut self, _: &Block, range: Range<u32>, out: &mut Vec<u8>) {
        out.resize(out.len() + range.len(), 0);
    }

    fn write(&mut self, _: &Block, _: &[u8]) {}
}

/// Hosts 1 and up. Each class is dealt out over the subnets in turn. The variants of a scenario
/// get the same viewers at the same times for one seed.
pub(super) fn members(plan: &Plan, seed: u64) -> Vec<Member<'_>> {
    let mut random = fastrand::Rng::with_seed(seed);
    let subnets = plan.routers.as_ref().map_or(1, |routers| routers.count);
    let viewers = plan.viewers.iter().enumerate().map(|(kind, class)| (Some(kind), class));
    let mut members = Vec::new();
    for (kind, class) in [(None, &plan.servers)].into_iter().chain(viewers) {
        for nth in 0..class.count {
            let mut place = (nth as f64 + 0.5) / class.count as f64;
            let wave = plan.arrivals.iter().find(|wave| {
                place -= wave.share;
                place < 0.0
            });
            let wave = wave.or(plan.arrivals.last()).filter(|_| kind.is_some());
            let after = wave.map_or(0.0, |wave| match wave.spread {
                Spread::Even(over) => wave.start.seconds() + over.seconds() * random.f64(),
                Spread::Crowd(mean) => {
                    wave.start.seconds() - mean.seconds() * (1.0 - random.f64()).ln()
                }
            });
            members.push(Member {
                plan,
                class,
                kind,
                subnet: plan
                    .server_subnet
                    .filter(|_| kind.is_none())
                    .unwrap_or(members.len() % subnets),
                arrives: Time::default() + Span::from_seconds(after),
                seeds_for: Span::from_seconds(plan.seeding.seconds() * random.f64()),
                seed: random.u64(..),
            });
        }
    }
    members
}

impl Member<'_> {
    pub fn join(&self, now: Time) -> Peer {
        let setup = peer::Setup {
            video: self.plan.video.clone(),
            settings: &self.class.settings,
            device: self.class.device,
            is_server: self.is_server(),
            tracker: address(0).into(),
            port: PORT,
            seed: self.seed,
        };
        Peer::new(now, setup, Box::new(Zeros))
    }

    pub fn is_server(&self) -> bool {
        self.kind.is_none()
    }

    fn gives_up(&self, now: Time, peer: &Peer) -> bool {
        peer.player().is_some_and(|player| {
            player.is_buffering() && player.session.delay(now) >= self.plan.patience
        })
    }

    pub fn is_leaving(&self, now: Time, peer: &Peer) -> bool {
        let ended = peer.player().and_then(|player| player.session.ended);
        ended.is_some_and(|ended| now >= ended + self.seeds_for) || self.gives_up(now, peer)
    }

    pub fn record(&self, now: Time, peer: &Peer) -> Option<Record> {
        let (session, gave_up) = (peer.player()?.session.clone(), self.gives_up(now, peer));
        Some(Record { kind: self.kind?, session, counts: peer.counts(), until: now, gave_up })
    }
}
