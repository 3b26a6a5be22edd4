use super::*;
use crate::swarm::tests::{abboud, at, settings};

/// Crowd Run, from table 15 of Abboud (2012): kilobytes a second and VQM.
fn crowd_run() -> Vec<Rung> {
    let sizes = [(480, 270), (640, 360), (960, 540), (1216, 684)];
    let rates = [
        [83.343, 124.848, 174.872, 216.091, 235.070],
        [196.833, 295.807, 423.468, 534.859, 591.817],
        [326.427, 486.092, 688.186, 881.488, 1003.290],
        [508.360, 749.941, 1046.318, 1333.625, 1540.000],
    ];
    let ratings = [
        [0.7838, 0.6141, 0.4276, 0.2345, 0.1170],
        [0.7635, 0.5816, 0.3874, 0.1730, 0.0318],
        [0.7580, 0.5734, 0.3803, 0.1635, 0.0123],
        [0.7605, 0.5762, 0.3846, 0.1676, 0.0],
    ];
    let rung = |at: usize| Rung {
        layer: Layer::new((at / 5) as u8, (at % 5) as u8, 0),
        size: sizes[at / 5],
        rate: rates[at / 5][at % 5] * 8000.0,
        rating: ratings[at / 5][at % 5],
        ..Rung::default()
    };
    (0..20).map(rung).collect()
}

fn device(screen: &str, download: &str) -> Device {
    Device { screen: screen.parse().ok(), download: download.parse().ok(), ..Device::default() }
}

fn name(layer: Layer) -> String {
    layer.indices().map(|index| index.to_string()).concat()
}

fn ceilings(rungs: &[Rung], keys: &str, devices: [Device; 3]) -> [String; 3] {
    devices
        .map(|device| name(Adaptation::new(at(0.0), rungs, &device, &settings(keys)).ceiling.layer))
}

/// The layers switched to in rounds with these fills and throughputs in kbit/s.
fn switches(rungs: &[Rung], keys: &str, rounds: &[(f64, f64)]) -> String {
    let mut adaptation = Adaptation::new(at(0.0), rungs, &Device::default(), &settings(keys));
    let mut names = vec![name(adaptation.current.layer)];
    for second in 10..10 * (rounds.len() + 1) {
        let (now, (fill, kbit)) = (at(second as f64), rounds[second / 10 - 1]);
        if adaptation.is_round_due(now) {
            let throughput = Some(kbit * 1e3);
            let (is_available, is_held) = (&|_| true, &|_| false);
            adaptation.decide(now, &Conditions { fill, throughput, is_available, is_held });
        }
        names.extend(adaptation.step(now).map(name));
    }
    names.join(" ")
}

#[test]
fn initial_adaptation_gives_the_layers_of_the_thesis() {
    let base = [("176x144", "256kbit"), ("352x288", "560kbit"), ("704x576", "1200kbit")];
    let base = base.map(|(screen, download)| device(screen, download));
    assert_eq!(ceilings(&abboud().rungs, "", base), ["030", "130", "230"]);
    assert_eq!(ceilings(&abboud().rungs, "adaptation = 'none'", base), ["230"; 3]);
    let study = [("480x270", "2mbit"), ("960x540", "8mbit"), ("1216x684", "16mbit")];
    let study = study.map(|(screen, download)| device(screen, download));
    assert_eq!(ceilings(&crowd_run(), "", study), ["040", "230", "340"]);
    assert_eq!(ceilings(&crowd_run(), "decision = 'qoe'", study), ["040", "140", "340"]);
}

#[test]
fn the_users_bounds_hold_even_where_nothing_fits() {
    let bounded = |least: &str, most: &str, rest: Device| Device {
        min_layer: least.parse().ok(),
        max_layer: most.parse().ok(),
        ..rest
    };
    let devices = [
        bounded("", "1,2,0", Device::default()),
        bounded("1,1,0", "", device("", "10kbit")),
        bounded("", "", device("16x16", "")),
    ];
    assert_eq!(ceilings(&abboud().rungs, "", devices), ["120", "110", "030"]);
}

