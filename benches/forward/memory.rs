//! The router's peak memory: idle, and after floods that fill one direction's queue and tables.

use std::time::{Duration, Instant};

use crate::contest::{Contest, name};
use crate::rival::{Path, Rival};
use crate::support::flood;
use crate::support::frames::Header;
use crate::support::lab::peak_memory;

const EACH_FLOOD: Duration = Duration::from_secs(2);

pub fn run(contest: &Contest) {
    use Rival::*;
    println!("\nPeak memory in MiB\n{:14}{:>12}{:>12}", "", "idle", "flooded");
    for (rival, queues) in [(Xdp, 1), (Xdp2, 2), (Packet, 1), (Packet2, 2), (Wan, 1), (Wan2, 2)] {
        if !contest.chosen(&[rival]).is_empty() {
            let [idle, flooded] = peaks(&rival.start("20mbit", queues));
            println!("{:14}{idle:12.0}{flooded:12.0}", name(rival));
        }
    }
}

fn peaks(Path { process, lab }: &Path) -> [f64; 2] {
    let peak = || peak_memory(process.as_ref().unwrap());
    let (senders, idle) = (flood::senders(lab, 900), peak());
    for (is_block, size) in [(false, 1200), (false, 20), (true, 1200), (true, 20)] {
        let start = Instant::now();
        for n in (0..).take_while(|_| start.elapsed() < EACH_FLOOD) {
            let header = Header {
                expires: true,
                due_ms: 60_000,
                stream: n % 7,
                index: n,
                length: 5000,
                ..Header::default()
            };
            let payload = if is_block { header.with_payload(size) } else { vec![0; size] };
            let _ = senders[n as usize % senders.len()].send(&payload);
        }
    }
    assert!(lab.metric("dropped_packets_total", &["queue_full"]) > 0.0);
    assert!(lab.metric("table_full_packets_total", &[]) > 0.0);
    [idle, peak()]
}
