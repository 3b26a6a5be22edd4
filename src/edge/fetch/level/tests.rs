use super::*;

const EVEN: [f64; 5] = [200e3, 400e3, 600e3, 800e3, 1000e3];
/// The ladder of Hu's section 5.4.2.
const TEMPORAL: [f64; 6] = [158.6e3, 268.8e3, 471.9e3, 753.1e3, 1096.7e3, 1537.5e3];

/// The second level is in force, and two segments have the time of two.
fn outlook(rates: &[f64], kbit: f64) -> Outlook<'_> {
    let (throughput, buffer) = (kbit * 1000.0, Span::from_millis(15_000));
    let speed = throughput / rates[1];
    Outlook { rates, level: 1, throughput, speed, leeway: 1.0, buffered: buffer, buffer }
}

#[test]
fn from_level_2_with_3_sustainable_hu_goes_to_2_5_or_to_4() {
    for ((alpha, beta), level) in [((1.0, 6.0), 2.5), ((6.0, 1.0), 4.0)] {
        let mut rule = ProbeOrSmooth::new(alpha, beta);
        rule.next(&outlook(&EVEN, 600.0));
        assert_eq!(rule.level, Some(level));
    }
}

#[test]
fn a_round_of_cautious_probing_climbs_21_twelfths_of_a_level() {
    let mut rule = ProbeOrSmooth::new(1.0, 6.0);
    let levels = [(); 6].map(|()| rule.next(&outlook(&EVEN, 9000.0)));
    assert_eq!(levels, [2, 2, 2, 3, 3, 3]);
    assert!((rule.level.unwrap() - 3.75).abs() < 1e-9);
}

#[test]
fn the_fetch_time_rule_steps_up_past_1_756_and_falls_under_0_67() {
    assert!((fetch_time::epsilon(&TEMPORAL) - 0.756).abs() < 5e-4);
    let next = |outlook| Method::FetchTime.start().next(&outlook);
    let at = |speed: f64| outlook(&TEMPORAL, 268.8 * speed);
    assert_eq!([1.76, 1.75, 0.68, 0.66].map(at).map(next), [2, 1, 1, 0]);
    assert_eq!(next(Outlook { buffered: Span::from_millis(9999), ..at(5.0) }), 1);
}

#[test]
fn greedy_takes_what_the_throughput_carries() {
    let next = |kbit| Method::Greedy.start().next(&outlook(&EVEN, kbit));
    assert_eq!([0.0, 799.0, 800.0, 5000.0].map(next), [0, 2, 3, 4]);
}