#[test]
fn throughput_counts_only_when_the_buffer_is_nearly_empty_or_nearly_full() {
    let rounds = [(0.5, 100.0), (0.05, 400.0), (0.5, 5000.0), (0.9, 100.0), (0.9, 700.0)];
    assert_eq!(switches(&abboud().rungs, "", &rounds), "230 120 210");
}

#[test]
fn a_layer_that_no_sender_has_is_given_up_and_one_that_is_here_is_taken() {
    let mut adaptation =
        Adaptation::new(at(0.0), &abboud().rungs, &Device::default(), &settings(""));
    let mut round = |available: u8, held: u8| {
        let is_available = &|layer: Layer| layer.spatial < available;
        let is_held = &|layer: Layer| layer.spatial < held;
        let throughput = Some(0.0);
        adaptation.decide(at(0.0), &Conditions { fill: 1.0, throughput, is_available, is_held });
        adaptation.step(at(0.0)).map(name).unwrap_or_default()
    };
    assert_eq!([round(1, 0), round(3, 2), round(0, 0)], ["030", "130", "000"]);
}

#[test]
fn each_decision_rule_goes_its_own_way() {
    let rounds = [(0.0, 4000.0), (1.0, 7100.0), (1.0, 7100.0), (1.0, 7100.0), (0.0, 3000.0)];
    for (rule, way) in [
        ("bandwidth", "340 210 230 200"),
        ("qoe", "340 040 140 040"),
        ("priority", "340 040 140 040"),
        ("simple", "000 100 110 210 200"),
    ] {
        assert_eq!(switches(&crowd_run(), &format!("decision = {rule:?}"), &rounds), way, "{rule}");
    }
}

#[test]
fn steps_by_priority_and_their_sampling_are_as_in_the_example_of_the_thesis() {
    let rung = |at: u8| Rung { layer: Layer::new(at / 9, at / 3 % 3, at % 3), ..abboud().rungs[0] };
    let (grid, rule) =
        (Vec::from_iter((0..36).map(rung)), settings("switching = 'priority'").switching);
    let names =
        |route: &[Rung]| Vec::from_iter(route.iter().map(|rung| name(rung.layer))).join(" ");
    let up = rule.route(grid[0], grid[35], &grid);
    assert_eq!(names(&up), "010 020 120 220 320 321 322");
    assert_eq!(names(sample(&up, 3).make_contiguous()), "020 220 322");
    assert_eq!(names(&rule.route(grid[35], grid[0], &grid)), "321 320 220 120 020 010 000");
}

#[test]
fn the_smoothest_route_changes_no_more_than_any_other() {
    let rungs = crowd_run();
    type Measure = fn(&Rung) -> f64;
    let measures: [(&str, Measure); 2] =
        [("bandwidth", |rung| rung.rate / 1e6), ("qoe", |rung| rung.rating)];
    for (rule, measure) in measures {
        let step = |a: &Rung, b: &Rung| match a.layer.steps_to(b.layer) {
            0 | 1 => (measure(a) - measure(b)).abs(),
            _ => f64::INFINITY,
        };
        // Floyd and Warshall's distances between all pairs.
        let mut least: Vec<Vec<f64>> =
            rungs.iter().map(|a| rungs.iter().map(|b| step(a, b)).collect()).collect();
        for (via, a, b) in (0..8000).map(|at| (at / 400, at / 20 % 20, at % 20)) {
            least[a][b] = least[a][b].min(least[a][via] + least[via][b]);
        }
        let rule = settings(&format!("switching = {rule:?}")).switching;
        for (a, b) in (0..400).map(|at| (at / 20, at % 20)) {
            let way = [vec![rungs[a]], rule.route(rungs[a], rungs[b], &rungs)].concat();
            let length: f64 = way.windows(2).map(|pair| step(&pair[0], &pair[1])).sum();
            assert!(way.last() == Some(&rungs[b]) && (length - least[a][b]).abs() < 1e-5);
        }
    }
}
