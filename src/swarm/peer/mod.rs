//! A peer. Its `receivers` hold its upload slots, and `uploads` sends their `wishes` in the order of
//! its `serving`. A `viewer` also keeps a `roster` of `sender`s, and one of the `designs` places its
//! `requests` with them. A live stream's `seals` pass from peer to peer ahead of its blocks.

pub(crate) mod designs;
mod holdings;
mod receivers;
mod requests;
mod roster;
mod scene;
mod seals;
mod sender;
mod serving;
mod uploads;
mod viewer;
mod wishes;

use std::net::SocketAddr;
use std::sync::Arc;

use self::holdings::Holdings;
pub(crate) use self::holdings::{Counts, Store};
pub(crate) use self::uploads::PAYLOAD_SHARE;
use self::uploads::Uploads;
use self::viewer::{Surroundings, Viewer};
use super::announcer::Announcer;
use super::player::{Player, State};
use super::settings::{Device, Settings, Viewpoint};
use super::{Event, Net, Node, millis};
use crate::media::video::{Flaw, Video};
use crate::units::{Span, Time};
use crate::wire::swarm::{Report, Role, Signed};

/// How often timeouts, the urgent zone and the tracker are looked at.
const TICK: Span = Span::from_millis(250);

pub(crate) struct Setup<'a> {
    pub video: Arc<Video>,
    pub settings: &'a Settings,
    pub device: Device,
    /// Any but a viewer has every block, and does not play.
    pub role: Role,
    pub tracker: SocketAddr,
    /// Where it listens.
    pub port: u16,
    pub seed: u64,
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
        let Setup { ref video, settings, device, role, tracker, port, seed } = setup;
        let report = Report {
            video: video.id,
            port,
            role,
            upload: device.upload.map(|rate| rate.bits_per_second()),
            rate: 0,
            layer: video.top.indices(),
            position: millis(video.duration),
            is_stalled: false,
        };
        let serving = serving::of(video, role == Role::Server);
        Self {
            holdings: Holdings::new(video.clone(), role != Role::Viewer, store, seed),
            announcer: Announcer::new(tracker),
            uploads: Uploads::new(
                device.upload,
                settings.receivers.0,
                role == Role::Server,
                serving,
            ),
            viewer: (role == Role::Viewer).then(|| Viewer::new(now, &setup)),
            fixed_bias: settings.bias.map(|bias| bias.0 as f32),
            report,
            next_tick: now,
        }
    }

    /// As it is now, if it is live.
    pub fn video(&self) -> &Arc<Video> {
        &self.holdings.video
    }

    /// Only a viewer has one.
    pub fn player(&self) -> Option<&Player> {
        self.viewer.as_ref().map(|viewer| &viewer.player)
    }

    pub fn has_tracker(&self) -> bool {
        self.announcer.is_in_touch
    }

    pub fn counts(&self) -> Counts {
        let under_way = self.viewer.as_ref().map_or(0, Viewer::bytes_under_way);
        self.holdings.counts_without(under_way)
    }

    pub fn status(&self, now: Time) -> Status {
        Status {
            senders: self.viewer.as_ref().map_or(0, Viewer::senders),
            receivers: self.uploads.receivers.holders(),
            lead: self.player().map_or(Span::ZERO, |player| player.lead(now, &self.holdings.have)),
        }
    }

    pub fn look_from(&mut self, viewpoint: Viewpoint) {
        self.viewer.iter_mut().for_each(|viewer| viewer.look_from(viewpoint));
    }

    /// The source of a live stream adds a piece, with the bytes of its blocks.
    pub fn publish(&mut self, signed: &Signed, mut bytes: &[u8]) -> Result<(), Flaw> {
        let first = self.holdings.video.block_count();
        self.holdings.extend(std::slice::from_ref(signed), false)?;
        self.uploads.follow(&self.holdings.video);
        for block in first..self.holdings.video.block_count() {
            let len = bytes.len().min(self.holdings.video.block(block).len as usize);
            self.holdings.keep(block, bytes.split_off(..len).unwrap_or_default());
        }
        Ok(())
    }

    fn report(&self, now: Time) -> Report {
        self.viewer
            .as_ref()
            .map_or(self.report, |viewer| viewer.report(now, &self.holdings, self.report))
    }

    /// The viewer, if it is one, and all else of the peer.
    fn halves<'a>(
        &'a mut self,
        net: &'a mut dyn Net,
    ) -> Option<(&'a mut Viewer, Surroundings<'a>)> {
        let Self { holdings, announcer, uploads, viewer, .. } = self;
        Some((
            viewer.as_mut()?,
            Surroundings { holdings, announcer, receivers: &mut uploads.receivers, net },
        ))
    }

    fn tick(&mut self, now: Time, net: &mut dyn Net) {
        self.next_tick = now + TICK;
        let report = self.report(now);
        self.announcer.advance(now, report, net);
        self.uploads.receivers.review(now, &mut self.holdings.news, net);
        if let Some((viewer, mut around)) = self.halves(net) {
            viewer.tick(now, report, &mut around);
        }
    }

    /// Acts on whatever has changed.
    fn proceed(&mut self, now: Time, net: &mut dyn Net) {
        if let Some((viewer, mut around)) = self.halves(net) {
            viewer.proceed(now, &mut around);
        }
        self.uploads.follow(&self.holdings.video);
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
