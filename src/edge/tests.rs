//! The forwarder in virtual time, on streams whose descriptors are written out from the RFCs.

use std::collections::VecDeque;
use std::net::SocketAddr;

use super::batch::Batch;
use super::ledger::Ledger;
use super::receiver::Settings;
use super::{Edge, Radio, Sink, Track};
use crate::units::{Span, Time};
use crate::wire::codec::Codec;
use crate::wire::rtcp::{self, Message};
use crate::wire::rtp::{Header, Rtp};

/// The temporal layers of successive pictures.
const PATTERN: [u8; 4] = [0, 2, 1, 2];

#[derive(Default)]
struct Heard {
    video: Vec<(u64, Vec<u8>)>,
    audio: Vec<Vec<u8>>,
    control: Vec<(Track, Vec<u8>)>,
    key_requests: usize,
}

impl Sink for Heard {
    fn media(&mut self, id: u64, track: Track, batch: &Batch) -> bool {
        match track {
            Track::Video => self.video.extend(batch.datagrams().map(|bytes| (id, bytes.to_vec()))),
            Track::Audio => self.audio.extend(batch.datagrams().map(<[u8]>::to_vec)),
        }
        true
    }

    fn control(&mut self, _: u64, track: Track, packet: &[u8]) {
        self.control.push((track, packet.into()));
    }

    fn upstream(&mut self, _: usize, _: SocketAddr, packet: &[u8]) {
        assert_eq!(rtcp::parse(packet), [Message::KeyFrameRequest]);
        self.key_requests += 1;
    }
}

/// A source of 25 pictures a second, the proxy, and what its receivers hear.
struct Rig {
    edge: Edge,
    heard: Heard,
    now: Time,
    from: SocketAddr,
    header: Header,
    /// The number of the next picture. With these starts, every counter wraps within seconds.
    n: u32,
}

impl Rig {
    fn new(codec: Codec) -> Self {
        let radio = Radio {
            method: Default::default(),
            airtime: 1.0,
            background: 0.0,
            equal_quality: false,
        };
        let header = Header {
            payload_type: 96,
            sequence: 65_400,
            timestamp: u32::MAX - 200_000,
            ssrc: 1,
            marker: false,
        };
        let edge = Edge::new(radio, [(codec, Default::default())], 0, 7);
        let mut rig = Self {
            edge,
            heard: Heard::default(),
            now: Time::from_nanos(1),
            from: "192.0.2.1:5000".parse().unwrap(),
            header,
            n: 0,
        };
        rig.join(0);
        rig
    }

    fn join(&mut self, id: u64) {
        self.edge.add_receiver(
            id,
            Settings {
                stream: 0,
                link_rate: Some(1e8),
                weight: 1.0,
                payload_type: None,
                plain: false,
            },
        );
    }

    fn set_link(&mut self, kbit: f64) {
        self.edge.receivers.get_mut(&0).unwrap().settings.link_rate = Some(kbit * 1000.0);
    }

    fn wait(&mut self, millis: u64) {
        let end = self.now + Span::from_millis(millis);
        while self.edge.next_wake() <= end {
            self.now = self.now.max(self.edge.next_wake());
            self.edge.advance(self.now, &mut self.heard);
        }
        self.now = end;
    }

    fn packets(&mut self, payloads: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
        (self.header.timestamp, self.n) = (self.header.timestamp.wrapping_add(3600), self.n + 1);
        let packet = |(n, payload): (usize, &Vec<u8>)| {
            (self.header.sequence, self.header.marker) =
                (self.header.sequence.wrapping_add(1), n + 1 == payloads.len());
            let mut bytes = Vec::new();
            self.header.emit(None, &mut bytes);
            [bytes, payload.clone()].concat()
        };
        payloads.iter().enumerate().map(packet).collect()
    }

    fn give(&mut self, packets: &[Vec<u8>]) {
        for packet in packets {
            self.edge.take_from_source(
                self.now,
                (0, Track::Video),
                self.from,
                packet,
                &mut self.heard,
            );
        }
    }

