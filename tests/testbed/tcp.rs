//! The scenarios on TCP and HTTP, against what Kuschnig (2012) and Hu (2012) report of each.

use std::fs;

use crate::support::program::{assert_fails, json};
use crate::wireless::{means, testbed};

/// Runs these variants of a scenario once, in virtual time.
fn run(scenario: &str, variants: &[&str]) -> impl Fn(&str, &str) -> f64 + use<> {
    let flags: String = variants.iter().map(|variant| format!(" --variant {variant}")).collect();
    means(json(&mut testbed(&format!("{scenario} --virtual --seeds 1{flags}"))))
}

#[test]
fn beside_downloads_a_viewer_takes_85_to_115_percent_of_a_fair_share() {
    let controls = ["priority", "deadline", "timed-writes", "tcp-state"];
    let variants = controls.map(|control| [1, 2, 3].map(|count| format!("{control}-{count}")));
    let variants = Vec::from_iter(variants.as_flattened().iter().map(String::as_str));
    let mean = run("tcp-adaptation", &variants);
    for variant in variants {
        assert!((85.0..=115.0).contains(&mean(variant, "fair_share")), "{variant}");
    }
}

#[test]
fn timed_writes_run_half_a_group_late_and_priority_order_on_time() {
    let mean = run("tcp-adaptation", &["timed-writes-alone", "priority-reordered-alone"]);
    assert!((0.8..1.6).contains(&mean("timed-writes-alone", "lateness")));
    assert!(mean("priority-reordered-alone", "lateness") < 0.5);
    assert!(mean("priority-reordered-alone", "video_kbit") >= 1400.0);
}

#[test]
fn at_1_percent_loss_parallel_requests_get_more_than_one_connection() {
    let mean = run("http-parallel", &["download-1-percent", "parallel-1-percent"]);
    assert!(
        mean("parallel-1-percent", "video_kbit")
            > 1.5 * mean("download-1-percent", "throughput_kbit")
    );
}

#[test]
fn beside_downloads_parallel_requests_take_85_to_115_percent_of_a_fair_share() {
    let variants = ["parallel-beside-1", "parallel-beside-2", "parallel-beside-4"];
    let mean = run("http-parallel", &variants);
    let shares = variants.map(|variant| mean(variant, "fair_share"));
    assert!(shares.iter().all(|share| (85.0..=115.0).contains(share)), "{shares:?}");
}

#[test]
fn hu_s_cautious_weights_play_more_than_greedy_and_vary_less_than_his_daring_ones() {
    let [smooth, daring, greedy] = ["smooth-gradual", "quality-first-gradual", "greedy-gradual"];
    let mean = run("http-levels", &[smooth, daring, greedy]);
    assert!(mean(smooth, "video_kbit") > mean(greedy, "video_kbit"));
    assert!(mean(daring, "variation") > mean(smooth, "variation"));
}

#[test]
fn a_wrong_setting_is_refused_with_its_line() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("own.toml");
    for (kind, keys, words) in [
        ("tcp", "video.rates = ['2mbit', '1mbit']", ["line 4", "rising rates"]),
        ("tcp", "video.file = 'absent.264'", ["line 4", "cannot open"]),
        ("tcp", "video.rates = ['1mbit']\nnetwork.downloads = 65", ["line 5", "0 to 64"]),
        (
            "http",
            "video = { rates = ['1mbit'], segment = '2s' }\nfetch.connections = 99",
            ["line 5", "1 to 16"],
        ),
    ] {
        fs::write(&file, format!("[{kind}]\nduration = '5s'\nnetwork.rate = '1mbit'\n{keys}\n"))
            .unwrap();
        assert_fails(testbed("--virtual").arg(&file), 2, &words);
    }
}

#[test]
#[ignore = "needs root"]
fn both_kinds_run_live_on_the_kernel_s_tcp() {
    let folder = tempfile::tempdir().unwrap();
    let video = "duration = '12s'\nvideo.rates = ['500kbit', '1mbit', '1500kbit', '2mbit', '3mbit', '4mbit']";
    let lossy = "video.segment = '2s'\nfetch.levels = 'priority'\nnetwork = { rate = '8mbit', round-trip = '100ms', loss = 0.01 }";
    let start = |(name, text): (&str, String)| {
        let file = folder.path().join(name);
        fs::write(&file, text).unwrap();
        std::thread::spawn(move || json(testbed("--seeds 1").arg(file)))
    };
    let runs = [
        (
            "a.toml",
            format!(
                "[tcp]\n{video}\nvideo.group = 30\nrate-control = 'tcp-state'\nnetwork.rate = '1536kbit'"
            ),
        ),
        ("b.toml", format!("[http]\n{video}\n{lossy}")),
        ("c.toml", format!("[http]\n{video}\n{lossy}\nplain-download = true")),
    ];
    let [viewer, parallel, single] =
        runs.map(start).map(|run| means(run.join().unwrap())("default", "throughput_kbit"));
    println!(
        "a viewer gets {viewer:.0} of 1536 kbit/s; at 1% loss, parallel requests {parallel:.0} and one connection {single:.0}"
    );
    assert!(viewer > 1200.0 && parallel > single);
}
