//! RTP that the tests write, through `replay` and `inspect`.

use std::collections::{HashMap, HashSet};

use crate::Folder;
use crate::captures::{EPOCH, Packets, pcap};
use crate::support::frames::{self, Header, UDP_HEADERS};
use crate::support::program::{assert_fails, json, stdout};

pub type Timed = Vec<(f64, Vec<u8>)>;

/// What leaves the router. `policy` is the text of a file.
pub fn replay(mut packets: Timed, policy: &str, flags: &str) -> Timed {
    packets.sort_by(|a, b| a.0.total_cmp(&b.0));
    let folder =
        Folder::with(&[("in", &pcap(false, 1, 2000, &packets)), ("p.toml", policy.as_bytes())]);
    stdout(&mut folder.layergate(&format!("replay in --output out --policy p.toml {flags}")));
    let output = folder.read("out");
    let reader = pcap_file::pcap::PcapReader::new(&output[..]).unwrap().into_iter();
    reader
        .map(Result::unwrap)
        .map(|p| (p.timestamp().as_secs_f64() - EPOCH, p.data().into()))
        .collect()
}

pub fn inspect(packets: &Packets, flags: &str) -> serde_json::Value {
    let folder = Folder::with(&[("in", &pcap(false, 1, 2000, packets))]);
    json(&mut folder.layergate(&format!("inspect in --json {flags}")))
}

/// With the extension, if there is one, as number 3 in the two-byte form.
fn rtp(payload_type: u8, sequence: u16, picture: u32, extension: &[u8], payload: &[u8]) -> Vec<u8> {
    let mut packet = vec![if extension.is_empty() { 0x80 } else { 0x90 }, payload_type];
    packet.extend(sequence.to_be_bytes());
    packet.extend((3600 * picture).to_be_bytes());
    packet.extend([0, 0, 0, payload_type]);
    if !extension.is_empty() {
        let words = (2 + extension.len()).div_ceil(4);
        packet.extend([0x10, 0, 0, words as u8, 3, extension.len() as u8]);
        packet.extend(extension);
        packet.resize(16 + 4 * words, 0);
    }
    [&packet, payload].concat()
}

/// What follows the first three bytes of a key frame's descriptor, for three temporal layers.
fn templates() -> Vec<u8> {
    let fields = [
        // The flags, the first template's id, and three decode targets.
        "10000 000000 00010",
        // Five templates, in layers 0, 0, 1, 2 and 2.
        "00 01 01 00 11",
        // What each is to each target: absent 00, discardable 01, or a switch point 10.
        "101010 101010 000110 000001 000001",
        // Their references: none, and 4, 2, 1 and 1 frames back.
        "0 100110 100010 100000 100000",
        // No chains and no picture sizes.
        "00 0",
    ];
    let bits = fields.concat().replace(' ', "");
    let byte = |bits: &[u8]| (0..8).fold(0, |byte, n| byte << 1 | bits.get(n).map_or(0, |b| b & 1));
    bits.as_bytes().chunks(8).map(byte).collect()
}

const FORMATS: [&str; 7] =
    ["vp8", "vp9", "h265", "av1", "dependency-descriptor:3", "frame-marking:3", "pdu-set:3"];
const PICTURES: u32 = 300;
const KEY_EVERY: u32 = 100;
/// Packets in a picture, and so about 680 kbit/s at 25 pictures a second.
const PARTS: u32 = 4;

fn temporal(picture: u32) -> u8 {
    [0, 2, 1, 2][picture as usize % 4]
}

/// The picture that it is predicted from.
fn reference(picture: u32) -> Option<u32> {
    (!picture.is_multiple_of(KEY_EVERY)).then(|| picture - (4 >> temporal(picture)))
}