    fn play(&mut self, pictures: u32, picture: impl Fn(u32) -> Vec<Vec<u8>>) {
        for _ in 0..pictures {
            let packets = self.packets(picture(self.n));
            self.give(&packets);
            self.wait(40);
        }
    }

    /// What receiver 0 has had, as pictures.
    fn pictures(&self) -> Vec<Vec<Rtp<'_>>> {
        let all: Vec<Rtp> = self
            .heard
            .video
            .iter()
            .filter(|(id, _)| *id == 0)
            .map(|(_, bytes)| Rtp::parse(bytes).unwrap())
            .collect();
        all.chunk_by(|a, b| a.header.timestamp == b.header.timestamp).map(<[Rtp]>::to_vec).collect()
    }

    fn holes(&self) -> usize {
        self.pictures()
            .concat()
            .windows(2)
            .map(|pair| {
                usize::from(pair[1].header.sequence.wrapping_sub(pair[0].header.sequence) - 1)
            })
            .sum()
    }

    /// No holes, one SSRC, rising timestamps, and the marker on each picture's last packet only.
    fn assert_well_formed(&self) {
        let pictures = self.pictures();
        assert_eq!(self.holes(), 0);
        for pair in pictures.windows(2) {
            assert!(
                (pair[1][0].header.timestamp.wrapping_sub(pair[0][0].header.timestamp) as i32) > 0
            );
            assert_eq!(pair[0][0].header.ssrc, pair[1][0].header.ssrc);
            assert!(
                pair[0]
                    .iter()
                    .rev()
                    .enumerate()
                    .all(|(n, packet)| packet.header.marker == (n == 0))
            );
        }
    }
}

/// A packet of 1000 bytes with the descriptor, which ends in its picture's number.
fn filled(descriptor: &[u8], n: u32) -> Vec<u8> {
    [descriptor, &vec![0x11; 942 - descriptor.len()], &n.to_be_bytes()].concat()
}

fn number(packet: &Rtp) -> u32 {
    u32::from_be_bytes(*packet.payload.last_chunk().unwrap())
}

/// Three packets a picture, so 150, 300 and 600 kbit/s. The upper layers have Y in every 16th picture's group.
fn vp8(key_every: u32) -> impl Fn(u32) -> Vec<Vec<u8>> {
    move |n| {
        let [high, low] = ((32_700 + n) as u16 | 0x8000).to_be_bytes();
        let layer = PATTERN[n as usize % 4] << 6 | u8::from(matches!(n % 16, 2 | 5)) << 5;
        let packet = |first: u8| {
            filled(
                &[
                    0x80 | first,
                    0xe0,
                    high,
                    low,
                    (250 + n / 4) as u8,
                    layer,
                    u8::from(n % key_every != 0),
                ],
                n,
            )
        };
        vec![packet(0x10), packet(0), packet(0)]
    }
}

/// `spatial` layers of one packet each at every picture: 200 kbit/s each. U is set in every 8th.
fn vp9(spatial: u8, key_every: u32, is_key_svc: bool) -> impl Fn(u32) -> Vec<Vec<u8>> {
    move |n| {
        let is_key = n % key_every == 0;
        let frame = |s: u8| {
            let layer = PATTERN[n as usize % 4] << 5
                | u8::from(n % 8 == 0) << 4
                | s << 1
                | u8::from(s > 0 && (is_key || !is_key_svc));
            filled(&[0xac | u8::from(!is_key) << 6, n as u8 & 0x7f, layer, (n / 4) as u8], n)
        };
        (0..spatial).map(frame).collect()
    }
}

fn spatial_layers(picture: &[Rtp]) -> Vec<u8> {
    picture.iter().map(|packet| packet.payload[2] >> 1 & 7).collect()
}

#[test]
fn a_receiver_starts_on_a_key_frame() {
    let mut rig = Rig::new(Codec::Vp8);
    rig.n = 5;
    rig.play(40, vp8(32));
    assert_eq!(
        rig.pictures().iter().map(|picture| number(&picture[0])).collect::<Vec<_>>(),
        (32..45).collect::<Vec<_>>()
    );
    assert!(rig.heard.key_requests > 0);
}

