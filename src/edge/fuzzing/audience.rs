//! The receivers of a proxy. They check all that it sends.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

use super::{RECEIVERS, SOUND};
use crate::edge::batch::Batch;
use crate::edge::ledger::{Ledger, QueueReport};
use crate::edge::picture::LINK_HEADERS;
use crate::edge::receiver::Settings;
use crate::edge::{Sink, Track};
use crate::fuzzing::RateCheck;
use crate::units::{Span, Time};
use crate::wire::fuzzing::video::{Decoder, Encoder};
use crate::wire::rtcp::{self, Message};
use crate::wire::rtp::Rtp;

/// How far the proxy may run ahead of a link.
const BURST: Span = Span::from_millis(5);

/// A packet's number in the ledger, and when it leaves.
type Departure = (Option<u32>, Time);

pub(super) struct Listener {
    pub settings: Settings,
    /// The SSRC and the highest sequence number.
    pub latest: Option<(u32, u16)>,
    /// It has no room for the next batch.
    pub refuses: bool,
    /// Its send queue, if that is measured.
    pub queue: Option<(Ledger, VecDeque<Departure>)>,
    /// How long a packet takes to leave.
    pub each: Span,
    /// Only while its link has the rate that it began with.
    rate: Option<RateCheck>,
    decoder: Decoder,
    sent: BTreeMap<u16, Vec<u8>>,
}

impl Listener {
    pub fn new(settings: Settings) -> Self {
        let (latest, refuses, queue, each, decoder, sent) = Default::default();
        let rate = settings.link_rate.map(RateCheck::new);
        Self { settings, latest, refuses, queue, each, rate, decoder, sent }
    }

    pub fn set_link(&mut self, link_rate: Option<f64>) {
        (self.settings.link_rate, self.rate) = (link_rate, None);
    }

    fn take(&mut self, now: Time, datagram: &[u8], source: &Encoder) {
        let header = Rtp::parse(datagram).expect("it sends what is not RTP").header;
        assert!(self.settings.payload_type.is_none_or(|told| told == header.payload_type));
        if let Some((ledger, queue)) = self.queue.as_mut().filter(|_| !self.refuses) {
            let free = queue.back().map_or(now, |last| last.1.max(now));
            queue.push_back((ledger.enter(now, datagram), free + self.each));
        }
        let last = self.latest.unwrap_or((header.ssrc, header.sequence.wrapping_sub(1)));
        let step = header.sequence.wrapping_sub(last.1) as i16;
        self.latest = Some(if step > 0 { (header.ssrc, header.sequence) } else { last });
        if self.settings.stream != SOUND {
            return;
        }
        assert_eq!(header.ssrc, last.0);
        self.rate.iter_mut().for_each(|rate| rate.send(now, datagram.len() + LINK_HEADERS, BURST));
        if step <= 0 {
            return assert_eq!(self.sent[&header.sequence], datagram, "it resends something else");
        }
        // Only a picture that an outage has cut short ends in a hole.
        assert!(step == 1 || self.queue.is_some(), "it leaves a hole in a stream that has none");
        self.sent.insert(header.sequence, datagram.into());
        if !self.refuses {
            self.decoder.take(source, datagram);
        }
    }
}

pub(super) struct Audience {
    pub now: Time,
    /// Of the sound stream.
    pub source: Encoder,
    pub listeners: [Option<Listener>; RECEIVERS],
    /// Somebody has had some frames and not others.
    pub has_thinned: bool,
}

impl Audience {
    pub fn new(source: Encoder) -> Self {
        Self { now: Time::default(), source, listeners: Default::default(), has_thinned: false }
    }

    pub fn queue_reports(&mut self) -> Vec<(u64, QueueReport)> {
        let report = |(id, listener): (u64, &mut Option<Listener>)| {
            let (ledger, queue) = listener.as_mut()?.queue.as_mut()?;
            while let Some((number, left)) = queue.pop_front_if(|(_, left)| *left <= self.now) {
                // The queue drops one packet in 32.
                number.filter(|n| n % 32 != 31).into_iter().for_each(|n| ledger.stamp(n, left));
            }
            Some((id, ledger.report(self.now, queue.is_empty())))
        };
        (0..).zip(&mut self.listeners).filter_map(report).collect()
    }
}

impl Sink for Audience {
    fn media(&mut self, receiver: u64, track: Track, batch: &Batch) -> bool {
        let listener = self.listeners[receiver as usize].as_mut().expect("the receiver has left");
        if track == Track::Audio {
            return true;
        }
        batch.datagrams().for_each(|datagram| listener.take(self.now, datagram, &self.source));
        self.has_thinned = self.has_thinned || listener.decoder.is_thinned();
        !std::mem::take(&mut listener.refuses)
    }

    fn control(&mut self, _: u64, _: Track, packet: &[u8]) {
        assert!(matches!(rtcp::parse(packet)[..], [Message::Clock { .. }]));
    }

    fn upstream(&mut self, _: usize, _: SocketAddr, packet: &[u8]) {
        assert_eq!(rtcp::parse(packet), [Message::KeyFrameRequest]);
    }
}
