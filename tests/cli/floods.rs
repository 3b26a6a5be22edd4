//! Floods through `replay`, in a process whose memory the kernel caps. Honest hosts begin to send
//! when the flood has had a second to fill the tables, and end before it does.

use std::io::Write;
use std::process::{Output, Stdio};

use serde_json::Value;

use crate::Folder;
use crate::support::capture::{EPOCH, pcap};
use crate::support::floods::{self, Flood};
use crate::support::frames::{self, UDP_HEADERS};
use crate::support::ladder::Ladder;
use crate::support::program::{LAYERGATE, command};
use crate::support::proxy::{rtp, temporal_layer};

/// For the heap and all else that the process can write to, but for its stack.
const CAP_MIB: u32 = 80;
const MILLION: u32 = 1_000_000;
const FLOOD_SECONDS: f64 = 6.0;
const HEAD_START: f64 = 1.0;
/// Hosts 1 to 3 send twice the link's rate in blocks.
const LADDER: Ladder = Ladder { hosts: 3, stretches: 8, ..Ladder::SIX };
/// Host 4 sends VP8 at 32 pictures a second, a quarter of them in the base layer.
const PICTURES: u32 = 128;

fn picture_time(n: u32) -> f64 {
    f64::from(n) / 32.0
}

fn honest_frames() -> Vec<(f64, Vec<u8>)> {
    let picture = |n: u32| {
        let descriptor = [0x90, 0x20, temporal_layer(n) << 6 | 0x20, u8::from(n > 0)];
        let packet = rtp(n as u16, n * 2812, true, &[&descriptor[..], &[0; 1000]].concat());
        (picture_time(n), frames::udp(4, 6000, &packet))
    };
    let mut all = [LADDER.frames(), (0..PICTURES).map(picture).collect()].concat();
    all.iter_mut().for_each(|(time, _)| *time += HEAD_START);
    all
}

/// Pipes `count` frames of a flood, and the honest ones, into `layergate ARGUMENTS`.
fn feed(folder: &Folder, arguments: &str, cap_mib: u32, flood: Flood, count: u32) -> Output {
    let script = format!("ulimit -c 0 && ulimit -d {} && exec \"$0\" {arguments}", cap_mib << 10);
    let mut child = command("sh -c");
    child.args([&script, LAYERGATE]).current_dir(folder.path(""));
    child.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = child.spawn().unwrap();
    let (mut pipe, mut honest) = (child.stdin.take().unwrap(), honest_frames());
    let time = |n: u32| FLOOD_SECONDS * f64::from(n) / f64::from(count);
    for first in (0..count).step_by(10_000) {
        let end = count.min(first + 10_000);
        let mut batch: Vec<_> = (first..end).map(|n| (time(n), flood(n))).collect();
        batch.extend(honest.extract_if(.., |frame| frame.0 < time(end)));
        batch.sort_by(|a, b| a.0.total_cmp(&b.0));
        let file_header = if first == 0 { 0 } else { 24 };
        if pipe.write_all(&pcap(false, 1, 2000, &batch)[file_header..]).is_err() {
            break;
        }
    }
    drop(pipe);
    child.wait_with_output().unwrap()
}

const REPLAY: &str = "replay /dev/stdin --rate 3mbit --rtp 96=vp8 --policy p.toml -o out --json";

/// The router's counts, and the shares of base blocks and of base pictures that came in time.
#[track_caller]
fn replay(policy: &str, flood: Flood, count: u32) -> (Value, [f64; 2]) {
    let folder = Folder::with(&[("p.toml", policy.as_bytes())]);
    let output = feed(&folder, REPLAY, CAP_MIB, flood, count);
    assert!(output.status.success(), "{output:?}");
    let counts: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(counts["packets_in"], count as usize + honest_frames().len());
    let capture = folder.read("out");
    let left = pcap_file::pcap::PcapReader::new(&capture[..]).unwrap().into_iter();
    let left: Vec<(f64, Vec<u8>)> = left
        .map(Result::unwrap)
        .map(|packet| (packet.timestamp().as_secs_f64() - EPOCH - HEAD_START, packet.data().into()))
        .collect();
    let from = |hosts: &'static [u8]| {
        let is_from = move |frame: &[u8]| matches!(frame.get(26..30), Some([10, 0, 0, host]) if hosts.contains(host));
        let frames = left.iter().filter(move |(_, frame)| is_from(frame));
        frames.map(|(time, frame)| (*time, &frame[UDP_HEADERS..]))
    };
    let base_pictures = from(&[4]).filter(|(time, packet)| {
        let n = u16::from_be_bytes([packet[2], packet[3]]).into();
        temporal_layer(n) == 0 && *time <= picture_time(n) + 1.0
    });
    let pictures = base_pictures.count() as f64 / f64::from(PICTURES / 4);
    (counts, [LADDER.judge(3e6, from(&[1, 2, 3])).base, pictures])
}