/// One packet's extension and payload, which ends in its picture's number.
fn part(format: &str, picture: u32, part: u32) -> (Vec<u8>, Vec<u8>) {
    let (t, key) = (temporal(picture), u8::from(reference(picture).is_none()));
    let (first, last) = (u8::from(part == 0), u8::from(part == PARTS - 1));
    let sync = u8::from(matches!(picture % 4, 1 | 2));
    let [.., high, low] = (picture + 65_400).to_be_bytes();
    let template = if key == 1 { 0 } else { [1, 3, 2, 4][picture as usize % 4] };
    let mut descriptor = vec![first << 7 | last << 6 | template, high, low];
    descriptor.extend(if key & first == 1 { templates() } else { Vec::new() });
    let h265_type = if key == 1 { 19 } else { 1 + u8::from(t > 0) };
    let (extension, mut payload) = match format {
        "vp8" => (vec![], vec![0x80 | first << 4, 0x20, t << 6 | sync << 5, 1 - key]),
        "vp9" => (vec![], vec![0x20 | (1 - key) << 6 | first << 3 | last << 2, t << 5 | 0x10, 0]),
        "h265" => (vec![], vec![49 << 1, t + 1, first << 7 | last << 6 | h265_type, 0x80]),
        "av1" => (descriptor, vec![(1 - first) << 7 | (key & first) << 3]),
        "dependency-descriptor:3" => (descriptor, vec![]),
        "frame-marking:3" => (vec![first << 7 | last << 6 | key << 5 | sync << 3 | t, 0], vec![]),
        _ => (vec![last << 7 | (6 + 2 * t), (picture >> 2) as u8, low << 6 | part as u8], vec![]),
    };
    payload.resize(796, 0xee);
    payload.extend(picture.to_be_bytes());
    (extension, payload)
}

fn video(format: &str, host: u32) -> Timed {
    let packet = |n: u32| {
        let (extension, payload) = part(format, n / PARTS, n % PARTS);
        let packet = rtp(96, (n + 65_000) as u16, n / PARTS, &extension, &payload);
        (
            f64::from(n / PARTS) * 0.04 + f64::from(n % PARTS) * 0.001,
            frames::udp(host, 5004, &packet),
        )
    };
    (0..PICTURES * PARTS).map(packet).collect()
}

fn picture_of(frame: &[u8]) -> u32 {
    u32::from_be_bytes(*frame.last_chunk().unwrap())
}

fn of_type(packets: &Packets, payload_type: u8) -> impl Iterator<Item = &(f64, Vec<u8>)> {
    packets.iter().filter(move |(_, frame)| frame[UDP_HEADERS + 1] == payload_type)
}

/// Checks that pictures come in order, whole and with their references, and counts them by layer.
fn pictures_by_layer(out: &Packets) -> [usize; 3] {
    let numbers: Vec<u32> = of_type(out, 96).map(|(_, frame)| picture_of(frame)).collect();
    assert!(numbers.is_sorted());
    assert!(numbers.chunk_by(|a, b| a == b).all(|parts| parts.len() == PARTS as usize));
    let pictures: HashSet<u32> = numbers.into_iter().collect();
    assert!(pictures.iter().filter_map(|&n| reference(n)).all(|n| pictures.contains(&n)));
    [0, 1, 2].map(|t| pictures.iter().filter(|&&picture| temporal(picture) == t).count())
}

/// 1 Mbit/s for 12 s.
fn flood(host: u32, payload: impl Fn(u32) -> Vec<u8>) -> Timed {
    let gap = frames::udp(host, 5004, &payload(0)).len() as f64 * 8.0 / 1e6;
    let packet = |n| (f64::from(n) * gap, frames::udp(host, 5004, &payload(n)));
    (0..(12.0 / gap) as u32).map(packet).collect()
}

fn bytes_from(out: &Packets, host: u8) -> f64 {
    let frames = out.iter().filter(|(time, frame)| (2.0..12.0).contains(time) && frame[29] == host);
    frames.map(|(_, frame)| frame.len() as f64).sum()
}

