//! Frames and block headers, built from the specifications and not by the code under test.

use std::net::Ipv4Addr;

use pnet::packet::ip::{IpNextHeaderProtocol, IpNextHeaderProtocols};
use pnet::packet::ipv4::{self, MutableIpv4Packet};

/// Ethernet, IPv4 and UDP.
pub const UDP_HEADERS: usize = 42;
/// Ethernet, IPv4 and TCP.
pub const TCP_HEADERS: usize = 54;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Header {
    pub expires: bool,
    pub independent: bool,
    pub due_ms: u16,
    pub stream: u32,
    pub index: u32,
    pub layer: [u8; 3],
    pub view: u8,
    pub p_t: f64,
    pub p_q: f64,
    pub length: u32,
    pub offset: u32,
}

impl Header {
    pub fn bytes(&self) -> Vec<u8> {
        let priority = |p: f64| ((p * 65535.0).round() as u16).to_be_bytes();
        [
            &[0x0b, 0x53, 0x56, 0x43, 1, u8::from(self.expires) | u8::from(self.independent) << 1]
                [..],
            &self.due_ms.to_be_bytes(),
            &self.stream.to_be_bytes(),
            &self.index.to_be_bytes(),
            &self.layer,
            &[self.view],
            &priority(self.p_t),
            &priority(self.p_q),
            &self.length.to_be_bytes(),
            &self.offset.to_be_bytes(),
        ]
        .concat()
    }

    /// The header and `len` bytes of its block.
    pub fn with_payload(&self, len: usize) -> Vec<u8> {
        [self.bytes(), vec![0xaa; len]].concat()
    }

    /// The block as UDP payloads of up to 1200 of its bytes each.
    pub fn datagrams(self) -> impl Iterator<Item = Vec<u8>> {
        (0..self.length).step_by(1200).map(move |offset| {
            Self { offset, ..self }.with_payload((self.length - offset).min(1200) as usize)
        })
    }

    /// The block as bytes of a TCP stream.
    pub fn chunks(self) -> Vec<u8> {
        let chunk = |offset: u32| {
            Self { offset, ..self }.with_payload((self.length - offset).min(16384) as usize)
        };
        (0..self.length).step_by(16384).flat_map(chunk).collect()
    }

    /// Reads what names a block, from a UDP payload.
    pub fn name(payload: &[u8]) -> (u32, u32, [u8; 3]) {
        let word = |at: usize| u32::from_be_bytes(payload[at..at + 4].try_into().unwrap());
        (word(8), word(12), [payload[16], payload[17], payload[18]])
    }
}

/// A frame from inside host number `host` to one outside address.
pub fn ip(host: u32, protocol: IpNextHeaderProtocol, payload: &[u8]) -> Vec<u8> {
    let mut frame = [&[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0][..], &[0; 20], payload].concat();
    edit_ip(&mut frame, |header| {
        header.set_version(4);
        header.set_header_length(5);
        header.set_total_length(20 + payload.len() as u16);
        header.set_ttl(64);
        header.set_next_level_protocol(protocol);
        header.set_source(Ipv4Addr::from_bits(0x0a00_0000 + host));
        header.set_destination(Ipv4Addr::new(192, 0, 2, 1));
    });
    frame
}

pub fn edit_ip(frame: &mut [u8], edit: impl FnOnce(&mut MutableIpv4Packet)) {
    let mut header = MutableIpv4Packet::new(&mut frame[14..]).unwrap();
    edit(&mut header);
    header.set_checksum(ipv4::checksum(&header.to_immutable()));
}

pub fn udp(host: u32, port: u16, payload: &[u8]) -> Vec<u8> {
    let header = [port, 9000, 8 + payload.len() as u16, 0].map(u16::to_be_bytes);
    ip(host, IpNextHeaderProtocols::Udp, &[header.as_flattened(), payload].concat())
}

pub fn tcp(host: u32, port: u16, sequence: u32, flags: u8, payload: &[u8]) -> Vec<u8> {
    let ports = [port, 9000].map(u16::to_be_bytes);
    let rest = [0, 0, 0, 0, 0x50, flags, 0xff, 0xff, 0, 0, 0, 0];
    let segment = [ports.as_flattened(), &sequence.to_be_bytes(), &rest, payload].concat();
    ip(host, IpNextHeaderProtocols::Tcp, &segment)
}

pub fn port(frame: &[u8]) -> u16 {
    u16::from_be_bytes([frame[34], frame[35]])
}

pub fn sequence(frame: &[u8]) -> u32 {
    u32::from_be_bytes(frame[38..42].try_into().unwrap())
}