#[track_caller]
fn assert_harmless(flood: Flood, count: u32) -> Value {
    let (counts, base_layers) = replay("", flood, count);
    assert_eq!(base_layers, [1.0; 2], "blocks and RTP; {}", counts["classes"]);
    counts
}

#[test]
fn the_cap_ends_a_process_that_needs_more() {
    let folder = Folder::with(&[("p.toml", b"")]);
    assert!(feed(&folder, REPLAY, 12, floods::false_priorities, 100).status.success());
    let output = feed(&folder, REPLAY, 12, floods::false_priorities, 50_000);
    assert!(String::from_utf8_lossy(&output.stderr).contains("memory allocation"), "{output:?}");
}

#[test]
fn a_million_plain_flows() {
    assert_harmless(floods::plain_flows, MILLION);
}

#[test]
fn a_million_flows_of_blocks() {
    assert_harmless(floods::flows_of_blocks, MILLION);
}

#[test]
fn a_million_connections_of_blocks() {
    assert_harmless(floods::connections_of_blocks, MILLION);
}

#[test]
fn two_hundred_thousand_rtp_streams() {
    assert_harmless(floods::rtp_streams, 400_000);
}

#[test]
fn false_priorities_at_two_and_at_fifty_times_the_rate() {
    for count in [4000, 100_000] {
        assert_harmless(floods::false_priorities, count);
    }
}

#[test]
fn blocks_that_never_end() {
    assert_harmless(floods::endless_blocks, 150_000);
}

#[test]
fn blocks_on_tcp_that_never_end() {
    let counts = assert_harmless(floods::endless_blocks_on_tcp, 150_000);
    assert!(counts["classes"]["media"]["packets_in"].as_u64() > Some(150_000));
}

#[test]
fn rtp_frames_that_never_end() {
    let counts = assert_harmless(floods::endless_frames, 150_000);
    assert!(counts["classes"]["media"]["packets_in"].as_u64() > Some(150_000));
}

#[test]
fn datagrams_that_never_end() {
    assert_harmless(floods::endless_datagrams, 150_000);
}

#[test]
fn headers_cut_at_every_offset() {
    let counts = assert_harmless(floods::cut_headers, 150_000);
    assert!(counts["malformed_headers"].as_u64() > Some(10_000));
}

#[test]
fn all_at_once_under_both_policies_that_shed() {
    for policy in ["", "allocation = 'proportional'"] {
        assert_eq!(replay(policy, floods::all_at_once, 400_000).1, [1.0; 2], "{policy}");
    }
}

#[test]
fn a_million_false_addresses_fit_in_the_cap_and_a_policy_can_keep_them_from_the_base_blocks() {
    replay("", floods::false_addresses, MILLION);
    // RTP has only its host's turn, which is then one among thousands.
    let policy = "trust = ['10.0.0.0/29']\nmax-host-gain = inf";
    assert_eq!(replay(policy, floods::false_addresses, 200_000).1[0], 1.0);
}

#[test]
fn inspect_counts_a_million_flows_in_bounded_memory() {
    let inspect = "inspect /dev/stdin --rtp 96=vp8";
    let output = feed(&Folder::with(&[]), inspect, 192, floods::false_addresses, MILLION);
    let packets = format!("of {} packets", MILLION as usize + honest_frames().len());
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(String::from_utf8_lossy(&output.stdout).contains(&packets));
}
