//! The half of a peer that watches: it hears its senders, checks their blocks, and keeps the player,
//! the adaptation and the requests in step.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Holdings;
use super::requests::{Requests, Scene};
use super::roster::{Parting, Roster};
use crate::media::video::Video;
use crate::swarm::adaptation::{Adaptation, Conditions};
use crate::swarm::block_map::BlockMap;
use crate::swarm::channel::{Broken, Incoming};
use crate::swarm::player::{Player, State};
use crate::swarm::prefetch::soon_most_needed;
use crate::swarm::session::Session;
use crate::swarm::settings::{Device, Settings};
use crate::swarm::{Event, Net, millis};
use crate::units::{Span, Time};
use crate::wire::swarm::{Contact, Message, Role};

/// How often senders are ranked and get votes: Abboud's T.
const ROUND: Span = Span::from_millis(5000);
/// How long a sender may take to answer the greeting, and may owe blocks and send nothing.
const GREETING: Span = Span::from_millis(5000);
const SILENCE: Span = Span::from_millis(15_000);
/// How often a viewer that plays well asks for more senders.
const SEARCH_GAP: Span = Span::from_millis(10_000);
/// What is left of a measured speed after a tick: half in 4 s.
const FADE: f64 = 0.958;

pub(super) struct Viewer {
    pub player: Player,
    pub adaptation: Adaptation,
    video: Arc<Video>,
    buffer: Span,
    sends_votes: bool,
    roster: Roster,
    requests: Requests,
    /// Bytes since the last round of adaptation, and the time in which some were awaited.
    flow: (u64, Span),
    awaits_since: Option<Time>,
    /// Something has happened that may allow a request or end the buffering.
    has_news: bool,
    is_review_due: bool,
    next_round: Time,
    next_search: Time,
}

impl Viewer {
    pub fn new(now: Time, video: &Arc<Video>, settings: &Settings, device: &Device) -> Self {
        let adaptation = Adaptation::new(now, &video.rungs, device, settings);
        let (ceiling, first) = (adaptation.ceiling.layer, adaptation.current.layer);
        let session = Session { joined: now, ceiling, ..Session::default() };
        Self {
            player: Player::new(video.clone(), settings, session, first, adaptation.lowest()),
            adaptation,
            video: video.clone(),
            buffer: settings.buffer.0,
            sends_votes: settings.prefetch.takes_votes(),
            roster: Roster::new(settings.senders.0, video.block_count()),
            requests: Requests::new(video, ceiling, device.download, settings),
            flow: (0, Span::ZERO),
            awaits_since: None,
            has_news: true,
            is_review_due: false,
            next_round: now + ROUND,
            next_search: now,
        }
    }

    pub fn senders(&self) -> usize {
        self.roster.senders.iter().filter(|sender| sender.map.is_some()).count()
    }

    /// It is stalled, or soon will be and has no server.
    pub fn needs_server(&self, now: Time, have: &BlockMap) -> bool {
        let rest = self.video.duration - self.player.position(now);
        let is_low = self.player.lead(now, have) < self.buffer.min(rest);
        self.player.is_buffering() || (is_low && !self.roster.has_server(now))
    }

    pub fn query(&mut self, now: Time, needs_server: bool) -> Option<Message> {
        let is_short = self.roster.is_short() && self.player.state != State::Ended;
        if !needs_server && !(is_short && (now >= self.next_search || self.senders() == 0)) {
            return None;
        }
        self.next_search = now + SEARCH_GAP;
        Some(Message::Query {
            avoid: self.roster.avoided(now),
            has_server: self.roster.has_server(now),
        })
    }

    /// Takes an answer of the tracker's, if there is one.
    pub fn meet(&mut self, now: Time, contacts: Vec<Contact>, net: &mut dyn Net) {
        if !contacts.is_empty() {
            self.has_news = true;
            if let Some(at) = self.roster.propose(contacts) {
                self.part(now, at, Parting::NotNeeded, net);
            }
        }
    }

    fn part(&mut self, now: Time, at: usize, why: Parting, net: &mut dyn Net) {
        for pending in self.roster.part(now, at, why, net).pending {
            self.requests.release(pending.block, &self.video);
        }
        self.has_news = true;
    }

    /// Gives whether the event was for a sender.
    pub fn handle(
        &mut self,
        now: Time,
        event: Event,
        holdings: &mut Holdings,
        net: &mut dyn Net,
    ) -> bool {
        let (Event::Data(link, _) | Event::Writable(link) | Event::Closed(link)) = event else {
            return false;
        };
        let Some(at) = self.roster.senders.iter().position(|s| s.channel.link == link) else {
            return false;
        };
        let sender = &mut self.roster.senders[at];
        match event {
            Event::Data(_, input) => {
                if self.hear(now, at, input, holdings).is_err() {
                    self.part(now, at, Parting::Cheated, net);
                }
            }
            Event::Closed(_) => self.part(now, at, Parting::Failed, net),
            _ => _ = sender.channel.flush(0, net),
        }
        true
    }