#[test]
fn vp8_is_thinned_without_holes_in_any_counter_and_comes_back_only_at_sync_frames() {
    let mut rig = Rig::new(Codec::Vp8);
    rig.set_link(200.0);
    rig.play(103, vp8(1000));
    rig.set_link(5000.0);
    rig.play(50, vp8(1000));
    rig.assert_well_formed();
    let pictures = rig.pictures();
    let late: Vec<u32> = pictures
        .iter()
        .map(|picture| number(&picture[0]))
        .filter(|&n| (96..121).contains(&n))
        .collect();
    // Layer 1 may resume at picture 114, and layer 2 at 117.
    assert_eq!(late, [96, 100, 104, 108, 112, 114, 116, 117, 118, 119, 120]);
    for (count, picture) in pictures.iter().enumerate() {
        let id = u16::from_be_bytes([picture[2].payload[2], picture[2].payload[3]]);
        assert_eq!(
            (id, picture[2].payload[4]),
            ((32_700 + count as u16) | 0x8000, (250 + number(&picture[2]) / 4) as u8)
        );
    }
}

#[test]
fn vp9_goes_down_at_once_and_up_in_space_only_at_a_key_frame() {
    let mut rig = Rig::new(Codec::Vp9);
    rig.play(40, vp9(3, 200, false));
    rig.set_link(60.0);
    rig.play(61, vp9(3, 200, false));
    rig.set_link(5000.0);
    rig.play(110, vp9(3, 200, false));
    rig.assert_well_formed();
    for picture in rig.pictures() {
        match number(&picture[0]) {
            ..40 | 200.. => assert_eq!(spatial_layers(&picture), [0, 1, 2]),
            n @ 48..200 => {
                assert!(spatial_layers(&picture) == [0] && (n % 4 == 0 || n > 104), "{n}")
            }
            _ => {}
        }
    }
    // Up in time after the next U, while the switch in space is pending and asks for its key frame.
    assert_eq!(
        rig.pictures().iter().filter(|picture| (112..200).contains(&number(&picture[0]))).count(),
        88
    );
    assert!((2..=4).contains(&rig.heard.key_requests));
}

#[test]
fn in_k_svc_lower_layers_go_only_with_key_frames_and_are_no_way_down_between_them() {
    let mut rig = Rig::new(Codec::Vp9);
    rig.play(110, vp9(3, 100, true));
    rig.set_link(52.0);
    rig.play(120, vp9(3, 100, true));
    rig.assert_well_formed();
    for picture in rig.pictures() {
        match number(&picture[0]) {
            100 => assert_eq!(spatial_layers(&picture), [0, 1, 2]),
            30..200 => assert_eq!(spatial_layers(&picture), [2]),
            200 => assert!(picture.len() < 3),
            201.. => assert!(matches!(spatial_layers(&picture)[..], [0 | 1])),
            _ => {}
        }
    }
    assert!(number(&rig.pictures().last().unwrap()[0]) > 200);
}

#[test]
fn the_picture_goes_on_when_the_sender_stops_its_top_layer_restarts_or_changes_its_ssrc() {
    let mut rig = Rig::new(Codec::Vp9);
    rig.play(50, vp9(3, 100, false));
    rig.play(50, vp9(2, 100, false));
    rig.header = Header { ssrc: 2, sequence: 7, timestamp: 5, ..rig.header };
    rig.n = 0;
    rig.play(30, vp9(3, 100, false));
    rig.wait(1100);
    (rig.header.sequence, rig.n, rig.from) = (30_000, 0, "192.0.2.1:5002".parse().unwrap());
    rig.play(30, vp9(3, 100, false));
    rig.assert_well_formed();
    let pictures = rig.pictures();
    assert_eq!(pictures.len(), 160);
    assert!(
        pictures
            .iter()
            .enumerate()
            .all(|(count, picture)| picture[0].payload[1] == count as u8 & 0x7f)
    );
    assert_eq!(spatial_layers(&pictures[159]), [0, 1, 2]);
}