#[test]
fn every_format_is_shed_in_whole_pictures_from_the_top_down() {
    for format in FORMATS {
        let through = |kbit| {
            let out = replay(video(format, 1), "", &format!("--rtp 96={format} --rate {kbit}kbit"));
            pictures_by_layer(&out)
        };
        assert_eq!(through(900), [75, 75, 150], "{format}");
        assert!(matches!(through(500), [75, 73..=75, 50..=80]), "{format}: {:?}", through(500));
        assert!(matches!(through(250), [75, 20..=45, 0..=5]), "{format}: {:?}", through(250));
        // Importance does not say where decoding can begin again.
        if format != "pdu-set:3" {
            assert!(matches!(through(100), [20..=60, _, _]), "{format}: {:?}", through(100));
        }
    }
}

#[test]
fn video_that_is_not_named_is_treated_as_the_policy_says() {
    let input = video("dependency-descriptor:3", 1);
    let through = |policy| replay(input.clone(), policy, "--rate 500kbit");
    assert!(through("detected-video = 'ordinary'") == through("allocation = 'fair'"));
    assert!(through("detected-video = 'shed'\ntrust = 'nobody'") == through("allocation = 'fair'"));
    assert!(matches!(
        pictures_by_layer(&through("detected-video = 'shed'")),
        [75, 73..=75, 50..=80]
    ));
    assert_eq!(inspect(&input, "")["layers"].as_array().unwrap().len(), 3);
}

#[test]
fn a_detected_call_goes_before_its_host_s_downloads_and_takes_nothing_from_other_hosts() {
    let call = || video("dependency-descriptor:3", 1);
    let downloads = |host| {
        let one = |port: u16| {
            let mut flood = flood(host, |_| vec![0x40; 1000]);
            flood.iter_mut().for_each(|p| p.1[34..36].copy_from_slice(&port.to_be_bytes()));
            flood
        };
        (1..=4).flat_map(one).collect::<Timed>()
    };
    let through = |host, policy, rate| {
        replay([call(), downloads(host)].concat(), policy, &format!("--rate {rate}"))
    };
    // The call needs 690 kbit/s, and is sure of 70% of its host's share.
    assert_eq!(pictures_by_layer(&through(1, "", "1050kbit")), [75, 75, 150]);
    let excepted = "[[rule]]\nport = 5004\npriority = 'ordinary'";
    for policy in ["allocation = 'fair'", excepted] {
        assert!(of_type(&through(1, policy, "1050kbit"), 96).count() < 500);
    }
    let other_host = |policy| bytes_from(&through(2, policy, "1mbit"), 2);
    assert!((0.99..1.01).contains(&(other_host("") / other_host("allocation = 'fair'"))));
    // Whatever the policy keeps for the downloads, the call has its share as one flow of five.
    let call_bytes = |policy| of_type(&through(1, policy, "1mbit"), 96).count() as f64;
    assert!(call_bytes("ordinary-share = 1") > 0.95 * call_bytes("allocation = 'fair'"));
}

#[test]
fn a_detected_call_over_its_share_keeps_its_order_and_its_audio() {
    // The router starts in mid-call, and finds the call at the key frame after 4 s.
    let mut input = video("dependency-descriptor:3", 1).split_off(300);
    let audio = |n: u16| frames::udp(1, 5004, &rtp(111, n, n.into(), &[], &[0; 80]));
    input.extend((201..500).map(|n| (f64::from(n) * 0.02 + 0.0105, audio(n))));
    input.sort_by(|a, b| a.0.total_cmp(&b.0));
    let out = replay(input.clone(), "", "--rate 500kbit");
    assert_eq!(of_type(&out, 111).count(), 299);
    assert!(of_type(&out, 96).count() < 700);
    let mut sent = input.iter();
    assert!(out.iter().all(|(_, frame)| sent.any(|(_, sent)| sent == frame)));
}

#[test]
fn a_queue_under_half_a_second_costs_a_call_no_video_but_its_data_channel_hears_of_it() {
    let mut channel = flood(1, |_| [&[23, 0xfe, 0xfd][..], &[0; 1100]].concat());
    channel.retain(|(time, _)| (4.0..6.0).contains(time));
    let input = [video("dependency-descriptor:3", 1), channel].concat();
    // The queue grows to 2 s of 200 kbit/s too many.
    let through = |policy| replay(input.clone(), policy, "--rate 1500kbit");
    let out = through("congestion-backlog = '50ms'");
    assert_eq!(pictures_by_layer(&out), [75, 75, 150]);
    assert!(out.len() < input.len());
    assert!(
        of_type(&through("congestion-backlog = '50ms'\nallocation = 'fair'"), 96).count() < 1200
    );
}

