//! Says whose a packet is, and whether it carries a block.

mod chunks;
mod connections;
mod fragments;
mod hint;
mod rtp;

use self::connections::Connections;
use self::fragments::Fragments;
pub(super) use self::hint::{Hint, block_key, stream_and_stretch};
use self::rtp::{Calls, Datagram};
use super::claim::{Appraiser, Claim};
use super::codel::Spared;
use super::matching::{Rules, Traits};
use super::piece::{Part, Piece};
use super::policy::Trust;
use super::stats::Stats;
use super::store::Key;
use super::{Config, Direction, Packet, Policy, rule};
use crate::units::Time;
use crate::wire::block::{BlockHeader, HeaderError};
use crate::wire::dscp;
use crate::wire::frame::{self, Frame, Ip, Transport, UDP_HEADER, protocol};
use crate::wire::layer::Layer;

/// Keeps an Ethernet type apart from an IP protocol of the same number in a flow's name.
const NOT_IP: u32 = 1;

pub(super) struct Label {
    pub flow: Key,
    /// The inside host.
    pub host: Key,
    pub ip_at: Option<u8>,
    pub kind: Kind,
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Ordinary,
    /// TCP that is not known to carry blocks. Earlier packets of its connection may have.
    OrdinaryTcp {
        has_data: bool,
    },
    /// A UDP datagram of a block, or a fragment of one, with so many of the block's bytes.
    Datagram {
        header: BlockHeader,
        payload: u32,
    },
    /// A TCP segment, with the most urgent block that it has a part of.
    Segment(Mark),
    /// A packet of video in RTP, or one that goes with it.
    Rtp(Piece),
    /// A packet of a call that was detected, and is protected  as a whole.
    Call {
        layer: Option<Layer>,
        quality: u16,
        spared: Spared,
    },
    /// It would be ordinary, but for the policy's rule with this number.
    Ruled {
        number: u16,
        priority: u16,
        is_tcp: bool,
    },
}

