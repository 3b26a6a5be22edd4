//! One incoming stream: who may send it, its clocks, its layers, and requests for key pictures.

use std::net::SocketAddr;

use super::intake::{Intake, VIDEO_CLOCK};
use super::meter::Meter;
use crate::media::order::Point;
use crate::media::quality::Quality;
use crate::units::{Span, Time};
use crate::wire::codec::{Codec, Role};
use crate::wire::rtcp::{self, Message};
use crate::wire::rtp::Rtp;

/// Another address may take over after this silence, and another SSRC from the same one after less.
const TAKEOVER: Span = Span::from_millis(1000);
const SSRC_CHANGE: Span = Span::from_millis(250);
/// A stream counts as live for this long after its last packet of video.
const LIVE: Span = Span::from_millis(2000);
/// Its payload type (RFC 3389).
const COMFORT_NOISE: u8 = 13;
const KEY_REQUEST_GAP: Span = Span::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Track {
    Video,
    Audio,
}

/// The sender of a track.
#[derive(Clone, Copy)]
pub(super) struct Sender {
    pub address: SocketAddr,
    pub ssrc: u32,
    pub payload_type: u8,
    pub last_heard: Time,
    /// A timestamp of the sender's, and the moment that it stands for.
    anchor: (u32, Time),
}

pub(super) enum Admission {
    Known,
    New,
    /// The video's sender has sent something else under the same SSRC.
    OtherType,
    Refused,
}

pub(super) struct Stream {
    pub codec: Codec,
    pub quality: Quality,
    pub audio_clock: u32,
    pub senders: [Option<Sender>; 2],
    /// The sender's wall clock at some moment of ours. Both tracks go by it, so they stay in step.
    wall_clock: Option<(u64, Time)>,
    pub intake: Intake,
    pub meter: Meter,
    pub points: Vec<Point>,
    /// Those that a plain H.264 decoder can use.
    pub plain_points: Vec<Point>,
    pub audio_rate: f64,
    pub audio_bytes: usize,
    pub wants_key: bool,
    pub key_requested: Option<Time>,
    pub key_requests: u64,
    pub packets: u64,
    pub refused: u64,
}

impl Stream {
    pub fn new(codec: Codec, quality: Quality) -> Self {
        Self {
            codec,
            quality,
            audio_clock: 8000,
            senders: [None; 2],
            wall_clock: None,
            intake: Intake::new(codec),
            meter: Meter::default(),
            points: Vec::new(),
            plain_points: Vec::new(),
            audio_rate: 0.0,
            audio_bytes: 0,
            wants_key: false,
            key_requested: None,
            key_requests: 0,
            packets: 0,
            refused: 0,
        }
    }

    /// Whether video is coming in.
    pub fn is_live(&self, now: Time) -> bool {
        self.senders[Track::Video as usize].is_some_and(|sender| now - sender.last_heard < LIVE)
    }

    pub fn points_for(&self, plain: bool) -> &[Point] {
        if plain && self.codec == Codec::H264 { &self.plain_points } else { &self.points }
    }

    pub fn admit(&mut self, now: Time, track: Track, from: SocketAddr, rtp: &Rtp) -> Admission {
        let (header, sender) = (rtp.header, &mut self.senders[track as usize]);
        if let Some(known) = sender {
            let is_same_source = known.address == from && known.payload_type == header.payload_type;
            // RFC 3550, 5.1: a source may change its payload type, as audio does for comfort noise.
            if (known.address, known.ssrc) == (from, header.ssrc) {
                if is_same_source || track == Track::Audio {
                    known.last_heard = now;
                    if known.payload_type == COMFORT_NOISE {
                        known.payload_type = header.payload_type;
                    }
                    return Admission::Known;
                } else if now - known.last_heard < TAKEOVER {
                    return Admission::OtherType;
                }
            }
            // A key frame under a new SSRC is a restart. Simulcast would have both go on.
            let restarts = track == Track::Video
                && now - known.last_heard > SSRC_CHANGE / 10
                && begins_stream(self.codec, rtp);
            if now - known.last_heard < if is_same_source { SSRC_CHANGE } else { TAKEOVER }
                && !(is_same_source && restarts)
            {
                return Admission::Refused;
            }
        }
        if rtp.payload.is_empty() {
            return Admission::Refused;
        }
        let anchor = (header.timestamp, now);
        *sender = Some(Sender {
            address: from,
            ssrc: header.ssrc,
            payload_type: header.payload_type,
            last_heard: now,
            anchor,
        });
        self.wall_clock = None;
        Admission::New
    }

