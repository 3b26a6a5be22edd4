//! One receiver of a stream: its layer, its packets and its link.

use super::departures::Departures;
use super::feedback::{Feedback, Tally};
use super::outbox::Outbox;
use super::picture::{Outline, Picture};
use super::selector::Selector;
use crate::media::order::Point;
use crate::units::{Span, Time};
use crate::wire::codec::Codec;
use crate::wire::layer::Layer;
use crate::wire::rtcp::Message;

/// With so much waiting, only the lowest frame rate is added; with the second, nothing until a key picture.
const HURRY: Span = Span::from_millis(700);
const GIVE_UP: Span = Span::from_millis(3000);
/// The pace is at most this many times the video's rate, but no less than the floor for that reason.
const PEAK: f64 = 5.0;
const PACE_FLOOR: f64 = 20e6;
/// A link that is measured is paced faster than its estimate, or no packet would wait and tell more.
const PROBE: f64 = 2.0;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    /// Which stream, by its place in the configuration.
    pub stream: usize,
    /// Bits a second while it has the air. Without it the link is measured.
    pub link_rate: Option<f64>,
    pub weight: f64,
    pub payload_type: Option<u8>,
    /// It knows of no spatial or quality layers: it gets VP9 as superframes, and H.264 without SVC.
    pub plain: bool,
}

pub(super) struct Receiver {
    pub settings: Settings,
    pub selector: Selector,
    pub outbox: Outbox,
    pub departures: Departures,
    pub feedback: Feedback,
    /// What the allocator gave it.
    pub point: Option<Point>,
    /// Since when it has not had the layer that it should.
    pub pending_since: Option<Time>,
    pub pace: f64,
    pub next_report: Time,
    /// Packets and payload bytes of audio.
    pub audio_sent: (u32, u32),
    pub nacked: u64,
    /// The highest number in its last report, and the packets up to there.
    reported: Option<(u16, u64)>,
}

impl Receiver {
    pub fn new(settings: Settings, codec: Codec, random: u64) -> Self {
        Self {
            selector: Selector::new(codec, settings.plain),
            outbox: Outbox::new(codec, random, settings.payload_type, settings.plain),
            departures: Departures::default(),
            feedback: Feedback::default(),
            point: None,
            pending_since: None,
            pace: settings.link_rate.unwrap_or(PACE_FLOOR),
            next_report: Time::default(),
            audio_sent: (0, 0),
            nacked: 0,
            reported: None,
            settings,
        }
    }

    pub fn offer(&mut self, picture: &Picture, outline: &Outline, top: Layer) {
        let backlog = self.outbox.backlog(self.pace);
        if backlog > GIVE_UP {
            return self.selector.start_over();
        }
        let choice = self.selector.choose(outline, top, backlog > HURRY);
        if self.selector.current().is_some() {
            self.outbox.push(picture, choice);
        }
    }

    /// The throughput that the allocator goes by, and the most that it may choose.
    pub fn link(&self, now: Time) -> (f64, f64) {
        match self.settings.link_rate {
            Some(rate) => (rate, f64::INFINITY),
            None => (self.departures.usable(), self.feedback.limit(now)),
        }
    }

    /// Takes in what has been learnt of the link.
    pub fn measure(&mut self, now: Time, elapsed: Span) {
        self.departures.update(now, elapsed);
        let Outbox { packets, link_bytes: bytes, .. } = self.outbox;
        self.feedback.count_nacks(Tally { time: now, packets, bytes, lost: self.nacked as i64 });
        let link = self
            .settings
            .link_rate
            .unwrap_or(PROBE * self.departures.rate().min(self.feedback.limit(now)));
        self.pace = link.min(PACE_FLOOR.max(PEAK * self.point.map_or(0.0, |point| point.rate)));
    }

    /// Says whether the message asks for a key picture.
    pub fn hear(&mut self, now: Time, message: Message) -> bool {
        match message {
            Message::Nack { first, following } => {
                for step in (0..=16).filter(|step| (u32::from(following) << 1 | 1) >> step & 1 != 0)
                {
                    self.nacked += u64::from(self.outbox.resend(now, first.wrapping_add(step)));
                }
            }
            Message::Reception { ssrc, lost, highest } if ssrc == self.outbox.ssrc => {
                if let Some((sent, bytes)) = self.outbox.record(highest) {
                    let step = |(last, packets): (u16, u64)| {
                        packets.saturating_add_signed((highest.wrapping_sub(last) as i16).into())
                    };
                    let packets = self.reported.map_or(0, step);
                    self.reported = Some((highest, packets));
                    // Having the newest packet, it is not behind, however long ago that was sent.
                    let oldest_missing = self
                        .outbox
                        .record(highest.wrapping_add(1))
                        .map_or(now, |record| record.0.max(sent));
                    self.feedback.report(
                        Tally { time: now, packets, bytes, lost: lost.into() },
                        now - oldest_missing,
                    );
                }
            }
            Message::Estimate(rate) => self.feedback.estimate(now, rate),
            Message::KeyFrameRequest => return true,
            Message::Reception { .. } | Message::Clock { .. } => {}
        }
        false
    }
}
