//! Says for each flow of a capture how the router treats it, and why.

use std::collections::HashMap;
use std::net::SocketAddr;

use super::{MAX_ROWS, ends};
use crate::router::classify::{self, Kind, Label};
use crate::router::names::Format;
use crate::router::piece::{Part, Piece};
use crate::router::policy::Detected;
use crate::router::stats::Count;
use crate::router::store::Key;
use crate::router::{Policy, rule};
use crate::wire::demux::{self, Protocol};
use crate::wire::frame::{self, Frame, protocol};
use crate::wire::rtp::Rtp;

/// The packets of a flow that have the same content and are treated alike.
pub(crate) struct Flow {
    /// `None` without IP.
    pub ends: Option<(SocketAddr, SocketAddr)>,
    pub protocol: String,
    pub content: &'static str,
    /// The SSRC and the payload type of RTP.
    pub stream: Option<(u32, u8)>,
    pub treatment: &'static str,
    pub reason: String,
    pub count: Count,
}

type Identity = (Key, &'static str, Option<(u32, u8)>, &'static str);

#[derive(Default)]
pub(crate) struct Flows {
    places: HashMap<Identity, usize>,
    pub rows: Vec<Flow>,
}

/// A packet, as the policy labels it and as the most attentive policy would.
pub(super) struct Sighting<'a> {
    pub bytes: &'a [u8],
    pub len: u32,
    pub frame: &'a Frame,
    pub label: &'a Label,
    pub at_best: &'a Kind,
}

impl Flows {
    pub(super) fn add(&mut self, policy: &Policy, packet: &Sighting) {
        let payload = classify::udp_payload(packet.bytes, packet.frame).unwrap_or_default();
        let rtp = Rtp::parse_clear(payload);
        let stream = rtp.map(|rtp| (rtp.header.ssrc, rtp.header.payload_type));
        let content = match (packet.at_best, demux::protocol(payload)) {
            (Kind::Datagram { .. } | Kind::Segment(_), _) => "blocks",
            (_, Some(Protocol::Stun)) => "stun",
            (Kind::Rtp(_), Some(Protocol::Dtls)) => "dtls",
            (_, Some(Protocol::Rtcp)) => "rtcp",
            _ if rtp.is_some() => "rtp",
            _ => "other",
        };
        let treatment = match packet.label.kind {
            Kind::Ordinary | Kind::OrdinaryTcp { .. } => "ordinary",
            Kind::Segment(_) | Kind::Ruled { .. } => "ranked",
            Kind::Datagram { header, .. } if !header.expires => "ranked",
            Kind::Datagram { .. } => "shed",
            Kind::Rtp(Piece { part: Part::Urgent, .. }) | Kind::Call { .. } => "protected",
            Kind::Rtp(_) => "shed",
        };
        // Bytes that only look like RTP have a new SSRC in every packet, and would each get a row.
        let stream = stream.filter(|_| is_rtp(packet.at_best));
        let identity = (packet.label.flow, content, stream, treatment);
        if !self.places.contains_key(&identity) && self.rows.len() < MAX_ROWS {
            self.places.insert(identity, self.rows.len());
            self.rows.push(Flow {
                ends: packet.frame.ip.as_ref().map(|_| ends(packet.bytes, packet.frame)),
                protocol: protocol_name(packet.frame),
                content,
                stream,
                treatment,
                reason: reason(policy, packet, treatment == "ordinary", rtp),
                count: Count::default(),
            });
        }
        if let Some(&at) = self.places.get(&identity) {
            self.rows[at].count.add(packet.len);
        }
    }
}

fn is_rtp(kind: &Kind) -> bool {
    matches!(kind, Kind::Rtp(_))
}

fn protocol_name(frame: &Frame) -> String {
    match frame.ip.as_ref().map(|ip| ip.protocol) {
        Some(protocol::UDP) => "udp".into(),
        Some(protocol::TCP) => "tcp".into(),
        Some(protocol::ICMP | protocol::ICMPV6) => "icmp".into(),
        Some(number) => format!("ip-{number}"),
        None => format!("ether-{:04x}", frame.ether_type),
    }
}

fn reason(policy: &Policy, packet: &Sighting, is_ordinary: bool, rtp: Option<Rtp>) -> String {
    if let Kind::Ruled { number, .. } = packet.label.kind {
        return format!("rule {number} of the policy");
    }
    let Frame { source, destination, .. } = *packet.frame;
    let evidence = match (packet.at_best, rtp) {
        (Kind::Datagram { .. } | Kind::Segment(_), _) => "it has block headers".into(),
        (Kind::Rtp(Piece { format: Some(format), ssrc, is_named, .. }), _) => {
            let how = if *is_named { "named" } else { "detected" };
            match rtp.filter(|rtp| rtp.header.ssrc != *ssrc) {
                Some(_) => format!("it resends stream {ssrc}"),
                None => format!("{how} video, read as {format}"),
            }
        }
        (Kind::Rtp(_), Some(_)) => "audio".into(),
        (Kind::Rtp(_), None) => "it shares its ports with video".into(),
        _ if packet.label.kind.is_call() => "it shares its ports with video".into(),
        (_, Some(rtp)) if !rtp.has_sound_extensions() => return "a broken extension".into(),
        (_, Some(rtp)) => {
            let number = rtp.header.payload_type;
            return match policy.names.find(number, [source, destination]) {
                Some(format @ (Format::Plain(_) | Format::Marked(..))) => {
                    format!("payload type {number} does not read as {format}")
                }
                _ => format!("payload type {number} is not named, and has shown no layers"),
            };
        }
        _ => return "nothing says a priority".into(),
    };
    let rule = rule::of(policy.allocation);
    let obstacle = match is_ordinary {
        false => return evidence,
        _ if !rule.is_some_and(|rule| rule.reads_priorities() || !is_rtp(packet.at_best)) => {
            "the policy is blind to it"
        }
        _ if !policy.trust.includes(|| frame::ip_address(source)) => "its sender is not trusted",
        _ if policy.detected_video == Detected::Protect => "a rule says \"ordinary\"",
        _ => "detected-video is \"ordinary\"",
    };
    format!("{evidence}, but {obstacle}")
}
