//! The wireless scenarios, against what Hu (2012) reports of each.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::support::program::{assert_fails, command, json};

pub fn testbed(arguments: &str) -> Command {
    command(&format!("layergate testbed run --json {arguments}"))
}

/// Gives the mean of a variant's metric.
pub fn means(result: Value) -> impl Fn(&str, &str) -> f64 {
    move |variant, metric| result["variants"][variant][metric]["mean"].as_f64().unwrap()
}

#[test]
fn on_the_drive_the_proxy_is_40_percent_above_tfrc() {
    let mean = means(json(&mut testbed("wireless-drive --virtual")));
    let [tfrc, primal_dual, default] =
        ["tfrc", "primal-dual", "default"].map(|variant| mean(variant, "quality"));
    assert!((tfrc - 0.47).abs() < 0.01, "{tfrc}");
    assert!(default >= 1.4 * tfrc && default >= primal_dual, "{tfrc} {primal_dual} {default}");
}

#[test]
fn in_a_cell_tfrc_holds_fast_stations_to_the_rate_of_slow_ones_and_the_proxy_does_not() {
    let flags = "wireless-cell --virtual --seeds 1 --variant tfrc-20 --variant default-20";
    let mean = means(json(&mut testbed(flags)));
    let lead = |variant| {
        mean(variant, "sending_kbit_fast_football") / mean(variant, "sending_kbit_slow_football")
    };
    assert!(lead("tfrc-20") < 1.25 && lead("default-20") > 1.5);
    assert!(mean("default-20", "total_quality") > 1.1 * mean("tfrc-20", "total_quality"));
}

#[test]
fn weights_even_out_the_qualities_or_lift_a_group() {
    let flags = "wireless-weights --virtual --seeds 1 --variant even --variant lifted";
    let mean = means(json(&mut testbed(flags)));
    let [even, lifted] = ["even", "lifted"].map(|variant| {
        ["first", "second", "third"].map(|group| mean(variant, &format!("quality_{group}")))
    });
    assert!(even.iter().all(|quality| (quality - even[0]).abs() < 0.05), "{even:?}");
    assert!(lifted[2] > even[2] + 0.05 && lifted[2] > lifted[1] + 0.1, "{lifted:?}");
}

#[test]
fn a_wrong_station_or_trace_is_refused_with_its_line() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("cell.toml");
    fs::write(folder.path().join("link.txt"), "0 1.5\n1 2.5\n2 fast\n").unwrap();
    for (keys, words) in [
        ("phy = '7mbit'", ["line 5", "54mbit"]),
        ("phy = '6mbit'\ncount = 201", ["line 6", "count must be"]),
        ("phy = '6mbit'\nrate = '1mbit'", ["line 3", "one of phy"]),
        ("trace = 'link.txt'", ["link.txt", "line 3"]),
    ] {
        let start = "[wireless]\nduration = '5s'\n[wireless.stations.a]\nclip = 'crew'";
        fs::write(&file, format!("{start}\n{keys}\n")).unwrap();
        assert_fails(testbed("--virtual").arg(&file), 2, &words);
    }
}

#[test]
#[ignore = "needs the public traces in LAYERGATE_DATA"]
fn on_the_public_traces_that_are_too_slow_for_the_clip_the_proxy_is_ahead_of_tfrc() {
    let folder = Path::new(&std::env::var("LAYERGATE_DATA").unwrap()).join("traces");
    let files = fs::read_dir(folder).unwrap().map(Result::unwrap);
    let is_slow = |name: &str| name.starts_with("mahimahi") || name.starts_with("norway");
    let slow = files.filter(|file| is_slow(&file.file_name().to_string_lossy()));
    let traces: Vec<_> = slow.map(|file| file.path()).collect();
    assert!(!traces.is_empty());
    for trace in traces {
        let flags = "wireless-drive --virtual --seeds 1 --variant tfrc --variant default --trace";
        let mean = means(json(testbed(flags).arg(&trace)));
        assert!(mean("default", "quality") > mean("tfrc", "quality"), "{trace:?}");
    }
}

#[test]
#[ignore = "needs root, and NFQUEUE in the kernel"]
fn a_small_cell_plays_live_as_in_virtual_time() {
    let modelled = means(json(&mut testbed("wireless-small --virtual")));
    let start = |variant| {
        let mut run = testbed(&format!("wireless-small --variant {variant}"));
        (variant, std::thread::spawn(move || json(&mut run)))
    };
    for (variant, run) in ["tfrc", "default"].map(start) {
        let live = means(run.join().unwrap());
        for metric in ["quality", "sending_kbit", "playback_kbit"] {
            let ratio = live(variant, metric) / modelled(variant, metric);
            println!("{variant}: {metric} is {ratio:.3} times that in virtual time");
            assert!((ratio - 1.0).abs() <= 0.2);
        }
    }
}
