//! Nodes on a network that has a delay and no other limit. Node `n` listens at 192.0.2.n:1.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::{abboud, at, content, settings};
use crate::media::video::{Block, Video};
use crate::swarm::channel::{Channel, Incoming};
use crate::swarm::peer::{Peer, Setup, Store};
use crate::swarm::settings::Device;
use crate::swarm::tracker::Tracker;
use crate::swarm::{Event, Link, Net, Node};
use crate::units::{Span, Time};
use crate::wire::block::BlockHeader;
use crate::wire::swarm::{Message, Request, Role};

const DELAY: Span = Span::from_millis(10);
pub type Shared<T> = Rc<RefCell<T>>;

pub fn address(node: usize) -> SocketAddr {
    ([192, 0, 2, node as u8], 1).into()
}

/// It reads the video's true bytes, or wrong ones. It takes only true ones.
struct Content {
    is_honest: bool,
    is_live: bool,
}

/// Where a block of a live stream counts as lying in the row, which each peer begins elsewhere.
pub fn live_place(piece: u32, rung: u8) -> u64 {
    u64::from(piece) * 10 + u64::from(rung)
}

impl Content {
    fn place(&self, block: &Block) -> u64 {
        if self.is_live { live_place(block.piece, block.rung) } else { block.at }
    }
}

impl Store for Content {
    fn read(&mut self, block: &Block, range: Range<u32>, out: &mut Vec<u8>) {
        let shift = u64::from(!self.is_honest);
        out.extend(range.map(|offset| content(self.place(block) + u64::from(offset) + shift)));
    }

    fn write(&mut self, block: &Block, bytes: &[u8]) {
        assert!(
            bytes.iter().copied().eq((self.place(block)..).take(block.len as usize).map(content))
        );
    }
}

enum Post {
    Open(SocketAddr),
    Data(Vec<u8>),
    Close,
}

/// The two ends of a connection have numbers that differ in the last bit.
#[derive(Default)]
pub struct Wires {
    now: Time,
    /// The node that is acting.
    actor: usize,
    owners: BTreeMap<Link, usize>,
    opened: Link,
    posts: VecDeque<(Time, Link, Post)>,
    requests: Vec<(Time, Request)>,
}

impl Net for Wires {
    fn connect(&mut self, to: SocketAddr) -> Link {
        self.opened += 2;
        let node = (0..256).find(|&node| address(node) == to).unwrap_or(usize::MAX);
        self.owners.extend([(self.opened, self.actor), (self.opened + 1, node)]);
        self.posts.push_back((self.now + DELAY, self.opened + 1, Post::Open(address(self.actor))));
        self.opened
    }

    fn is_ready(&mut self, _: Link) -> bool {
        true
    }

    fn write(&mut self, link: Link, bytes: &[u8]) -> usize {
        if let Ok(Some(Message::Request(request))) = Channel::new(link).next_message(&mut &*bytes) {
            self.requests.push((self.now, request));
        }
        self.posts.push_back((self.now + DELAY, link ^ 1, Post::Data(bytes.into())));
        bytes.len()
    }

    fn close(&mut self, link: Link) {
        self.owners.remove(&link);
        self.posts.push_back((self.now + DELAY, link ^ 1, Post::Close));
    }
}

/// A node that a test speaks for.
#[derive(Default)]
pub struct Puppet {
    channel: Option<Channel>,
    pub heard: Vec<Message>,
    /// The header at the start of each chunk.
    pub chunks: Vec<BlockHeader>,
    pub is_closed: bool,
}

impl Node for Puppet {
    fn handle(&mut self, _: Time, event: Event, _: &mut dyn Net) {
        self.is_closed |= matches!(event, Event::Closed(_));
        let (Event::Data(_, mut input), Some(channel)) = (event, &mut self.channel) else { return };
        while let Some(incoming) = channel.next(&mut input).unwrap() {
            match incoming {
                Incoming::Message(message) => self.heard.push(message),
                Incoming::Bytes(header, _) => {
                    self.chunks.extend((header.offset % 16_384 == 0).then_some(header))
                }
            }
        }
    }

    fn advance(&mut self, _: Time, _: &mut dyn Net) {}

    fn next_wake(&self) -> Time {
        Time::NEVER
    }
}

pub struct Rig {
    pub nodes: Vec<Option<Shared<dyn Node>>>,
    /// That of the peers to come.
    pub video: Arc<Video>,
    wires: Wires,
}