#[test]
fn a_stray_sender_cannot_take_over() {
    let (mut rig, mut stray) = (Rig::new(Codec::Vp8), Rig::new(Codec::Vp8));
    stray.n = 1000;
    for _ in 0..60 {
        rig.play(1, vp8(1000));
        for packet in stray.packets(vp8(1)(stray.n)) {
            rig.edge.take_from_source(
                rig.now,
                (0, Track::Video),
                "192.0.2.1:6000".parse().unwrap(),
                &packet,
                &mut rig.heard,
            );
        }
    }
    assert!(rig.pictures().iter().map(|picture| number(&picture[0])).eq(0..60));
    assert_eq!(rig.edge.stream_status(rig.now)[0].refused, 180);
}

#[test]
fn a_real_loss_leaves_a_hole_that_a_late_packet_fills_by_its_own_picture_s_layer() {
    let mut rig = Rig::new(Codec::Vp8);
    rig.play(41, vp8(1000));
    // The middle of a top-layer picture is late, and by then that layer is no longer sent.
    let mut packets = rig.packets(vp8(1000)(41));
    let late = packets.remove(1);
    packets.reverse();
    rig.give(&packets);
    rig.wait(60);
    rig.set_link(200.0);
    rig.play(19, vp8(1000));
    // The middle of a picture that is left out makes no hole, and is not sent when it comes.
    let mut packets = rig.packets(vp8(1000)(61));
    let unwanted = packets.remove(1);
    rig.give(&packets);
    rig.play(8, vp8(1000));
    assert_eq!(rig.holes(), 1);
    let before = rig.heard.video.len();
    rig.give(&[late, unwanted]);
    rig.wait(200);
    let own = rig.pictures().into_iter().find(|picture| number(&picture[0]) == 41).unwrap();
    let filled: Vec<_> = rig.heard.video[before..]
        .iter()
        .map(|(_, bytes)| Rtp::parse(bytes).unwrap())
        .filter(|packet| number(packet) < 62)
        .collect();
    assert_eq!(
        filled.iter().map(|packet| (number(packet), packet.header.sequence)).collect::<Vec<_>>(),
        [(41, own[0].header.sequence.wrapping_add(1))]
    );
}

#[test]
fn what_the_source_has_lost_is_not_held_against_a_receiver_s_link() {
    // Each picture lacks one of its three packets. The receiver reports so many as lost.
    let limit = |lost_each: u32| {
        let mut rig = Rig::new(Codec::Vp8);
        for n in 0..100 {
            let mut packets = rig.packets(vp8(1000)(n));
            packets.remove(1);
            rig.give(&packets);
            rig.wait(40);
            let Some(last) = rig.heard.video.last().and_then(|own| Rtp::parse(&own.1)) else {
                continue;
            };
            let lost = (rig.holes() as u32 * lost_each) as i32;
            let report =
                rtcp::receiver_report(9, last.header.ssrc, lost, last.header.sequence.into(), &[]);
            rig.edge.take_from_receiver(rig.now, 0, &report);
        }
        assert!(rig.holes() > 90);
        rig.edge.receivers[&0].feedback.limit(rig.now)
    };
    assert!(limit(1).is_infinite() && limit(2) < 400e3);
}

#[test]
fn h265_s_leading_pictures_go_only_to_a_receiver_that_has_what_came_before_their_key() {
    // A CRA picture, two RASL pictures and a trailing one.
    let picture = |n: u32| vec![filled(&[[21, 9, 8, 1][n as usize % 4] << 1, 1, 0x80], n)];
    let mut rig = Rig::new(Codec::H265);
    rig.play(8, picture);
    let numbers = Vec::from_iter(rig.pictures().iter().map(|picture| number(&picture[0])));
    assert_eq!(numbers, [0, 3, 4, 5, 6, 7]);
}

fn nack(ssrc: u32, first: u16, following: u16) -> Vec<u8> {
    [0x81cd_0003, 9, ssrc, u32::from(first) << 16 | u32::from(following)]
        .map(u32::to_be_bytes)
        .concat()
}

