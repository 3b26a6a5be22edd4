//! The link types of captures (tcpdump.org/linktypes.html).

use crate::wire::be16;
use crate::wire::frame::{Framing, ether_type};

/// Where the part of a packet that the router reads starts, and what it is.
pub(super) fn framing(link_type: u32, data: &[u8]) -> (usize, Framing) {
    let typed = |type_at, len| Some((len, Framing::EtherType(be16(data, type_at)?)));
    let found = match link_type {
        // ETHERNET
        1 => Some((0, Framing::Ethernet)),
        // RAW, also under its old numbers; IPV4; IPV6
        12 | 14 | 101 | 228 | 229 => Some((0, Framing::Ip)),
        // NULL and LOOP: an address family whose values differ between systems
        0 | 108 => Some((4, Framing::Ip)),
        // LINUX_SLL and LINUX_SLL2
        113 => typed(14, 16),
        276 => typed(0, 20),
        // PPP and PPP_HDLC
        9 | 50 => {
            let at = if data.starts_with(&[0xff, 0x03]) { 2 } else { 0 };
            matches!(be16(data, at), Some(0x21 | 0x57)).then_some((at + 2, Framing::Ip))
        }
        // PPP_ETHER
        51 => Some((0, Framing::EtherType(ether_type::PPPOE_SESSION))),
        _ => None,
    };
    found.filter(|(start, _)| *start <= data.len()).unwrap_or((0, Framing::Opaque))
}
