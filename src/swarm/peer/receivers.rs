//! Those who download from a peer, and the slots that they hold.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};

use super::Holdings;
use super::serving::Serving;
use super::wishes::Wish;
use crate::media::video::Video;
use crate::swarm::channel::Channel;
use crate::swarm::lookup::PART;
use crate::swarm::prefetch::soon_most_needed::BALLOT;
use crate::swarm::{Link, Net};
use crate::units::{Span, Time};
use crate::wire::block::BlockHeader;
use crate::wire::swarm::Message;

/// Connections that hold no slot. Beyond this the oldest is closed.
const MAX_OTHERS: usize = 64;
/// How long one may say nothing: before its greeting, and after it.
const GREETING: Span = Span::from_millis(10_000);
const SILENCE: Span = Span::from_millis(30_000);
/// How often receivers are told of new blocks.
const NEWS_GAP: Span = Span::from_millis(1000);
const NEWS_PER_MESSAGE: usize = 4096;
/// A chunk is taken to be on its way for this long.
const ON_THE_WAY: Span = Span::from_millis(3000);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Standing {
    New,
    /// It gets the video's description, of which so many bytes are sent.
    Reading(usize),
    Holder,
    /// It is closed once its running transfers have ended.
    Leaving,
}

pub(super) struct Receiver {
    pub channel: Channel,
    pub standing: Standing,
    ip: IpAddr,
    /// Where it listens, or 0, and its upload, if it has introduced itself.
    pub port: u16,
    pub upload: Option<u64>,
    /// How far its buffer reaches, in milliseconds.
    pub lead: u32,
    pub came: Time,
    pub heard: Time,
    pub wishes: Vec<Wish>,
    /// The blocks sent last. A second request may cross one on its way.
    pub served: VecDeque<u32>,
    /// Its connection takes nothing until it is writable again.
    pub is_blocked: bool,
    pub last_chunk: Option<(Time, BlockHeader)>,
    /// Bytes of blocks. A design may let them fade.
    pub given: f64,
    /// Its requests are declined.
    pub is_choked: bool,
    /// When it last asked for a block, or was unchoked.
    pub busy_at: Time,
    /// The piece after the last whose seal it was sent.
    pub recalled: usize,
    /// The design has seen it.
    pub is_known: bool,
    votes: Vec<(u32, f32)>,
}

impl Receiver {
    /// Where it listens.
    pub fn address(&self) -> Option<SocketAddr> {
        (self.port != 0).then(|| SocketAddr::new(self.ip.to_canonical(), self.port))
    }

    /// Blocks that have begun are finished.
    pub fn choke(&mut self, now: Time, is_choked: bool, net: &mut dyn Net) {
        if std::mem::replace(&mut self.is_choked, is_choked) != is_choked {
            self.busy_at = now;
            self.say(now, &Message::Choke(is_choked), net);
            // A peer that knows nothing of choking has to be told of each.
            for wish in
                Vec::from_iter(self.wishes.extract_if(.., |wish| is_choked && wish.sent == 0))
            {
                self.say(now, &Message::Decline { block: wish.block }, net);
            }
        }
    }

    fn announce(&mut self, now: Time, blocks: &[u32], net: &mut dyn Net) {
        for blocks in blocks.chunks(NEWS_PER_MESSAGE) {
            self.say(now, &Message::Have { blocks: blocks.to_vec() }, net);
        }
    }

    pub fn say(&mut self, now: Time, message: &Message, net: &mut dyn Net) {
        let ahead = self.last_chunk.filter(|(sent, _)| now - *sent < ON_THE_WAY);
        self.channel.say_as(message, ahead.map(|(_, header)| header), net);
    }

    pub fn vote(&mut self, votes: &[(u32, f32)]) {
        let is_sound = |vote: &&(u32, f32)| (0.0..=BALLOT as f32).contains(&vote.1);
        self.votes = votes.iter().filter(is_sound).take(BALLOT).copied().collect();
    }

    /// Sends as much of the description as the connection takes, if that is what it came for.
    pub fn describe(&mut self, now: Time, video: &Video, net: &mut dyn Net) {
        while let Standing::Reading(sent) = self.standing
            && sent < video.encoded.len()
            && self.channel.is_flushed()
        {
            let part = video.encoded[sent..].iter().take(PART).copied().collect();
            self.say(now, &Message::Description { length: video.encoded.len() as u32, part }, net);
            (self.standing, self.heard) = (Standing::Reading(sent + PART), now);
        }
    }

    fn is_spent(&self, now: Time) -> bool {
        let has_left = self.standing == Standing::Leaving && self.wishes.is_empty();
        let patience = if self.standing == Standing::New { GREETING } else { SILENCE };
        (has_left && self.channel.is_flushed()) || now - self.heard > patience
    }
}

