//! The half of a peer that watches. It keeps the player, the senders and its design in step;
//! `hearing` takes what those senders say.

mod hearing;

use super::designs::{self, Design};
use super::receivers::Receivers;
use super::requests::Requests;
use super::roster::{Parting, Roster};
use super::scene::Scene;
use super::seals::Recall;
use super::{Holdings, Setup};
use crate::swarm::announcer::Announcer;
use crate::swarm::player::{Player, State};
use crate::swarm::settings::Viewpoint;
use crate::swarm::{Net, millis};
use crate::units::{Span, Time};
use crate::wire::swarm::{Contact, Matching, Message, Report, Role};

/// How often senders are ranked and hear from it: Abboud's T.
const ROUND: Span = Span::from_millis(5000);
/// How long a sender may take to answer the greeting, and may owe blocks and send nothing.
const GREETING: Span = Span::from_millis(5000);
const SILENCE: Span = Span::from_millis(15_000);
/// How often a viewer that plays well asks for more senders.
const SEARCH_GAP: Span = Span::from_millis(10_000);
/// What is left of a measured speed after a tick: half in 4 s.
const FADE: f64 = 0.958;

/// It greets a receiver back only while fewer of its senders have that address.
const MAX_PER_ADDRESS: usize = 2;

/// The rest of the peer.
pub(super) struct Surroundings<'a> {
    pub holdings: &'a mut Holdings,
    pub announcer: &'a mut Announcer,
    pub receivers: &'a mut Receivers,
    pub net: &'a mut dyn Net,
}

pub(super) struct Viewer {
    pub player: Player,
    design: Box<dyn Design>,
    roster: Roster,
    requests: Requests,
    recall: Recall,
    /// What it tells its senders of itself, if its design keeps accounts with them.
    introduction: Option<Message>,
    /// Something has happened that may allow a request or end the buffering.
    has_news: bool,
    is_review_due: bool,
    next_round: Time,
    next_search: Time,
}

impl Viewer {
    pub fn new(now: Time, setup: &Setup) -> Self {
        let Setup { ref video, settings, device, port, .. } = *setup;
        let (design, terms, requests) = designs::start(now, video, settings, &device);
        let upload = device.upload.map(|rate| rate.bits_per_second());
        Self {
            player: Player::new(now, video.clone(), settings, terms),
            roster: Roster::new(settings.senders.0, video.block_range()),
            requests,
            recall: Recall::default(),
            introduction: (design.matching() != Matching::Progress)
                .then_some(Message::Introduce { port, upload }),
            design,
            has_news: true,
            is_review_due: false,
            next_round: now + ROUND,
            next_search: now,
        }
    }

    pub fn senders(&self) -> usize {
        self.roster.senders.iter().filter(|sender| sender.map.is_some()).count()
    }

    pub fn bytes_under_way(&self) -> u64 {
        let pending = self.roster.senders.iter().flat_map(|sender| &sender.pending);
        pending.map(|pending| pending.bytes.len() as u64).sum()
    }

    pub fn look_from(&mut self, viewpoint: Viewpoint) {
        self.design.look_from(viewpoint.0);
    }

    pub fn report(&self, now: Time, holdings: &Holdings, own: Report) -> Report {
        let video = &holdings.video;
        let is_low =
            self.design.is_low(now, &self.player, holdings) && !self.roster.has_server(now);
        Report {
            role: if self.player.state == State::Ended { Role::Seeder } else { Role::Viewer },
            rate: video.rate_of(self.requests.ceiling).round() as u64,
            layer: video.layer_of(self.design.aim()).indices(),
            position: millis(self.player.position(now)),
            is_stalled: self.player.is_buffering() || is_low,
            ..own
        }
    }