#[test]
fn nacks_map_back_through_the_renumbering_and_cannot_multiply_the_traffic() {
    let mut rig = Rig::new(Codec::Vp8);
    rig.set_link(400.0);
    rig.play(200, vp8(1000));
    rig.wait(100);
    let sent = rig.heard.video.clone();
    let sequence = |at: usize| Rtp::parse(&sent[at].1).unwrap().header.sequence;
    let (at, ssrc) = (sent.len() - 10, Rtp::parse(&sent[0].1).unwrap().header.ssrc);
    let of_audio = nack(!ssrc, sequence(at + 1), 0);
    let of_video = [(at, 0b100), (at, 0), (0, 0)].map(|(at, more)| nack(ssrc, sequence(at), more));
    for packet in of_video.into_iter().chain([of_audio]) {
        rig.edge.take_from_receiver(rig.now, 0, &packet);
    }
    rig.wait(100);
    assert_eq!(rig.heard.video[sent.len()..], [sent[at].clone(), sent[at + 3].clone()]);
    for round in 0..1000 {
        rig.edge.take_from_receiver(
            rig.now,
            0,
            &nack(ssrc, sequence(at).wrapping_sub(round % 60), 0xffff),
        );
        rig.wait(5);
    }
    assert!(rig.heard.video.len() - sent.len() <= 64);
}

#[test]
fn key_frame_requests_of_many_receivers_are_merged() {
    let mut rig = Rig::new(Codec::Vp8);
    (1..20).for_each(|id| rig.join(id));
    for _ in 0..50 {
        rig.play(1, vp8(1000));
        (0..20).for_each(|id| {
            rig.edge.take_from_receiver(rig.now, id, &rtcp::key_frame_request(9, 9))
        });
    }
    // Two seconds, at one in 500 ms.
    assert_eq!(rig.heard.key_requests, 4);
}

#[test]
fn h264_prefixes_fragments_and_mixed_aggregates_each_go_with_their_layer() {
    let picture = |n: u32| {
        let (flags, temporal, slice) = if n.is_multiple_of(50) {
            (0xc0, 3, 0x65)
        } else {
            (0x80, (n as u8 % 2) << 5 | 3, 0x41)
        };
        let mut units = vec![
            // A PACSI, which no receiver gets.
            vec![0x7e, flags, 0x80, temporal, 0],
            vec![0x6e, flags, 0x80, temporal],
            filled(&[slice, 0x88], n)[..400].into(),
            vec![0x74, flags, 1, temporal, 0x88],
        ];
        if n == 0 || n == 31 {
            units.insert(0, vec![0x68, 0x80, n as u8]);
        }
        let aggregate =
            units.iter().flat_map(|unit| [&(unit.len() as u16).to_be_bytes()[..], unit].concat());
        vec![
            [0x78].into_iter().chain(aggregate).collect(),
            filled(&[0x7c, 0x94, flags, 1, temporal, 0x48], n),
            filled(&[0x7c, 0x54], n),
        ]
    };
    let mut rig = Rig::new(Codec::H264);
    rig.play(20, picture);
    rig.set_link(70.0);
    rig.play(40, picture);
    assert_eq!(rig.holes(), 0);
    let kinds: Vec<Vec<u8>> = rig
        .pictures()
        .iter()
        .map(|picture| picture.iter().map(|packet| packet.payload[0] & 0x1f).collect())
        .collect();
    assert_eq!(kinds[1], [14, 1, 20, 28, 28]);
    // The set passes although its picture does not, and is given again with the next key picture.
    let late = &kinds[kinds.iter().position(|picture| *picture == [8]).unwrap() + 1..];
    assert_eq!(
        late.iter().filter(|picture| **picture != [14, 1]).collect::<Vec<_>>(),
        [&[8, 14, 5]]
    );
    assert_eq!(late.len(), 14);
}

