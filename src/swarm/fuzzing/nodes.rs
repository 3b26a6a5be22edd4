//! One node, among others who answer it rightly, wrongly or not at all, as the input says.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::ops::Range;
use std::rc::Rc;
use std::sync::LazyLock;

use super::net::Ends;
use super::{VIDEO, content};
use crate::fuzzing::{Harness, Input, RateCheck, script};
use crate::media::video::Block;
use crate::swarm::lookup::Lookup;
use crate::swarm::peer::{Peer, Setup, Store};
use crate::swarm::settings::{Device, Settings};
use crate::swarm::tracker::Tracker;
use crate::swarm::{Event, Link, Node};
use crate::units::{Rate, Span, Time};
use crate::wire::block::{BlockHeader, CHUNK};
use crate::wire::swarm::{Contact, Message, Report, Request, Role};

const fn harness(name: &'static str, check: fn(Input) -> bool) -> Harness {
    Harness { name, check, seed: script }
}

pub(crate) const TRACKER: Harness = harness("tracker", tracker);
pub(crate) const LOOKUP: Harness = harness("lookup", lookup);
pub(crate) const SERVER: Harness = harness("server", |input| peer(input, true));
pub(crate) const VIEWER: Harness = harness("viewer", |input| peer(input, false));

const ROLES: [Role; 3] = [Role::Viewer, Role::Seeder, Role::Server];

static SETTINGS: LazyLock<[Settings; 4]> = LazyLock::new(|| {
    [
        "buffer = '1s'\nperiod = '1s'\nhold = '500ms'",
        "buffer = '2s'\nlate-layers = 'wait'\nadaptation = 'none'\nprefetch = 'rarest-first'",
        "buffer = '1s'\nperiod = '2s'\ndecision = 'qoe'\nswitching = 'qoe'\nreceivers = 1",
        "buffer = '100ms'\ndecision = 'priority'\nprefetch = 'deadline'\nsenders = 1\nbias = 0.5",
    ]
    .map(|keys| crate::files::parse(keys).unwrap())
});

/// Number 0 is the tracker.
fn address(number: u8) -> SocketAddr {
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

pub(super) fn any_message(input: &mut Input) -> Message {
    let kind = input.byte() % 14;
    message(kind, input)
}

/// `kind` is its number on the wire.
fn message(kind: u8, input: &mut Input) -> Message {
    let video = VIDEO.id;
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
            let map = if input.one_in(3) { input.take(7).into() } else { vec![0xff; 7] };
            Message::Welcome { upload: upload(input), map }
        }
        10 => Message::Refusal,
        11 => Message::Have { blocks: vec![number(input, 1), number(input, 1)] },
        12 => Message::Decline { block: number(input, 1) },
        _ => {
            Message::Description { length: VIDEO.encoded.len() as u32, part: VIDEO.encoded.clone() }
        }
    }
}

fn framed(message: &[u8]) -> Vec<u8> {
    [&BlockHeader::for_message(message.len() as u32).to_bytes(), message].concat()
}

/// What an honest node would answer.
fn answer(heard: &Message, input: &mut Input) -> Vec<u8> {
    let kind = match heard {
        Message::Report(_) => return framed(&Message::Bias(0.5).to_bytes()),
        Message::Query { .. } => 3,
        Message::Hello { .. } => 9,
        Message::Describe { .. } => 13,
        Message::Request(request) => {
            let (header, block) = (VIDEO.header(request.block), VIDEO.block(request.block));
            let chunk = |offset| {
                let header = BlockHeader { offset, ..header };
                [header.to_bytes().into(), vec![content(block.at); header.chunk_len()]].concat()
            };
            return Vec::from_iter((0..block.len).step_by(CHUNK as usize).map(chunk)).concat();
        }
        _ => return Vec::new(),
    };
    framed(&message(kind, input).to_bytes())
}

struct Scene<'a> {
    node: &'a mut dyn Node,
    ends: Ends,
    /// The kinds of message with which others open a connection to this node, and go on.
    usual: [&'a [u8]; 2],
}

