//! A proxy with a sound stream and a damaged one, and receivers that come, go and say anything.
//! `audience` judges what it sends.

mod audience;

use std::net::SocketAddr;

use self::audience::{Audience, Listener};
use super::allocation::Method;
use super::ledger::Ledger;
use super::receiver::Settings;
use super::{Edge, Radio, Track};
use crate::fuzzing::{Harness, Input, script};
use crate::media::quality::Quality;
use crate::units::{Span, Time};
use crate::wire::codec::Codec;
use crate::wire::fuzzing::video::{Encoder, KINDS};
use crate::wire::rtcp;

pub(crate) const PROXY: Harness = Harness { name: "proxy", check: proxy, seed: script };

const SOUND: usize = 0;
const DAMAGED: usize = 1;
const RECEIVERS: usize = 4;
const LINKS: [Option<f64>; 8] =
    [None, None, Some(30e3), Some(100e3), Some(250e3), Some(600e3), Some(2e6), Some(1e9)];

fn radio(input: &mut Input) -> Radio {
    Radio {
        method: input.pick(&[Method::Direct, Method::Direct, Method::PrimalDual]),
        airtime: input.pick(&[1.0, 1.0, 1.0, 1.0, 0.5, 0.5, 0.1, 0.0]),
        background: input.pick(&[0.0, 0.0, 0.0, 0.0, 0.0, 0.2, 0.2, 1.0]),
        equal_quality: input.one_in(4),
    }
}

struct Run {
    edge: Edge,
    audience: Audience,
    damaged: Encoder,
    /// Packets of the damaged stream that come later.
    late: Vec<Vec<u8>>,
}

impl Run {
    fn wait(&mut self, millis: u64) {
        let end = self.audience.now + Span::from_millis(millis);
        while self.edge.next_wake() <= end {
            let now = self.audience.now.max(self.edge.next_wake());
            self.audience.now = now;
            if self.edge.is_tick_due(now) {
                self.edge.take_queue_reports(now, &self.audience.queue_reports());
            }
            self.edge.advance(now, &mut self.audience);
            assert!(self.edge.next_wake() > now, "it would never sleep");
        }
        self.audience.now = end;
    }

    fn give(&mut self, track: (usize, Track), port: u16, packet: &[u8]) {
        let from = SocketAddr::from(([192, 0, 2, 1], port));
        self.edge.take_from_source(self.audience.now, track, from, packet, &mut self.audience);
    }

    /// Its packets may come backwards or twice, but all come in time.
    fn sound_pictures(&mut self, input: &mut Input) {
        let (filler, disorder) = (input.pick(&[0, 200, 200, 1100]), input.below(8));
        for _ in 0..=input.below(16) {
            let mut packets = self.audience.source.picture(input, filler);
            match disorder {
                6 if self.edge.last_heard(SOUND) > Time::default() => packets.reverse(),
                7 => packets.extend_from_within(..),
                _ => {}
            }
            packets.iter().for_each(|packet| self.give((SOUND, Track::Video), 1, packet));
            self.wait(33);
        }
    }

    fn damaged_picture(&mut self, input: &mut Input) {
        let header = &mut self.damaged.header;
        match input.below(32) {
            29 => header.ssrc += 1,
            30 => header.sequence = input.short(),
            31 => header.timestamp = u32::from_be_bytes(input.array()),
            _ => {}
        }
        let port = 1 + u16::from(input.one_in(16));
        for mut packet in self.damaged.picture(input, 100) {
            match input.below(16) {
                9 => continue,
                10 => {
                    self.late.push(packet);
                    continue;
                }
                11 => packet = self.late.pop().unwrap_or(packet),
                12 | 13 => input.damage(&mut packet, 40),
                14 => {
                    let len = input.below(24);
                    packet = [&[0x80], &packet[1..12], input.take(len)].concat();
                }
                _ => {}
            }
            self.give((DAMAGED, Track::Video), port, &packet);
        }
        self.wait(input.pick(&[33, 33, 0, 100]));
    }