#[test]
fn audio_passes_untouched_and_the_reports_keep_the_sender_s_timing() {
    let mut rig = Rig::new(Codec::Vp8);
    rig.edge.describe(0, Codec::Vp8, &[], 48_000);
    let audio = [0x90, 111, 0, 1, 0, 0, 0, 0, 0, 0, 0, 5, 0xbe, 0xde, 0, 1, 0x10, 7, 0, 0, 42];
    rig.play(10, vp8(1000));
    rig.edge.take_from_source(rig.now, (0, Track::Audio), rig.from, &audio, &mut rig.heard);
    // By the sender's clock, audio timestamp 96,000 is 250 ms after this picture.
    for (track, ssrc, ntp, timestamp) in [
        (Track::Video, 1, 9 << 32, rig.header.timestamp),
        (Track::Audio, 5, 9 << 32 | 1 << 30, 96_000),
    ] {
        rig.edge.take_from_source(
            rig.now,
            (0, track),
            rig.from,
            &rtcp::sender_report(ssrc, ntp, timestamp, 0, 0),
            &mut rig.heard,
        );
    }
    let picture = rig.pictures()[9][0].header.timestamp;
    rig.play(30, vp8(1000));
    let moment = |track, wanted: u32, rate: f64| match rtcp::parse(
        &rig.heard.control.iter().rfind(|report| report.0 == track).unwrap().1,
    )[..]
    {
        [Message::Clock { ntp, timestamp, .. }] => {
            ntp as f64 / 2f64.powi(32) + f64::from(wanted.wrapping_sub(timestamp) as i32) / rate
        }
        _ => panic!("not a sender report"),
    };
    assert!(
        (moment(Track::Audio, 96_000, 48e3) - moment(Track::Video, picture, 90e3) - 0.25).abs()
            < 1e-4
    );
    assert_eq!(rig.heard.audio, [audio]);
}

#[test]
fn packets_are_paced_to_the_link() {
    let mut rig = Rig::new(Codec::Vp8);
    rig.set_link(800.0);
    rig.wait(100);
    let packets = rig.packets((0..10).flat_map(|_| vp8(1)(0)).collect());
    rig.give(&packets);
    rig.wait(100);
    // 10 ms each.
    assert_eq!(rig.heard.video.len(), 11);
}

/// Plays 12 s through a send queue that passes a packet in `each` ms, except in the `outage`.
/// Gives the millisecond at which each packet entered the queue.
fn through_a_queue(rig: &mut Rig, each: u64, outage: std::ops::Range<u64>) -> Vec<u64> {
    rig.edge.set_link(0, None, 1.0);
    let (mut ledger, mut queue, mut entered) = (Ledger::default(), VecDeque::new(), Vec::new());
    for millis in 0..12_000 {
        rig.now = rig.now + Span::from_millis(1);
        if millis % 40 == 0 {
            let packets = rig.packets(vp8(24)(rig.n));
            rig.give(&packets);
        }
        if millis % each == 0 && !outage.contains(&millis) {
            queue.pop_front().flatten().into_iter().for_each(|n| ledger.stamp(n, rig.now));
        }
        if rig.edge.is_tick_due(rig.now) {
            rig.edge.take_queue_reports(rig.now, &[(0, ledger.report(rig.now, queue.is_empty()))]);
        }
        rig.edge.advance(rig.now, &mut rig.heard);
        for (_, datagram) in &rig.heard.video[entered.len()..] {
            queue.push_back(ledger.enter(rig.now, datagram));
            entered.push(millis);
        }
    }
    entered
}

#[test]
fn the_send_queue_tells_a_link_s_speed() {
    let mut rig = Rig::new(Codec::Vp8);
    // 1000 bytes in 20 ms are 400 kbit/s, which carry 300 of the stream's 600.
    through_a_queue(&mut rig, 20, 0..0);
    assert!((rig.edge.receivers[&0].departures.rate() / 400e3 - 1.0).abs() < 0.01);
    let numbers = rig.pictures().into_iter().map(|picture| number(&picture[0]));
    assert!(numbers.filter(|n| (200..290).contains(n)).eq((200..290).step_by(2)));
}

