//! A run in virtual time: the proxy's decisions and smoltcp, joined to the network with no kernel.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::Result;

use super::clip::UDP_HEADERS;
use super::download::Download;
use super::network::{Event, Network, Packet, Place};
use super::score::Score;
use super::{Parts, Proxy, Video, Wireless};
use crate::edge::batch::Batch;
use crate::edge::ledger::{Ledger, QueueReport};
use crate::edge::receiver::Settings;
use crate::edge::{Edge, Sink, Track};
use crate::media::quality::Quality;
use crate::testbed::experiment::{Experiment, Outcome, Run};
use crate::units::{Span, Time};
use crate::wire::codec::Codec;

const SOURCE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), 5004);
/// The ticket of a packet that has no number in its ledger.
const UNTIMED: u64 = u64::MAX;
const PROGRESS: Span = Span::from_millis(1000);

enum Body {
    Video(Vec<u8>),
    /// RTCP or TFRC's feedback.
    Control(Vec<u8>),
    /// Of the download with this number.
    Tcp(usize, Vec<u8>),
}

/// The network, as those who send see it.
struct Outside {
    network: Network<Body>,
    score: Score,
    now: Time,
    /// By station, if the proxy is on the access point.
    sockets: Vec<Socket>,
}

/// What the kernel keeps of the proxy's socket for one station.
#[derive(Default)]
struct Socket {
    ledger: Ledger,
    in_queue: usize,
}

impl Outside {
    fn send(&mut self, from: Place, to: Place, station: usize, body: Body) {
        let len = match &body {
            Body::Video(bytes) | Body::Control(bytes) => bytes.len() + UDP_HEADERS,
            Body::Tcp(_, packet) => packet.len(),
        };
        let (mut socket, mut ticket) = (None, None);
        if let (Body::Video(bytes), Place::Station) = (&body, to) {
            self.score.count_video(self.now, station, bytes.len());
            socket = self.sockets.get_mut(station);
            let number = socket.as_mut().map(|socket| socket.ledger.enter(self.now, bytes));
            ticket = number.map(|number| number.map_or(UNTIMED, u64::from));
        }
        if self.network.send(self.now, from, Packet { station, to, len, ticket, body }) {
            socket.into_iter().for_each(|socket| socket.in_queue += 1);
        }
    }

    fn queue_reports(&mut self) -> Vec<(u64, QueueReport)> {
        let report = |socket: &mut Socket| socket.ledger.report(self.now, socket.in_queue == 0);
        (0..).zip(self.sockets.iter_mut().map(report)).collect()
    }
}

/// Stations, streams and receivers have the same numbers.
impl Sink for Outside {
    fn media(&mut self, receiver: u64, _: Track, batch: &Batch) -> bool {
        for datagram in batch.datagrams() {
            self.send(
                Place::AccessPoint,
                Place::Station,
                receiver as usize,
                Body::Video(datagram.into()),
            );
        }
        true
    }

    fn control(&mut self, receiver: u64, _: Track, packet: &[u8]) {
        self.send(
            Place::AccessPoint,
            Place::Station,
            receiver as usize,
            Body::Control(packet.into()),
        );
    }

    fn upstream(&mut self, stream: usize, _: SocketAddr, packet: &[u8]) {
        self.send(Place::AccessPoint, Place::Server, stream, Body::Control(packet.into()));
    }
}

struct World {
    outside: Outside,
    edge: Option<Edge>,
    videos: Vec<Option<Video>>,
    /// When a station's video has something to do. An entry may be too early.
    wakes: BTreeSet<(Time, usize)>,
    downloads: Vec<Download>,
}

fn edge(proxy: Proxy, videos: &[Option<Video>], seed: u64) -> Edge {
    let quality = |video: &Video| Quality::Preset(video.clip.preset);
    let streams =
        videos.iter().map(|video| (Codec::Vp9, video.as_ref().map(quality).unwrap_or_default()));
    let mut edge = Edge::new(proxy.radio, streams, 0, seed);
    for &Video { station, weight, .. } in videos.iter().flatten() {
        let settings =
            Settings { stream: station, link_rate: None, weight, payload_type: None, plain: false };
        edge.add_receiver(station as u64, settings);
    }
    edge
}