impl Kind {
    #[inline]
    pub fn is_call(&self) -> bool {
        matches!(self, Self::Call { .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Mark {
    pub claim: Claim,
    pub layer: Layer,
}

pub(super) struct Classifier {
    seed: Key,
    direction: Direction,
    reads_blocks: bool,
    trust: Trust,
    fragments: Fragments,
    connections: Connections,
    calls: Option<Calls>,
    rules: Rules,
    /// The policy has a use for more than `label_plain` gives, in any packet.
    is_thorough: bool,
}

impl Classifier {
    pub fn new(config: &Config) -> Self {
        Self {
            seed: Key(config.seed),
            direction: config.direction,
            reads_blocks: rule::of(config.policy.allocation).is_some(),
            trust: config.policy.trust.clone(),
            fragments: Fragments::default(),
            connections: Connections::new(Appraiser::new(&config.policy), config.room()),
            calls: Calls::new(&config.policy),
            rules: config.policy.rules.clone(),
            is_thorough: is_thorough(&config.policy),
        }
    }

    /// Takes a new rate.
    pub fn retune(&mut self, config: &Config) {
        self.connections.room = config.room();
    }

    /// Takes a policy that trusts the same senders.
    pub fn set_policy(&mut self, policy: &Policy) {
        self.connections.appraiser = Appraiser::new(policy);
        (self.rules, self.is_thorough) = (policy.rules.clone(), is_thorough(policy));
    }

    /// What `label` gives, but only for the commonest frames and at less cost.
    #[inline(always)]
    pub fn label_plain(
        &mut self,
        now: Time,
        packet: &impl Packet,
        stats: &mut Stats,
    ) -> Option<Label> {
        let frame = self.behind_nat(Frame::parse_plain(packet.bytes(), packet.framing())?, packet);
        let bytes = packet.bytes();
        if self.is_thorough {
            return None;
        }
        let label = self.label_frame::<false>(now, bytes, &frame, stats);
        if let (Kind::Ordinary, Some(calls), Some(ip)) = (&label.kind, &self.calls, &frame.ip)
            && ip.protocol == protocol::UDP
            && let Some(payload) = bytes.get(ip.payload.start + UDP_HEADER..)
            && calls.may_concern(label.flow, payload)
        {
            return None;
        }
        Some(label)
    }

    pub fn label(&mut self, now: Time, packet: &impl Packet, stats: &mut Stats) -> Label {
        let frame = self.behind_nat(Frame::parse(packet.bytes(), packet.framing()), packet);
        self.label_frame::<true>(now, packet.bytes(), &frame, stats)
    }

    /// The address of the packet's inside host, as in a [`Frame`].
    pub fn inside_host(&self, packet: &impl Packet) -> u128 {
        let frame = self.behind_nat(Frame::parse(packet.bytes(), packet.framing()), packet);
        match self.direction {
            Direction::Up => frame.source,
            Direction::Down => frame.destination,
        }
    }

    /// The frame with the inside host's own address.
    #[inline(always)]
    fn behind_nat(&self, mut frame: Frame, packet: &impl Packet) -> Frame {
        match (packet.inside_host(), self.direction) {
            (Some(host), Direction::Up) => frame.source = frame::address_bits(host),
            (Some(host), Direction::Down) => frame.destination = frame::address_bits(host),
            (None, _) => {}
        }
        frame
    }

    /// The inside and the outside address, and the keys of the inside host and of the two.
    #[inline(always)]
    fn ends(&self, frame: &Frame) -> ([u128; 2], Key, Key) {
        let (inside, outside) = match self.direction {
            Direction::Up => (frame.source, frame.destination),
            Direction::Down => (frame.destination, frame.source),
        };
        let host = self.seed.and(inside).and(frame.circuit);
        ([inside, outside], host, host.and(outside))
    }

    /// Inlined, so that the copy for plain frames has constant offsets and no `Frame` in memory.
    #[inline(always)]
    fn label_frame<const THOROUGH: bool>(
        &mut self,
        now: Time,
        bytes: &[u8],
        frame: &Frame,
        stats: &mut Stats,
    ) -> Label {
        let ([inside, outside], host, pair) = self.ends(frame);
        let Some(ip) = &frame.ip else {
            let flow = pair.and_all([0, frame.ether_type.into(), NOT_IP]);
            return Label { flow, host, ip_at: None, kind: Kind::Ordinary };
        };
        let mut flow = flow_key(pair, ip, bytes);
        let mut kind = match ip.transport(bytes) {
            Some(transport) if self.reads_blocks => self.read(now, flow, bytes, transport, stats),
            _ => Kind::Ordinary,
        };
        let source = frame.source;
        if matches!(kind, Kind::Datagram { .. } | Kind::Segment(_))
            && !self.trust.includes(move || frame::ip_address(source))
        {
            stats.untrusted += 1;
            kind = Kind::Ordinary;
        }
        if THOROUGH
            && let Some(calls) = &mut self.calls
            && let Some(bytes) = udp_payload(bytes, frame)
            && self.trust.includes(move || frame::ip_address(source))
        {
            let missing = ip.payload.len().saturating_sub(UDP_HEADER + bytes.len());
            let datagram = Datagram { flow, host, addresses: [inside, outside], bytes, missing };
            kind = calls.read(now, &datagram).unwrap_or(kind);
        }
        if THOROUGH
            && self.reads_blocks
            && !self.rules.is_empty()
            && (matches!(kind, Kind::Ordinary | Kind::OrdinaryTcp { .. }) || kind.is_call())
        {
            let is_trusted = self.trust.includes(move || frame::ip_address(source));
            let rule = self.rules.find(&Traits {
                addresses: [inside, outside],
                ports: ip.ports(bytes),
                protocol: ip.protocol,
                dscp: dscp::get(bytes, ip.at).filter(|_| is_trusted),
            });
            kind = match rule {
                Some((number, Some(priority))) => {
                    Kind::Ruled { number, priority, is_tcp: ip.protocol == protocol::TCP }
                }
                Some((_, None)) if kind.is_call() => Kind::Ordinary,
                _ => kind,
            };
        }
        if let Some(fragment) = ip.fragment {
            // In IPv6 the protocol of a later fragment may be an extension header's.
            let protocol = if ip.is_v6 { protocol::FRAGMENT } else { ip.protocol };
            let datagram = pair.and_all([fragment.id, protocol.into(), 0]);
            (flow, kind) = self.join_fragments(now, datagram, ip, flow, kind);
        }
        Label { flow, host, ip_at: ip.at.try_into().ok(), kind }
    }

    #[inline(always)]
    fn read(
        &mut self,
        now: Time,
        flow: Key,
        bytes: &[u8],
        transport: Transport,
        stats: &mut Stats,
    ) -> Kind {
        match transport {
            Transport::Udp { data, len } => {
                match BlockHeader::parse_datagram(frame::present(bytes, &data), len) {
                    Ok(header) => {
                        Kind::Datagram { header, payload: (data.len() - BlockHeader::LEN) as u32 }
                    }
                    Err(error) => {
                        stats.malformed += u64::from(error != HeaderError::Absent);
                        Kind::Ordinary
                    }
                }
            }
            Transport::Tcp { data, sequence, syn } => {
                let segment = chunks::Segment {
                    sequence,
                    bytes: frame::present(bytes, &data),
                    len: data.len() as u32,
                };
                match self.connections.read(now, flow, &segment, syn, stats) {
                    Some(mark) => Kind::Segment(mark),
                    None => Kind::OrdinaryTcp { has_data: !data.is_empty() },
                }
            }
        }
    }

    /// Gives later fragments, which have no ports, the flow and the block of their first.
    #[cold]
    fn join_fragments(
        &mut self,
        now: Time,
        datagram: Key,
        ip: &Ip,
        flow: Key,
        kind: Kind,
    ) -> (Key, Kind) {
        if !ip.is_later_fragment() {
            self.fragments.remember(now, datagram, flow, kind);
            return (flow, kind);
        }
        match self.fragments.recall(now, datagram) {
            Some((flow, Kind::Datagram { header, .. })) => {
                (flow, Kind::Datagram { header, payload: ip.payload.len() as u32 })
            }
            Some((flow, Kind::Rtp(piece @ Piece { part: Part::First(frame), .. }))) => {
                (flow, Kind::Rtp(Piece { part: Part::More(frame.number), ..piece }))
            }
            known => known.unwrap_or((flow, kind)),
        }
    }
}

#[inline(always)]
fn flow_key(pair: Key, ip: &Ip, bytes: &[u8]) -> Key {
    let (from, to) = ip.ports(bytes).unwrap_or_default();
    pair.and_all([u32::from(from) << 16 | u32::from(to), ip.protocol.into(), 0])
}

fn is_thorough(policy: &Policy) -> bool {
    !policy.rules.is_empty() || policy.write_dscp || policy.scone
}

#[inline(always)]
pub(super) fn udp_payload<'a>(bytes: &'a [u8], frame: &Frame) -> Option<&'a [u8]> {
    match frame.ip.as_ref().filter(|ip| ip.protocol == protocol::UDP)?.transport(bytes)? {
        Transport::Udp { data, .. } => Some(frame::present(bytes, &data)),
        Transport::Tcp { .. } => None,
    }
}
