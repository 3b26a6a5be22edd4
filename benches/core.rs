//! How many packets a second the core handles, whether it allocates, how its cost grows with the
//! number of transfers, and what looking for RTP costs: `cargo bench --bench core [-- WORD]`, for
//! the loads with that word.
//!
//! Each packet is enqueued, and dequeued or dropped, in virtual time. Making it is not counted.
//! The yardstick is the same load through the `fifo` policy, which looks at nothing. What is
//! compared takes turns, so that a slow spell of the machine falls on all.

#[allow(dead_code)]
#[path = "../tests/support"]
mod support {
    pub mod allocations;
    pub mod frames;
    pub mod steady_load;
}

use support::allocations::{self, Counting};
use support::steady_load::{Load, Run};

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const ROUNDS: usize = 9;
const PACKETS: u64 = 300_000;
/// Transfers or flows at a time.
const FEW: u32 = 100;
const USUAL: u32 = 1000;
const MANY: u32 = 100_000;

/// Runs for 3.5 s of virtual time or more, after which the tables no longer grow.
fn settled<'a>(load: &'a mut Load, policy: &str, sources: u32) -> Run<'a> {
    let mut run = load.start(policy);
    run.push((70 * u64::from(sources)).max(1_500_000));
    run
}

/// For each run, the nanoseconds that a packet took in each round, in rising order.
fn race<const N: usize>(mut runs: [&mut Run; N]) -> [[f64; ROUNDS]; N] {
    let mut nanos = [[0.0; ROUNDS]; N];
    for round in 0..ROUNDS {
        for (run, nanos) in runs.iter_mut().zip(&mut nanos) {
            nanos[round] = run.push(PACKETS).as_secs_f64() * 1e9 / PACKETS as f64;
        }
    }
    nanos.iter_mut().for_each(|nanos| nanos.sort_unstable_by(f64::total_cmp));
    nanos
}

fn speed(wanted: &str) {
    println!(
        "{:44} {:>6} {:>13} {:>9} {:>8} {:>12}",
        format!("{USUAL} at a time"),
        "Mpps",
        "range",
        "of fifo",
        "dropped",
        "allocations"
    );
    let loads = Load::all(USUAL).zip(Load::all(USUAL));
    for ((name, policy, mut load), (.., mut same)) in loads.filter(|l| l.0.0.contains(wanted)) {
        let mut run = settled(&mut load, policy, USUAL);
        let mut blind = settled(&mut same, "fifo", USUAL);
        let before = allocations::count();
        let [ours, fifo] = race([&mut run, &mut blind]);
        let (allocations, total) = (allocations::count() - before, run.router.stats().total());
        println!(
            "{name:44} {:6.1} {:>13} {:9.2} {:7.0}% {allocations:12}",
            1e3 / ours[ROUNDS / 2],
            format!("{:.1} to {:.1}", 1e3 / ours[ROUNDS - 1], 1e3 / ours[0]),
            fifo[ROUNDS / 2] / ours[ROUNDS / 2],
            100.0 * total.dropped().packets as f64 / total.received().packets as f64,
        );
    }
}

fn growth(wanted: &str) {
    println!("\n{:44} {FEW:>7} {USUAL:>7} {MANY:>7} {:>14}", "ns a packet, at", "many over few");
    for ((few, usual), many) in Load::all(FEW).zip(Load::all(USUAL)).zip(Load::all(MANY)) {
        let (name, policy, _) = few;
        if !name.contains(wanted) || policy != "default" {
            continue;
        }
        let mut loads = [(few.2, FEW), (usual.2, USUAL), (many.2, MANY)];
        let mut runs = loads.each_mut().map(|(load, sources)| settled(load, policy, *sources));
        let unranked = |run: &Run| run.router.stats().ordinary().received().packets;
        let before = unranked(&runs[2]);
        let [few, usual, many] = race(runs.each_mut()).map(|nanos| nanos[ROUNDS / 2]);
        assert!(!name.contains("blocks") || unranked(&runs[2]) == before, "a table is full");
        println!("{name:44} {few:7.0} {usual:7.0} {many:7.0} {:14.2}", many / few);
    }
}

/// None of the loads is RTP, so this is what looking for it costs all other traffic.
fn recognition(wanted: &str) {
    println!("\n{:44} {:>7} {:>7} {:>14}", "ns a packet, with RTP", "unread", "read", "speed kept");
    for ((name, policy, mut load), (.., mut same)) in Load::all(USUAL).zip(Load::all(USUAL)) {
        if !name.contains(wanted) || policy != "default" {
            continue;
        }
        let mut unread = settled(&mut same, "detected-video = 'ordinary'", USUAL);
        let mut read = settled(&mut load, policy, USUAL);
        let [unread, read] = race([&mut unread, &mut read]).map(|nanos| nanos[ROUNDS / 2]);
        println!("{name:44} {unread:7.0} {read:7.0} {:14.2}", unread / read);
    }
}

fn main() {
    let wanted = std::env::args().nth(1).filter(|word| !word.starts_with('-')).unwrap_or_default();
    speed(&wanted);
    growth(&wanted);
    recognition(&wanted);
}