impl Rig {
    /// Node 0 is the tracker.
    pub fn new() -> Self {
        let mut rig = Self { nodes: Vec::new(), video: abboud().into(), wires: Wires::default() };
        rig.add(Tracker::new(1));
        rig
    }

    pub fn add<T: Node + 'static>(&mut self, node: T) -> Shared<T> {
        let node = Rc::new(RefCell::new(node));
        self.nodes.push(Some(node.clone()));
        node
    }

    fn peer(&mut self, keys: &str, upload: &str, is_server: bool, is_honest: bool) -> Shared<Peer> {
        let setup = Setup {
            video: self.video.clone(),
            settings: &settings(keys),
            device: Device { upload: upload.parse().ok(), ..Device::default() },
            role: if is_server { Role::Server } else { Role::Viewer },
            tracker: address(0),
            port: 1,
            seed: self.nodes.len() as u64,
        };
        self.add(Peer::new(
            self.wires.now,
            setup,
            Box::new(Content { is_honest, is_live: self.video.is_live() }),
        ))
    }

    pub fn server(&mut self, keys: &str, upload: &str) -> Shared<Peer> {
        self.peer(keys, upload, true, true)
    }

    pub fn viewer(&mut self, keys: &str, upload: &str) -> Shared<Peer> {
        self.peer(keys, upload, false, true)
    }

    pub fn liar(&mut self) -> Shared<Peer> {
        self.peer("", "", true, false)
    }

    /// A new node that connects to node `to` and says these things.
    pub fn puppet(&mut self, to: usize, messages: &[Message]) -> Shared<Puppet> {
        self.puppet_at(address(self.nodes.len()).ip(), to, messages)
    }

    /// The same, seen as coming from `ip`.
    pub fn puppet_at(&mut self, ip: IpAddr, to: usize, messages: &[Message]) -> Shared<Puppet> {
        self.wires.actor = self.nodes.len();
        let channel = Some(Channel::new(self.wires.connect(address(to))));
        self.wires.posts.back_mut().unwrap().2 = Post::Open((ip, 1).into());
        let puppet = self.add(Puppet { channel, ..Puppet::default() });
        self.say(&puppet, messages);
        puppet
    }

    pub fn say(&mut self, puppet: &Shared<Puppet>, messages: &[Message]) {
        let channel = &mut puppet.borrow_mut().channel;
        messages.iter().for_each(|message| channel.as_mut().unwrap().say(message, &mut self.wires));
    }

    pub fn write(&mut self, puppet: &Shared<Puppet>, bytes: &[u8]) {
        self.wires.write(puppet.borrow().channel.as_ref().unwrap().link, bytes);
    }

    /// Every request that has been sent.
    pub fn requests(&self) -> &[(Time, Request)] {
        &self.wires.requests
    }

    /// Ends a node's process, so that its connections close.
    pub fn kill(&mut self, node: usize) {
        self.nodes[node] = None;
        let own = self.wires.owners.iter().filter(|(_, owner)| **owner == node);
        own.map(|(&link, _)| link)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|link| self.wires.close(link));
    }

    /// Makes a node fall silent with its connections open.
    pub fn freeze(&mut self, node: usize) {
        self.nodes[node] = Some(Rc::new(RefCell::new(Puppet::default())));
    }

    pub fn run_until(&mut self, seconds: f64) {
        let wires = &mut self.wires;
        loop {
            let wakes = self
                .nodes
                .iter()
                .enumerate()
                .filter_map(|(at, node)| Some((node.as_ref()?.borrow().next_wake(), at)));
            let (wake, sleeper) = wakes.min().unwrap_or((Time::NEVER, 0));
            let arrival = wires.posts.front().map_or(Time::NEVER, |post| post.0);
            wires.now = wires.now.max(wake.min(arrival).min(at(seconds)));
            if wake.min(arrival) > at(seconds) {
                return;
            }
            let Some((_, link, post)) = wires.posts.pop_front_if(|_| arrival <= wake) else {
                wires.actor = sleeper;
                self.nodes[sleeper].as_ref().unwrap().borrow_mut().advance(wires.now, wires);
                continue;
            };
            let Some(&owner) = wires.owners.get(&link) else { continue };
            let Some(Some(node)) = self.nodes.get(owner) else {
                wires.close(link);
                continue;
            };
            let event = match &post {
                Post::Open(from) => Event::Accepted(link, *from),
                Post::Data(bytes) => Event::Data(link, bytes),
                Post::Close => Event::Closed(wires.owners.remove_entry(&link).unwrap().0),
            };
            wires.actor = owner;
            node.borrow_mut().handle(wires.now, event, wires);
        }
    }
}
