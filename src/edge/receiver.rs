//! One receiver of a stream: its layer, its packets and its link.

use std::sync::Arc;

use super::departures::Departures;
use super::feedback::{Feedback, Tally};
use super::ledger::QueueReport;
use super::outbox::Outbox;
use super::selector::{ALL, Selector};
use super::tcp::shot::Shot;
use super::tcp::viewer::Viewer;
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
/// The send queue gets no more of its packets than the link takes in this time. The rest wait here,
/// where they can still be left out.
const WINDOW: Span = Span::from_millis(500);
const LEAST_WINDOW: usize = 4000;
/// What has waited this long is of no use to a live player.
const STALE: Span = Span::from_millis(1500);
/// A step down waits this long for a key picture, unless the video is so many times what it may take.
const PATIENCE: Span = Span::from_millis(600);
const EXCESS: f64 = 2.0;
/// A viewer on TCP is given airtime for this many times what its connection carries, so that it can probe.
const TCP_HEADROOM: f64 = 1.5;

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
    /// If it is on TCP.
    pub viewer: Option<Box<Viewer>>,
    pub departures: Departures,
    pub feedback: Feedback,
    /// What the allocator gave it.
    pub point: Option<Point>,
    /// While it keeps more than that: since when, and the rate of what it keeps.
    keeping: Option<(Time, f64)>,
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
            viewer: None,
            departures: Departures::default(),
            feedback: Feedback::default(),
            point: None,
            keeping: None,
            pending_since: None,
            pace: settings.link_rate.unwrap_or(PACE_FLOOR),
            next_report: Time::default(),
            audio_sent: (0, 0),
            nacked: 0,
            reported: None,
            settings,
        }
    }

    /// Takes the allocator's choice. With `wants_all` it also gets layers that are yet to appear.
    ///
    /// A measured link wavers, and the way back up often takes a key picture. So a small step down
    /// waits a little: the dip may pass, and a group of pictures that was begun stays whole.
    pub fn give(&mut self, now: Time, point: Option<Point>, wants_all: bool, share: f64) {
        let before = std::mem::replace(&mut self.point, point);
        if let Some(viewer) = &mut self.viewer {
            return viewer.ceiling = point.map(|point| point.layer);
        }
        let (usable, limit) = self.link(now, share);
        let kept = self.keeping.or(before.map(|before| (now, before.rate)));
        let is_wavering = self.is_measured() && usable.is_finite();
        let steps_down = point
            .zip(self.selector.wanted)
            .is_some_and(|(point, wanted)| wanted != point.layer && wanted.covers(point.layer));
        self.keeping = kept.filter(|&(since, rate)| {
            let is_bearable = rate <= limit.min(EXCESS * usable);
            steps_down && is_wavering && is_bearable && now - since < PATIENCE
        });
        if self.keeping.is_none() {
            self.selector.wanted = point.map(|point| if wants_all { ALL } else { point.layer });
        }
    }

    pub fn offer(&mut self, now: Time, shot: &Arc<Shot>) {
        match &mut self.viewer {
            Some(viewer) if viewer.is_live() => {
                return viewer.take_live(now, shot, &mut self.selector);
            }
            Some(_) => return,
            None => {}
        }
        let Shot { picture, outline, top, .. } = &**shot;
        if outline.key && self.keeping.take().is_some() {
            self.selector.wanted = self.point.map(|point| point.layer);
        }
        let mut backlog = self.outbox.backlog(self.pace);
        if self.outbox.room.is_some() {
            self.outbox.skip_to_key(now, now - STALE, outline.begins_afresh());
            backlog = self.outbox.age(now);
        }
        if backlog > GIVE_UP {
            return self.selector.start_over();
        }
        let choice = self.selector.choose(outline, *top, backlog > HURRY);
        if self.selector.current().is_some() {
            self.outbox.push(now, picture, outline.begins_afresh(), choice);
        }
    }

    /// The throughput that the allocator goes by, and the most that it may choose. `share` is what
    /// video can take of a measured link.
    pub fn link(&self, now: Time, share: f64) -> (f64, f64) {
        if let Some(viewer) = &self.viewer {
            let link_rate = self.settings.link_rate.unwrap_or(f64::INFINITY);
            return (link_rate, TCP_HEADROOM * viewer.throughput());
        }
        match self.settings.link_rate {
            Some(rate) => (rate, f64::INFINITY),
            None if self.departures.is_stalled() => (self.departures.rate() * share, 0.0),
            None => (self.departures.rate() * share, self.feedback.limit(now)),
        }
    }

    /// TCP measures no airtime, so without a link rate its own rate control is all that limits it.
    pub fn is_allocated(&self) -> bool {
        self.viewer.is_none() || !self.is_measured()
    }

    /// The top layer that it is being sent.
    pub fn layer(&self) -> Option<Layer> {
        let selected = self.selector.current()?;
        Some(self.viewer.as_ref().map_or(selected, |viewer| viewer.layer(selected)))
    }

    fn is_measured(&self) -> bool {
        self.settings.link_rate.is_none()
    }

    /// What the queue has dropped is sent again.
    pub fn take_queue_report(&mut self, now: Time, elapsed: Span, report: &QueueReport) {
        self.departures.update(now, elapsed, report.waiting);
        report.dropped.iter().for_each(|&sequence| self.outbox.repair(now, now - STALE, sequence));
    }

    /// Takes in what has been learnt of the link.
    pub fn measure(&mut self, now: Time) {
        if self.viewer.is_some() {
            return self.pace = f64::INFINITY;
        }
        let rate = self.departures.rate();
        self.outbox.room = (self.is_measured() && rate.is_finite()).then(|| {
            let window =
                if self.departures.is_stalled() { 0.0 } else { rate / 8.0 * WINDOW.seconds() };
            (window as usize).max(LEAST_WINDOW).saturating_sub(self.departures.waiting)
        });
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
            Message::Nack { ssrc, first, following } if ssrc == self.outbox.ssrc => {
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
                    let lost = i64::from(lost) - self.outbox.holes_until(highest);
                    self.feedback
                        .report(Tally { time: now, packets, bytes, lost }, now - oldest_missing);
                }
            }
            Message::Estimate(rate) => self.feedback.estimate(now, rate),
            Message::KeyFrameRequest => return true,
            Message::Nack { .. } | Message::Reception { .. } | Message::Clock { .. } => {}
        }
        false
    }
}