#[test]
fn a_long_report_in_a_call_is_not_taken_for_its_data_channel() {
    let mut reports = flood(1, |_| [&[0x80, 201][..], &[0; 1101]].concat());
    reports.retain(|(time, _)| (4.0..6.0).contains(time));
    let input = [video("dependency-descriptor:3", 1), reports].concat();
    let out = replay(input.clone(), "congestion-backlog = '50ms'", "--rate 1500kbit");
    assert_eq!(out.len(), input.len());
}

#[test]
fn a_short_snap_length_does_not_make_a_bulky_stream_audio() {
    let mut input = video("vp8", 1);
    input.push((13.0, frames::udp(1, 5004, &rtp(100, 0, 0, &[], &[0; 1000]))));
    let folder = Folder::with(&[("in", &pcap(false, 1, 96, &input))]);
    let report = json(&mut folder.layergate("inspect in --json --rtp 96=vp8"));
    assert_eq!(report["classes"]["media"]["packets"], PICTURES * PARTS);
}

#[test]
fn audio_and_control_go_before_the_video_on_their_ports() {
    let stun = [&[0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42][..], &[0; 12]].concat();
    let others = [rtp(111, 0, 0, &[], &[0; 80]), vec![0x80, 200, 0, 0], stun, vec![23, 0xfe, 0xfd]];
    let mut input = video("vp8", 1);
    let times: Vec<f64> = (1..500).map(|n| f64::from(n) * 0.02).collect();
    input.extend(
        times.iter().zip(others.iter().cycle()).map(|(&t, p)| (t, frames::udp(1, 5004, p))),
    );
    let out = replay(input, "", "--rtp 96=vp8 --rate 300kbit");
    let left: Vec<_> = out.iter().filter(|(_, frame)| frame.len() < 200).collect();
    assert_eq!(left.len(), times.len());
    // The packet on the wire takes 23 ms.
    assert!(left.iter().zip(times).all(|((left, _), came)| left - came < 0.03));
    assert_eq!(pictures_by_layer(&out)[0], 75);
}

#[test]
fn a_resent_packet_passes_only_if_its_frame_did() {
    for (format, is_same_stream) in [("vp8", false), ("vp8", true), (FORMATS[4], false)] {
        let mut input = video(format, 1);
        for picture in (0..PICTURES - 10).step_by(3) {
            let (extension, mut payload) = part(format, picture, 1);
            let sequence = (picture * PARTS + 65_001) as u16;
            payload.drain(8..792);
            // The first copy was lost before the router.
            input.retain(|(_, frame)| frame.len() < 200 || frame[44..46] != sequence.to_be_bytes());
            let packet = match is_same_stream {
                true => rtp(96, sequence, picture, &extension, &payload),
                false => {
                    let payload = [&sequence.to_be_bytes(), &payload[..]].concat();
                    rtp(97, picture as u16, picture, &extension, &payload)
                }
            };
            input.push((f64::from(picture) * 0.04 + 0.3, frames::udp(1, 5004, &packet)));
        }
        let out = replay(input, "", &format!("--rtp 96={format} --rate 450kbit"));
        let (resent, first): (Timed, Timed) = out.into_iter().partition(|p| p.1.len() < 200);
        let [resent, first] = [resent, first]
            .map(|all| all.iter().map(|(_, frame)| picture_of(frame)).collect::<HashSet<_>>());
        assert!(first.len() < 240 && resent.is_subset(&first), "{format}");
        assert!((0..PICTURES - 10).step_by(12).all(|base| resent.contains(&base)), "{format}");
    }
}

