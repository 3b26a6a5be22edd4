//! Viewers on a link that drains their socket at a steady rate, in virtual time.

use serde::Deserialize;

use super::*;
use crate::edge::config::Config;
use crate::edge::receiver::Settings;
use crate::edge::{Nowhere, Track};
use crate::media::block_stream::BlockStream;
use crate::media::playout::Frame;
use crate::wire::codec::{Codec, h264};

const CONTROLS: [&str; 4] = ["priority", "deadline", "timed-writes", "tcp-state"];
const PLAIN: Form = Form::Container { is_chunked: false };
const STEP: Span = Span::from_millis(5);
const ROUND_TRIP: Span = Span::from_millis(100);

#[derive(Default)]
struct Link {
    /// Bytes a second.
    speed: f64,
    unsent: f64,
    taken: Vec<u8>,
}

impl Pipe for Link {
    fn write(&mut self, bytes: &[u8]) -> usize {
        let len = if self.unsent < UNSENT as f64 { bytes.len().min(WRITE) } else { 0 };
        self.unsent += len as f64;
        self.taken.extend(&bytes[..len]);
        len
    }

    fn window(&self) -> Option<(usize, Span)> {
        Some(((self.speed * ROUND_TRIP.seconds()) as usize, ROUND_TRIP))
    }
}

/// One of four layers of 500 kbit/s, at 25 pictures a second with a key picture in each.
fn unit(picture: u32, quality: u8) -> Vec<u8> {
    let is_key = picture.is_multiple_of(25);
    let header = match quality {
        0 => vec![if is_key { 0x65 } else { 0x41 }],
        _ => vec![0x74, 0x80 | u8::from(is_key) << 6, quality, 3],
    };
    let mut unit = [&header[..], &[0x88], format!("{picture:05}{quality}").as_bytes()].concat();
    unit.resize(2496, b'x');
    unit
}

struct Rig {
    edge: Edge,
    link: Link,
    now: Time,
    picture: u32,
    sequence: u16,
}

impl Rig {
    fn new(control: &str, form: Form, link_rate: Option<f64>) -> Self {
        let config = Config::default();
        let mut edge = Edge::new(config.radio(), [(Codec::H264, Default::default())], 0, 1);
        edge.add_receiver(0, Settings { link_rate, ..config.player(0, None, false) });
        let control = Method::deserialize(toml::Value::from(control)).unwrap();
        edge.put_on_tcp(0, Terms { control, ..config.terms(form, false) });
        Self { edge, link: Link::default(), now: Time::default(), picture: 0, sequence: 0 }
    }

    /// Gives the kbit/s that were written. `loses` is asked of each picture and packet.
    fn run_losing(&mut self, seconds: u32, kbit: f64, loses: impl Fn(u32, usize) -> bool) -> f64 {
        let before = self.link.taken.len();
        self.link.speed = kbit * 125.0;
        for _ in 0..25 * seconds {
            let (picture, time) = (self.picture, f64::from(self.picture) / 25.0);
            let payloads = (0..4).flat_map(|quality| h264::payloads(&unit(picture, quality), 1200));
            let (frame, mut nth) =
                (Frame { send_at: time, show_at: time, payloads: payloads.collect() }, 0);
            frame.packets(96, &mut self.sequence, |packet| {
                if !loses(picture, nth) {
                    let from = "192.0.2.1:5000".parse().unwrap();
                    self.edge.take_from_source(
                        self.now,
                        (0, Track::Video),
                        from,
                        packet,
                        &mut Nowhere,
                    );
                }
                nth += 1;
            });
            self.picture += 1;
            for _ in 0..8 {
                self.edge.advance(self.now, &mut Nowhere);
                self.edge.serve(self.now, 0, &mut self.link);
                self.link.unsent = (self.link.unsent - self.link.speed * STEP.seconds()).max(0.0);
                self.now = self.now + STEP;
            }
        }
        (self.link.taken.len() - before) as f64 / 125.0 / f64::from(seconds)
    }

    fn run(&mut self, seconds: u32, kbit: f64) -> f64 {
        self.run_losing(seconds, kbit, |_, _| false)
    }

    fn lag(&self) -> f64 {
        self.edge.receiver_status(self.now)[0].lag.unwrap()
    }
}

