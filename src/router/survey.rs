//! Lists the flows and layers in a run of packets as the router would see them, without shaping.

mod flows;

use std::collections::HashMap;
use std::net::SocketAddr;

pub(crate) use self::flows::Flow;
use self::flows::{Flows, Sighting};
use super::claim::Appraiser;
use super::classify::{self, Classifier, Kind, Mark};
use super::piece::Piece;
use super::policy::Detected;
use super::stats::{Count, Stats};
use super::store::Key;
use super::{Config, Packet, Policy};
use crate::units::Time;
use crate::wire::frame::{self, Frame};
use crate::wire::layer::Layer;
use crate::wire::rtp::Rtp;

/// Layers of flows beyond this many are only counted.
const MAX_ROWS: usize = 100_000;

/// One layer of one stream. Priorities are sums over its packets.
#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// The SSRC in RTP. `None` on TCP, where a connection is shaped as one.
    pub stream: Option<u32>,
    pub layer: Layer,
    pub count: Count,
    pub temporal: f64,
    pub quality: f64,
    pub priority: f64,
}

pub(crate) struct Survey {
    policy: Policy,
    classifier: Classifier,
    /// It finds all layers that can be found, whatever the policy would make of them.
    attentive: Classifier,
    pub flows: Flows,
    appraiser: Appraiser,
    places: HashMap<(Key, Option<u32>, Layer), usize>,
    pub rows: Vec<Row>,
    pub ordinary: Count,
    pub media: Count,
    pub stats: Stats,
    /// What the first classifier counts, which is a part of the same.
    unused: Stats,
}

impl Survey {
    pub fn new(config: &Config) -> Self {
        let names = config.policy.names.clone();
        let policy = Policy { names, detected_video: Detected::Shed, ..Policy::default() };
        Self {
            policy: config.policy.clone(),
            attentive: Classifier::new(&Config { policy, ..config.clone() }),
            flows: Flows::default(),
            classifier: Classifier::new(config),
            appraiser: Appraiser::new(&config.policy),
            places: HashMap::new(),
            rows: Vec::new(),
            ordinary: Count::default(),
            media: Count::default(),
            stats: Stats::default(),
            unused: Stats::default(),
        }
    }

    pub fn add(&mut self, now: Time, packet: &impl Packet) {
        let (bytes, len) = (packet.bytes(), packet.wire_len() as u32);
        let frame = Frame::parse(bytes, packet.framing());
        let label = self.classifier.label(now, packet, &mut self.unused);
        let at_best = self.attentive.label(now, packet, &mut self.stats).kind;
        let sighting = Sighting { bytes, len, frame: &frame, label: &label, at_best: &at_best };
        self.flows.add(&self.policy, &sighting);
        match label.kind {
            Kind::Ordinary | Kind::OrdinaryTcp { .. } => self.ordinary.add(len),
            _ => self.media.add(len),
        }
        let is_resent = |ssrc| {
            let rtp = classify::udp_payload(bytes, &frame).and_then(Rtp::parse_clear);
            rtp.is_some_and(|rtp| rtp.header.ssrc != ssrc)
        };
        let (stream, Mark { claim, layer }) = match at_best {
            Kind::Rtp(piece @ Piece { layer: Some(layer), ssrc, .. }) if !is_resent(ssrc) => {
                (Some(ssrc), Mark { claim: piece.claim(now), layer })
            }
            Kind::Ordinary
            | Kind::OrdinaryTcp { .. }
            | Kind::Ruled { .. }
            | Kind::Rtp(_)
            | Kind::Call { .. } => return,
            Kind::Datagram { header, .. } => (
                Some(header.stream),
                Mark { claim: self.appraiser.claim(now, &header), layer: header.layer },
            ),
            Kind::Segment(mark) => (None, mark),
        };
        let key = (label.flow, stream, layer);
        if !self.places.contains_key(&key) && self.rows.len() < MAX_ROWS {
            let (source, destination) = ends(bytes, &frame);
            let (count, temporal, quality, priority) = Default::default();
            self.places.insert(key, self.rows.len());
            self.rows.push(Row {
                source,
                destination,
                stream,
                layer,
                count,
                temporal,
                quality,
                priority,
            });
        }
        if let Some(row) = self.places.get(&key).map(|&at| &mut self.rows[at]) {
            let (temporal, quality) = claim.priorities();
            row.count.add(len);
            row.temporal += f64::from(temporal);
            row.quality += f64::from(quality);
            row.priority +=
                f64::from(self.appraiser.standing(claim.seen, &claim, Default::default()).priority);
        }
    }
}

fn ends(bytes: &[u8], frame: &Frame) -> (SocketAddr, SocketAddr) {
    let (from, to) = frame.ip.as_ref().and_then(|ip| ip.ports(bytes)).unwrap_or_default();
    let end = |address, port| SocketAddr::new(frame::ip_address(address), port);
    (end(frame.source, from), end(frame.destination, to))
}