#[test]
fn copies_that_only_probe_the_link_cost_no_picture_of_a_lower_layer() {
    let mut input = video("vp8", 1);
    for n in 0..PICTURES * PARTS {
        let (picture, sequence) = (n / 16 * 4, (n / 16 * 16 + 65_000) as u16);
        let payload = [&sequence.to_be_bytes(), &part("vp8", picture, 0).1[..]].concat();
        let copy = frames::udp(1, 5004, &rtp(97, n as u16, picture, &[], &payload));
        input.push((f64::from(n) * 0.01 + 0.005, copy));
    }
    let layers = pictures_by_layer(&replay(input, "", "--rtp 96=vp8 --rate 500kbit"));
    assert!(matches!(layers, [75, 73..=75, _]), "{layers:?}");
}

#[test]
fn calling_everything_base_layer_audio_or_stun_gains_a_host_nothing() {
    let claims: [fn(u32) -> Vec<u8>; 3] = [
        |n| rtp(96, n as u16, n, &[], &[&[0x10, 0][..], &[0; 600]].concat()),
        |n| rtp(111, n as u16, n, &[], &[0; 600]),
        |n| match n {
            0 => rtp(96, 0, 0, &[], &[&[0x10, 0][..], &[0; 600]].concat()),
            _ => [&[0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42][..], &[0; 606]].concat(),
        },
    ];
    let bulk = |host| flood(host, |_| vec![0x40; 1000]);
    let block = |n: u32| {
        let header = Header { index: n, length: 10, ..Header::default() };
        (f64::from(n) * 0.1, frames::udp(3, 1, &header.with_payload(10)))
    };
    // Neither the host's own ordinary traffic nor a third host's trickle of blocks helps it.
    let beside = [Vec::new(), bulk(1), (0..120).map(block).collect()];
    for (claim, beside) in claims.iter().flat_map(|claim| beside.iter().map(move |b| (claim, b))) {
        for honest in [video("vp8", 2), bulk(2)] {
            let input = [flood(1, claim), honest, beside.clone()].concat();
            let out = replay(input, "", "--rtp 96=vp8 --rtp 111=audio --rate 800kbit");
            let ratio = bytes_from(&out, 1) / bytes_from(&out, 2);
            assert!((0.9..1.1).contains(&ratio), "{ratio}");
        }
    }
}

#[test]
fn what_only_looks_like_rtp_is_ordinary() {
    let mut random = fastrand::Rng::with_seed(6);
    let mut noise = |len| (0..len).map(|_| random.u8(..)).collect::<Vec<u8>>();
    let timed = |n: u16, packet: Vec<u8>| (f64::from(n) * 0.001, frames::udp(1, 5004, &packet));
    let garbage: Timed = (0..5000)
        .map(|n| timed(n, rtp(96, n, n.into(), &noise(usize::from(n % 40)), &noise(100))))
        .collect();
    assert_eq!(inspect(&garbage, "")["layers"], serde_json::json!([]));
    for codec in ["h264", "h265", "vp8", "vp9", "av1", "dependency-descriptor:3"] {
        let report = inspect(&garbage, &format!("--rtp 96={codec}"));
        assert!(report["classes"]["media"]["packets"].as_u64().unwrap() < 25, "{codec}");
    }
    let mut broken = video("frame-marking:3", 1);
    broken.iter_mut().for_each(|(_, frame)| frame[UDP_HEADERS + 17] = 3);
    let report = inspect(&broken, "--rtp 96=frame-marking:3");
    assert_eq!(report["classes"]["media"]["packets"], 0);
    assert_eq!(report["flows"][0]["reason"], "a broken extension");
}

#[test]
fn mangled_streams_are_all_accounted_for_and_stay_in_order() {
    let mut random = fastrand::Rng::with_seed(7);
    for (format, policy) in
        FORMATS.into_iter().zip(["", "allocation = 'proportional'"].iter().cycle())
    {
        let mut input = [video(format, 1), video(format, 2), video(FORMATS[4], 3)].concat();
        for (_, frame) in input.iter_mut().filter(|(_, frame)| frame[29] != 2) {
            if random.u8(..8) == 0 {
                frame[random.usize(UDP_HEADERS..UDP_HEADERS + 30)] = random.u8(..);
                frame.truncate(if random.bool() { random.usize(36..80) } else { 2000 });
            }
        }
        let flags = format!("--rtp 96={format} --rate 1500kbit");
        let out = replay(input, &format!("{policy}\ndetected-video = 'shed'"), &flags);
        let sound: Timed = out.into_iter().filter(|(_, frame)| frame[29] == 2).collect();
        assert_eq!(pictures_by_layer(&sound)[0], 75, "{format}");
    }
}

