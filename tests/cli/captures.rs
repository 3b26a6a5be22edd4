//! `replay` and `inspect` on captures that the tests write.

use crate::Folder;
pub use crate::support::capture::{EPOCH, Packets, pcap};
use crate::support::capture::{halves, words};
use crate::support::frames::{self, UDP_HEADERS};
use crate::support::ladder::Ladder;
use crate::support::program::{assert_fails, json, stdout};

fn pcapng(big: bool, packets: &Packets) -> Vec<u8> {
    let block = |kind: u32, fields: &[u32], data: &[u8]| {
        let len = (12 + 4 * fields.len() + data.len().next_multiple_of(4)) as u32;
        let mut block = [words(big, &[kind, len]), words(big, fields), data.to_vec()].concat();
        block.resize(len as usize - 4, 0);
        [block, words(big, &[len])].concat()
    };
    let mut file = block(0x0a0d_0d0a, &[0x1a2b_3c4d, halves(big, 1, 0), u32::MAX, u32::MAX], &[]);
    file.extend(block(1, &[halves(big, 1, 0), 65_535], &[]));
    for (time, packet) in packets {
        let (micros, len) = (((EPOCH + time) * 1e6) as u64, packet.len() as u32);
        file.extend(block(6, &[0, (micros >> 32) as u32, micros as u32, len, len], packet));
    }
    file
}

fn ladder() -> (Ladder, Vec<(f64, Vec<u8>)>) {
    let ladder = Ladder { stretches: 10, ..Ladder::SIX };
    (ladder, ladder.frames())
}

#[test]
fn a_congested_replay_writes_each_packet_at_the_time_it_leaves() {
    let (ladder, packets) = ladder();
    let folder = Folder::with(&[("in", &pcap(true, 1, 2000, &packets))]);
    let report = json(&mut folder.layergate("replay in --rate 3mbit --output out --json"));
    let output = folder.read("out");
    let reader = pcap_file::pcap::PcapReader::new(&output[..]).unwrap();
    let out: Vec<_> = reader.into_iter().map(Result::unwrap).collect();
    assert_eq!(
        (&report["packets_in"], &report["packets_out"]),
        (&packets.len().into(), &out.len().into())
    );
    let score = ladder.judge(
        3e6,
        out.iter().map(|p| (p.timestamp().as_secs_f64() - EPOCH, &p.data()[UDP_HEADERS..])),
    );
    assert!(score.base == 1.0 && (0.9..=1.001).contains(&score.useful), "{score:?}");
}

#[test]
fn the_format_link_type_and_snap_length_make_no_difference() {
    let packets = ladder().1;
    let relinked = |header: &[u8]| {
        packets
            .iter()
            .map(|(time, frame)| (*time, [header, &frame[14..]].concat()))
            .collect::<Vec<_>>()
    };
    let files = [
        pcap(false, 1, 2000, &packets),
        pcap(false, 1, 96, &packets),
        pcapng(false, &packets),
        pcapng(true, &packets),
        pcap(false, 101, 2000, &relinked(&[])),
        pcap(true, 0, 2000, &relinked(&[0, 0, 0, 2])),
        pcap(false, 9, 2000, &relinked(&[0xff, 3, 0, 0x21])),
        pcap(false, 113, 2000, &relinked(&[0, 0, 0, 1, 0, 6, 2, 0, 0, 0, 0, 1, 0, 0, 8, 0])),
        pcap(
            false,
            276,
            2000,
            &relinked(&[8, 0, 0, 0, 0, 0, 0, 2, 0, 1, 0, 6, 2, 0, 0, 0, 0, 1, 0, 0]),
        ),
    ];
    let reports = files.map(|file| {
        let folder = Folder::with(&[("in", &file)]);
        stdout(&mut folder.layergate("replay in --rate 1gbit --output same"));
        assert!(folder.read("same") == file);
        json(&mut folder.layergate("replay in --rate 3mbit --output out --json"))
    });
    assert!(reports[0]["packets_dropped"]["deadline"].as_u64() > Some(500));
    assert!(reports.iter().all(|report| *report == reports[0]));
}

