//! Looks inside the tunnels through which Linux passes its offloads.
//!
//! The router shapes a tunnel as one flow. It looks inside only to finish work that a host left to
//! its network card.

use super::be16;
use super::frame::{Frame, Framing, Ip, UDP_HEADER, ether_type, protocol};

/// IANA's port for VXLAN, and the older one that Linux takes by default.
const VXLAN_PORTS: [u16; 2] = [4789, 8472];
const GENEVE_PORT: u16 = 6081;

/// The frame that `ip` carries, if it is VXLAN, Geneve, GRE or IP in IP.
pub(super) fn inner(bytes: &[u8], ip: &Ip) -> Option<Frame> {
    if ip.fragment.is_some() {
        return None;
    }
    let start = ip.payload.start;
    let by_type = |at: usize| match be16(bytes, at)? {
        ether_type::BRIDGED_ETHERNET => Some(Framing::Ethernet),
        other => Some(Framing::EtherType(other)),
    };
    let (at, framing) = match ip.protocol {
        protocol::IPV4 | protocol::IPV6 => (start, Framing::Ip),
        protocol::GRE => {
            // The checksum, key and sequence flags each add a word (RFC 2890).
            let words = (bytes.get(start)? & 0xb0).count_ones() as usize;
            (start + 4 + 4 * words, by_type(start + 2)?)
        }
        protocol::UDP => {
            let header = start + UDP_HEADER;
            match ip.ports(bytes)?.1 {
                port if VXLAN_PORTS.contains(&port) => (header + 8, Framing::Ethernet),
                GENEVE_PORT => {
                    let options = usize::from(bytes.get(header)? & 0x3f) * 4;
                    (header + 8 + options, by_type(header + 2)?)
                }
                _ => return None,
            }
        }
        _ => return None,
    };
    Some(Frame::parse_at(bytes, at, framing))
}