#[test]
fn after_an_outage_a_receiver_goes_on_at_a_fresh_key_frame_and_no_cut_picture_looks_whole() {
    for start in (4000..4200).step_by(20) {
        let mut rig = Rig::new(Codec::Vp8);
        let entered = through_a_queue(&mut rig, 5, start..8300);
        assert!(!entered.iter().any(|millis| (4700..8300).contains(millis)));
        // The key frames are 0.96 s apart, and that of 7.68 s is the only one under 1.5 s old.
        let resumed = entered.iter().position(|millis| *millis >= 8300).unwrap();
        assert_eq!(number(&Rtp::parse(&rig.heard.video[resumed].1).unwrap()), 192);
        let pictures = rig.pictures();
        assert_eq!(rig.holes(), pictures.iter().filter(|picture| picture.len() < 3).count());
        assert_eq!(pictures.iter().filter(|picture| number(&picture[0]) >= 250).count(), 50);
    }
}

#[test]
fn noise_from_a_source_or_a_receiver_breaks_nothing() {
    let mut random = fastrand::Rng::with_seed(8);
    for (_, codec) in Codec::NAMES {
        let mut rig = Rig::new(codec);
        rig.edge.add_receiver(
            0,
            Settings { stream: 0, link_rate: None, weight: 1.0, payload_type: None, plain: true },
        );
        for _ in 0..4000 {
            let payloads = (0..random.usize(1..4))
                .map(|_| (0..random.usize(..20)).map(|_| random.u8(..)).collect())
                .collect();
            let mut packets = rig.packets(payloads);
            random.shuffle(&mut packets);
            rig.header.sequence = rig.header.sequence.wrapping_add(
                [0, 0, 0, 0, 0, 0, 1, 65_533, 900, 9000][random.usize(..10)]
                    * u16::from(random.u8(..4) == 0),
            );
            rig.give(&packets);
            let ssrc = rig.edge.receivers[&0].outbox.ssrc;
            rig.edge.take_from_receiver(rig.now, 0, &nack(ssrc, random.u16(..), random.u16(..)));
            rig.wait(random.u64(..30));
        }
        assert!(rig.heard.video.len() > 20, "{codec:?}");
    }
}

#[test]
fn in_k_svc_a_stopped_top_layer_asks_for_a_key_frame() {
    let mut rig = Rig::new(Codec::Vp9);
    rig.play(50, vp9(3, 100, true));
    rig.play(50, vp9(2, 100, true));
    assert!(rig.heard.key_requests > 0);
    rig.play(5, vp9(2, 100, true));
    assert_eq!(spatial_layers(rig.pictures().last().unwrap()), [1]);
}

#[test]
fn a_restart_under_the_same_ssrc_loses_no_picture() {
    for (step, pause) in [(-50, 600), (-1000, 0), (20_000, 0)] {
        let mut rig = Rig::new(Codec::Vp8);
        rig.play(30, vp8(1000));
        rig.wait(pause);
        (rig.header.sequence, rig.header.timestamp, rig.n) =
            (rig.header.sequence.wrapping_add_signed(step), 9, 0);
        rig.play(30, vp8(1000));
        rig.assert_well_formed();
        assert_eq!(rig.heard.video.len(), 180);
    }
}

#[test]
fn a_stall_or_a_loss_in_a_layer_that_is_not_sent_moves_no_marker() {
    let mut rig = Rig::new(Codec::Vp9);
    rig.set_link(60.0);
    rig.play(60, vp9(3, 1000, false));
    let packets = rig.packets(vp9(3, 1000, false)(60));
    rig.give(&packets[..1]);
    rig.wait(200);
    rig.give(&packets[1..2]);
    rig.play(60, vp9(3, 1000, false));
    assert!(rig.pictures().iter().any(|picture| number(&picture[0]) == 60));
    assert!(rig.pictures().iter().all(|picture| picture[picture.len() - 1].header.marker));
}

#[test]
fn a_parameter_set_from_the_description_joins_those_in_the_stream() {
    let mut rig = Rig::new(Codec::H264);
    rig.edge.describe(0, Codec::H264, &[vec![0x67, 66, 0, 30, 0x80]], 1);
    rig.play(1, |n| vec![vec![0x68, 0x80], filled(&[0x65, 0x88], n)]);
    assert_eq!(
        rig.pictures()[0].iter().map(|packet| packet.payload[0] & 0x1f).collect::<Vec<_>>(),
        [7, 8, 8, 5]
    );
}

