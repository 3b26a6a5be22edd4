use super::*;

const BUFFERING: Buffering =
    Buffering { delay: Span::from_millis(10_000), lead: Span::from_millis(10_000) };

fn at(seconds: f64) -> Time {
    Time::default() + Span::from_seconds(seconds)
}

fn start(name: &str) -> Box<dyn RateControl> {
    Method::deserialize(toml::Value::from(name)).unwrap().start(BUFFERING)
}

/// A group of 2 s and 250 kB, whose writing took so long.
fn sent(seconds: f64, window: Option<(usize, Span)>) -> Sent {
    let slot = Slot { start: at(0.0), length: Span::from_millis(2000) };
    let (blocked, finished) = (Span::from_seconds(seconds), at(seconds));
    Sent { slot, bytes: 250_000, was_cut: true, blocked, finished, window }
}

fn kbit(control: &mut dyn RateControl) -> f64 {
    match control.allow(at(0.0), sent(0.0, None).slot) {
        Allowance::Rate(rate) => (rate / 1000.0).round(),
        Allowance::Until(_) => panic!("it gives a deadline"),
    }
}

#[test]
fn the_gain_has_the_values_of_kuschnig_s_equation_5_4() {
    let lags = [-0.5, 0.049, 0.05, 0.25, 0.5, 1.0, 2.0, 3.0, 4.99999, 5.0];
    let gains = [1.5, 1.5, 1.5007, 1.2297, 1.0005, 0.7237, 0.4571, 0.3274, 0.2002, 0.2];
    for (lag, expected) in lags.into_iter().zip(gains) {
        assert!((gain::gain(lag) - expected).abs() < 5e-5, "{lag}");
    }
}

#[test]
fn timed_writes_go_by_the_mean_of_five_samples_and_the_lag() {
    let mut control = start("timed-writes");
    assert_eq!(kbit(&mut *control), f64::INFINITY);
    control.learn(&sent(2.0, None));
    assert_eq!(kbit(&mut *control), 1500.0);
    // 500 kbit/s, and a whole group late.
    control.learn(&sent(4.0, None));
    assert_eq!(kbit(&mut *control), (750.0f64 * 0.7237).round());
    (0..4).for_each(|_| control.learn(&sent(4.0, None)));
    assert_eq!(kbit(&mut *control), (500.0f64 * 0.7237).round());
}

#[test]
fn a_write_that_takes_no_time_doubles_the_sample_at_most() {
    let mut control = start("timed-writes");
    control.learn(&sent(0.0, None));
    assert_eq!(kbit(&mut *control), 2.0 * 1500.0);
    control.learn(&Sent { was_cut: false, ..sent(0.0, None) });
    assert_eq!(kbit(&mut *control), f64::INFINITY);
}

#[test]
fn tcp_state_goes_by_the_window_over_the_round_trip() {
    let mut control = start("tcp-state");
    control.learn(&sent(1.0, Some((10 * 1460, Span::from_millis(100)))));
    assert_eq!(kbit(&mut *control), 1.5 * 1168.0);
}

#[test]
fn hu_s_first_chunk_gets_7_s_and_the_buffer_settles_at_6_1_s() {
    let (mut control, length) = (start("deadline"), Span::from_millis(4270));
    let (mut now, mut slot) = (at(0.0), Slot { start: at(0.0), length });
    assert_eq!(control.allow(now, slot), Allowance::Until(at(7.0)));
    for _ in 0..30 {
        assert!(control.opens(slot) <= now);
        let Allowance::Until(end) = control.allow(now, slot) else { panic!("it gives a rate") };
        (now, slot.start) = (end, slot.end());
    }
    assert!(((slot.start + BUFFERING.delay - now).seconds() - 6.1).abs() < 1e-3);
}
