//! Processor time: that of the whole machine, and that of one process.

use std::time::{Duration, Instant};

use nix::unistd::Pid;

use crate::support::program::Running;

/// /proc/stat counts in hundredths of a second.
const TICK: f64 = 0.01;

/// A count for each second, and the cores that were busy meanwhile.
pub struct Usage {
    pub per_second: f64,
    pub machine: f64,
    pub process: f64,
}

/// The seconds in which cores did not work for this machine, and the number of cores. The kernel
/// times these exactly, and only samples the busy ones.
fn unused() -> (f64, usize) {
    const IDLE_WAITING_STOLEN: [usize; 3] = [4, 5, 8];
    let text = std::fs::read_to_string("/proc/stat").unwrap();
    let sums: Vec<&str> = text.lines().next().unwrap().split_whitespace().collect();
    let ticks: f64 = IDLE_WAITING_STOLEN.iter().map(|&n| sums[n].parse::<f64>().unwrap()).sum();
    (ticks * TICK, text.lines().filter(|line| line.starts_with("cpu")).count() - 1)
}

fn used_by(process: &Running) -> f64 {
    let clock = nix::time::clock_getcpuclockid(Pid::from_raw(process.id() as i32)).unwrap();
    Duration::from(clock.now().unwrap()).as_secs_f64()
}

/// Watches for `time`.
pub fn usage(time: Duration, process: Option<&Running>, count: impl Fn() -> u64) -> Usage {
    let sample = || (unused(), process.map_or(0.0, used_by), count(), Instant::now());
    let ((unused_before, cores), used_before, before, start) = sample();
    std::thread::sleep(time);
    let ((unused, _), used, count, end) = sample();
    let seconds = (end - start).as_secs_f64();
    Usage {
        per_second: (count - before) as f64 / seconds,
        machine: cores as f64 - (unused - unused_before) / seconds,
        process: (used - used_before) / seconds,
    }
}
