//! The commands that read bitstreams and captures.

use crate::support::bitstream::svc;
use crate::support::capture::pcap;
use crate::support::floods::{self, Flood};
use crate::support::folder::Folder;
use crate::support::frames;
use crate::{Case, case, lines, on_file, run, seconds_of, write};

const REPLAY: &str = "replay in --rate 3mbit --rtp 96=vp8 --output /dev/null";
const INSPECT: &str = "inspect in --rtp 96=vp8";

/// 200,000 packets a second.
fn capture(count: u32, frame: Flood) -> Vec<u8> {
    pcap(false, 1, 2000, &Vec::from_iter((0..count).map(|n| (f64::from(n) / 2e5, frame(n)))))
}

fn one_flow(_: u32) -> Vec<u8> {
    frames::udp(1, 1, &[0; 100])
}

/// `replay` of one capture, with settings that grow.
fn replay_with(name: &str, size: u32, flags: fn(&Folder, u32) -> String) -> Case {
    case(format!("replay: {name}"), size, move |folder, size| {
        write(folder, "in", capture(50_000, floods::all_at_once));
        run(folder, &format!("{REPLAY} {}", flags(folder, size)))
    })
}

fn policy(folder: &Folder, text: String) -> String {
    write(folder, "policy.toml", text);
    "--policy policy.toml".into()
}

pub fn rules(count: u32) -> String {
    lines(count, |n| format!("[[rule]]\nport = {}\npriority = 1", 20_000 + n))
}

/// The video lasts 3 s at most.
fn send(name: &str, size: u32, flags: &'static str, video: fn(u32) -> Vec<u8>) -> Case {
    case(format!("send{flags}, receive: {name}"), size, move |folder, size| {
        write(folder, "in", video(size));
        seconds_of(|| folder.relay("in", &format!("--frame-rate 1000 --delay 20s {flags}")))
    })
}

pub fn cases() -> Vec<Case> {
    let mut cases = vec![
        on_file("inspect: pictures", 20_000, "inspect in", |n| svc(n, 10, [100, 200])),
        on_file("inspect: bytes of a picture", 300_000, "inspect in", |n| {
            svc(20, 10, [n as usize; 2])
        }),
        on_file("inspect: packets", 50_000, INSPECT, |n| capture(n, one_flow)),
        on_file("inspect --json: hosts", 10_000, "inspect in --json", |n| {
            capture(n, floods::false_addresses)
        }),
    ];
    for (name, flood) in floods::ALL {
        cases
            .push(on_file(format!("inspect: {name}"), 10_000, INSPECT, move |n| capture(n, flood)));
    }
    let others = [("packets", one_flow as Flood), ("hosts", floods::false_addresses)];
    for (name, flood) in others.into_iter().chain(floods::ALL) {
        // Enough to fill the queue, so that both runs spend most of their time with a full one.
        let size = if flood(0).len() > 1000 { 30_000 } else { 100_000 };
        cases.push(on_file(format!("replay: {name}"), size, REPLAY, move |n| capture(n, flood)));
    }
    cases.extend([
        replay_with("rules", 100, |folder, n| policy(folder, rules(n))),
        replay_with("trusted networks", 100, |folder, n| {
            let networks = lines(n, |n| format!("'10.{}.{}.0/24',", 1 + n / 256, n % 256));
            policy(folder, format!("trust = [{networks}]"))
        }),
        replay_with("named payload types", 25, |_, n| {
            lines(n, |n| format!("--rtp 96=vp9@10.1.{n}.0/24"))
        }),
    ]);
    for flags in ["", " --tcp", " --tcp --on-demand"] {
        cases.extend([
            send("pictures", 300, flags, |n| svc(n, 10, [1000, 4000])),
            send("bytes of a picture", 1000, flags, |n| svc(1000, 10, [n as usize; 2])),
        ]);
    }
    cases
}
