//! Gets the description of a video from the swarm, when only its id is known.

use std::net::SocketAddr;

use super::announcer::Announcer;
use super::channel::{Broken, Channel};
use super::{Event, Net, Node};
use crate::media::video::{Flaw, MAX_DESCRIPTION, Video};
use crate::units::{Span, Time};
use crate::wire::swarm::{Digest, Message, Report, Role, VideoId};

/// Each part of a description but the last has this many bytes.
pub(super) const PART: usize = 16_000;
/// How long a peer may take over one part.
const PATIENCE: Span = Span::from_millis(5000);
const TICK: Span = Span::from_millis(250);

struct Attempt {
    channel: Channel,
    bytes: Vec<u8>,
    ends: Time,
}

pub(crate) struct Lookup {
    id: VideoId,
    announcer: Announcer,
    /// Those still to be tried, the next one last.
    untried: Vec<SocketAddr>,
    attempt: Option<Attempt>,
    next_tick: Time,
    pub found: Option<Result<Video, Flaw>>,
}

impl Lookup {
    pub fn new(id: VideoId, tracker: SocketAddr) -> Self {
        let (untried, attempt, next_tick, found) = Default::default();
        Self { id, announcer: Announcer::new(tracker), untried, attempt, next_tick, found }
    }

    pub fn has_tracker(&self) -> bool {
        self.announcer.is_in_touch
    }

    fn hear(&mut self, now: Time, mut input: &[u8]) -> Result<(), Broken> {
        let Some(Attempt { channel, bytes, ends }) = &mut self.attempt else { return Ok(()) };
        while let Some(message) = channel.next_message(&mut input)? {
            let Message::Description { length: length @ ..=MAX_DESCRIPTION, part } = message else {
                return Err(Broken);
            };
            bytes.extend(&part);
            *ends = now + PATIENCE;
            if bytes.len() >= length as usize || part.len() < PART {
                let is_genuine = Digest::of(bytes) == self.id.0;
                self.found = is_genuine.then(|| Video::decode(bytes));
                return Err(Broken);
            }
        }
        Ok(())
    }

    fn try_next(&mut self, now: Time, net: &mut dyn Net) {
        if let Some(attempt) = self.attempt.take() {
            net.close(attempt.channel.link);
        }
        if self.untried.is_empty() {
            self.untried = self.announcer.contacts.drain(..).rev().map(|c| c.address).collect();
        }
        if let Some(address) = self.untried.pop().filter(|_| self.found.is_none()) {
            let mut channel = Channel::new(net.connect(address));
            channel.say(&Message::Describe { video: self.id }, net);
            self.attempt = Some(Attempt { channel, bytes: Vec::new(), ends: now + PATIENCE });
        }
    }
}

impl Node for Lookup {
    fn handle(&mut self, now: Time, event: Event, net: &mut dyn Net) {
        let is_over = match (self.announcer.handle(now, event, net), event, &mut self.attempt) {
            (_, Event::Accepted(link, _), _) => return net.close(link),
            (_, _, None) => true,
            (true, ..) => false,
            (_, Event::Data(_, input), _) => self.hear(now, input).is_err(),
            (_, Event::Writable(_), Some(attempt)) => {
                attempt.channel.flush(0, net);
                false
            }
            (_, Event::Closed(_), _) => true,
        };
        if is_over {
            self.try_next(now, net);
        }
    }

    fn advance(&mut self, now: Time, net: &mut dyn Net) {
        self.next_tick = now + TICK;
        let report = Report {
            video: self.id,
            port: 0,
            role: Role::Viewer,
            upload: None,
            rate: 0,
            layer: [0; 3],
            position: 0,
            is_stalled: true,
        };
        self.announcer.advance(now, report, net);
        if self.attempt.as_ref().is_some_and(|attempt| now >= attempt.ends) {
            self.try_next(now, net);
        }
        if self.attempt.is_none() && self.announcer.may_ask(now) {
            let query = Message::Query { avoid: Vec::new(), has_server: false };
            self.announcer.ask(now, report, &query, net);
        }
    }

    fn next_wake(&self) -> Time {
        self.next_tick
    }
}
