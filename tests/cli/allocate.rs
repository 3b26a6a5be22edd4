//! Planning a cell with `allocate`.

use serde_json::{Value, json};

use crate::Folder;
use crate::support::program::{self, assert_fails, stdout};

const THREE_CLIPS: &str = "receiver = [
    { name = 'news', link-rate = '600kbit', preset = 'Akiyo' },
    { name = 'site', link-rate = '600kbit', preset = 'foreman' },
    { name = 'match', link-rate = '600kbit', preset = 'football' },
]";

/// Either can have its top point, for 60% of the airtime, but not both.
const TWO_ROOMS: &str = "
[[receiver]]
name = 'hall'
link-rate = '500kbit'
points = [
    { rate = '300kbit', quality = 0.9 },
    { rate = '310kbit', quality = 0.9 },
    { rate = '50kbit', quality = 0.2 },
    { rate = '60kbit', quality = 0.1 },
]

[[receiver]]
name = 'yard'
link-rate = '1mbit'
weight = 2
points = [{ rate = '200kbit', quality = 0.5 }, { rate = '600kbit', quality = 1 }]
";

fn cell(text: &str) -> Folder {
    Folder::with(&[("cell.toml", text.as_bytes())])
}

fn allocate(text: &str, flags: &str) -> Value {
    program::json(&mut cell(text).layergate(&format!("allocate cell.toml --json {flags}")))
}

fn rates(result: &Value) -> Vec<u64> {
    let receivers = result["receivers"].as_array().unwrap();
    receivers.iter().map(|receiver| receiver["rate_bps"].as_u64().unwrap()).collect()
}

#[test]
fn the_best_weighted_sum_is_chosen_from_points_in_any_order() {
    let expected = json!({ "quality": 2.2, "airtime": 0.7, "receivers": [
        { "name": "hall", "rate_bps": 50_000, "quality": 0.2, "airtime": 0.1, "paused": false },
        { "name": "yard", "rate_bps": 600_000, "quality": 1.0, "airtime": 0.6, "paused": false },
    ]});
    assert_eq!(allocate(TWO_ROOMS, ""), expected);
}

#[test]
fn airtime_background_and_equal_quality_change_the_choice() {
    for (keys, expected) in [
        ("equal-quality = true", [300_000, 200_000]),
        ("airtime = 0.7", [50_000, 600_000]),
        ("version = 1\nairtime = 0.7\nbackground = 0.01", [50_000, 200_000]),
    ] {
        assert_eq!(rates(&allocate(&format!("{keys}{TWO_ROOMS}"), "")), expected, "{keys}");
    }
}

#[test]
fn the_flag_overrides_the_files_allocator() {
    let file = format!("allocator = 'Primal-Dual'\n{THREE_CLIPS}");
    for (flags, expected) in [("", 2.281), ("--allocator default", 2.4725)] {
        let quality = allocate(&file, flags)["quality"].as_f64().unwrap();
        assert!((quality - expected).abs() < 1e-3, "{flags}: {quality}");
    }
}

#[test]
fn a_receiver_that_does_not_fit_is_shown_as_paused() {
    let file = format!("airtime = 0.25{TWO_ROOMS}");
    let result = allocate(&file, "");
    assert_eq!(rates(&result), [0, 200_000]);
    assert_eq!(result["receivers"][0]["paused"], true);
    let text = stdout(&mut cell(&file).layergate("allocate cell.toml"));
    let rows: Vec<Vec<_>> = text.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(rows[1], ["hall", "500", "1", "paused", "0.000", "0.0%"]);
    assert_eq!(rows[2], ["yard", "1000", "2", "200.0", "0.500", "20.0%"]);
    assert!(text.contains("may take 25.0%") && text.contains("1 of 2 paused"), "{text}");
}

#[test]
fn a_wrong_file_exits_with_2_and_gives_the_line_and_the_remedy() {
    let one = |keys: &str| format!("\n[[receiver]]\nname = 'a'\nlink-rate = '1mbit'\n{keys}");
    let many = "{ rate = '1kbit', quality = 1 },".repeat(257);
    for (text, words) in [
        (String::new(), ["no receivers", "[[receiver]]"]),
        ("airtime = 80".into(), ["line 1", "like 0.8"]),
        ("airtime = nan".into(), ["line 1", "like 0.8"]),
        ("background = -0.1".into(), ["line 1", "like 0.2"]),
        ("allocator = 'best'".into(), ["line 1", "default, primal-dual"]),
        ("equal_quality = true".into(), ["line 1", "\"equal-quality\""]),
        ("version = 2".into(), ["line 1", "upgrade"]),
        (one(""), ["line 2", "\"a\" has no points"]),
        (one("points = []"), ["line 2", "has no points"]),
        (one("preset = 'ice'\npoints = []"), ["line 2", "both"]),
        (one("preset = 'mobile'"), ["line 5", "waterfall"]),
        (one("wieght = 2"), ["line 5", "\"weight\""]),
        (one("weight = 0\npreset = 'ice'"), ["line 5", "above 0"]),
        (one("points = [{ rate = 20, quality = 1 }]"), ["line 5", "20kbit"]),
        (one("points = [{ rate = '20kbit', quality = 38 }]"), ["line 5", "from 0 to 1"]),
        (one(&format!("points = [{many}]")), ["line 2", "more than 256"]),
        (one("preset = 'ice'").repeat(2), ["line 6", "two receivers are named \"a\""]),
        (one("preset = 'ice'").repeat(10_001), ["line 40002", "at most 10000"]),
        (" ".repeat((16 << 20) + 1), ["cell.toml", "over 16 MiB"]),
    ] {
        assert_fails(&mut cell(&text).layergate("allocate cell.toml"), 2, &words);
    }
    assert_fails(&mut cell("").layergate("allocate absent.toml"), 2, &["absent.toml"]);
}