#[test]
fn times_that_jump_or_run_backwards_cause_no_congestion() {
    let starts = [0.0, -86_400.0, 3e8, 5.0];
    let packets: Vec<_> = starts
        .iter()
        .flat_map(|start| {
            (0..100).map(move |n| (start + f64::from(n) / 50.0, frames::udp(1, 1, &[0; 1000])))
        })
        .collect();
    let sections = [pcapng(true, &packets[..200]), pcapng(false, &packets[200..])].concat();
    for file in [pcap(false, 1, 2000, &packets), sections] {
        let folder = Folder::with(&[("in", &file)]);
        let report = json(&mut folder.layergate("replay in --rate 1mbit --output out --json"));
        assert_eq!((&report["packets_out"], &report["congestions"]), (&400.into(), &0.into()));
        assert_eq!(folder.read("out").len(), file.len());
    }
}

#[test]
fn a_broken_capture_gets_its_remedy_and_leaves_the_old_output_alone() {
    let packets = &ladder().1[..50];
    let (old, new) = (pcap(false, 1, 2000, packets), pcapng(false, packets));
    let wrong_interface = [&new[..56], &[9], &new[57..]].concat();
    let cases: [(&[u8], &str); 8] = [
        (&old[..old.len() - 9], "cut off after packet 49"),
        (&new[..new.len() - 9], "cut off after packet 49"),
        (&old[..10], "cut off"),
        (&new[..26], "cut off"),
        (&wrong_interface, "damaged"),
        (b"", "empty"),
        (b"\x1f\x8b\x08 and so on", "gunzip"),
        (b"some text that is long enough", "not a pcap"),
    ];
    for (file, remedy) in cases {
        let folder = Folder::with(&[("in", file), ("out", b"earlier")]);
        assert_fails(
            &mut folder.layergate("replay in --rate 1mbit --output out"),
            1,
            &["in: ", remedy],
        );
        assert_eq!(
            (folder.names(), folder.read("out")),
            (vec!["in".into(), "out".into()], b"earlier".to_vec())
        );
    }
}

#[test]
fn an_input_is_never_overwritten_under_any_name() {
    let file = pcap(false, 1, 2000, &ladder().1[..50]);
    let folder = Folder::with(&[("in", &file), ("own.toml", b"")]);
    std::os::unix::fs::symlink("in", folder.path("soft")).unwrap();
    std::fs::hard_link(folder.path("in"), folder.path("hard")).unwrap();
    for name in ["in", "./in", "soft", "hard", "own.toml"] {
        assert_fails(
            &mut folder
                .layergate(&format!("replay in --rate 1kbit --policy own.toml --output {name}")),
            2,
            &["another name"],
        );
    }
    assert_fails(
        &mut folder.layergate("replay in --rate 1mbit --output absent/out"),
        1,
        &["absent/out"],
    );
    assert!(folder.read("in") == file);
}

#[test]
fn inspect_lists_the_layers_and_priorities_in_a_capture() {
    let mut packets = ladder().1;
    packets.push((5.0, frames::udp(1, 1, b"\x0bSVC")));
    let folder = Folder::with(&[("in", &pcapng(false, &packets))]);
    let report = json(&mut folder.layergate("inspect in --json"));
    let layers = report["layers"].as_array().unwrap();
    assert_eq!((layers.len(), &report["malformed_headers"]), (6 * 12, &1.into()));
    // The top layer is 6250 bytes a block, in six packets, at P_T = 1 and P_Q = 0.
    let top = &layers[11];
    assert_eq!(
        (&top["source"], &top["bytes"]),
        (&"10.0.0.1:5000".into(), &(10 * (6250 + 6 * 74)).into())
    );
    assert_eq!(top["priority"], 2.2028);
}