    fn beside_the_video(&mut self, input: &mut Input) {
        let (stream, track) = (input.below(2), input.pick(&[Track::Video, Track::Audio]));
        let (ntp, timestamp) = (u64::from(input.short()) << input.below(49), input.short().into());
        match input.below(8) {
            0..=2 => self.give((stream, track), 1, &rtcp::sender_report(1, ntp, timestamp, 0, 0)),
            3..=5 => {
                let audio = [0x80, 111, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, input.byte()];
                self.give((stream, Track::Audio), 1, &audio)
            }
            6 => self.edge.forget_senders(DAMAGED),
            _ => {
                let other = input.one_in(4).then(|| input.pick(&Codec::NAMES).1);
                let (codec, len) = (other.unwrap_or(self.damaged.kind.codec), input.below(8));
                self.edge.describe(DAMAGED, codec, &[input.take(len).into()], timestamp.max(1));
            }
        }
    }

    fn join(&mut self, id: u64, input: &mut Input) {
        let settings = Settings {
            stream: input.pick(&[SOUND, SOUND, DAMAGED]),
            link_rate: input.pick(&LINKS),
            weight: input.pick(&[1.0, 1.0, 0.001, 1000.0]),
            payload_type: input.one_in(2).then_some(120),
            plain: input.one_in(4),
        };
        self.edge.remove_receiver(id);
        self.edge.add_receiver(id, settings.clone());
        self.audience.listeners[id as usize] = Some(Listener::new(settings));
    }

    fn receiver(&mut self, input: &mut Input) {
        let (id, now) = (input.below(RECEIVERS) as u64, self.audience.now);
        let Some(listener) = &mut self.audience.listeners[id as usize] else {
            return self.join(id, input);
        };
        let (ssrc, highest) = listener.latest.unwrap_or_default();
        let recent = highest.wrapping_sub(input.below(32) as u16);
        let mut report = match input.below(32) {
            0 => return self.join(id, input),
            1 => {
                self.audience.listeners[id as usize] = None;
                return self.edge.remove_receiver(id);
            }
            2 | 3 => {
                let settings = listener.settings.clone();
                self.edge.pause_receiver(id);
                self.wait(input.byte().into());
                return self.edge.resume_receiver(id, &settings);
            }
            4..=11 => {
                listener.set_link(input.pick(&LINKS));
                return self.edge.set_link(id, listener.settings.link_rate, 1.0);
            }
            12 => return listener.refuses = true,
            13..=16 => {
                listener.queue.get_or_insert_with(|| (Ledger::default(), Default::default()));
                return listener.each = Span::from_millis(input.pick(&[0, 2, 20, 100, 5000]));
            }
            17 | 18 => rtcp::key_frame_request(9, ssrc),
            19..=21 => {
                let rate = u32::from(input.short()) << 7 | 1 << 24;
                [0x8fce_0005, 9, 0, 0x5245_4d42, rate, ssrc].map(u32::to_be_bytes).concat()
            }
            _ => {
                let missing = Vec::from_iter((0..input.byte() % 4).map(|n| recent ^ u16::from(n)));
                rtcp::receiver_report(9, ssrc, (input.byte() as i8).into(), recent.into(), &missing)
            }
        };
        if input.one_in(4) {
            input.damage(&mut report, 64);
        }
        self.edge.take_from_receiver(now, id, &report);
    }
}

fn proxy(mut input: Input) -> bool {
    let [sound, damaged] = [(); 2].map(|()| Encoder::new(input.pick(&KINDS), 1));
    let streams = [&sound, &damaged].map(|source| (source.kind.codec, Quality::Generic));
    let edge = Edge::new(radio(&mut input), streams, u64::MAX - (1 << 33), 1);
    let mut run = Run { edge, audience: Audience::new(sound), damaged, late: Vec::new() };
    run.wait(1);
    while !input.is_empty() {
        match input.below(64) {
            0..=15 => run.sound_pictures(&mut input),
            16..=31 => run.damaged_picture(&mut input),
            32..=57 => run.receiver(&mut input),
            58..=61 => run.beside_the_video(&mut input),
            62 => run.wait(input.pick(&[100, 600, 1300, 5000])),
            _ => run.edge.set_radio(radio(&mut input)),
        }
    }
    run.wait(1000);
    for status in run.edge.receiver_status(run.audience.now) {
        assert!((0.0..=1.0).contains(&status.quality) && (0.0..=1.0).contains(&status.loss));
        assert!(status.rate >= 0.0 && status.link_rate >= 0.0);
    }
    run.audience.has_thinned
}

#[test]
fn the_proxy_paces_numbers_without_holes_and_sends_nothing_undecodable() {
    PROXY.exercise(300, 0);
}
