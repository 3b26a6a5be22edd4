//! `swarm pack`, `tracker`, `seed` and `watch` on loopback.

use std::fs;

use nix::sys::signal::Signal;

use crate::Folder;
use crate::streams::stream;
use crate::support::program::{Running, assert_fails, json, stdout};

/// The test stream, packed into the folder `video`, and its id.
fn packed() -> (Folder, String) {
    let folder = Folder::with(&[("in.264", &stream())]);
    let id = stdout(&mut folder.layergate("swarm pack in.264 --output video --piece 300ms"));
    (folder, id.trim().to_owned())
}

/// A tracker, and the flag that names it.
pub fn tracker(folder: &Folder) -> (Running, String) {
    let mut tracker = Running::start(&mut folder.layergate("swarm tracker --listen 127.0.0.1:0"));
    let flag = format!("--tracker {}", tracker.line_after("tracking on"));
    (tracker, flag)
}

pub fn seed(folder: &Folder, tracker: &str) -> Running {
    let mut seed =
        Running::start(&mut folder.layergate(&format!("swarm seed video {tracker} --json")));
    seed.line_after("seeding");
    seed
}

#[test]
fn a_video_comes_out_as_it_went_in_by_its_id_or_its_manifest_and_after_the_seed_has_gone() {
    let (folder, id) = packed();
    let (_tracker, flag) = tracker(&folder);
    let watch = |flags: &str| folder.layergate(&format!("swarm watch {flags} {flag}"));
    let seed = seed(&folder, &flag);
    let mut first = Running::start(&mut watch(&format!("{id} -o first.264 --seed-for 60s --json")));
    first.line_after("0:01/0:01  ended");
    seed.signal(Signal::SIGTERM);
    let sent = seed.json()["bytes_sent"].clone();

    let piped = Running::start(&mut watch("video/manifest.toml -o -")).finish();
    assert!(piped.status.success() && piped.stdout == stream(), "{:?}", piped.status);
    first.signal(Signal::SIGINT);
    let first = first.json();
    assert!(folder.read("first.264") == stream());
    assert_eq!([&first["bytes_from_servers"], &first["bytes_sent"]], [&sent; 2], "{first}");
}

#[test]
fn a_viewer_fetches_and_writes_no_layer_above_its_limit() {
    let (folder, id) = packed();
    let (_tracker, flag) = tracker(&folder);
    let _seed = seed(&folder, &flag);
    let watch = format!("swarm watch {id} {flag} -o out.264 --max-layer 0,0,0 --json");
    let report = json(&mut folder.layergate(&watch));
    // The first 1,000 bytes of every other picture.
    let base: Vec<u8> = stream().chunks(10_000).flat_map(|two| two[..1000].to_vec()).collect();
    assert!(folder.read("out.264") == base);
    assert!(report["bytes_received"].as_u64().unwrap() < 16_000, "{report}");
}

#[test]
fn a_viewer_without_a_swarm_says_so_and_keeps_the_file_that_was_there() {
    let (folder, id) = packed();
    fs::write(folder.path("out.264"), "old").unwrap();
    let (_tracker, flag) = tracker(&folder);
    for (video, cause) in [(&*id, "no peer had the video"), ("video", "nothing could be played")] {
        let watch = format!("swarm watch {video} {flag} -o out.264 --patience 300ms");
        let output = folder.layergate(&watch).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
    }
    let watch = format!("swarm watch {} {flag} -o out.264", &id[1..]);
    assert_fails(&mut folder.layergate(&watch), 2, &["neither a manifest nor a video's id"]);
    assert_eq!(folder.read("out.264"), b"old");
}

#[test]
fn a_seed_refuses_blocks_that_are_damaged_cut_short_or_outside_the_folder() {
    let (folder, _) = packed();
    let (_tracker, flag) = tracker(&folder);
    let (path, whole) = (folder.path("video/blocks.bin"), folder.read("video/blocks.bin"));
    let refuses = |cause: &str| {
        assert_fails(&mut folder.layergate(&format!("swarm seed video {flag}")), 1, &[cause]);
    };
    fs::write(&path, [&[!whole[0]], &whole[1..]].concat()).unwrap();
    refuses("damaged in the block at byte 0");
    fs::write(&path, &whole[1..]).unwrap();
    refuses(&format!("of its {} bytes", whole.len()));
    fs::write(folder.path("elsewhere"), whole).unwrap();
    fs::remove_file(&path).unwrap();
    std::os::unix::fs::symlink("../elsewhere", &path).unwrap();
    refuses("leads out of the manifest's folder");
}

#[test]
fn packing_replaces_a_video_only_when_told_to_and_only_by_a_whole_one() {
    let (folder, id) = packed();
    let (blocks, pack) = (folder.read("video/blocks.bin"), "swarm pack in.264 -o video");
    assert_fails(&mut folder.layergate(pack), 2, &["--force"]);
    fs::write(folder.path("text"), "no video").unwrap();
    assert_fails(&mut folder.layergate("swarm pack text -o video --force"), 1, &["text"]);
    assert!(folder.read("video/blocks.bin") == blocks);
    let again = json(&mut folder.layergate(&format!("{pack} --piece 300ms --force --json")));
    assert_eq!([&again["pieces"], &again["layers"], &again["blocks"]], [3, 4, 12]);
    assert_eq!(again["id"], id);
    let checked = json(&mut folder.layergate("check video --json"));
    assert_eq!(checked["kind"], "manifest");
}

#[test]
fn a_viewer_refuses_flags_that_contradict_each_other_or_would_replace_a_packed_video() {
    let (folder, id) = packed();
    let before = ["video/manifest.toml", "video/blocks.bin"].map(|name| (name, folder.read(name)));
    for (flags, cause) in [
        ("video -o video/manifest.toml", "part of a packed video"),
        (&format!("{id} -o video/blocks.bin"), "part of a packed video"),
        ("video -o out --adaptation none --max-layer 0,0,0", "give initial"),
        ("video -o out --low-fill 0.9", "above --high-fill"),
        ("video -o out --min-layer 9,0,0", "above the video's top layer"),
        ("video -o out --listen [::1]:0", "cannot be reached from ::1"),
    ] {
        let watch = format!("swarm watch {flags} --tracker 127.0.0.1:9 --patience 100ms");
        assert_fails(&mut folder.layergate(&watch), 2, &[cause]);
    }
    assert!(before.iter().all(|(name, bytes)| folder.read(name) == *bytes));
}
