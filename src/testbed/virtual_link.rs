//! A link in virtual time.

use std::net::Ipv4Addr;
use std::time::Duration;

use pnet::packet::ethernet::{EtherTypes, MutableEthernetPacket};
use pnet::packet::ip::IpNextHeaderProtocols;
use pnet::packet::ipv4::MutableIpv4Packet;
use pnet::packet::udp::MutableUdpPacket;

use super::Datagram;
use crate::router::{Config, Router};
use crate::wire::frame::{ETHERNET_HEADER, IPV4_HEADER, UDP_HEADER};

const UDP_AT: usize = ETHERNET_HEADER + IPV4_HEADER;
const PAYLOAD_AT: usize = UDP_AT + UDP_HEADER;

/// What comes out of a router when `load` goes in, each stream from its own port of one host.
pub(crate) fn run(config: Config, load: &[Datagram]) -> Vec<Datagram> {
    let mut router: Router<Vec<u8>> = Router::new(config);
    let (mut load, mut arrivals) = (load.iter().peekable(), Vec::new());
    loop {
        let wake = router.next_wake();
        if let Some(datagram) =
            load.next_if(|datagram| datagram.time < wake.unwrap_or(Duration::MAX))
        {
            router.enqueue(
                datagram.time,
                frame(datagram).expect("the frame has room for its headers"),
            );
        } else if let Some(now) = wake {
            arrivals.extend(
                router.dequeue(now).and_then(|frame| Datagram::parse(now, &frame[PAYLOAD_AT..])),
            );
        } else {
            return arrivals;
        }
    }
}

fn frame(datagram: &Datagram) -> Option<Vec<u8>> {
    let mut frame = [vec![0; PAYLOAD_AT], datagram.to_bytes()].concat();
    let len = frame.len();
    MutableEthernetPacket::new(&mut frame)?.set_ethertype(EtherTypes::Ipv4);
    let mut ip = MutableIpv4Packet::new(&mut frame[ETHERNET_HEADER..])?;
    ip.set_version(4);
    ip.set_header_length(5);
    ip.set_total_length((len - ETHERNET_HEADER) as u16);
    ip.set_next_level_protocol(IpNextHeaderProtocols::Udp);
    ip.set_source(Ipv4Addr::new(192, 0, 2, 1));
    let mut udp = MutableUdpPacket::new(&mut frame[UDP_AT..])?;
    udp.set_source(datagram.header.stream as u16);
    udp.set_length((len - UDP_AT) as u16);
    Some(frame)
}
