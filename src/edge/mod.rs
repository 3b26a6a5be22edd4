//! The edge proxy's decisions: packets, reports and the time go in; packets come out.
//!
//! A `stream`'s `intake` makes pictures and its `meter` measures their layers. `sharing` has the
//! `allocation` give each `receiver` a layer, its `selector` switches to that where the codec
//! allows, and its `outbox` numbers and paces what it gets. A link is measured from the `ledger`
//! of its send queue: `departures` finds its speed, and `airtime` what other traffic leaves.
//! A receiver on `tcp` has its layer chosen just before the socket. `fetch` gets a stream from a web server.

mod airtime;
pub(crate) mod allocation;
pub(crate) mod batch;
pub(crate) mod config;
mod departures;
mod feedback;
pub(crate) mod fetch;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod intake;
pub(crate) mod ledger;
mod meter;
mod outbox;
mod picture;
pub(crate) mod receiver;
mod reload;
mod reorder;
mod selector;
mod sharing;
pub(crate) mod status;
mod stream;
pub(crate) mod tcp;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

pub(crate) use self::stream::Track;

use self::airtime::Airtime;
use self::allocation::{Allocator, Method};
use self::batch::Batch;
use self::intake::Event;
use self::receiver::{Receiver, Settings};
use self::stream::{Admission, Stream};
use self::tcp::shot::Shot;
use crate::media::quality::Quality;
use crate::units::{Span, Time};
use crate::wire::codec::Codec;
use crate::wire::rtcp;
use crate::wire::rtp::{self, Rtp};

/// How often the airtime is shared out: Hu's period.
const TICK: Span = Span::from_millis(50);
const REPORT_PERIOD: Span = Span::from_millis(1000);
/// The largest packet of a source, but for those that the intake can cut up.
const MAX_PACKET: usize = 9000;

/// The radio that all receivers share.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Radio {
    pub method: Method,
    pub airtime: f64,
    pub background: f64,
    pub equal_quality: bool,
}

/// Where the proxy's packets go.
pub(crate) trait Sink {
    /// Gives `false` if the receiver's own queue had no room for them.
    fn media(&mut self, receiver: u64, track: Track, batch: &Batch) -> bool;
    fn control(&mut self, receiver: u64, track: Track, packet: &[u8]);
    /// RTCP for the sender of a stream's video.
    fn upstream(&mut self, stream: usize, sender: SocketAddr, packet: &[u8]);
    /// Pictures have come for a viewer on TCP that was waiting for them.
    fn wake(&mut self, _receiver: u64) {}
}

/// For a proxy that has only viewers on TCP, which are served without being woken.
pub(crate) struct Nowhere;

impl Sink for Nowhere {
    fn media(&mut self, _: u64, _: Track, _: &Batch) -> bool {
        true
    }

    fn control(&mut self, _: u64, _: Track, _: &[u8]) {}

    fn upstream(&mut self, _: usize, _: SocketAddr, _: &[u8]) {}
}

pub(crate) struct Edge {
    radio: Radio,
    allocator: Box<dyn Allocator>,
    streams: Vec<Stream>,
    receivers: BTreeMap<u64, Receiver>,
    paused: BTreeMap<u64, Receiver>,
    random: fastrand::Rng,
    own_ssrc: u32,
    /// The NTP time at our time 0, in units of 2^-32 s.
    epoch: u64,
    ticked: Time,
    /// The earliest time at which a receiver has a packet to send.
    next_send: Time,
    /// At or before the first timer of any stream's intake.
    next_intake: Time,
    airtime: Airtime,
    batch: Batch,
}

