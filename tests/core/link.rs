//! Runs frames through a router in virtual time.

use std::time::Duration;

use layergate::{Config, Policy, Rate, Router, Stats};

pub type Timed = (f64, Vec<u8>);

pub struct Outcome {
    /// Each frame, with the time at which its last bit left.
    pub frames: Vec<Timed>,
    pub stats: Stats,
}

/// `policy` is a built-in name or the text of a file.
pub fn config(kbit: u64, policy: &str) -> Config {
    let mut config = Config::new(Rate::from_bits_per_second(kbit * 1000).unwrap());
    config.policy = Policy::built_in(policy).or_else(|_| Policy::from_toml(policy)).unwrap();
    config
}

pub fn run(config: Config, mut input: Vec<Timed>) -> Outcome {
    input.sort_by(|a, b| a.0.total_cmp(&b.0));
    let rate = config.rate.bits_per_second() as f64;
    let (mut router, mut frames) = (Router::<Vec<u8>>::new(config), Vec::new());
    let mut drain = |router: &mut Router<Vec<u8>>, until: Duration| {
        while let Some(now) = router.next_wake().filter(|&wake| wake <= until) {
            if let Some(frame) = router.dequeue(now) {
                frames.push((now.as_secs_f64() + frame.len() as f64 * 8.0 / rate, frame));
            }
        }
    };
    for (time, frame) in input {
        drain(&mut router, Duration::from_secs_f64(time));
        router.enqueue(Duration::from_secs_f64(time), frame);
    }
    drain(&mut router, Duration::MAX);
    let stats = router.stats().clone();
    let total = stats.total();
    assert_eq!(total.received().bytes, total.sent().bytes + total.dropped().bytes);
    assert_eq!(total.sent().packets, frames.len() as u64);
    Outcome { frames, stats }
}

/// Frames from `make` at an even `kbit` a second, for `seconds`.
pub fn steady(kbit: u64, seconds: f64, mut make: impl FnMut(u32) -> Vec<u8>) -> Vec<Timed> {
    let (mut time, mut frames) = (0.0, Vec::new());
    while time < seconds {
        let frame = make(frames.len() as u32);
        let gap = frame.len() as f64 * 8.0 / (kbit as f64 * 1000.0);
        frames.push((time, frame));
        time += gap;
    }
    frames
}

impl Outcome {
    /// The kbit/s at which frames from `port` left between two times.
    pub fn kbit(&self, port: u16, from: f64, to: f64) -> f64 {
        let frames = self.of(port).filter(|(time, _)| (from..to).contains(time));
        frames.map(|(_, frame)| frame.len()).sum::<usize>() as f64 * 8.0 / 1000.0 / (to - from)
    }

    pub fn of(&self, port: u16) -> impl Iterator<Item = &Timed> {
        self.frames.iter().filter(move |(_, frame)| crate::frames::port(frame) == port)
    }
}

#[track_caller]
pub fn assert_near(measured: f64, expected: f64, tolerance: f64) {
    assert!((measured / expected - 1.0).abs() <= tolerance, "{measured} is not near {expected}");
}
