//! How many packets a second the core handles, and whether it allocates: `cargo bench --bench core`.
//!
//! Each packet is enqueued, and dequeued or dropped, in virtual time. Making it is not counted.
//! The yardstick is the same load through the `fifo` policy, which looks at nothing.

#[allow(dead_code)]
#[path = "../tests/support"]
mod support {
    pub mod allocations;
    pub mod frames;
    pub mod steady_load;
}

use support::allocations::{self, Counting};
use support::steady_load::Load;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const ROUNDS: usize = 5;
const PACKETS: u64 = 1_500_000;

/// Millions of packets a second, allocations, and the share of packets dropped.
fn measure(load: &mut Load, policy: &str) -> (f64, u64, f64) {
    let mut run = load.start(policy);
    run.push(PACKETS);
    let before = allocations::count();
    let (seconds, allocations) = (run.push(PACKETS).as_secs_f64(), allocations::count() - before);
    let total = run.router.stats().total();
    (
        PACKETS as f64 / seconds / 1e6,
        allocations,
        total.dropped().packets as f64 / total.received().packets as f64,
    )
}

fn main() {
    println!(
        "{:44} {:>6} {:>13} {:>9} {:>8} {:>12}",
        "load", "Mpps", "range", "of fifo", "dropped", "allocations"
    );
    // `cargo bench --bench core -- TCP` runs the loads with that in their name.
    let wanted = std::env::args().nth(1).filter(|word| !word.starts_with('-')).unwrap_or_default();
    for (name, policy, mut load) in Load::all().into_iter().filter(|load| load.0.contains(&wanted))
    {
        let mut rounds: Vec<_> = (0..ROUNDS)
            .map(|_| (measure(&mut load, policy), measure(&mut load, "fifo").0))
            .collect();
        rounds.sort_by(|a, b| a.0.0.total_cmp(&b.0.0));
        let ((median, _, dropped), fifo) = rounds[ROUNDS / 2];
        let range = format!("{:.1} to {:.1}", rounds[0].0.0, rounds[ROUNDS - 1].0.0);
        let allocations = rounds.iter().map(|round| round.0.1).max().unwrap_or(0);
        println!(
            "{name:44} {median:6.1} {range:>13} {:9.2} {:7.0}% {allocations:12}",
            median / fifo,
            dropped * 100.0
        );
    }
}