impl Scene<'_> {
    fn handle(&mut self, event: Event) {
        self.node.handle(self.ends.now, event, &mut self.ends);
    }

    fn wait(&mut self, span: Span) {
        let end = self.ends.now + span;
        while self.node.next_wake() <= end {
            self.ends.now = self.ends.now.max(self.node.next_wake());
            self.node.advance(self.ends.now, &mut self.ends);
            assert!(self.node.next_wake() > self.ends.now, "it would never sleep");
        }
        self.ends.now = end;
    }

    /// The bytes come in two portions, as long as the connection is open.
    fn say(&mut self, link: Link, bytes: &[u8], input: &mut Input) {
        let (first, second) = bytes.split_at(bytes.len().min(input.byte().into()));
        for portion in [first, second] {
            if self.ends.open.contains_key(&link) && !portion.is_empty() {
                self.handle(Event::Data(link, portion));
            }
        }
    }

    fn tell(&mut self, link: Link, message: &[u8], input: &mut Input) {
        if let Some(end) = self.ends.open.get_mut(&link)
            && let Some(Message::Request(request)) = Message::parse(message)
        {
            end.asked.insert(request.block);
        }
        self.say(link, &framed(message), input);
    }

    fn step(&mut self, input: &mut Input) {
        let step = input.below(32);
        let links = Vec::from_iter(self.ends.open.keys().copied());
        let link = if links.is_empty() { 0 } else { input.pick(&links) };
        match (step, self.ends.open.get_mut(&link)) {
            (0..=5, _) => self.wait(Span::from_millis(input.pick(&[1, 50, 250, 250, 1000, 2500]))),
            (6..=13, _) => {
                let ends = self.ends.open.iter_mut().filter(|(_, end)| end.to.is_some());
                let heard = ends.map(|(&link, end)| (link, std::mem::take(&mut end.heard)));
                for (link, messages) in Vec::from_iter(heard) {
                    let answers = messages.iter().map(|message| answer(message, input));
                    let mut bytes = Vec::from_iter(answers).concat();
                    if step == 13 {
                        input.damage(&mut bytes, 200);
                    }
                    self.say(link, &bytes, input);
                }
            }
            (14..=16, _) | (_, None) => {
                let link = self.ends.add(None);
                self.handle(Event::Accepted(link, address(input.byte())));
                let greeting = message(input.pick(self.usual[0]), input);
                self.tell(link, &greeting.to_bytes(), input);
            }
            (17..=25, Some(end)) => {
                let usual = if end.to.is_some() { &[11, 11, 12, 10] } else { self.usual[1] };
                if end.to != Some(address(0)) {
                    self.tell(link, &message(input.pick(usual), input).to_bytes(), input);
                }
            }
            (26, _) => self.tell(link, &any_message(input).to_bytes(), input),
            (27, _) => {
                let mut bytes = any_message(input).to_bytes();
                input.damage(&mut bytes, 48);
                self.tell(link, &bytes, input);
            }
            (28, Some(end)) => end.room = input.below(256),
            (29 | 30, Some(end)) => {
                end.room = usize::MAX;
                self.handle(Event::Writable(link));
            }
            _ => {
                self.ends.open.remove(&link);
                self.handle(Event::Closed(link));
            }
        }
    }
}

/// Plays the input, and then nobody says any more.
fn run(node: &mut dyn Node, ends: Ends, usual: [&[u8]; 2], mut input: Input) -> Ends {
    let mut scene = Scene { node, ends, usual };
    while !input.is_empty() {
        scene.step(&mut input);
    }
    // Nobody reads either, so a leak cannot hide behind an upload that goes on.
    scene.ends.open.values_mut().for_each(|end| end.room = 0);
    scene.wait(Span::from_millis(33_000));
    assert!(scene.ends.open.values().all(|end| end.to.is_some()), "it keeps a silent connection");
    scene.ends
}

fn tracker(input: Input) -> bool {
    let mut tracker = Tracker::new(1);
    let ends = run(&mut tracker, Ends::default(), [&[0], &[0, 1]], input);
    assert_eq!(tracker.census(), (0, 0));
    ends.has_introduced
}

fn lookup(input: Input) -> bool {
    let mut lookup = Lookup::new(VIDEO.id, address(0));
    run(&mut lookup, Ends::default(), [&[4], &[5]], input);
    lookup
        .found
        .inspect(|found| assert_eq!(found.as_ref().unwrap().encoded, VIDEO.encoded))
        .is_some()
}

/// Where the blocks that a peer holds start. It takes only true ones, and gives only those.
#[derive(Clone, Default)]
struct Held(Rc<RefCell<BTreeSet<u64>>>);

impl Store for Held {
    fn read(&mut self, block: &Block, range: Range<u32>, out: &mut Vec<u8>) {
        assert!(self.0.borrow().contains(&block.at) && range.end <= block.len);
        out.resize(out.len() + range.len(), content(block.at));
    }

    fn write(&mut self, block: &Block, bytes: &[u8]) {
        assert!(bytes == vec![content(block.at); block.len as usize], "it keeps a wrong block");
        assert!(self.0.borrow_mut().insert(block.at), "it has fetched a block twice");
    }
}

fn peer(mut input: Input, is_server: bool) -> bool {
    let rates = [None, Some(64_000), Some(1_000_000)];
    let [upload, download] =
        [(); 2].map(|()| input.pick(&rates).map(|bits| Rate::from_bits_per_second(bits).unwrap()));
    let setup = Setup {
        video: VIDEO.clone(),
        settings: &SETTINGS[input.below(4)],
        device: Device { upload, download, ..Device::default() },
        is_server,
        tracker: address(0),
        port: 1,
        seed: 1,
    };
    let held = Held::default();
    held.0.borrow_mut().extend(VIDEO.blocks.iter().map(|block| block.at).filter(|_| is_server));
    let mut peer = Peer::new(Time::default(), setup, Box::new(held.clone()));
    let mut ends = Ends::default();
    ends.upload = upload.map(|rate| RateCheck::new(rate.bits_per_second() as f64));
    let ends = run(&mut peer, ends, [&[4, 4, 4, 8], &[5, 5, 5, 5, 6, 7]], input);
    assert!(ends.video_bytes as u64 <= peer.counts().bytes_sent);

    let Some(player) = peer.player() else { return ends.video_bytes > 0 };
    let played = &player.session.played;
    for (piece, &(_, layer)) in played.iter().enumerate() {
        let is_held = |block| held.0.borrow().contains(&VIDEO.block(block).at);
        assert!(VIDEO.needed(piece, layer).all(is_held), "it plays what it does not have");
        assert!(!VIDEO.pieces[piece].continues || played[piece - 1].1.covers(layer));
    }
    !played.is_empty()
}

#[test]
fn a_peer_keeps_to_its_upload_and_holds_sends_and_plays_only_true_blocks() {
    [SERVER, VIEWER].iter().for_each(|harness| harness.exercise(200, 0));
}
