//! Live streams, renditions and views on loopback.

use std::fs::{File, OpenOptions};
use std::io::Write;

use crate::Folder;
use crate::streams::stream;
use crate::support::bitstream::svc;
use crate::support::program::{Running, assert_fails, json};
use crate::swarm::{seed, tracker};

/// H.264 with one layer, and no pictures to decode.
fn plain(pictures: u32, key_every: u32, bytes: usize) -> Vec<u8> {
    let picture = |n: u32| {
        let slice = if n.is_multiple_of(key_every) { 0x65 } else { 0x41 };
        [vec![0, 0, 0, 1, slice, 0x88], vec![n as u8 + 5; bytes - 6]].concat()
    };
    (0..pictures).flat_map(picture).collect()
}

#[test]
fn a_live_stream_comes_out_as_it_went_in_from_a_growing_file_or_the_standard_input() {
    let (start, rest) = (&stream()[..110_000], &stream()[110_000..]);
    let folder = Folder::with(&[("grows.264", start), ("whole.264", &stream())]);
    let (_tracker, flag) = tracker(&folder);
    let runs = ["grows.264", "-"].map(|input| {
        let mut live =
            folder.layergate(&format!("swarm live {input} {flag} --piece 300ms --idle 3s --json"));
        let mut source = Running::start(live.stdin(File::open(folder.path("whole.264")).unwrap()));
        let id = source.line_after("streaming")[..64].to_owned();
        let watch = format!("swarm watch {id} {flag} -o - --delay 8s");
        (source, Running::start(&mut folder.layergate(&watch)))
    });
    OpenOptions::new()
        .append(true)
        .open(folder.path("grows.264"))
        .unwrap()
        .write_all(rest)
        .unwrap();
    for (source, viewer) in runs {
        let seen = viewer.finish();
        assert!(seen.stdout == stream(), "{}", String::from_utf8_lossy(&seen.stderr));
        assert!((source.json()["seconds"].as_f64().unwrap() - 1.0).abs() < 1e-3);
    }
}

#[test]
fn a_live_source_refuses_what_is_no_video() {
    let folder = Folder::with(&[("text", b"no video")]);
    let mut live = folder.layergate("swarm live text --tracker 127.0.0.1:9 --idle 0s");
    assert_fails(&mut live, 1, &["text"]);
}

#[test]
fn renditions_are_played_from_the_smallest_up_and_each_piece_is_of_one() {
    let sizes = [100, 200, 400];
    let [low, medium, high] = sizes.map(|bytes| plain(120, 10, bytes));
    let folder = Folder::with(&[("low", &low), ("medium", &medium), ("high", &high)]);
    let packed =
        json(&mut folder.layergate("swarm pack high low medium -o video --piece 300ms --json"));
    assert_eq!([&packed["tracks"], &packed["pieces"]], [3, 12]);
    let (_tracker, flag) = tracker(&folder);
    let _seed = seed(&folder, &flag);
    let watch =
        format!("swarm watch video {flag} -o out.264 --commit 500ms --pre-buffer 300ms --json");
    let report = json(&mut folder.layergate(&watch));
    let tracks =
        report["tracks"].as_array().unwrap().iter().map(|own| own[0].as_u64().unwrap() as usize);
    let tracks = Vec::from_iter(tracks);
    assert_eq!((tracks.len(), tracks[0], tracks[11]), (12, 0, 2), "{report}");
    let piece = |(n, &track): (usize, &usize)| {
        [&low, &medium, &high][track].chunks(10 * sizes[track]).nth(n).unwrap()
    };
    assert!(
        folder.read("out.264") == Vec::from_iter(tracks.iter().enumerate().map(piece)).concat()
    );
}