#[test]
fn video_that_a_marker_would_turn_into_rtcp_is_unreadable() {
    // RFC 5761, section 4.
    for (payload_type, sent) in [(63, 3), (64, 0), (95, 0), (96, 3)] {
        let mut rig = Rig::new(Codec::Vp8);
        rig.header.payload_type = payload_type;
        rig.play(1, vp8(1));
        rig.wait(1000);
        assert_eq!(rig.heard.video.len(), sent, "{payload_type}");
    }
}

#[test]
fn a_camera_s_whole_units_and_large_fragments_are_cut_to_fit_a_datagram() {
    let mut rig = Rig::new(Codec::H264);
    let body = |len: usize| Vec::from_iter((0..len).map(|at| 0x80 | at as u8));
    rig.play(1, |_| vec![[&[0x65], &body(30_000)[..]].concat()]);
    rig.play(1, |_| {
        vec![[&[0x5c, 0x81], &body(12_800)[..]].concat(), [&[0x5c, 0x41], &body(5000)[..]].concat()]
    });
    rig.assert_well_formed();
    for (picture, (header, len)) in rig.pictures().iter().zip([(0x05, 30_000), (0x01, 17_800)]) {
        let flags =
            |nth: usize| u8::from(nth == 0) << 7 | u8::from(nth + 1 == picture.len()) << 6 | header;
        assert!(
            picture
                .iter()
                .enumerate()
                .all(|(nth, own)| own.payload.len() <= 1200 && own.payload[1] == flags(nth))
        );
        assert!(picture.iter().flat_map(|packet| &packet.payload[2..]).eq(&body(len)));
    }
    assert_eq!(rig.pictures().len(), 2);
}

#[test]
fn fec_under_the_video_s_ssrc_is_no_loss_and_comfort_noise_no_other_sender() {
    let mut rig = Rig::new(Codec::Vp8);
    for n in 0..100 {
        rig.play(1, vp8(32));
        rig.header.sequence = rig.header.sequence.wrapping_add(1);
        let [mut fec, mut audio] = [Vec::new(), Vec::new()];
        Header { payload_type: 122, ..rig.header }.emit(None, &mut fec);
        rig.give(&[[fec, vec![9; 100]].concat()]);
        Header { payload_type: if (10..60).contains(&n) { 13 } else { 0 }, ..Header::default() }
            .emit(None, &mut audio);
        audio.push(1);
        rig.edge.take_from_source(rig.now, (0, Track::Audio), rig.from, &audio, &mut rig.heard);
        assert_eq!(rig.edge.observed(0, Track::Audio).0, Some(0));
    }
    rig.assert_well_formed();
    assert_eq!(
        (rig.pictures().len(), rig.heard.audio.len(), rig.edge.stream_status(rig.now)[0].lost),
        (100, 100, 0)
    );
}

#[test]
fn without_idr_pictures_a_receiver_starts_at_a_recovery_point() {
    let mut rig = Rig::new(Codec::H264);
    // A message of user data, and then x264's recovery point.
    let sei = vec![0x06, 5, 2, 6, 6, 6, 1, 0xc4, 0x80];
    let point = |n: u32| if n % 20 == 7 { sei.clone() } else { [&sei[..5], &[0x80]].concat() };
    rig.play(30, |n| vec![point(n), filled(&[0x41, 0x88], n)]);
    assert_eq!(
        Vec::from_iter(rig.pictures().iter().map(|own| number(&own[1]))),
        Vec::from_iter(7..30)
    );
}

#[test]
fn sender_reports_without_a_time_do_not_move_the_clock() {
    let mut rig = Rig::new(Codec::Vp8);
    for _ in 0..4 {
        rig.play(25, vp8(32));
        rig.give(&[rtcp::sender_report(1, 0, rig.header.timestamp, 0, 0)]);
        assert_eq!(
            rig.edge.streams[0].timestamp(rig.now, Track::Video),
            Some(rig.header.timestamp)
        );
    }
}