impl World {
    fn next_wake(&self) -> Time {
        let others = self
            .downloads
            .iter()
            .map(Download::next_wake)
            .chain(self.wakes.first().map(|wake| wake.0));
        others
            .chain(self.edge.as_ref().map(Edge::next_wake))
            .fold(self.outside.network.next_wake(), Time::min)
    }

    fn advance(&mut self, now: Time) {
        self.outside.now = now;
        while let Some(event) = self.outside.network.next(now) {
            match event {
                Event::Arrived(packet) => self.deliver(now, packet),
                Event::Left { station, ticket } => {
                    let Socket { ledger, in_queue } = &mut self.outside.sockets[station];
                    *in_queue -= 1;
                    u32::try_from(ticket).into_iter().for_each(|number| ledger.stamp(number, now));
                }
            }
        }
        let [down, up] = match self.edge {
            Some(_) => [Place::AccessPoint; 2],
            None => [Place::Station, Place::Server],
        };
        while self.wakes.first().is_some_and(|wake| wake.0 <= now)
            && let Some((_, station)) = self.wakes.pop_first()
        {
            let Some(video) = &mut self.videos[station] else { continue };
            while let Some(bytes) = video.source.next(now) {
                self.outside.send(Place::Server, down, video.station, Body::Video(bytes));
            }
            while let Some(bytes) = video.viewer.next(now) {
                self.outside.send(Place::Station, up, video.station, Body::Control(bytes));
            }
            self.wakes.insert((video.next_wake(), station));
        }
        if let Some(edge) = self.edge.as_mut().filter(|edge| edge.next_wake() <= now) {
            if edge.is_tick_due(now) {
                edge.take_queue_reports(now, &self.outside.queue_reports());
            }
            edge.advance(now, &mut self.outside);
        }
        for (number, download) in self.downloads.iter_mut().enumerate() {
            self.outside.score.count_download(now, download.advance(now));
            while let Some((from, to, packet)) = download.next_packet() {
                self.outside.send(from, to, download.station, Body::Tcp(number, packet));
            }
        }
    }

    fn deliver(&mut self, now: Time, Packet { station, to, body, .. }: Packet<Body>) {
        match (to, body, &mut self.edge, &mut self.videos[station]) {
            (_, Body::Tcp(number, packet), ..) => self.downloads[number].take(now, to, packet),
            (Place::AccessPoint, Body::Video(bytes), Some(edge), _) => {
                edge.take_from_source(
                    now,
                    (station, Track::Video),
                    SOURCE,
                    &bytes,
                    &mut self.outside,
                );
            }
            (Place::AccessPoint, Body::Control(bytes), Some(edge), _) => {
                edge.take_from_receiver(now, station as u64, &bytes)
            }
            (Place::Station, Body::Video(bytes), _, Some(video)) => {
                video.viewer.take(now, &bytes);
                self.wakes.insert((now, station));
            }
            (Place::Server, Body::Control(bytes), _, Some(video)) => {
                video.source.take(now, &bytes);
                self.wakes.insert((now, station));
            }
            _ => {}
        }
    }
}

pub(super) fn run(cell: &Wireless, run: &Run) -> Result<Outcome> {
    let Parts { network, videos, downloads, score } = cell.parts(run.seed);
    let sees_queue = cell.proxy.is_some_and(|proxy| proxy.sees_queue);
    let sockets = videos.iter().filter(|_| sees_queue).map(|_| Socket::default()).collect();
    let download = |download| Download::new(download, cell.packet_size, run.seed);
    let mut world = World {
        outside: Outside { network, score, now: Time::default(), sockets },
        edge: cell.proxy.map(|proxy| edge(proxy, &videos, run.seed)),
        wakes: (0..videos.len()).map(|station| (Time::default(), station)).collect(),
        videos,
        downloads: downloads.into_iter().map(download).collect(),
    };
    let (start, mut told) = (Time::default(), Time::default());
    while let now = world.next_wake().max(world.outside.now)
        && now - start <= cell.duration()
    {
        run.stop.check()?;
        world.advance(now);
        if now - told >= PROGRESS {
            told = now;
            (run.progress)(now - start);
        }
    }
    Ok(world.outside.score.finish(cell, world.videos))
}