impl Edge {
    pub fn new(
        radio: Radio,
        streams: impl IntoIterator<Item = (Codec, Quality)>,
        epoch: u64,
        seed: u64,
    ) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            radio,
            allocator: radio.method.allocator(),
            streams: streams
                .into_iter()
                .map(|(codec, quality)| Stream::new(codec, quality))
                .collect(),
            receivers: BTreeMap::new(),
            paused: BTreeMap::new(),
            own_ssrc: random.u32(..),
            random,
            epoch,
            ticked: Time::default(),
            next_send: Time::NEVER,
            next_intake: Time::NEVER,
            airtime: Airtime::default(),
            batch: Batch::default(),
        }
    }

    /// Takes what a source's description says. Another codec starts the stream and its receivers afresh,
    /// and ends its viewers on TCP.
    pub fn describe(
        &mut self,
        stream: usize,
        codec: Codec,
        parameter_sets: &[Vec<u8>],
        audio_clock: u32,
    ) {
        if codec != self.streams[stream].codec {
            self.streams[stream] = Stream::new(codec, self.streams[stream].quality.clone());
            self.receivers.retain(|_, own| own.settings.stream != stream || own.viewer.is_none());
            for receiver in
                self.receivers.values_mut().filter(|receiver| receiver.settings.stream == stream)
            {
                *receiver = Receiver::new(receiver.settings.clone(), codec, self.random.u64(..));
            }
        }
        self.streams[stream].audio_clock = audio_clock;
        parameter_sets.iter().for_each(|unit| self.streams[stream].intake.learn(unit));
    }

    /// The payload type that a track's sender uses, and the id of the video's dependency descriptor.
    pub fn observed(&self, stream: usize, track: Track) -> (Option<u8>, Option<u8>) {
        let stream = &self.streams[stream];
        (
            stream.senders[track as usize].map(|sender| sender.payload_type),
            stream.intake.extension_id(),
        )
    }

    pub fn parameter_sets(&self, stream: usize) -> Vec<Vec<u8>> {
        self.streams[stream].intake.parameter_sets().map(Vec::from).collect()
    }

    pub fn add_receiver(&mut self, id: u64, settings: Settings) {
        let codec = self.streams[settings.stream].codec;
        self.receivers.insert(id, Receiver::new(settings, codec, self.random.u64(..)));
    }

    /// Adds a receiver, or lets a paused one go on with its own numbering.
    pub fn resume_receiver(&mut self, id: u64, settings: &Settings) {
        match self.paused.remove(&id) {
            Some(receiver) => drop(self.receivers.insert(id, receiver)),
            None => self.add_receiver(id, settings.clone()),
        }
    }

    pub fn pause_receiver(&mut self, id: u64) {
        if let Some(mut receiver) = self.receivers.remove(&id) {
            receiver.selector.start_over();
            (receiver.viewer, receiver.selector.wanted) = (None, Some(selector::ALL));
            self.paused.insert(id, receiver);
        }
    }

    /// When video last came from the stream's sender.
    pub fn last_heard(&self, stream: usize) -> Time {
        self.streams[stream].senders[Track::Video as usize]
            .map(|sender| sender.last_heard)
            .unwrap_or_default()
    }

    pub fn remove_receiver(&mut self, id: u64) {
        self.receivers.remove(&id);
        self.paused.remove(&id);
    }

    /// Takes RTP or RTCP from a source. Gives whether it was RTCP from the track's sender.
    pub fn take_from_source(
        &mut self,
        now: Time,
        (number, track): (usize, Track),
        from: SocketAddr,
        bytes: &[u8],
        sink: &mut dyn Sink,
    ) -> bool {
        let stream = &mut self.streams[number];
        if rtp::is_rtcp(bytes) {
            return stream.hear(now, track, from, bytes);
        }
        let is_usable = |rtp: &Rtp| {
            let clashes = track == Track::Video && rtp::clashes_with_rtcp(rtp.header.payload_type);
            let can_be_cut = track == Track::Video && stream.codec.has_start_codes();
            (bytes.len() <= MAX_PACKET || can_be_cut) && !clashes
        };
        let Some(rtp) = Rtp::parse(bytes).filter(is_usable) else {
            stream.intake.unreadable += 1;
            return false;
        };
        let was_heard = stream.senders[track as usize].is_some();
        match stream.admit(now, track, from, &rtp) {
            Admission::Refused => {
                stream.refused += 1;
                return false;
            }
            Admission::OtherType => {
                self.pass_over(now, number, from, bytes);
                return false;
            }
            Admission::New if track == Track::Video && was_heard => stream.intake.restart(),
            Admission::New | Admission::Known => {}
        }
        stream.packets += 1;
        if track == Track::Video {
            if stream.intake.push(now, &rtp, bytes) {
                stream.anchor_video(now, rtp.header.timestamp);
            }
            self.distribute(now, number);
            return false;
        }
        stream.audio_bytes += bytes.len() + picture::LINK_HEADERS;
        self.batch.clear();
        self.batch.add(|out| out.extend(bytes));
        for (&id, receiver) in
            self.receivers.iter_mut().filter(|(_, receiver)| receiver.settings.stream == number)
        {
            sink.media(id, Track::Audio, &self.batch);
            let (packets, octets) = receiver.audio_sent;
            receiver.audio_sent =
                (packets.wrapping_add(1), octets.wrapping_add(rtp.payload.len() as u32));
        }
        false
    }

    /// Takes a packet that is not of the video's payload type. One under the video's SSRC, such as FEC,
    /// has used up a number, which must not count as lost.
    pub fn pass_over(&mut self, now: Time, number: usize, from: SocketAddr, bytes: &[u8]) {
        let stream = &mut self.streams[number];
        let (Some(sender), Some(rtp)) = (stream.senders[Track::Video as usize], Rtp::parse(bytes))
        else {
            return;
        };
        if (sender.address, sender.ssrc) == (from, rtp.header.ssrc) {
            let mut empty = Vec::new();
            rtp.header.emit(None, &mut empty);
            stream.intake.push(now, &rtp.with_payload(&[]), &empty);
            self.distribute(now, number);
        }
    }

    /// Tells the sender of a stream's video that the proxy is still there.
    pub fn greet_sender(&self, stream: usize, sink: &mut dyn Sink) {
        if let Some(sender) = self.streams[stream].senders[Track::Video as usize] {
            sink.upstream(stream, sender.address, &rtcp::empty_report(self.own_ssrc));
        }
    }

    /// Takes a receiver's RTCP about its video.
    pub fn take_from_receiver(&mut self, now: Time, id: u64, bytes: &[u8]) {
        let Some(receiver) = self.receivers.get_mut(&id) else { return };
        for message in rtcp::parse(bytes) {
            self.streams[receiver.settings.stream].wants_key |= receiver.hear(now, message);
        }
        self.next_send = self.next_send.min(receiver.outbox.next_wake());
    }

    pub fn next_wake(&self) -> Time {
        self.next_intake.min(self.next_send).min(self.ticked + TICK)
    }

    /// Whether the next call of `advance` shares the airtime out anew.
    pub fn is_tick_due(&self, now: Time) -> bool {
        now - self.ticked >= TICK
    }

    /// Does all that is due by `now`.
    pub fn advance(&mut self, now: Time, sink: &mut dyn Sink) {
        if self.next_intake <= now {
            self.next_intake = Time::NEVER;
            for number in 0..self.streams.len() {
                if self.streams[number].intake.next_wake() <= now {
                    self.streams[number].intake.advance(now);
                }
                self.distribute(now, number);
            }
        }
        if self.is_tick_due(now) {
            let elapsed = now - std::mem::replace(&mut self.ticked, now);
            self.share(now, elapsed);
            self.report(now, sink);
        }
        if self.next_send > now {
            return;
        }
        self.next_send = Time::NEVER;
        for (&id, receiver) in &mut self.receivers {
            if receiver.viewer.as_mut().is_some_and(|viewer| std::mem::take(&mut viewer.has_news)) {
                sink.wake(id);
            }
            while receiver.outbox.next_wake() <= now {
                self.batch.clear();
                receiver.outbox.pop(now, receiver.pace, &mut self.batch);
                if !self.batch.lengths.is_empty() && !sink.media(id, Track::Video, &self.batch) {
                    receiver.selector.start_over();
                    receiver.outbox.abandon();
                }
            }
            self.next_send = self.next_send.min(receiver.outbox.next_wake());
        }
    }

    fn distribute(&mut self, now: Time, number: usize) {
        let stream = &mut self.streams[number];
        self.next_intake = self.next_intake.min(stream.intake.next_wake());
        for event in stream.intake.events.drain(..) {
            let receivers =
                self.receivers.values_mut().filter(|receiver| receiver.settings.stream == number);
            match event {
                Event::Picture(picture) => {
                    let mut outline = picture.outline();
                    stream.meter.add(now, &picture, &outline);
                    outline.is_key_svc = stream.meter.is_key_svc();
                    stream.wants_key &= !outline.key;
                    let shot = Arc::new(Shot::of_packets(picture, outline, stream.meter.top()));
                    receivers.for_each(|receiver| receiver.offer(now, &shot));
                }
                Event::Late(number, packet) => {
                    receivers.for_each(|receiver| receiver.outbox.push_late(number, &packet))
                }
            }
            self.next_send = now;
        }
    }

    fn report(&mut self, now: Time, sink: &mut dyn Sink) {
        for (number, stream) in self.streams.iter_mut().enumerate() {
            if let (Some(sender), Some(request)) =
                (stream.senders[Track::Video as usize], stream.key_request(now, self.own_ssrc))
            {
                sink.upstream(number, sender.address, &request);
            }
        }
        let ntp = self.epoch.wrapping_add(((u128::from(now.nanos()) << 32) / 1_000_000_000) as u64);
        for (&id, receiver) in
            self.receivers.iter_mut().filter(|(_, receiver)| now >= receiver.next_report)
        {
            let (stream, outbox) = (&self.streams[receiver.settings.stream], &receiver.outbox);
            let video = (
                Track::Video,
                Some(outbox.ssrc),
                (outbox.packets as u32, outbox.payload_bytes as u32),
            );
            let audio = (
                Track::Audio,
                stream.senders[Track::Audio as usize].map(|sender| sender.ssrc),
                receiver.audio_sent,
            );
            for (track, ssrc, (packets, octets)) in [video, audio] {
                if let (Some(ssrc), Some(timestamp), 1..) =
                    (ssrc, stream.timestamp(now, track), packets)
                {
                    sink.control(
                        id,
                        track,
                        &rtcp::sender_report(ssrc, ntp, timestamp, packets, octets),
                    );
                    receiver.next_report = now + REPORT_PERIOD;
                }
            }
        }
    }
}
