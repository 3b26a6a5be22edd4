//! Hears the receivers' requests, and sends their blocks a chunk at a time within the upload rate.

use std::collections::{BTreeMap, VecDeque};

use super::Holdings;
use super::receivers::{Receivers, Standing};
use super::seals;
use super::serving::Serving;
use super::wishes::{MAX_WISHES, REPEAT_DELAY, Wish};
use crate::media::video::Video;
use crate::swarm::channel::Broken;
use crate::swarm::{Event, Link, Net};
use crate::units::{Rate, Span, Time};
use crate::wire::swarm::{Message, Request};

/// The share of the upload that blocks get. Headers, acknowledgements and messages take the rest.
pub(crate) const PAYLOAD_SHARE: f64 = 0.92;
/// A turn is two full segments, or this much time if that is more.
const LEAST_TURN: usize = 2 * 1460;
const TURN: Span = Span::from_millis(4);
/// A block that can be sent within this time is worth sending, however late it is.
const NEVER_HOPELESS: Span = Span::from_millis(2000);

pub(super) struct Uploads {
    pub receivers: Receivers,
    upload: Option<Rate>,
    /// Bytes of blocks a second.
    rate: f64,
    is_server: bool,
    serving: &'static dyn Serving,
    /// The first block that a live stream has not left behind.
    first: u32,
    /// The connections in the middle of a chunk that take bytes. Another begins only when there is
    /// none, so that the most urgent receiver gets all the upload that it can take.
    sending: VecDeque<Link>,
    /// When a server, or a live peer, last began to send each block.
    begun: BTreeMap<u32, Time>,
    next_turn: Time,
    /// There may be something to send.
    has_work: bool,
}

impl Uploads {
    pub fn new(
        upload: Option<Rate>,
        slots: usize,
        is_server: bool,
        serving: &'static dyn Serving,
    ) -> Self {
        let rate = upload.map_or(f64::INFINITY, |rate| rate.bytes_per_nano() * 1e9 * PAYLOAD_SHARE);
        let (sending, begun, next_turn, has_work) = Default::default();
        Self {
            receivers: Receivers::new(slots),
            upload,
            rate,
            is_server,
            serving,
            first: 0,
            sending,
            begun,
            next_turn,
            has_work,
        }
    }

    /// Forgets the blocks that a live stream has left behind.
    pub fn follow(&mut self, video: &Video) {
        let first = video.block_range().start;
        if std::mem::replace(&mut self.first, first) != first {
            self.begun = self.begun.split_off(&first);
            self.receivers
                .all
                .values_mut()
                .for_each(|own| own.wishes.retain(|wish| wish.block >= first));
        }
    }

    /// Gives whether the event was for a receiver.
    pub fn handle(
        &mut self,
        now: Time,
        event: Event,
        holdings: &Holdings,
        net: &mut dyn Net,
    ) -> bool {
        match event {
            Event::Accepted(link, from) => self.receivers.accept(now, (link, from.ip()), net),
            Event::Data(link, input) => {
                if self.hear(now, link, input, holdings, net).is_err() {
                    self.receivers.close(link, net);
                }
            }
            Event::Writable(link) => {
                let Some(receiver) = self.receivers.all.get_mut(&link) else { return false };
                receiver.channel.flush(0, net);
                receiver.describe(now, &holdings.video, net);
                if std::mem::take(&mut receiver.is_blocked) {
                    self.sending.extend((receiver.channel.chunk_left() > 0).then_some(link));
                    self.has_work = true;
                }
            }
            Event::Closed(link) => return self.receivers.all.remove(&link).is_some(),
        }
        true
    }

