//! Whether a program keeps more and more. What it needs comes and goes with the faults, but a leak
//! raises the least that it ever holds.

use std::time::Duration;

use crate::process::Usage;

/// Of memory in KiB, descriptors and threads. An allocator's heap settles by a few pages.
const ALLOWED: [u64; 3] = [256, 0, 0];

/// Prints the least of each third of the run, and gives whether the last is above the middle one.
/// The first is the warm-up.
pub fn report<const N: usize>(
    names: &[&str; N],
    samples: &[[Usage; N]],
    rounds: u32,
    elapsed: Duration,
) -> bool {
    println!("\nThe least in each third of the run:");
    println!(
        "{:10} {:>20} {:>20} {:>20} {:>12}",
        "", "memory, KiB", "descriptors", "threads", "% of a core"
    );
    let mut has_grown = false;
    for (nth, name) in names.iter().enumerate() {
        print!("{name:10}");
        let mut verdict = "";
        for (kind, allowed) in ALLOWED.into_iter().enumerate() {
            let [first, middle, last] = [0, 1, 2].map(|third| {
                let part = &samples[third * samples.len() / 3..(third + 1) * samples.len() / 3];
                part.iter().map(|sample| sample[nth].held[kind]).min().unwrap()
            });
            print!(" {:>20}", format!("{first} {middle} {last}"));
            if rounds >= 3 && last > middle + allowed {
                (has_grown, verdict) = (true, "  grows");
            }
        }
        let share = samples[samples.len() - 1][nth].busy.div_duration_f64(elapsed);
        println!(" {:12.2}{verdict}", share * 100.0);
    }
    if rounds < 3 {
        println!("It takes three rounds to judge growth.");
    }
    has_grown
}
