//! A peer's connection to the tracker, which it makes again whenever it is lost.

use std::net::SocketAddr;

use super::channel::Channel;
use super::{Event, Net};
use crate::units::{Span, Time};
use crate::wire::swarm::{Contact, Message, Report};

const REPORT_GAP: Span = Span::from_millis(5000);
const QUERY_GAP: Span = Span::from_millis(2000);
const RETRY: Span = Span::from_millis(2000);
/// The tracker answers every report, so after this it is gone.
const SILENCE: Span = Span::from_millis(16_000);

pub(super) struct Announcer {
    tracker: SocketAddr,
    channel: Option<Channel>,
    heard: Time,
    next_report: Time,
    next_query: Time,
    /// The tracker has answered on the present connection.
    pub is_in_touch: bool,
    /// The share of its turns that a peer should give to urgent requests.
    pub bias: f32,
    /// The latest answer to a query.
    pub contacts: Vec<Contact>,
    /// The reputations that were last asked for.
    pub scores: Vec<(SocketAddr, i32)>,
}

impl Announcer {
    pub fn new(tracker: SocketAddr) -> Self {
        let (channel, heard, next_report, next_query, contacts) = Default::default();
        Self {
            tracker,
            channel,
            heard,
            next_report,
            next_query,
            is_in_touch: false,
            bias: 1.0,
            contacts,
            scores: Vec::new(),
        }
    }

    /// Gives whether the event was for this connection.
    pub fn handle(&mut self, now: Time, event: Event, net: &mut dyn Net) -> bool {
        let Some(channel) = &mut self.channel else { return false };
        match event {
            Event::Data(link, mut input) if link == channel.link => loop {
                match channel.next_message(&mut input) {
                    Ok(None) => break,
                    Ok(Some(Message::Bias(bias))) if (0.0..=1.0).contains(&bias) => {
                        self.bias = bias
                    }
                    Ok(Some(Message::Peers(contacts))) => self.contacts = contacts,
                    Ok(Some(Message::Scores(scores))) => self.scores = scores,
                    _ => break self.hang_up(now, net),
                }
                (self.heard, self.is_in_touch) = (now, true);
            },
            Event::Writable(link) if link == channel.link => _ = channel.flush(0, net),
            Event::Closed(link) if link == channel.link => self.hang_up(now, net),
            _ => return false,
        }
        true
    }

    fn hang_up(&mut self, now: Time, net: &mut dyn Net) {
        if let Some(channel) = self.channel.take() {
            net.close(channel.link);
        }
        (self.is_in_touch, self.next_report) = (false, now + RETRY);
    }

    /// Reports, if it is time to.
    pub fn advance(&mut self, now: Time, report: Report, net: &mut dyn Net) {
        let is_lost = |channel: &Channel| now - self.heard > SILENCE || channel.is_clogged();
        if self.channel.as_ref().is_some_and(is_lost) {
            self.hang_up(now, net);
        }
        if now >= self.next_report {
            if self.channel.is_none() {
                (self.channel, self.heard) = (Some(Channel::new(net.connect(self.tracker))), now);
            }
            self.report(now, report, net);
        }
    }

    fn report(&mut self, now: Time, report: Report, net: &mut dyn Net) {
        if let Some(channel) = &mut self.channel {
            channel.say(&Message::Report(report), net);
            self.next_report = now + REPORT_GAP;
        }
    }

    /// Without a connection the message is lost.
    pub fn say(&mut self, message: &Message, net: &mut dyn Net) {
        self.channel.iter_mut().for_each(|channel| channel.say(message, net));
    }

    pub fn may_ask(&self, now: Time) -> bool {
        now >= self.next_query && self.channel.is_some()
    }

    /// Asks for peers, as the one that `report` describes.
    pub fn ask(&mut self, now: Time, report: Report, query: &Message, net: &mut dyn Net) {
        self.report(now, report, net);
        if let Some(channel) = &mut self.channel {
            channel.say(query, net);
            self.next_query = now + QUERY_GAP;
        }
    }
}
