//! A peer. Its `receivers` hold its upload slots, and `uploads` serves their `wishes`. A `viewer`
//! also keeps a `roster` of `sender`s, and places its `requests` with them.

mod receivers;
mod requests;
mod roster;
mod sender;
mod uploads;
mod viewer;
mod wishes;

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

use self::uploads::Uploads;
use self::viewer::Viewer;
use super::announcer::Announcer;
use super::block_map::BlockMap;
use super::player::{Player, State};
use super::settings::{Device, Settings};
use super::{Event, Net, Node, millis};
use crate::media::video::{Block, Video};
use crate::units::{Span, Time};
use crate::wire::swarm::{Report, Role};

/// How often timeouts, the urgent zone and the tracker are looked at.
const TICK: Span = Span::from_millis(250);

/// Where a peer keeps its blocks. One that fails notes that for its owner, and reads zeros.
pub(crate) trait Store {
    /// Appends some of a block's bytes.
    fn read(&mut self, block: &Block, range: Range<u32>, out: &mut Vec<u8>);
    fn write(&mut self, block: &Block, bytes: &[u8]);
}

pub(crate) struct Setup<'a> {
    pub video: Arc<Video>,
    pub settings: &'a Settings,
    pub device: Device,
    /// A server has every block, and does not play.
    pub is_server: bool,
    pub tracker: SocketAddr,
    /// Where it listens.
    pub port: u16,
    pub seed: u64,
}

/// What both halves of a peer work on.
struct Holdings {
    video: Arc<Video>,
    have: BlockMap,
    /// Blocks that the receivers have not been told of.
    news: Vec<u32>,
    store: Box<dyn Store>,
    random: fastrand::Rng,
    counts: Counts,
}

/// Bytes of blocks, and what went wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
pub(crate) struct Counts {
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub bytes_from_servers: u64,
    /// Blocks that came with the wrong hash.
    pub wrong_blocks: u64,
}

/// How a peer is doing at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Status {
    pub senders: usize,
    pub receivers: usize,
    /// How far it could play on.
    pub lead: Span,
}

pub(crate) struct Peer {
    holdings: Holdings,
    announcer: Announcer,
    uploads: Uploads,
    viewer: Option<Viewer>,
    fixed_bias: Option<f32>,
    /// The part of its reports that never changes.
    report: Report,
    next_tick: Time,
}

impl Peer {
    pub fn new(now: Time, setup: Setup, store: Box<dyn Store>) -> Self {
        let Setup { video, settings, device, is_server, tracker, port, seed } = setup;
        let viewer = (!is_server).then(|| Viewer::new(now, &video, settings, &device));
        let report = Report {
            video: video.id,
            port,
            role: Role::Server,
            upload: device.upload.map(|rate| rate.bits_per_second()),
            rate: 0,
            layer: video.top.indices(),
            position: millis(video.duration),
            is_stalled: false,
        };
        let have = BlockMap::of(video.block_count(), |_| is_server);
        let (news, random, counts) =
            (Vec::new(), fastrand::Rng::with_seed(seed), Counts::default());
        Self {
            holdings: Holdings { video, have, news, store, random, counts },
            announcer: Announcer::new(tracker),
            uploads: Uploads::new(device.upload, settings.receivers.0, is_server),
            viewer,
            fixed_bias: settings.bias.map(|bias| bias.0 as f32),
            report,
            next_tick: now,
        }
    }

    /// A server has none.
    pub fn player(&self) -> Option<&Player> {
        self.viewer.as_ref().map(|viewer| &viewer.player)
    }

    pub fn has_tracker(&self) -> bool {
        self.announcer.is_in_touch
    }

    pub fn counts(&self) -> Counts {
        self.holdings.counts
    }

    pub fn status(&self, now: Time) -> Status {
        Status {
            senders: self.viewer.as_ref().map_or(0, Viewer::senders),
            receivers: self.uploads.receivers.holders(),
            lead: self.player().map_or(Span::ZERO, |player| player.lead(now, &self.holdings.have)),
        }
    }

    fn report(&self, now: Time) -> Report {
        let Some(viewer) = &self.viewer else { return self.report };
        Report {
            role: if viewer.player.state == State::Ended { Role::Seeder } else { Role::Viewer },
            rate: viewer.adaptation.ceiling.rate as u64,
            layer: viewer.adaptation.current.layer.indices(),
            position: millis(viewer.player.position(now)),
            is_stalled: viewer.needs_server(now, &self.holdings.have),
            ..self.report
        }
    }

    fn tick(&mut self, now: Time, net: &mut dyn Net) {
        self.next_tick = now + TICK;
        let report = self.report(now);
        self.announcer.advance(now, report, net);
        self.uploads.receivers.review(now, &mut self.holdings.news, net);
        if let Some(viewer) = &mut self.viewer {
            viewer.tick(now, &self.holdings, net);
            if self.announcer.may_ask(now)
                && let Some(query) = viewer.query(now, report.is_stalled)
            {
                self.announcer.ask(now, report, &query, net);
            }
        }
    }

    /// Acts on whatever has changed.
    fn proceed(&mut self, now: Time, net: &mut dyn Net) {
        if let Some(viewer) = &mut self.viewer {
            viewer.meet(now, std::mem::take(&mut self.announcer.contacts), net);
            viewer.proceed(now, &mut self.holdings, &self.uploads.receivers.votes, net);
        }
        // The tracker's bias counts on all of a server's or seeder's upload.
        let is_watching = self.player().is_some_and(|player| player.state != State::Ended);
        let bias = if is_watching { self.fixed_bias.unwrap_or(self.announcer.bias) } else { 1.0 };
        self.uploads.serve(now, bias, &mut self.holdings, net);
    }
}

impl Node for Peer {
    fn handle(&mut self, now: Time, event: Event, net: &mut dyn Net) {
        let _ = self.announcer.handle(now, event, net)
            || self.viewer.as_mut().is_some_and(|v| v.handle(now, event, &mut self.holdings, net))
            || self.uploads.handle(now, event, &self.holdings, net);
        self.proceed(now, net);
    }

    fn advance(&mut self, now: Time, net: &mut dyn Net) {
        if now >= self.next_tick {
            self.tick(now, net);
        }
        self.proceed(now, net);
    }

    fn next_wake(&self) -> Time {
        let playing = self.player().map_or(Time::NEVER, Player::next_wake);
        self.next_tick.min(playing).min(self.uploads.next_wake())
    }
}
