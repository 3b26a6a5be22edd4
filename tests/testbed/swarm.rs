//! The swarm's scenarios.

use std::fs;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::program::{Running, assert_fails, command, json, stdout, wait_for};

fn small(flags: &str) -> Value {
    json(&mut command(&format!("layergate testbed run p2p-small --json {flags}")))["variants"]
        .take()
}

fn mean(variant: &Value, metric: &str) -> f64 {
    variant[metric]["mean"].as_f64().unwrap()
}

#[test]
fn a_virtual_run_repeats_exactly_for_its_seed_and_differs_for_another() {
    let run = |seed| small(&format!("--virtual --variant default --seeds 1 --first-seed {seed}"));
    let first = run(1);
    assert_eq!(first, run(1));
    assert_ne!(first, run(2));
}

#[test]
fn a_wrong_swarm_is_refused_with_its_line_and_cause() {
    let (good, file) = (stdout(&mut command("layergate testbed show p2p-small")), "own.toml");
    let folder = tempfile::tempdir().unwrap();
    for (right, wrong, cause) in [
        ("\"45s\"", "\"0s\"", "a run lasts more than 0s"),
        ("over = \"8s\"", "over = \"8s\", mean = \"1s\"", "either over"),
        ("over = \"8s\"", "share = 0.5", "add up to 1"),
        ("\"750kbit\", ", "", "every row of rates needs 3"),
        ("\"750kbit\"", "\"550kbit\"", "less than the layers that it needs"),
        ("\"352x288\", ", "", "give 2 sizes"),
        ("count = 1\n", "subnet = 3\ncount = 1\n", "numbered 1 to 2"),
        ("count = 12", "count = 0", "a whole number from 1"),
        ("\"wait\"", "\"wiat\"", "wait"),
        ("= \"fifo\"", "= \"fifa\"", "the nearest is \"fifo\""),
    ] {
        let line = good[..good.find(right).unwrap()].split('\n').count();
        fs::write(folder.path().join(file), good.replacen(right, wrong, 1)).unwrap();
        let mut run = command(&format!("layergate testbed run --virtual {file}"));
        assert_fails(run.current_dir(&folder), 2, &[&format!("{file}: line {line}:"), cause]);
    }
}

#[test]
fn settings_that_contradict_each_other_are_taken_with_a_warning() {
    let good = stdout(&mut command("layergate testbed show p2p-small"));
    let folder = tempfile::tempdir().unwrap();
    for (table, keys, cause) in [
        ("[swarm.peer]", "low-fill = 0.9", "low-fill is above high-fill"),
        ("viewers.all]", "min-layer = '2,0,0'", "above the video's top layer"),
        ("viewers.all]", "min-layer = '0,1,0'\nmax-layer = '1,0,0'", "above max-layer"),
    ] {
        fs::write(folder.path().join("own.toml"), good.replace(table, &format!("{table}\n{keys}")))
            .unwrap();
        let checked = command("layergate check own.toml").current_dir(&folder).output().unwrap();
        let said = String::from_utf8(checked.stderr).unwrap();
        assert!(checked.status.success() && said.matches(cause).count() == 1, "{said}");
    }
}

#[test]
#[ignore = "needs root"]
fn live_runs_agree_with_virtual_ones_within_a_fifth() {
    // One run differs from the next by as much, so this compares means. The runs are light.
    const SEEDS: u32 = 10;
    let start = |seed| {
        let flags = format!("--variant default --seeds 1 --first-seed {seed} --json");
        Running::start(&mut command(&format!("layergate testbed run p2p-small {flags}")))
    };
    let runs: Vec<_> = (1..=SEEDS).map(start).collect();
    let model = &small(&format!("--variant default --virtual --seeds {SEEDS}"))["default"];
    // `json` waits for less than a whole run.
    std::thread::sleep(Duration::from_secs(20));
    let runs: Vec<_> = runs.into_iter().map(Running::json).collect();
    let ratios = ["stall_seconds", "stalls", "relative_layer"].map(|metric| {
        let values = runs.iter().map(|run| mean(&run["variants"]["default"], metric));
        let live = values.sum::<f64>() / f64::from(SEEDS);
        println!("{metric}: live {live:.3}, virtual {:.3}", mean(model, metric));
        live / mean(model, metric)
    });
    assert!(ratios.iter().all(|ratio| (0.8..=1.2).contains(ratio)), "{ratios:?}");
}

#[test]
#[ignore = "computes for three minutes"]
fn in_the_bottleneck_default_stalls_less_than_fifo_by_abbouds_margin_at_much_the_same_layer() {
    let flags = "--virtual --json --seeds 4 --variant fifo --variant default";
    let run = json(&mut command(&format!("layergate testbed run p2p-bottleneck {flags}")));
    let [stalls, layer] = ["stall_seconds", "relative_layer"].map(|metric| {
        mean(&run["variants"]["default"], metric) / mean(&run["variants"]["fifo"], metric)
    });
    println!("of fifo's: stall seconds {stalls:.3}, relative layer {layer:.3}");
    assert!(stalls <= 0.48 && layer >= 0.95);
}

/// The network namespaces that any thread runs in or any process holds open.
fn namespaces(processes: &str) -> Vec<String> {
    let find = format!("readlink /proc/{processes}/task/*/ns/net /proc/{processes}/fd/*; true");
    let links = stdout(command("sh -c").arg(find));
    links.lines().filter(|link| link.starts_with("net:")).map(str::to_owned).collect()
}

#[test]
#[ignore = "needs root"]
fn an_interrupted_live_run_leaves_no_namespace() {
    let ours = namespaces(&std::process::id().to_string());
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let run = Running::start(&mut command("layergate testbed run p2p-small"));
        let made = wait_for("the hosts", 20, || {
            let mut made = namespaces(&run.id().to_string());
            made.retain(|namespace| !ours.contains(namespace));
            made.sort();
            made.dedup();
            // The run's own, and those of a tracker, a server and twelve viewers.
            (made.len() == 15).then_some(made)
        });
        run.signal(signal);
        assert!(!run.finish().status.success());
        assert!(!namespaces("[0-9]*").iter().any(|namespace| made.contains(namespace)));
    }
}