    fn hear(
        &mut self,
        now: Time,
        link: Link,
        mut input: &[u8],
        holdings: &Holdings,
        net: &mut dyn Net,
    ) -> Result<(), Broken> {
        while let Some(receiver) = self.receivers.all.get_mut(&link)
            && let Some(message) = receiver.channel.next_message(&mut input)?
        {
            if receiver.standing == Standing::Holder {
                receiver.heard = now;
            }
            match (receiver.standing, message) {
                _ if receiver.channel.is_clogged() => return Err(Broken),
                (Standing::New, Message::Hello { video, lead }) if video == holdings.video.id => {
                    receiver.lead = lead;
                    let upload = self.upload.map(Rate::bits_per_second);
                    self.receivers.greet(now, link, (self.serving, upload), holdings, net);
                }
                (Standing::New, Message::Introduce { port, upload }) => {
                    (receiver.port, receiver.upload) = (port, upload)
                }
                (Standing::Holder, Message::Recall { from }) => {
                    // No seal goes out twice, so asking again gets nobody more than the stream.
                    let answer;
                    (answer, receiver.recalled) =
                        seals::answer(&holdings.video, receiver.recalled.max(from as usize));
                    receiver.say(now, &answer, net);
                }
                (Standing::New, Message::Describe { video }) if video == holdings.video.id => {
                    receiver.standing = Standing::Reading(0);
                    receiver.describe(now, &holdings.video, net);
                }
                (Standing::Holder, Message::Request(request)) => {
                    self.take(now, link, &request, holdings, net)?
                }
                (Standing::Holder, Message::Standing { lead, votes }) => {
                    receiver.lead = lead;
                    receiver.vote(&votes);
                }
                (_, Message::Cancel { block }) => {
                    receiver.wishes.retain(|wish| wish.block != block);
                    receiver.served.retain(|&served| served != block);
                }
                (Standing::Leaving, _) => {}
                _ => return Err(Broken),
            }
        }
        Ok(())
    }

    /// Queues a request or declines it. A second one for a block changes its deadline and priorities.
    fn take(
        &mut self,
        now: Time,
        link: Link,
        request: &Request,
        holdings: &Holdings,
        net: &mut dyn Net,
    ) -> Result<(), Broken> {
        let wish =
            holdings.have.has(request.block).then(|| Wish::new(now, request, &holdings.video));
        let is_hopeless = wish.is_some_and(|wish| self.is_hopeless(now, &wish));
        let receiver = self.receivers.all.get_mut(&link).ok_or(Broken)?;
        if request.block < self.first {
            receiver.say(now, &Message::Decline { block: request.block }, net);
            return Ok(());
        }
        let (mut wish, has_room) = (wish.ok_or(Broken)?, receiver.wishes.len() < MAX_WISHES);
        receiver.busy_at = now;
        wish.is_repeat = self.begun.get(&wish.block).is_some_and(|&at| now - at < REPEAT_DELAY);
        receiver.lead = request.lead;
        if receiver.served.contains(&wish.block) {
            return Ok(());
        }
        if let Some(earlier) = receiver.wishes.iter_mut().find(|other| other.block == wish.block) {
            let Wish { sent, left, is_repeat, .. } = std::mem::replace(earlier, wish);
            (earlier.sent, earlier.left, earlier.is_repeat) = (sent, left, is_repeat);
        } else if has_room && !is_hopeless && !receiver.is_choked {
            receiver.wishes.push(wish);
        } else {
            receiver.say(now, &Message::Decline { block: wish.block }, net);
        }
        self.has_work = true;
        Ok(())
    }

    /// Whether the chunks that have begun, and the urgent blocks that are due before it, would make
    /// it late. A server is the last resort, so it tries anyway.
    fn is_hopeless(&self, now: Time, wish: &Wish) -> bool {
        if self.is_server || !wish.is_urgent() || !self.serving.foresees() {
            return false;
        }
        let all = self.receivers.all.values().flat_map(|receiver| &receiver.wishes);
        let ahead = all.filter(|other| other.is_urgent() && other.due <= wish.due);
        let begun = self.sending.iter().filter_map(|link| self.receivers.all.get(link));
        let begun = begun.map(|receiver| receiver.channel.chunk_left() as f64);
        let ahead: f64 = ahead.map(|other| f64::from(other.left)).chain(begun).sum();
        let time = Span::from_seconds((ahead + f64::from(wish.left)) / self.rate);
        ahead > 0.0 && time > (wish.due - now).max(NEVER_HOPELESS)
    }

