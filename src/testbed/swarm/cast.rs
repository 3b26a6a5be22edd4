//! The hosts of one run: where each is, when it comes, and when it leaves. Host 0 is the tracker.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;

use super::{Class, Plan, Spread};
use crate::media::video::Block;
use crate::media::video::seal::Signer;
use crate::swarm::peer::{self, Counts, Peer, Store};
use crate::swarm::session::Session;
use crate::units::{Span, Time};
use crate::wire::swarm::{Digest, Role};

/// 198.18.0.1, in the range that RFC 2544 sets aside for benchmarks.
const FIRST_ADDRESS: u32 = 0xc612_0001;
pub(super) const PORT: u16 = 7400;
/// That of a modelled stream's source.
pub(super) const SECRET: [u8; 32] = [0; 32];

pub(super) fn address(host: usize) -> SocketAddrV4 {
    SocketAddrV4::new((FIRST_ADDRESS + host as u32).into(), PORT)
}

pub(super) fn host_at(address: Ipv4Addr) -> usize {
    address.to_bits().wrapping_sub(FIRST_ADDRESS) as usize
}

/// A server, a seeder or a viewer.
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
    /// Those at the start of the measured time.
    pub before: Counts,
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
    let seeders = plan.seeders.iter().map(|class| (None, class));
    for (kind, class) in [(None, &plan.servers)].into_iter().chain(viewers).chain(seeders) {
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
                    .filter(|_| class.role == Role::Server)
                    .unwrap_or(members.len() % subnets),
                arrives: class.present.start + Span::from_seconds(after),
                seeds_for: Span::from_seconds(plan.seeding.seconds() * random.f64()),
                seed: random.u64(..),
            });
        }
    }
    members
}

impl Member<'_> {
    pub fn join(&self, now: Time) -> Actor<'_> {
        let setup = peer::Setup {
            video: self
                .plan
                .stream
                .as_ref()
                .map_or(&self.plan.video, |stream| &stream.video)
                .clone(),
            settings: &self.class.settings,
            device: self.class.device,
            role: self.class.role,
            tracker: address(0).into(),
            port: PORT,
            seed: self.seed,
        };
        Actor { member: self, peer: Peer::new(now, setup, Box::new(Zeros)), looks: 0, before: None }
    }

    pub fn is_viewer(&self) -> bool {
        self.kind.is_some()
    }
}

/// A member that has come.
pub(super) struct Actor<'a> {
    member: &'a Member<'a>,
    pub peer: Peer,
    /// How many of its viewpoints have had their time.
    looks: usize,
    before: Option<Counts>,
}

impl Actor<'_> {
    /// Does what its user would have done by now.
    pub fn act(&mut self, now: Time) {
        let Member { plan, class, .. } = self.member;
        if now >= plan.measured.start && self.before.is_none() {
            self.before = Some(self.peer.counts());
        }
        while let Some(&(_, viewpoint)) =
            class.viewpoints.get(self.looks).filter(|look| look.0 <= now)
        {
            self.peer.look_from(viewpoint);
            self.looks += 1;
        }
        let Some(stream) = plan.stream.as_ref().filter(|_| !self.member.is_viewer()) else {
            return;
        };
        while let video = self.peer.video()
            && Time::default() + video.duration <= now
            && let Some(entry) = stream.pieces.get(video.pieces.end())
        {
            let hashes = vec![Digest([0; 32]); entry.block_count(&video.layout)];
            let seal = video.next_seal(
                entry.clone(),
                hashes,
                video.pieces.end() + 1 == stream.pieces.len(),
            );
            let signed = Signer::new(&SECRET).sign(video.id, &seal);
            self.peer.publish(&signed, &[]).expect("the scenario's pieces have been checked");
        }
    }

    fn gives_up(&self, now: Time) -> bool {
        self.peer.player().is_some_and(|player| {
            player.is_buffering() && player.session.delay(now) >= self.member.plan.patience
        })
    }

    pub fn is_leaving(&self, now: Time) -> bool {
        let ended = self.peer.player().and_then(|player| player.session.ended);
        ended.is_some_and(|ended| now >= ended + self.member.seeds_for)
            || self.gives_up(now)
            || now >= self.member.class.present.end
    }

    pub fn record(&self, now: Time) -> Option<Record> {
        let (session, gave_up) = (self.peer.player()?.session.clone(), self.gives_up(now));
        let (kind, counts) = (self.member.kind?, self.peer.counts());
        Some(Record {
            kind,
            session,
            counts,
            before: self.before.unwrap_or(counts),
            until: now,
            gave_up,
        })
    }
}