#[test]
fn files_that_cannot_be_switched_between_are_refused_and_nothing_is_written() {
    let [good, short, other] =
        [(60, 10), (50, 10), (60, 12)].map(|(all, keys)| plain(all, keys, 99));
    let (svc, huge) = (stream(), plain(60, 10, 900_000));
    let folder = Folder::with(&[
        ("good", &good),
        ("short", &short),
        ("other", &other),
        ("svc", &svc),
        ("huge", &huge),
    ]);
    for (files, code, cause) in [
        ("good short", 1, "good lasts 2.000 s and short 1.667 s"),
        ("good other", 1, "good has one at 0.333 s where other has it at 0.400 s"),
        ("good huge", 1, "huge has over 8 MiB in the piece at 0.000 s"),
        ("good svc", 1, "svc has 4 layers, and a rendition has one"),
        ("good --tracks views", 2, "two files or more"),
        ("good good good --tracks views-with-depth", 2, "a depth map for each view"),
    ] {
        assert_fails(
            &mut folder.layergate(&format!("swarm pack {files} -o video --piece 300ms")),
            code,
            &[cause],
        );
        assert!(
            !folder.path("video/manifest.toml").exists()
                && !folder.path("video/blocks.bin").exists()
        );
    }
}

#[test]
fn each_view_goes_to_its_own_file_or_the_one_looked_at_to_the_only_output() {
    let (left, right) = (stream(), svc(30, 10, [900, 3000]));
    let folder = Folder::with(&[("left", &left), ("right", &right), ("looks", b"0\nup\n1\n")]);
    json(&mut folder.layergate(
        "swarm pack left right --tracks views --whole-layers -o video --piece 300ms --json",
    ));
    let (_tracker, flag) = tracker(&folder);
    let _seed = seed(&folder, &flag);
    let watch = |flags: &str| folder.layergate(&format!("swarm watch video {flag} --json {flags}"));
    json(&mut watch("-o view-{track}"));
    assert!(folder.read("view-0") == left && folder.read("view-1") == right);
    json(&mut watch("-o seen --viewpoints looks"));
    assert!(folder.read("seen").ends_with(&right[39_000..]));

    json(&mut watch("-o view-{track} --ranking 0:0,0,0"));
    assert!(folder.read("view-1").is_empty() && !folder.read("view-0").is_empty());

    nix::unistd::mkfifo(&folder.path("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut viewer = Running::start(&mut watch("-o seen --viewpoints pipe --seed-for 60s"));
    for word in ["first", "second"] {
        let path = folder.path("pipe");
        std::thread::spawn(move || std::fs::write(path, format!("{word}\n")));
        assert!(viewer.line_after("warning: --viewpoints").contains(word));
    }

    for (flags, cause) in [
        ("--min-layer 0,1,0", "--min-layer is for layered video on demand"),
        ("--ranking 0:0,0,0;1:0,1,0;1:0,0,0", "1:0,1,0 needs 1:0,0,0, which has to come before it"),
        ("--ranking stereo", "add those to the manifest"),
        ("--design petrocco", "cannot play views: leave it out, or give gurler"),
        ("--viewpoint 2", "beyond the video's last view, 1"),
    ] {
        assert_fails(&mut watch(&format!("-o seen {flags}")), 2, &[cause]);
    }
}

#[test]
fn a_source_begins_at_a_key_picture_and_its_viewers_end_well_when_it_is_stopped() {
    let whole = plain(40, 10, 100);
    let folder = Folder::with(&[("in.264", &whole[300..])]);
    let (_tracker, flag) = tracker(&folder);
    let mut source = Running::start(
        &mut folder.layergate(&format!("swarm live in.264 {flag} --piece 200ms --idle 60s")),
    );
    let id = source.line_after("streaming")[..64].to_owned();
    let mut viewer =
        Running::start(&mut folder.layergate(&format!("swarm watch {id} {flag} -o - --delay 8s")));
    while !viewer.line_after("").contains("stalled") {}
    source.signal(nix::sys::signal::Signal::SIGINT);
    let seen = viewer.finish();
    // The last group was never known to be whole.
    assert!(seen.status.success() && seen.stdout == whole[1000..3000], "{seen:?}");
    assert!(source.finish().status.success());
}
