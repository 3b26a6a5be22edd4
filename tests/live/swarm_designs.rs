//! A live stream, a multi-rate video and a two-view video, each through a congested router.

use std::path::Path;

use serde_json::Value;

use crate::support::corpus::{assert_nothing_lacks_what_it_needs, data, pictures};
use crate::support::lab::Lab;
use crate::support::program::{Running, command, stdout};

const TRACKER: &str = "--tracker 198.18.0.1:7400";

/// The router, and a tracker inside.
fn network(lab: &Lab, rate: &str) -> [Running; 2] {
    let mut tracker = lab.inside.start("layergate swarm tracker --listen 198.18.0.1:7400");
    tracker.line_after("tracking on");
    [lab.route(&format!("--rate {rate}")), tracker]
}

/// Packs a video, seeds it inside and watches it outside.
fn watch(lab: &Lab, folder: &Path, pack: &str, flags: &str) -> Value {
    stdout(command(&format!("layergate swarm pack {pack} -o video")).current_dir(folder));
    let swarm = |side: &crate::support::lab::Namespace, line: &str| {
        Running::start(
            side.command(&format!("layergate swarm {line} {TRACKER}")).current_dir(folder),
        )
    };
    let mut seed = swarm(&lab.inside, "seed video");
    seed.line_after("seeding");
    let report = swarm(&lab.outside, &format!("watch video --json {flags}")).json();
    assert_the_router_saw_the_blocks(lab, &report);
    report
}

fn assert_the_router_saw_the_blocks(lab: &Lab, report: &Value) {
    let through = lab.metric("sent_bytes_total", &["direction=\"up\"", "class=\"media\""]);
    println!("the router took {through} bytes for blocks, of {report}");
    assert!(through >= report["bytes_received"].as_f64().unwrap());
}

#[test]
#[ignore = "needs root, iproute2, FFmpeg and LAYERGATE_DATA"]
fn a_live_stream_loses_layers_behind_a_slow_router_and_every_picture_shown_is_exact() {
    // A stall of the machine costs pictures, so only their number may take three tries.
    assert!((0..3).any(|_| play_live()));
}

/// Gives whether it played every piece, and five pictures in six.
fn play_live() -> bool {
    let (lab, folder, original) =
        (Lab::new(), tempfile::tempdir().unwrap(), data("svc/CREW52.264"));
    let [input, output] = ["in.264", "out.264"].map(|name| folder.path().join(name));
    std::fs::write(&input, std::fs::read(&original).unwrap().repeat(3)).unwrap();
    // The stream has 3.1 Mbit/s.
    let _network = network(&lab, "1500kbit");
    let mut source =
        lab.inside.start(&format!("layergate swarm live {} {TRACKER} --idle 1s", input.display()));
    let id = source.line_after("streaming")[..64].to_owned();
    let flags =
        format!("{id} {TRACKER} -o {} --json --delay 6s --weights frame-rate", output.display());
    let report = lab.outside.start(&format!("layergate swarm watch {flags}")).json();
    assert_the_router_saw_the_blocks(&lab, &report);

    let (written, decoded, expected) =
        (std::fs::read(&output).unwrap(), pictures(&output), pictures(&original));
    println!("{} of 720 pictures, in {} bytes", decoded.len(), written.len());
    let mut all = expected.iter().cycle().take(720);
    assert!(decoded.iter().all(|own| all.any(|other| other == own)));
    assert!((written.len() as u64) < input.metadata().unwrap().len() * 2 / 3);
    decoded.len() >= 600 && report["missed"] == 0.0
}

#[test]
#[ignore = "needs root, iproute2 and FFmpeg"]
fn renditions_made_by_the_documented_command_play_across_switches_without_a_gap() {
    let (lab, folder) = (Lab::new(), tempfile::tempdir().unwrap());
    let page = include_str!("../../docs/swarm-designs.md");
    let recipe = &page[page.find("keys=").unwrap()..page.find("layergate swarm pack low").unwrap()];
    let source = "-v error -f lavfi -i testsrc2=s=640x360:r=25:d=20,noise=alls=9:allf=t";
    let recipe =
        recipe.replace("-i film.mp4", source).replace("libx264", "libx264 -preset superfast");
    stdout(command("sh -c").arg(recipe).current_dir(&folder));
    // Enough for the two lower ones together.
    let _network = network(&lab, "1500kbit");
    let names = ["low.264", "medium.264", "high.264"];
    let report =
        watch(&lab, folder.path(), &names.join(" "), "-o out.264 --commit 2s --pre-buffer 2s");

    let tracks =
        report["tracks"].as_array().unwrap().iter().map(|own| own[0].as_u64().unwrap() as usize);
    let tracks = Vec::from_iter(tracks);
    let decode = |name: &str| {
        let line = format!("ffmpeg -v error -xerror -i {name} {}", crate::support::decoding::HASH);
        crate::support::decoding::hashes(&stdout(command(&line).current_dir(&folder)))
    };
    let all = names.map(decode);
    let expected = (0..500).map(|picture| &all[tracks[picture / 50]][picture]);
    assert!(decode("out.264").iter().eq(expected));
    assert!(report["stalls"] == 0 && tracks.contains(&0) && tracks.contains(&1), "{tracks:?}");
}

#[test]
#[ignore = "needs root, iproute2, FFmpeg and LAYERGATE_DATA"]
fn two_views_behind_a_slow_router_both_decode_exactly() {
    let (lab, folder) = (Lab::new(), tempfile::tempdir().unwrap());
    let originals = ["svc/CREW52.264", "svc/ICE52.264"].map(data);
    let _network = network(&lab, "3mbit");
    let pack = format!(
        "{} {} --tracks views --whole-layers --piece 1s",
        originals[0].display(),
        originals[1].display()
    );
    let report =
        watch(&lab, folder.path(), &pack, "-o {track}.264 --buffer 2s --weights frame-rate");
    for (track, (original, name)) in originals.iter().zip(["CREW52", "ICE52"]).enumerate() {
        let output = folder.path().join(format!("{track}.264"));
        let (written, decoded, expected) =
            (std::fs::read(&output).unwrap(), pictures(&output), pictures(original));
        println!(
            "view {track}: {} of {} pictures, in {} bytes",
            decoded.len(),
            expected.len(),
            written.len()
        );
        let mut all = expected.iter();
        assert!(
            2 * decoded.len() >= expected.len()
                && decoded.iter().all(|own| all.any(|other| other == own))
        );
        assert!((written.len() as u64) < original.metadata().unwrap().len());
        assert_nothing_lacks_what_it_needs(name, &written);
    }
    assert!(
        report["stalls"] == 0 && report["tracks"].as_array().unwrap().iter().all(|own| own[1] == 1)
    );
}
