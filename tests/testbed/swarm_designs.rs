//! The scenarios of the live, multi-rate and multi-view peers, against the published results.

use serde_json::Value;

use crate::support::program::{command, json};

fn run(scenario: &str, variants: &[&str]) -> Value {
    let mut run = command(&format!("layergate testbed run {scenario} --virtual --json --seeds 1"));
    json(run.args(variants.iter().flat_map(|name| ["--variant", name])))["variants"].take()
}

fn mean(run: &Value, variant: &str, metric: &str) -> f64 {
    run[variant][metric]["mean"].as_f64().unwrap_or_else(|| panic!("{variant} has no {metric}"))
}

#[test]
#[ignore = "computes for a minute"]
fn at_a_tax_of_50_each_class_is_within_a_layer_of_hus_optimum() {
    let run = run("p2p-taxation", &["tax-50"]);
    let of = |metric| mean(&run, "tax-50", metric);
    let all = ["layers_dsl", "layers_cable", "layers_ethernet", "upload_used", "wasted"].map(of);
    println!("layers, upload used and wasted: {all:.3?}");
    assert!(all.iter().zip([6.0, 8.0, 10.0]).all(|(own, his)| (own - his).abs() <= 1.0));
    assert!(all[3] >= 0.9 && all[4] < 0.02);
}

#[test]
fn renditions_never_stall_on_petroccos_links_and_regain_the_top_after_his_dips() {
    let variants = ["280kbit", "1800kbit", "1800kbit-risk-3", "dips", "long-dip"];
    let run = run("p2p-multirate", &variants);
    assert_eq!(variants.map(|variant| mean(&run, variant, "stalls")), [0.0; 5]);
    assert_eq!(
        variants.map(|variant| mean(&run, variant, "last_track")),
        [0.0, 2.0, 2.0, 2.0, 2.0]
    );
    assert!(mean(&run, "1800kbit", "top_seconds") <= mean(&run, "1800kbit-risk-3", "top_seconds"));
}

#[test]
fn three_views_come_as_in_gurlers_table_and_follow_the_viewpoint_within_2_s() {
    let table = [
        ("1100kbit", ["intact", "lost", "lost"]),
        ("1500kbit", ["intact", "partial", "lost"]),
        ("2100kbit", ["intact", "intact", "lost"]),
        ("2500kbit", ["intact", "intact", "partial"]),
        ("varying", ["intact", "partial", "partial"]),
    ];
    let run = run("p2p-multiview", &[]);
    for (variant, expected) in table {
        let shares = [0, 1, 2].map(|track| mean(&run, variant, &format!("track_{track}")));
        // 0.1 Mbit/s to spare is a tenth of a view.
        let found = shares.map(|share| match share {
            ..0.12 => "lost",
            0.99.. => "intact",
            _ => "partial",
        });
        assert_eq!(found, expected, "{variant}: {shares:?}");
    }
    assert!(mean(&run, "viewpoints", "follow_seconds") <= 2.0);
}