pub(super) struct Receivers {
    pub all: BTreeMap<Link, Receiver>,
    /// The sum of their votes for each block.
    pub votes: BTreeMap<u32, f32>,
    pub slots: usize,
    next_news: Time,
}

impl Receivers {
    pub fn new(slots: usize) -> Self {
        Self { all: BTreeMap::new(), votes: BTreeMap::new(), slots, next_news: Time::default() }
    }

    pub fn holders(&self) -> usize {
        self.all.values().filter(|receiver| receiver.standing == Standing::Holder).count()
    }

    pub fn accept(&mut self, now: Time, (link, ip): (Link, IpAddr), net: &mut dyn Net) {
        if self.all.len() - self.holders() >= MAX_OTHERS {
            let others = self.all.iter().filter(|(_, other)| other.standing != Standing::Holder);
            let idlest =
                others.min_by_key(|(_, other)| (other.standing != Standing::New, other.heard));
            idlest.map(|(&link, _)| link).into_iter().for_each(|link| self.close(link, net));
        }
        let receiver = Receiver {
            channel: Channel::new(link),
            standing: Standing::New,
            ip,
            port: 0,
            upload: None,
            lead: 0,
            came: now,
            heard: now,
            wishes: Vec::new(),
            served: VecDeque::new(),
            is_blocked: false,
            last_chunk: None,
            given: 0.0,
            is_choked: false,
            busy_at: now,
            recalled: 0,
            is_known: false,
            votes: Vec::new(),
        };
        self.all.insert(link, receiver);
    }

    pub fn close(&mut self, link: Link, net: &mut dyn Net) {
        self.all.remove(&link);
        net.close(link);
    }

    /// Those who hold a slot.
    pub fn holding(&mut self) -> impl Iterator<Item = &mut Receiver> {
        self.all.values_mut().filter(|receiver| receiver.standing == Standing::Holder)
    }

    /// Whether a newcomer gets a slot, if need be that of the holder with the least claim to one.
    fn make_room(
        &mut self,
        now: Time,
        link: Link,
        serving: &dyn Serving,
        net: &mut dyn Net,
    ) -> bool {
        if self.holders() < self.slots {
            return true;
        }
        let holders = self.all.iter().filter(|(_, other)| other.standing == Standing::Holder);
        let sparest = holders.max_by_key(|(_, holder)| serving.spareness(holder));
        let evicted = sparest.filter(|(_, holder)| {
            self.all.get(&link).is_some_and(|own| serving.evicts(now, own, holder))
        });
        let Some(holder) = evicted.map(|(&own, _)| own).and_then(|own| self.all.get_mut(&own))
        else {
            return false;
        };
        holder.standing = Standing::Leaving;
        holder.wishes.retain(|wish| wish.sent > 0);
        holder.say(now, &Message::Refusal, net);
        true
    }

    /// Answers a request for a slot.
    pub fn greet(
        &mut self,
        now: Time,
        link: Link,
        (serving, upload): (&dyn Serving, Option<u64>),
        Holdings { video, have, .. }: &Holdings,
        net: &mut dyn Net,
    ) {
        let has_slot = self.make_room(now, link, serving, net);
        let Some(receiver) = self.all.get_mut(&link) else { return };
        receiver.standing = if has_slot { Standing::Holder } else { Standing::Leaving };
        if !has_slot {
            receiver.say(now, &Message::Refusal, net);
        } else if video.is_live() {
            // A map would have to begin at block 0.
            receiver.say(now, &Message::Welcome { upload, map: Vec::new() }, net);
            receiver.announce(now, &Vec::from_iter(have.iter()), net);
        } else {
            receiver.say(now, &Message::Welcome { upload, map: have.to_bytes() }, net);
        }
    }

    /// Closes those that are done or silent, passes on the `news`, and counts the votes.
    pub fn review(&mut self, now: Time, news: &mut Vec<u32>, net: &mut dyn Net) {
        let is_gone =
            |_: &Link, other: &mut Receiver| other.is_spent(now) || other.channel.is_clogged();
        self.all.extract_if(.., is_gone).for_each(|(link, _)| net.close(link));
        if now < self.next_news {
            return;
        }
        self.next_news = now + NEWS_GAP;
        self.votes.clear();
        for holder in self.all.values_mut().filter(|other| other.standing == Standing::Holder) {
            holder.announce(now, news, net);
            for &(block, vote) in &holder.votes {
                *self.votes.entry(block).or_default() += vote;
            }
        }
        news.clear();
    }
}
