//! A viewer's senders: whom it connects to, and whom it gives up (Abboud 2012, section 4.1.3).

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::ops::Range;

use super::requests::Requests;
use super::sender::{FIRST_RANK, Sender};
use crate::media::video::seal::MAX_KEPT_BLOCKS;
use crate::media::video::{Video, Window};
use crate::swarm::Net;
use crate::swarm::channel::Channel;
use crate::units::{Span, Time};
use crate::wire::swarm::{Contact, Message, Role};

const MAX_CANDIDATES: usize = 64;
const MAX_RECORDS: usize = 400;
/// How long a peer is left alone: after a refusal or a lost connection, and at rank 0. Abboud drops
/// it for good then, which in a small swarm would leave a viewer with nobody.
const PAUSE: Span = Span::from_millis(4000);
const BAN: Span = Span::from_millis(60_000);
const STUCK: Span = Span::from_millis(3000);

/// Why a sender is let go.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Parting {
    /// It refused, fell silent or left, which costs it a rank.
    Failed,
    /// It sent wrong bytes, and is never asked again.
    Cheated,
    NotNeeded,
}

struct Record {
    rank: u8,
    barred_until: Time,
}

pub(super) struct Roster {
    pub senders: Vec<Sender>,
    /// How many of them have each block.
    pub replicas: Window<u16>,
    pub limit: usize,
    /// The best first.
    candidates: VecDeque<Contact>,
    records: BTreeMap<SocketAddr, Record>,
}

impl Roster {
    pub fn new(limit: usize, blocks: Range<u32>) -> Self {
        let (senders, replicas, candidates, records) = Default::default();
        let mut roster = Self { senders, replicas, limit, candidates, records };
        roster.slide(blocks);
        roster
    }

    /// Follows the window of a live stream.
    pub fn slide(&mut self, blocks: Range<u32>) {
        self.replicas.slide(blocks.start as usize..blocks.end as usize, 0);
        for at in 0..self.senders.len() {
            let sender = &mut self.senders[at];
            sender.map.iter_mut().for_each(|map| map.slide(blocks.clone()));
            sender.pending.retain(|pending| pending.block >= blocks.start);
            std::mem::take(&mut sender.unknown).into_iter().for_each(|block| self.learn(at, block));
        }
    }

    pub fn find(&self, address: SocketAddr) -> Option<usize> {
        self.senders.iter().position(|sender| sender.contact.address == address)
    }

    /// One that has fallen silent does not count.
    pub fn has_server(&self, now: Time) -> bool {
        self.senders.iter().any(|sender| sender.is_server() && sender.silence(now) < STUCK)
    }

    pub fn is_short(&self) -> bool {
        self.senders.len() < self.limit
    }

    fn is_barred(&self, now: Time, address: &SocketAddr) -> bool {
        self.records.get(address).is_some_and(|record| now < record.barred_until)
    }

    /// Whom the tracker need not name.
    pub fn avoided(&self, now: Time) -> Vec<SocketAddr> {
        let barred = self.records.keys().filter(|address| self.is_barred(now, address));
        let in_use = self.senders.iter().map(|sender| &sender.contact.address);
        barred.chain(in_use).take(2 * MAX_RECORDS).copied().collect()
    }

    /// Takes the tracker's answer. A server is named only to one that needs it, so the sender with
    /// the lowest rank has to make way. Gives which that is.
    pub fn propose(&mut self, contacts: Vec<Contact>) -> Option<usize> {
        let has_server = contacts.first().is_some_and(|first| first.role == Role::Server);
        self.candidates = contacts.into_iter().take(MAX_CANDIDATES).collect();
        let peers = (0..self.senders.len()).filter(|&at| !self.senders[at].is_server());
        let worst = peers.min_by_key(|&at| (self.senders[at].rank, self.senders[at].pending.len()));
        worst.filter(|_| has_server && !self.is_short())
    }

    /// Greets candidates until there are enough senders.
    pub fn fill(&mut self, now: Time, greeting: impl Fn() -> Vec<Message>, net: &mut dyn Net) {
        while self.is_short()
            && let Some(at) = self.candidates.iter().position(|c| !self.is_barred(now, &c.address))
            && let Some(contact) = self.candidates.remove(at)
        {
            self.greet(now, contact, &greeting(), net);
        }
    }

    /// Makes a peer a sender, unless it is one or is being left alone.
    pub fn greet(&mut self, now: Time, contact: Contact, greeting: &[Message], net: &mut dyn Net) {
        if self.find(contact.address).is_none() && !self.is_barred(now, &contact.address) {
            let rank = self.records.remove(&contact.address).map_or(0, |record| record.rank);
            let mut channel = Channel::new(net.connect(contact.address));
            greeting.iter().for_each(|message| channel.say(message, net));
            let rank = if rank == 0 { FIRST_RANK } else { rank };
            self.senders.push(Sender::new(now, channel, contact, rank));
        }
    }

    /// Notes that a sender has a block.
    pub fn learn(&mut self, at: usize, block: u32) {
        let sender = &mut self.senders[at];
        let Some(map) = &mut sender.map else { return };
        if map.insert(block) {
            self.replicas[block as usize] += 1;
        } else if block as usize >= self.replicas.end() && sender.unknown.len() < MAX_KEPT_BLOCKS {
            sender.unknown.push(block);
        }
    }

    /// Has a block asked for again, unless another sender owes it too.
    pub fn release(&self, block: u32, requests: &mut Requests, video: &Video) {
        if !self.senders.iter().any(|sender| sender.owes(block)) {
            requests.release(block, video);
        }
    }

    /// Lets a sender go. What it still owed can be asked of others.
    pub fn dismiss(
        &mut self,
        now: Time,
        (at, why): (usize, Parting),
        requests: &mut Requests,
        video: &Video,
        net: &mut dyn Net,
    ) {
        for pending in self.part(now, at, why, net).pending {
            self.release(pending.block, requests, video);
        }
    }

    fn part(&mut self, now: Time, at: usize, why: Parting, net: &mut dyn Net) -> Sender {
        let mut sender = self.senders.remove(at);
        net.close(sender.channel.link);
        sender
            .map
            .iter()
            .flat_map(|map| map.iter())
            .for_each(|block| self.replicas[block as usize] -= 1);
        if why == Parting::Failed {
            sender.penalise();
        }
        let barred_until = match why {
            Parting::Cheated => Time::NEVER,
            _ if sender.rank == 0 && !sender.is_server() => now + BAN,
            _ => now + PAUSE,
        };
        if self.records.len() >= MAX_RECORDS {
            let first_free = self.records.iter().min_by_key(|(_, record)| record.barred_until);
            first_free.map(|(&address, _)| address).map(|address| self.records.remove(&address));
        }
        self.records.insert(sender.contact.address, Record { rank: sender.rank, barred_until });
        // One that only had no slot to give stays a candidate.
        if sender.is_leaving
            && sender.rank > 0
            && !sender.is_server()
            && self.candidates.len() < MAX_CANDIDATES
        {
            self.candidates.push_back(sender.contact);
        }
        sender
    }
}