#[test]
fn a_stream_that_fills_the_memory_costs_another_host_no_base_picture() {
    let burst = (0..40_000).map(|n| {
        let packet = rtp(96, n as u16, n / 50, &[], &[if n % 50 == 0 { 0x10 } else { 0 }, 0]);
        (2.0 + f64::from(n) * 1e-6, frames::udp(2, 5004, &packet))
    });
    let out = replay(burst.chain(video("vp8", 1)).collect(), "", "--rtp 96=vp8 --rate 800kbit");
    let (sound, rest): (Timed, Timed) = out.into_iter().partition(|(_, frame)| frame[29] == 1);
    assert_eq!(pictures_by_layer(&sound)[0], 75);
    assert!(rest.last().unwrap().0 < 4.2);
}

#[test]
fn a_stream_without_key_frames_does_not_stay_dark() {
    let picture = |n: u32| {
        let payload = [&[0x10, 1][..], &[0; 990], &n.to_be_bytes()].concat();
        let time = f64::from(n.saturating_sub(100)) * 0.1;
        (time, frames::udp(1, 5004, &rtp(96, n as u16, n, &[], &payload)))
    };
    let out = replay((0..400).map(picture).collect(), "", "--rtp 96=vp8 --rate 200kbit");
    let after: Vec<f64> = out.iter().map(|(time, _)| *time).filter(|&time| time > 1.5).collect();
    assert!((16.0..16.3).contains(&after[0]) && after.len() > 135, "{after:?}");
}

#[test]
fn payload_types_are_named_by_flag_prefix_and_description() {
    let sdp = "v=0\no=- 0 0 IN IP4 10.0.0.1\ns=-\nt=0 0\nm=video 9 RTP/SAVP 96\n\
               a=rtpmap:96 H264/90000\na=extmap:3/sendonly urn:ietf:params:rtp-hdrext:framemarking\n";
    let mut input = [video("vp8", 1), video("frame-marking:3", 2)].concat();
    input.sort_by(|a, b| a.0.total_cmp(&b.0));
    let folder = Folder::with(&[
        ("in", &pcap(false, 1, 2000, &input)),
        ("a.sdp", sdp.as_bytes()),
        ("good.toml", b"rtp = ['96=VP8@10.0.0.1', '111=audio']\nsdp = 'a.sdp'"),
        ("bad.toml", b"\nrtp = ['96=vp7']"),
    ]);
    let report = json(&mut folder.layergate("inspect in --json --sdp a.sdp --rtp 96=vp8@10.0.0.1"));
    let flows = report["flows"].as_array().unwrap().iter();
    let text = |flow: &serde_json::Value, key: &str| flow[key].as_str().unwrap().to_owned();
    let reasons: HashMap<_, _> = flows.map(|f| (text(f, "source"), text(f, "reason"))).collect();
    assert_eq!(reasons["10.0.0.1:5004"], "named video, read as vp8");
    assert_eq!(reasons["10.0.0.2:5004"], "named video, read as frame-marking:3");

    stdout(&mut folder.layergate("check good.toml"));
    assert_fails(&mut folder.layergate("check bad.toml"), 2, &["line 2", "vp7", "vp8"]);
    for (flags, remedy) in [
        ("--rtp vp8", "96=vp8"),
        ("--rtp 128=vp8", "0 to 127"),
        ("--rtp 96=pdu-set", "pdu-set:3"),
        ("--rtp 96=vp8@10.0.0/8", "10.0.0.0/24"),
        ("--rtp 96=vp8 --rtp 96=vp9", "named twice"),
        ("--sdp good.toml", "no session description"),
    ] {
        assert_fails(&mut folder.layergate(&format!("inspect in {flags}")), 2, &[remedy]);
    }
}