    /// The video's timestamps have started afresh.
    pub fn anchor_video(&mut self, now: Time, timestamp: u32) {
        if let Some(sender) = &mut self.senders[Track::Video as usize] {
            sender.anchor = (timestamp, now);
        }
    }

    /// Takes RTCP from the source, and says whether it was the sender's.
    pub fn hear(&mut self, now: Time, track: Track, from: SocketAddr, bytes: &[u8]) -> bool {
        let Some(sender) =
            self.senders[track as usize].as_mut().filter(|sender| sender.address.ip() == from.ip())
        else {
            return false;
        };
        let own = |message| match message {
            Message::Clock { ssrc, ntp, timestamp } if ssrc == sender.ssrc => {
                Some((ntp, timestamp))
            }
            _ => None,
        };
        let Some((ntp, timestamp)) = rtcp::parse(bytes).into_iter().find_map(own) else {
            return false;
        };
        // RFC 3550, 6.4.1: a sender without a clock.
        if ntp == 0 {
            sender.anchor = (timestamp, now);
            return true;
        }
        let moment = |(known, then): (u64, Time)| {
            let nanos = (i128::from(ntp.wrapping_sub(known) as i64) * 1_000_000_000) >> 32;
            Time::from_nanos(then.nanos().saturating_add_signed(nanos as i64))
        };
        // A clock that was set, or has drifted far, is taken up afresh.
        let near =
            self.wall_clock.map(moment).filter(|&time| (time - now).max(now - time) < TAKEOVER * 5);
        if near.is_none() {
            self.wall_clock = Some((ntp, now));
        }
        sender.anchor = (timestamp, near.unwrap_or(now));
        true
    }

    /// The timestamp that receivers' packets of a track would have at `now`.
    pub fn timestamp(&self, now: Time, track: Track) -> Option<u32> {
        let (timestamp, then) = self.senders[track as usize]?.anchor;
        let (clock, offset) = match track {
            Track::Video => (VIDEO_CLOCK, self.intake.timestamp_offset()?),
            Track::Audio => (self.audio_clock, 0),
        };
        let ticks = (i128::from(now.nanos()) - i128::from(then.nanos())) * i128::from(clock)
            / 1_000_000_000;
        Some(timestamp.wrapping_add(offset).wrapping_add(ticks as u32))
    }

    /// One request for all receivers that want a key picture, if it is time for one.
    pub fn key_request(&mut self, now: Time, own_ssrc: u32) -> Option<Vec<u8>> {
        let sender = self.senders[Track::Video as usize]
            .filter(|sender| now - sender.last_heard < TAKEOVER)?;
        if !self.wants_key || self.key_requested.is_some_and(|last| now - last < KEY_REQUEST_GAP) {
            return None;
        }
        (self.wants_key, self.key_requested) = (false, Some(now));
        self.key_requests += 1;
        Some(rtcp::key_frame_request(own_ssrc, sender.ssrc))
    }
}

/// Whether the packet has the start of a key frame, or a parameter set that comes before one.
fn begins_stream(codec: Codec, rtp: &Rtp) -> bool {
    let mut reader = codec.reader();
    reader.units(rtp.payload).unwrap_or(vec![rtp.payload]).into_iter().any(|payload| {
        let reading = reader.read(&rtp.with_payload(payload));
        reading.is_some_and(|reading| reading.key || matches!(reading.role, Role::ParameterSet(..)))
    })
}