/// The picture and the layer of each unit but the last, which may be on its way. Each must be whole,
/// in its place, and have what it needs.
fn units(bytes: &[u8]) -> Vec<(u32, u8)> {
    let starts: Vec<usize> = memchr::memmem::find_iter(bytes, &[0, 0, 0, 1]).collect();
    let read = |pair: &[usize]| {
        let own = &bytes[pair[0] + 4..pair[1]];
        let label = str::from_utf8(&own[if own[0] == 0x74 { 5 } else { 2 }..][..6]).unwrap();
        let (picture, quality) = (label[..5].parse().unwrap(), label[5..].parse().unwrap());
        assert!(own == unit(picture, quality));
        (picture, quality)
    };
    let all: Vec<(u32, u8)> = starts.windows(2).map(read).collect();
    for pair in all.windows(2) {
        let [(earlier, lower), (picture, quality)] = [pair[0], pair[1]];
        let follows = picture == earlier + 1 || (picture > earlier && picture % 25 == 0);
        assert!(
            if quality == 0 { follows } else { (picture, quality) == (earlier, lower + 1) },
            "{pair:?}"
        );
    }
    all
}

#[test]
fn each_control_follows_a_link_down_and_up_with_every_picture_of_a_live_stream() {
    for control in CONTROLS {
        let mut rig = Rig::new(control, PLAIN, None);
        assert_eq!(rig.run(6, 50_000.0), 2000.0, "{control} holds nothing back on a fast link");
        rig.run(10, 1200.0);
        let (kbit, lag) = (rig.run(20, 1200.0), rig.lag());
        assert!(kbit > 0.9 * 1200.0 && lag < 1.5, "{control}: {kbit} kbit/s, {lag} s behind");
        rig.run(8, 50_000.0);
        assert_eq!(rig.run(2, 50_000.0), 2000.0, "{control}");
        let pictures = units(&rig.link.taken).iter().filter(|unit| unit.1 == 0).count();
        assert_eq!(pictures, 46 * 25, "{control}");
    }
}

#[test]
fn priority_order_is_restored_to_decoding_order_with_little_waste() {
    for control in ["priority", "deadline"] {
        let mut rig = Rig::new(control, Form::Blocks, None);
        rig.run(30, 1200.0);
        let mut video = Vec::new();
        BlockStream::default().take(&rig.link.taken, &mut video).unwrap();
        let pictures = units(&video).iter().filter(|unit| unit.1 == 0).count();
        assert!(
            pictures >= 26 * 25 && video.len() > 150_000 * 25,
            "{control}: {pictures} {}",
            video.len()
        );
    }
}

#[test]
fn after_an_outage_a_live_viewer_goes_on_at_a_recent_key_picture() {
    let mut rig = Rig::new("priority", PLAIN, None);
    rig.run(3, 50_000.0);
    rig.run(15, 0.0);
    assert!(rig.lag() <= 3.1);
    rig.run(3, 50_000.0);
    let pictures: Vec<u32> = units(&rig.link.taken).iter().map(|unit| unit.0).collect();
    assert!(!pictures.iter().any(|picture| (4 * 25..13 * 25).contains(picture)));
    assert_eq!(pictures.last(), Some(&(21 * 25 - 1)));
}

#[test]
fn a_viewer_in_priority_order_goes_on_at_once_after_a_pause_of_the_source() {
    let mut rig = Rig::new("priority", Form::Blocks, None);
    rig.run(3, 50_000.0);
    rig.now = rig.now + Span::from_millis(60_000);
    assert!(rig.run(5, 50_000.0) > 0.8 * 2000.0);
}

#[test]
fn whichever_packet_is_lost_no_broken_unit_is_written() {
    for lost in 0..12 {
        let mut rig = Rig::new("priority", PLAIN, None);
        rig.run_losing(3, 50_000.0, |picture, packet| (picture, packet) == (30, lost));
        let mut pictures: Vec<u32> = units(&rig.link.taken).iter().map(|unit| unit.0).collect();
        pictures.dedup();
        assert_eq!(pictures, Vec::from_iter((0..30).chain(50..75)), "{lost}");
    }
}

#[test]
fn a_viewer_shares_the_airtime_with_a_receiver_of_rtp() {
    // All layers take 2.13 Mbit/s with their headers, so one can have them and two cannot.
    let mut rig = Rig::new("priority", PLAIN, Some(2.3e6));
    rig.run(6, 50_000.0);
    assert_eq!(rig.run(2, 50_000.0), 2000.0);
    rig.edge.add_receiver(
        1,
        Settings { link_rate: Some(2.3e6), ..Config::default().player(0, None, false) },
    );
    rig.run(4, 50_000.0);
    assert_eq!(rig.run(2, 50_000.0), 1000.0);
    let status = rig.edge.receiver_status(rig.now);
    assert_eq!(status[1].layer.unwrap().quality, 1);
    assert!((0.9..=1.0).contains(&(status[0].airtime + status[1].airtime)));
}

#[test]
fn a_viewer_that_has_stopped_reading_asks_for_no_key_picture() {
    let mut rig = Rig::new("priority", PLAIN, None);
    rig.run(3, 50_000.0);
    let asked = |rig: &Rig| rig.edge.streams[0].key_requested;
    let before = asked(&rig);
    rig.run(15, 0.0);
    assert_eq!(asked(&rig), before);
}