    fn hear(
        &mut self,
        now: Time,
        at: usize,
        mut input: &[u8],
        holdings: &mut Holdings,
    ) -> Result<(), Broken> {
        while let Some(incoming) = self.roster.senders[at].channel.next(&mut input)? {
            let sender = &mut self.roster.senders[at];
            match incoming {
                Incoming::Bytes(header, bytes) => {
                    let len = bytes.len() as u64;
                    self.flow.0 += len;
                    holdings.counts.bytes_received += len;
                    holdings.counts.bytes_from_servers += if sender.is_server() { len } else { 0 };
                    let Some(whole) = sender.take(now, &header, bytes, &self.video)? else {
                        continue;
                    };
                    if !self.video.is_genuine(whole.block, &whole.bytes) {
                        holdings.counts.wrong_blocks += 1;
                        self.requests.release(whole.block, &self.video);
                        return Err(Broken);
                    }
                    sender.reward();
                    holdings.store.write(self.video.block(whole.block), &whole.bytes);
                    holdings.have.insert(whole.block);
                    holdings.news.push(whole.block);
                }
                Incoming::Message(Message::Welcome { upload, map }) if sender.map.is_none() => {
                    upload.into_iter().for_each(|upload| sender.state_upload(upload));
                    sender.map = Some(BlockMap::new(self.video.block_count()));
                    let map = BlockMap::from_bytes(self.video.block_count(), &map);
                    map.iter().for_each(|block| self.roster.learn(at, block));
                }
                Incoming::Message(Message::Have { blocks }) => {
                    blocks.into_iter().for_each(|block| self.roster.learn(at, block));
                }
                Incoming::Message(Message::Decline { block }) => {
                    self.requests.declined(now, sender, block, &self.video)
                }
                Incoming::Message(Message::Refusal) => {
                    sender.is_leaving = true;
                    for dropped in sender.pending.extract_if(.., |pending| pending.bytes.is_empty())
                    {
                        self.requests.release(dropped.block, &self.video);
                    }
                }
                Incoming::Message(_) => return Err(Broken),
            }
            self.has_news = true;
        }
        Ok(())
    }

    pub fn tick(&mut self, now: Time, holdings: &Holdings, net: &mut dyn Net) {
        (self.has_news, self.is_review_due) = (true, true);
        let have = &holdings.have;
        if self.adaptation.is_round_due(now) {
            self.adapt(now, have);
        }
        if let Some(layer) = self.adaptation.step(now) {
            self.player.switch(now, layer, have);
        }
        if now >= self.next_round {
            self.next_round = now + ROUND;
            self.rank_and_vote(now, have, net);
        }
        for at in (0..self.roster.senders.len()).rev() {
            let sender = &mut self.roster.senders[at];
            sender.fade(FADE);
            let is_silent = match sender.map {
                None => now - sender.progressed > GREETING,
                Some(_) => sender.silence(now) > SILENCE,
            };
            let is_done = sender.is_leaving && sender.pending.is_empty();
            if self.player.state == State::Ended {
                self.part(now, at, Parting::NotNeeded, net);
            } else if is_silent || is_done || sender.rank == 0 || sender.channel.is_clogged() {
                self.part(now, at, Parting::Failed, net);
            }
        }
    }

    fn adapt(&mut self, now: Time, have: &BlockMap) {
        let (bytes, time) = std::mem::take(&mut self.flow);
        let (video, urgent) = (&*self.video, self.player.urgent_pieces(now));
        let blocks = |layer| urgent.clone().flat_map(move |piece| video.needed(piece, layer));
        let is_about = |block: u32| have.has(block) || self.roster.replicas[block as usize] > 0;
        let conditions = Conditions {
            fill: self.player.fill(now, have),
            throughput: (time > Span::ZERO).then(|| bytes as f64 * 8.0 / time.seconds()),
            is_available: &|layer| blocks(layer).all(is_about),
            is_held: &|layer| blocks(layer).all(|block| have.has(block)),
        };
        self.adaptation.decide(now, &conditions);
    }

    /// A sender that has nothing that is needed for playing loses a rank.
    fn rank_and_vote(&mut self, now: Time, have: &BlockMap, net: &mut dyn Net) {
        let (urgent, lead) = (self.player.urgent_pieces(now), millis(self.player.lead(now, have)));
        let missing: Vec<u32> =
            self.player.needed(urgent.clone()).filter(|&block| !have.has(block)).collect();
        let coming = self.player.needed(urgent.start..self.video.pieces.len());
        let votes = soon_most_needed::votes(coming.map(|block| (block, have.has(block))));
        let first =
            self.video.pieces.get(urgent.start).map_or(u32::MAX, |piece| piece.blocks.start);
        for sender in &mut self.roster.senders {
            let Some(map) = &sender.map else { continue };
            let is_useful = match missing.is_empty() {
                true => {
                    votes.is_empty() || map.shared(&self.requests.lacking, first).next().is_some()
                }
                false => missing.iter().any(|&block| map.has(block)),
            };
            if !is_useful && sender.pending.is_empty() {
                sender.penalise();
            }
            let gets_votes = self.sends_votes && sender.contact.role == Role::Viewer;
            let votes = if gets_votes { votes.clone() } else { Vec::new() };
            sender.channel.say(&Message::Standing { lead, votes }, net);
        }
    }

    pub fn proceed(
        &mut self,
        now: Time,
        holdings: &mut Holdings,
        votes: &BTreeMap<u32, f32>,
        net: &mut dyn Net,
    ) {
        if !std::mem::take(&mut self.has_news) && now < self.player.next_wake() {
            return;
        }
        self.player.advance(now, &holdings.have);
        if self.player.state == State::Ended {
            return;
        }
        let lead = || millis(self.player.lead(now, &holdings.have));
        self.roster.fill(now, || Message::Hello { video: self.video.id, lead: lead() }, net);
        let scene =
            &mut Scene { now, player: &self.player, roster: &mut self.roster, holdings, net };
        if std::mem::take(&mut self.is_review_due) {
            self.requests.review(scene);
        }
        self.requests.place(scene, votes);
        let awaits = self.roster.senders.iter().any(|sender| !sender.pending.is_empty());
        let before = std::mem::replace(&mut self.awaits_since, awaits.then_some(now));
        self.flow.1 = self.flow.1 + (now - before.unwrap_or(now));
    }
}
