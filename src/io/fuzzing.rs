//! Harnesses for captures, and for what the kernel says.

use std::time::Duration;

use fastrand::Rng;

use super::capture::{Capture, Item, Timeline};
use super::nfnetlink::{self, Request};
use super::wan::{conntrack, hosts};
use super::xdp::btf;
use crate::fuzzing::{Harness, Input};
use crate::router::policy::Detected;
use crate::router::survey::Survey;
use crate::router::{Config, Direction, Packet};
use crate::wire::frame::{Frame, Framing};
use crate::wire::fuzzing::frames::any_frame;

pub(crate) const CAPTURE: Harness = Harness { name: "capture", check: capture, seed: any_capture };
pub(crate) const CONNECTION: Harness =
    Harness { name: "connection", check: connection, seed: any_frame };
pub(crate) const NETLINK: Harness = Harness { name: "netlink", check: netlink, seed: any_answer };
pub(crate) const BTF: Harness = Harness { name: "btf", check: btf, seed: any_btf };

/// Ethernet frames in pcap or pcapng, in either byte order.
fn any_capture(random: &mut Rng) -> Vec<u8> {
    let (is_big, is_pcapng) = (random.bool(), random.bool());
    let order = if is_big { u32::to_be_bytes } else { u32::to_le_bytes };
    let words = |words: &[u32]| Vec::from_iter(words.iter().copied().flat_map(order));
    let halves =
        |first: u32, second: u32| if is_big { first << 16 | second } else { second << 16 | first };
    let block = |kind: u32, fields: &[u32], data: &[u8]| {
        let mut body = [&words(fields), data].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let len = 12 + body.len() as u32;
        [words(&[kind, len]), body, words(&[len])].concat()
    };
    let mut file = words(&[0xa1b2_c3d4, halves(2, 4), 0, 0, 65_535, 1]);
    if is_pcapng {
        file = block(0x0a0d_0d0a, &[0x1a2b_3c4d, halves(1, 0), u32::MAX, u32::MAX], &[]);
        // The option says that times are in nanoseconds.
        file.extend(block(1, &[halves(1, 0), 65_535, halves(9, 1)], &[9, 0, 0, 0, 0, 0, 0, 0]));
    }
    for time in 0..random.u32(1..5) {
        let frame = any_frame(random);
        let len = frame.len() as u32;
        file.extend(match (is_pcapng, random.u8(..4)) {
            (false, _) => [words(&[time, 0, len, len]), frame].concat(),
            (true, 0) => block(3, &[len], &frame),
            (true, kind) => block(if kind == 1 { 2 } else { 6 }, &[0, 0, time, len, len], &frame),
        });
    }
    file
}

/// As `inspect` reads it, and as `replay` writes it again.
fn capture(Input(file): Input) -> bool {
    let Ok(mut capture) = Capture::open(file) else { return false };
    let mut config = Config::new("1gbit".parse().unwrap());
    config.policy.detected_video = Detected::Shed;
    let (mut survey, mut timeline) = (Survey::new(&config), Timeline::new());
    let (mut rest, mut packets, mut before) = (Input(file), 0, Duration::ZERO);
    while let Some(item) = capture.next_item().transpose() {
        match item {
            Ok(Item::Packet(mut record)) => {
                let now = timeline.at(record.time());
                assert!(now >= std::mem::replace(&mut before, now));
                assert!(record.wire_len() >= record.bytes().len());
                survey.add(now.into(), &record);
                let waits = packets % 2 == 1;
                (record.arrived, packets) = (if waits { Duration::ZERO } else { now }, packets + 1);
                let bytes = record.into_bytes(now);
                let read = rest.take(bytes.len());
                let changed = bytes.iter().zip(read).filter(|(new, old)| new != old).count();
                assert!(read.len() == bytes.len() && changed <= if waits { 8 } else { 0 });
            }
            // A section's header loses its stated length.
            Ok(Item::Other { bytes, starts_section }) => {
                assert!(rest.take(bytes.len()) == bytes || starts_section)
            }
            Err(error) => return error.to_string().is_empty(),
        }
    }
    assert!(rest.is_empty());
    assert_eq!(survey.ordinary.packets + survey.media.packets, packets);
    packets > 0
}

fn connection(Input(bytes): Input) -> bool {
    let frame = Frame::parse(bytes, Framing::Ethernet);
    let Some(ip) = &frame.ip else { return false };
    let [up, down] = [Direction::Up, Direction::Down].map(|to| hosts::tuple(&frame, ip, bytes, to));
    assert_eq!(up.map(|up| (up.local, up.remote)), down.map(|down| (down.remote, down.local)));
    assert!(up.is_none_or(|up| up.local.is_ipv6() == up.remote.is_ipv6()));
    up.is_some()
}

fn any_answer(random: &mut Rng) -> Vec<u8> {
    let (kind, address) = if random.bool() { (1, &[7; 4][..]) } else { (3, &[7; 16][..]) };
    let mut answer = Request::default();
    answer.message(libc::AF_INET, 0x100, 0, 0).put(3, &[0; 5]);
    answer.nest(1, |tuple| tuple.put(2, &[17]).nest(1, |addresses| addresses.put(kind, address)));
    answer.bytes().into()
}

fn netlink(Input(answer): Input) -> bool {
    let attributes = answer.get(nfnetlink::HEADERS..).unwrap_or_default();
    for kind in 0..4 {
        let Some(value) = nfnetlink::find(attributes, kind) else { continue };
        let mut again = Request::default();
        let again = &again.message(0, 0, 0, 0).put(kind, value).bytes()[nfnetlink::HEADERS..];
        assert_eq!(nfnetlink::find(again, kind), Some(value));
    }
    nfnetlink::check(answer).is_ok() && conntrack::source(answer, 1).is_some()
}

/// An integer, a structure with one member, and a function.
fn any_btf(random: &mut Rng) -> Vec<u8> {
    let mut types = [&[0, 1 << 24, 4, 32][..], &[0, 4 << 24 | 1, 4, 0, 1, 0], &[1, 12 << 24, 0]];
    random.shuffle(&mut types);
    let words = [&[24, 0, 52, 52, 6], &types.concat()[..]].concat();
    let words = Vec::from_iter(words.into_iter().flat_map(u32::to_ne_bytes));
    [&0xeb9f_u16.to_ne_bytes()[..], &[1, 0], &words, b"\0name\0"].concat()
}

fn btf(Input(bytes): Input) -> bool {
    let Some(id) = btf::function_id(bytes, "name") else { return false };
    assert!(id as usize <= bytes.len() / 12 && memchr::memmem::find(bytes, b"name\0").is_some());
    true
}
