//! What the router writes into packets for others, if the policy asks: a DSCP for the next hop, and
//! rate advice for QUIC.

use super::classify::{Kind, Label};
use super::codel::Spared;
use super::piece::Part;
use super::{Config, Packet};
use crate::units::Span;
use crate::wire::{dscp, scone};

/// Advice holds for over a minute, so it follows the number of busy hosts only slowly.
const MEMORY: Span = Span::from_millis(30_000);
/// P_Q from here up is the better half of the layers.
const MIDDLE: u16 = 30_000;

#[derive(Default)]
pub(super) struct Signals {
    /// The mean number of hosts with packets waiting, beyond the first.
    crowd: f64,
}

impl Signals {
    pub fn observe(&mut self, elapsed: Span, waiting_hosts: usize) {
        let weight = (elapsed.seconds() / MEMORY.seconds()).min(1.0);
        self.crowd += weight * (waiting_hosts.saturating_sub(1) as f64 - self.crowd);
    }

    pub fn write(&self, config: &Config, label: &Label, packet: &mut impl Packet) {
        let Some(ip_at) = label.ip_at else { return };
        if let Some(code) = code_point(&label.kind).filter(|_| config.policy.write_dscp) {
            dscp::set(packet.bytes_mut(), ip_at.into(), code);
        }
        if config.policy.scone && matches!(label.kind, Kind::Ordinary | Kind::Ruled { .. }) {
            let (share, framing) =
                (config.rate.bits_per_second() as f64 / (1.0 + self.crowd), packet.framing());
            scone::advise(packet.bytes_mut(), framing, share);
        }
    }
}

/// Wi-Fi has one queue for all of AF4 (RFC 8325), so what must stay in order stays within that.
fn code_point(kind: &Kind) -> Option<u8> {
    let (quality, lowest) = match kind {
        Kind::Ordinary | Kind::OrdinaryTcp { .. } => return None,
        Kind::Rtp(piece) if matches!(piece.part, Part::Urgent) => return Some(dscp::EF),
        Kind::Rtp(piece) => (piece.quality, dscp::AF43),
        Kind::Call { spared: Spared::Patience, .. } => return Some(dscp::EF),
        Kind::Call { quality, .. } => (*quality, dscp::AF43),
        Kind::Segment(mark) => (mark.claim.quality(), dscp::AF43),
        Kind::Ruled { priority, .. } => (*priority, dscp::AF43),
        Kind::Datagram { header, .. } => (header.quality_priority, dscp::BEST_EFFORT),
    };
    Some(match quality {
        super::claim::BASE_PRIORITY.. => dscp::AF41,
        MIDDLE.. => dscp::AF42,
        _ => lowest,
    })
}