    fn scene<'a>(
        &'a mut self,
        now: Time,
        around: &'a mut Surroundings,
    ) -> (&'a mut dyn Design, Scene<'a>) {
        let Self { player, design, roster, requests, .. } = self;
        let Surroundings { holdings, announcer, receivers, net } = around;
        (
            &mut **design,
            Scene {
                now,
                player,
                roster,
                requests,
                holdings,
                receivers,
                announcer,
                net: &mut **net,
            },
        )
    }

    pub fn tick(&mut self, now: Time, report: Report, around: &mut Surroundings) {
        (self.has_news, self.is_review_due) = (true, true);
        let is_round_due = now >= self.next_round;
        if is_round_due {
            self.next_round = now + ROUND;
        }
        let (design, mut scene) = self.scene(now, around);
        design.adapt(&mut scene);
        if is_round_due {
            let (votes, lead) =
                (design.round(&mut scene), millis(scene.player.lead(now, &scene.holdings.have)));
            for sender in scene.roster.senders.iter_mut().filter(|sender| sender.map.is_some()) {
                let votes =
                    if sender.contact.role == Role::Viewer { votes.clone() } else { Vec::new() };
                sender.channel.say(&Message::Standing { lead, votes }, scene.net);
            }
        }
        for at in (0..scene.roster.senders.len()).rev() {
            let sender = &mut scene.roster.senders[at];
            sender.fade(FADE);
            let is_silent = match sender.map {
                None => now - sender.progressed > GREETING,
                Some(_) => sender.silence(now) > SILENCE,
            };
            let is_done = sender.is_leaving && sender.pending.is_empty();
            if scene.player.state == State::Ended {
                scene.part(at, Parting::NotNeeded);
            } else if is_silent || is_done || sender.rank == 0 || sender.channel.is_clogged() {
                scene.part(at, Parting::Failed);
            }
        }
        self.search(now, report, around);
    }

    /// Asks the tracker for senders, if it needs any.
    fn search(
        &mut self,
        now: Time,
        report: Report,
        Surroundings { announcer, net, .. }: &mut Surroundings,
    ) {
        let matching = self.design.matching();
        let is_short = (self.roster.is_short() || matching != Matching::Progress)
            && self.player.state != State::Ended;
        let is_due =
            report.is_stalled || (is_short && (now >= self.next_search || self.senders() == 0));
        if !is_due || !announcer.may_ask(now) {
            return;
        }
        self.next_search = now + SEARCH_GAP;
        if matching != Matching::Progress {
            announcer.say(&Message::Prefer(matching), *net);
        }
        let query = Message::Query {
            avoid: self.roster.avoided(now),
            has_server: self.roster.has_server(now),
        };
        announcer.ask(now, report, &query, *net);
    }

    /// Takes an answer of the tracker's, if there is one.
    fn meet(
        &mut self,
        now: Time,
        Surroundings { holdings, announcer, net, .. }: &mut Surroundings,
    ) {
        if announcer.contacts.is_empty() {
            return;
        }
        self.has_news = true;
        // Where peers come by chance so does a server, and it has to wait for a free place like any.
        let is_needed =
            self.design.matching() != Matching::Random || self.player.waited(now) > GREETING;
        if let Some(at) =
            self.roster.propose(std::mem::take(&mut announcer.contacts)).filter(|_| is_needed)
        {
            self.roster.dismiss(
                now,
                (at, Parting::NotNeeded),
                &mut self.requests,
                &holdings.video,
                *net,
            );
        }
    }

    fn greet(
        &mut self,
        now: Time,
        Surroundings { holdings, receivers, net, .. }: &mut Surroundings,
    ) {
        let greeting = || {
            let lead = millis(self.player.lead(now, &holdings.have));
            Vec::from_iter(
                self.introduction
                    .clone()
                    .into_iter()
                    .chain([Message::Hello { video: holdings.video.id, lead }]),
            )
        };
        if self.design.is_mutual() {
            let newcomers = receivers.holding().filter_map(|own| {
                own.address().filter(|_| !std::mem::replace(&mut own.is_known, true))
            });
            for address in newcomers {
                let alike = self
                    .roster
                    .senders
                    .iter()
                    .filter(|own| own.contact.address.ip() == address.ip());
                if self.roster.senders.len() < 2 * self.roster.limit
                    && alike.count() < MAX_PER_ADDRESS
                {
                    self.roster.greet(
                        now,
                        Contact { address, role: Role::Viewer },
                        &greeting(),
                        *net,
                    );
                }
            }
        }
        self.roster.fill(now, greeting, *net);
    }

    pub fn proceed(&mut self, now: Time, around: &mut Surroundings) {
        self.meet(now, around);
        if !std::mem::take(&mut self.has_news) && now < self.player.next_wake() {
            return;
        }
        let before = self.player.next();
        self.player.advance(now, &around.holdings.have);
        self.player.session.since(before).iter().for_each(|played| around.holdings.judge(played));
        if self.player.state == State::Ended {
            return;
        }
        self.greet(now, around);
        self.recall.ask(now, &around.holdings.video, &mut self.roster, around.net);
        let is_review_due = std::mem::take(&mut self.is_review_due);
        let (design, mut scene) = self.scene(now, around);
        if is_review_due {
            design.review(&mut scene);
        }
        design.place(&mut scene);
        self.requests
            .clock(now, self.roster.senders.iter().any(|sender| !sender.pending.is_empty()));
    }
}
