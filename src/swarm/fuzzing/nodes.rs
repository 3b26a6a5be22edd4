//! One node, among others who answer it rightly, wrongly or not at all, as the input says.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;
use std::sync::LazyLock;

use super::net::Ends;
use super::others::{address, answer, any_message, framed, message};
use super::shows::{SHOWS, content};
use crate::fuzzing::{Harness, Input, RateCheck, script};
use crate::media::video::Block;
use crate::swarm::lookup::Lookup;
use crate::swarm::peer::{Peer, Setup, Store};
use crate::swarm::session::Played;
use crate::swarm::settings::{Device, Settings};
use crate::swarm::tracker::Tracker;
use crate::swarm::{Event, Link, Node};
use crate::units::{Rate, Span, Time};
use crate::wire::swarm::{Message, Role};

const fn harness(name: &'static str, check: fn(Input) -> bool) -> Harness {
    Harness { name, check, seed: script }
}

pub(crate) const TRACKER: Harness = harness("tracker", tracker);
pub(crate) const LOOKUP: Harness = harness("lookup", lookup);
pub(crate) const SERVER: Harness = harness("server", |input| peer(input, true));
pub(crate) const VIEWER: Harness = harness("viewer", |input| peer(input, false));

static SETTINGS: LazyLock<[Settings; 7]> = LazyLock::new(|| {
    [
        "buffer = '1s'\nperiod = '1s'\nhold = '500ms'",
        "buffer = '2s'\nlate-layers = 'wait'\nadaptation = 'none'\nprefetch = 'rarest-first'",
        "buffer = '1s'\nperiod = '2s'\ndecision = 'qoe'\nswitching = 'qoe'\nreceivers = 1",
        "buffer = '100ms'\ndecision = 'priority'\nprefetch = 'deadline'\nsenders = 1\nbias = 0.5",
"buffer = '1s'\npicker = 'two-window'\nlate-layers = 'drop'\ndelay = '1s'\ncommit = '500ms'",
"buffer = '2s'\npicker = 'deftpack'\nunchoke = 'tit-for-tat'\nranking = 'multi-view'\ndelay = '4s'",
"buffer = '1s'\npicker = 'tribler'\nvisible = 1\npre-buffer = '1s'\ndelay = '2s'",
    ]
    .map(|keys| crate::files::parse(keys).unwrap())
});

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
        let (step, show) = (input.below(32), self.ends.show);
        let links = Vec::from_iter(self.ends.open.keys().copied());
        let link = if links.is_empty() { 0 } else { input.pick(&links) };
        match (step, self.ends.open.get_mut(&link)) {
            (0..=5, _) => self.wait(Span::from_millis(input.pick(&[1, 50, 250, 250, 1000, 2500]))),
            (6..=13, _) => {
                let ends = self.ends.open.iter_mut().filter(|(_, end)| end.to.is_some());
                let heard = ends.map(|(&link, end)| (link, std::mem::take(&mut end.heard)));
                for (link, messages) in Vec::from_iter(heard) {
                    let answers = messages.iter().map(|message| answer(show, message, input));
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
                if self.usual[0].contains(&4) && input.one_in(2) {
                    self.tell(link, &message(show, 14, input).to_bytes(), input);
                }
                let greeting = message(show, input.pick(self.usual[0]), input);
                self.tell(link, &greeting.to_bytes(), input);
            }
            (17..=25, Some(end)) => {
                let usual =
                    if end.to.is_some() { &[11, 11, 11, 12, 10, 17] } else { self.usual[1] };
                if end.to != Some(address(0)) {
                    self.tell(link, &message(show, input.pick(usual), input).to_bytes(), input);
                }
            }
            (26, _) => self.tell(link, &any_message(show, input).to_bytes(), input),
            (27, _) => {
                let mut bytes = any_message(show, input).to_bytes();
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
    let ends = run(&mut tracker, Ends::new(&SHOWS[0]), [&[0], &[0, 0, 1, 1, 1, 18, 19]], input);
    assert_eq!(tracker.census(), (0, 0));
    ends.has_introduced
}

fn lookup(input: Input) -> bool {
    let mut lookup = Lookup::new(SHOWS[0].video.id, address(0));
    run(&mut lookup, Ends::new(&SHOWS[0]), [&[4], &[5]], input);
    lookup
        .found
        .inspect(|found| assert_eq!(found.as_ref().unwrap().encoded, SHOWS[0].video.encoded))
        .is_some()
}

/// The piece and rung of each block that a peer holds. It takes only true ones, and gives only those.
#[derive(Clone, Default)]
struct Held(Rc<RefCell<BTreeSet<(u32, u8)>>>);

impl Store for Held {
    fn read(&mut self, block: &Block, range: Range<u32>, out: &mut Vec<u8>) {
        assert!(self.0.borrow().contains(&(block.piece, block.rung)) && range.end <= block.len);
        out.resize(out.len() + range.len(), content(block));
    }

    fn write(&mut self, block: &Block, bytes: &[u8]) {
        assert!(bytes == vec![content(block); block.len as usize], "it keeps a wrong block");
        assert!(
            self.0.borrow_mut().insert((block.piece, block.rung)),
            "it has fetched a block twice"
        );
    }
}

fn peer(mut input: Input, is_server: bool) -> bool {
    let rates = [None, Some(64_000), Some(1_000_000)];
    let [upload, download] =
        [(); 2].map(|()| input.pick(&rates).map(|bits| Rate::from_bits_per_second(bits).unwrap()));
    let show = &SHOWS[input.below(SHOWS.len())];
    let (video, setup) = (
        &show.whole,
        Setup {
            video: show.video.clone(),
            settings: &SETTINGS[input.below(SETTINGS.len())],
            device: Device { upload, download, ..Device::default() },
            role: if is_server { Role::Server } else { Role::Viewer },
            tracker: address(0),
            port: 1,
            seed: 1,
        },
    );
    let held = Held::default();
    held.0.borrow_mut().extend(
        show.video
            .blocks
            .items()
            .iter()
            .map(|block| (block.piece, block.rung))
            .filter(|_| is_server),
    );
    let mut peer = Peer::new(Time::default(), setup, Box::new(held.clone()));
    for (piece, signed) in
        show.seals.iter().enumerate().filter(|_| is_server).take(8 + input.below(5))
    {
        let blocks = video.pieces[piece].blocks.clone().map(|block| video.block(block));
        let bytes = blocks.flat_map(|block| vec![content(block); block.len as usize]);
        peer.publish(signed, &Vec::from_iter(bytes)).unwrap();
    }
    let mut ends = Ends::new(show);
    ends.upload = upload.map(|rate| RateCheck::new(rate.bits_per_second() as f64));
    let ends = run(&mut peer, ends, [&[4, 4, 4, 8], &[5, 5, 5, 5, 5, 6, 7, 15]], input);
    assert!(ends.video_bytes as u64 <= peer.counts().bytes_sent);

    let Some(player) = peer.player() else { return ends.video_bytes > 0 };
    let played = &player.session.played;
    for (at, &Played { piece, rungs, .. }) in played.iter().enumerate() {
        let is_held = |block| held.0.borrow().contains(&(piece as u32, video.block(block).rung));
        assert!(video.needed(piece, rungs).all(is_held), "it plays what it does not have");
        if video.pieces[piece].continues && !rungs.is_empty() {
            assert!(played[at - 1].piece + 1 == piece && played[at - 1].rungs.contains(rungs));
        }
    }
    played.iter().any(|own| !own.rungs.is_empty())
}

#[test]
fn a_peer_keeps_to_its_upload_and_holds_sends_and_plays_only_true_blocks() {
    [SERVER, VIEWER].iter().for_each(|harness| harness.exercise(400, 0));
}