    /// Sends what the rate allows. Each chunk is from the urgent queue with the chance `bias`.
    pub fn serve(&mut self, now: Time, bias: f32, holdings: &mut Holdings, net: &mut dyn Net) {
        let turn = ((self.rate * TURN.seconds()) as usize).max(LEAST_TURN);
        while self.has_work && now >= self.next_turn {
            let next = self.sending.pop_front().or_else(|| self.load(now, bias, holdings, net));
            let Some(link) = next else {
                self.has_work = false;
                break;
            };
            let Some(receiver) = self.receivers.all.get_mut(&link) else { continue };
            let wanted = turn.min(receiver.channel.chunk_left());
            let written = receiver.channel.flush(turn, net);
            receiver.is_blocked = written < wanted
                || (receiver.channel.chunk_left() == 0 && !receiver.channel.is_flushed());
            if receiver.channel.chunk_left() > 0 && !receiver.is_blocked {
                self.sending.push_back(link);
            }
            self.next_turn =
                self.next_turn.max(now - TURN) + Span::from_seconds(written as f64 / self.rate);
        }
    }

    /// Begins the next chunk, if there is one to send, and gives its connection.
    fn load(
        &mut self,
        now: Time,
        bias: f32,
        holdings: &mut Holdings,
        net: &mut dyn Net,
    ) -> Option<Link> {
        let is_urgent_turn = holdings.random.f32() < bias;
        let serving = self.serving;
        loop {
            let free = self.receivers.all.values_mut();
            let free =
                free.filter(|receiver| !receiver.is_blocked && receiver.channel.chunk_left() == 0);
            let with_best = free.filter_map(|receiver| {
                serving.age(now, &mut receiver.wishes);
                let at = (0..receiver.wishes.len())
                    .min_by_key(|&at| serving.within(&receiver.wishes[at]))?;
                Some((receiver.wishes[at], at, receiver))
            });
            let best = with_best
                .min_by_key(|(wish, _, receiver)| serving.among(wish, receiver, is_urgent_turn));
            let (wish, at, receiver) = best?;
            let link = receiver.channel.link;
            receiver.is_blocked = !receiver.channel.is_flushed() || !net.is_ready(link);
            if receiver.is_blocked {
                continue;
            }
            let header = wish.header(now, &holdings.video);
            let (block, len) = (holdings.video.block(wish.block), header.chunk_len() as u32);
            receiver
                .channel
                .load(&header, |out| holdings.store.read(block, wish.sent..wish.sent + len, out));
            (receiver.last_chunk, receiver.given) =
                (Some((now, header)), receiver.given + f64::from(len));
            (receiver.wishes[at].sent, receiver.wishes[at].left) =
                (wish.sent + len, wish.left - len);
            if wish.left == len {
                receiver.wishes.remove(at);
                receiver.served.push_front(wish.block);
                receiver.served.truncate(MAX_WISHES);
            }
            holdings.counts.bytes_sent += u64::from(len);
            if (self.is_server || holdings.video.is_live()) && wish.sent == 0 {
                self.note_begun(now, wish.block);
            }
            return Some(link);
        }
    }

    fn note_begun(&mut self, now: Time, block: u32) {
        self.begun.insert(block, now);
        let all = self.receivers.all.values_mut().flat_map(|receiver| &mut receiver.wishes);
        all.filter(|wish| wish.block == block).for_each(|wish| wish.is_repeat = wish.sent == 0);
    }

    pub fn next_wake(&self) -> Time {
        if self.has_work { self.next_turn } else { Time::NEVER }
    }
}
