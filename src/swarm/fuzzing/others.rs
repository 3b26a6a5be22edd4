//! What others say to the node under test.

use std::net::SocketAddr;

use super::shows::{Show, content};
use crate::fuzzing::Input;
use crate::wire::block::{BlockHeader, CHUNK};
use crate::wire::swarm::{Contact, Matching, Message, Report, Request, Role};

const ROLES: [Role; 3] = [Role::Viewer, Role::Seeder, Role::Server];

/// Number 0 is the tracker.
pub(super) fn address(number: u8) -> SocketAddr {
    ([192, 0, 2, number], 1).into()
}

/// Small numbers, and now and then the largest.
fn number(input: &mut Input, step: u32) -> u32 {
    Some(input.byte()).filter(|&n| n < 252).map_or(u32::MAX, |n| u32::from(n % 48) * step)
}

fn share(input: &mut Input) -> f32 {
    input.pick(&[0.0, 0.5, 1.0, 0.1, 30.0, -1.0, f32::NAN, f32::INFINITY])
}

fn upload(input: &mut Input) -> Option<u64> {
    input.pick(&[None, Some(0), Some(50_000), Some(5_000_000), Some(u64::MAX)])
}

fn contacts(input: &mut Input) -> Vec<Contact> {
    let count = 1 + input.below(3);
    let contact = |_| Contact { address: address(1 + input.byte() % 32), role: input.pick(&ROLES) };
    (0..count).map(contact).collect()
}

pub(super) fn any_message(show: &Show, input: &mut Input) -> Message {
    let kind = input.byte() % 21;
    message(show, kind, input)
}

/// `kind` is its number on the wire.
pub(super) fn message(show: &Show, kind: u8, input: &mut Input) -> Message {
    let video = show.video.id;
    match kind {
        0 => Message::Report(Report {
            video,
            port: input.below(4) as u16,
            role: input.pick(&ROLES),
            upload: upload(input),
            rate: upload(input).unwrap_or(1),
            layer: [input.byte() % 2, input.byte() % 2, 0],
            position: number(input, 1000),
            is_stalled: input.one_in(2),
        }),
        1 => Message::Query { avoid: vec![address(input.byte())], has_server: input.one_in(2) },
        2 => Message::Bias(share(input)),
        3 => Message::Peers(contacts(input)),
        4 => Message::Hello { video, lead: number(input, 500) },
        5 => Message::Request(Request {
            block: number(input, 1),
            due: number(input, 200),
            priorities: (input.short(), input.short()),
            lead: number(input, 500),
            score: input.one_in(3).then(|| share(input)),
        }),
        6 => Message::Cancel { block: number(input, 1) },
        7 => {
            let votes = vec![(number(input, 1), share(input))];
            Message::Standing { lead: number(input, 500), votes }
        }
        8 => Message::Describe { video },
        9 => {
            let map = if input.one_in(3) { input.take(7).into() } else { vec![0xff; 14] };
            Message::Welcome { upload: upload(input), map }
        }
        10 => Message::Refusal,
        11 => Message::Have { blocks: vec![number(input, 1), number(input, 1)] },
        12 => Message::Decline { block: number(input, 1) },
        13 => {
            let part = show.video.encoded.clone();
            Message::Description { length: part.len() as u32, part }
        }
        14 => Message::Introduce { port: input.below(3) as u16, upload: upload(input) },
        15 => Message::Recall { from: number(input, 1) },
        16 => seals(show, input.below(12), input),
        17 => Message::Choke(input.one_in(2)),
        18 => Message::Prefer(input.pick(&[
            Matching::Progress,
            Matching::Random,
            Matching::Cluster(0),
            Matching::Cluster(255),
        ])),
        19 => Message::Credit {
            taken: vec![(address(input.byte()), number(input, 1000))],
            asked: vec![address(input.byte())],
        },
        _ => Message::Scores(vec![(address(input.byte()), number(input, 1000) as i32)]),
    }
}

fn seals(show: &Show, from: usize, input: &mut Input) -> Message {
    let seals = show.seals.iter().skip(from).take(1 + input.below(4)).cloned().collect();
    Message::Seals { seals, has_more: input.one_in(4) }
}

pub(super) fn framed(message: &[u8]) -> Vec<u8> {
    [&BlockHeader::for_message(message.len() as u32).to_bytes(), message].concat()
}

/// What an honest node would answer.
pub(super) fn answer(show: &Show, heard: &Message, input: &mut Input) -> Vec<u8> {
    let kind = match heard {
        Message::Report(_) => return framed(&Message::Bias(0.5).to_bytes()),
        Message::Query { .. } => 3,
        Message::Credit { .. } => 20,
        Message::Hello { .. } if show.video.is_live() => {
            let have = Message::Have { blocks: show.whole.block_range().collect() };
            return [message(show, 9, input), have].map(|own| framed(&own.to_bytes())).concat();
        }
        Message::Hello { .. } => 9,
        &Message::Recall { from } => {
            let skipped = input.pick(&[0, 0, 0, 3]);
            return framed(&seals(show, from as usize + skipped, input).to_bytes());
        }
        Message::Describe { .. } => 13,
        Message::Request(request) => {
            let (header, block) =
                (show.whole.header(request.block), show.whole.block(request.block));
            let chunk = |offset| {
                let header = BlockHeader { offset, ..header };
                [header.to_bytes().into(), vec![content(block); header.chunk_len()]].concat()
            };
            return Vec::from_iter((0..block.len).step_by(CHUNK as usize).map(chunk)).concat();
        }
        _ => return Vec::new(),
    };
    framed(&message(show, kind, input).to_bytes())
}
