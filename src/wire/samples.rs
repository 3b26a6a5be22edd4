//! Frames for tests, built with pnet and so independently of the parser.

use std::net::{Ipv4Addr, Ipv6Addr};

use pnet::packet::ip::{IpNextHeaderProtocol, IpNextHeaderProtocols as Protocols};
use pnet::packet::{ipv4, ipv6, tcp, udp, util};

const V4: [Ipv4Addr; 2] = [Ipv4Addr::new(192, 0, 2, 1), Ipv4Addr::new(198, 51, 100, 9)];
const V6: [Ipv6Addr; 2] = [
    Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1),
    Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 9),
];

fn ip(v6: bool, protocol: IpNextHeaderProtocol, payload: &[u8]) -> Vec<u8> {
    let mut frame = vec![2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1];
    frame.extend(if v6 { [0x86, 0xdd] } else { [0x08, 0x00] });
    frame.resize(if v6 { 54 } else { 34 }, 0);
    frame.extend(payload);
    if v6 {
        let mut header = ipv6::MutableIpv6Packet::new(&mut frame[14..]).unwrap();
        header.set_version(6);
        header.set_payload_length(payload.len() as u16);
        header.set_next_header(protocol);
        header.set_source(V6[0]);
        header.set_destination(V6[1]);
    } else {
        let mut header = ipv4::MutableIpv4Packet::new(&mut frame[14..]).unwrap();
        header.set_version(4);
        header.set_header_length(5);
        header.set_total_length(20 + payload.len() as u16);
        header.set_next_level_protocol(protocol);
        header.set_source(V4[0]);
        header.set_destination(V4[1]);
    }
    with_id(frame, 0)
}

/// Sets the IPv4 id. IPv6 has none.
pub fn with_id(mut frame: Vec<u8>, id: u16) -> Vec<u8> {
    if frame[12] == 0x08 {
        let mut header = ipv4::MutableIpv4Packet::new(&mut frame[14..]).unwrap();
        header.set_identification(id);
        header.set_checksum(ipv4::checksum(&header.to_immutable()));
    }
    frame
}

fn checksum(v6: bool, protocol: IpNextHeaderProtocol, bytes: &[u8], word: usize) -> u16 {
    if v6 {
        util::ipv6_checksum(bytes, word, &[], &V6[0], &V6[1], protocol)
    } else {
        util::ipv4_checksum(bytes, word, &[], &V4[0], &V4[1], protocol)
    }
}

fn udp_to(v6: bool, port: u16, data: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0; 8], data].concat();
    let mut header = udp::MutableUdpPacket::new(&mut bytes).unwrap();
    header.set_source(5000);
    header.set_destination(port);
    header.set_length(8 + data.len() as u16);
    let sum = checksum(v6, Protocols::Udp, &bytes, 3);
    bytes[6..8].copy_from_slice(&sum.to_be_bytes());
    ip(v6, Protocols::Udp, &bytes)
}

pub fn udp(v6: bool, data: &[u8]) -> Vec<u8> {
    udp_to(v6, 6000, data)
}

pub fn vxlan(inner: &[u8]) -> Vec<u8> {
    udp_to(false, 4789, &[&[8, 0, 0, 0, 0, 0, 42, 0], inner].concat())
}

pub fn tcp(v6: bool, sequence: u32, flags: u8, data: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0; 20], data].concat();
    let mut header = tcp::MutableTcpPacket::new(&mut bytes).unwrap();
    header.set_source(5000);
    header.set_destination(6000);
    header.set_sequence(sequence);
    header.set_data_offset(5);
    header.set_flags(flags);
    let sum = checksum(v6, Protocols::Tcp, &bytes, 8);
    bytes[16..18].copy_from_slice(&sum.to_be_bytes());
    ip(v6, Protocols::Tcp, &bytes)
}

/// The frame as a host with checksum offload hands it over.
pub fn unfinished(frame: &[u8]) -> Vec<u8> {
    let v6 = frame[12] == 0x86;
    let (start, protocol) = if v6 { (54, frame[20]) } else { (34, frame[23]) };
    let zeros = vec![0; frame.len() - start];
    let pseudo_header = !checksum(v6, IpNextHeaderProtocol(protocol), &zeros, 0);
    let field = start + if protocol == 6 { 16 } else { 6 };
    [&frame[..field], &pseudo_header.to_be_bytes(), &frame[field + 2..]].concat()
}

/// One UDP payload in every wrapping that the router sees through.
pub fn wrappings(data: &[u8]) -> Vec<Vec<u8>> {
    let hop_by_hop_and_fragment = [44, 0, 1, 4, 0, 0, 0, 0, 17, 0, 0, 0, 0, 0, 0, 1];
    let extended = [&hop_by_hop_and_fragment, &udp(true, data)[54..]].concat();
    let mut frames = Vec::new();
    for plain in [udp(false, data), udp(true, data), ip(true, Protocols::Hopopt, &extended)] {
        let (macs, typed, packet) = (&plain[..12], &plain[12..], &plain[14..]);
        let ppp = if typed[0] == 0x08 { 0x21 } else { 0x57 };
        let [high, low] = (packet.len() as u16 + 2).to_be_bytes();
        let pppoe = [0x88, 0x64, 0x11, 0, 0, 9, high, low, 0, ppp];
        frames.push([macs, &[0x81, 0, 0, 5], typed].concat());
        frames.push([macs, &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6], typed].concat());
        frames.push([macs, &pppoe, packet].concat());
        frames.push([macs, &[0x81, 0, 0, 7], &pppoe, packet].concat());
        frames.push(plain);
    }
    frames
}
