//! The router's peak memory: idle, and after floods that fill one direction's queue and tables.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use crate::contest::{Contest, name};
use crate::rival::{Path, Rival};
use crate::support::flood;
use crate::support::frames::Header;
use crate::support::lab::{Lab, peak_memory};
use crate::support::program::wait_for;

const SENDERS: usize = 900;
const EACH_FLOOD: Duration = Duration::from_secs(2);

pub fn run(contest: &Contest) {
    use Rival::*;
    println!("\nPeak memory in MiB\n{:24}{:>12}{:>12}", "", "idle", "flooded");
    let report = |rival, rate, queues, fill: fn(&Lab)| {
        if !contest.chosen(&[rival]).is_empty() {
            let Path { process, lab } = &rival.start(rate, queues);
            let peak = || peak_memory(process.as_ref().unwrap());
            let (idle, (), flooded) = (peak(), fill(lab), peak());
            println!("{:14}{rate:10}{idle:12.0}{flooded:12.0}", name(rival));
        }
    };
    for (rival, queues) in [(Xdp, 1), (Xdp2, 2), (Packet, 1), (Packet2, 2), (Wan, 1), (Wan2, 2)] {
        report(rival, "20mbit", queues, fill_queue_and_tables);
    }
    // The tables grow with the rate. No sender here can fill the queue at these.
    for rate in ["1gbit", "2gbit"] {
        report(Xdp, rate, 1, fill_tables);
    }
}

fn fill_queue_and_tables(lab: &Lab) {
    let (senders, mut index) = (flood::senders(lab, SENDERS), 0);
    wait_for("a full queue and table", 50, || {
        for (is_block, size) in [(false, 1200), (false, 20), (true, 1200), (true, 20)] {
            send(&senders, &mut index, is_block, size);
        }
        let has_full_queue = lab.metric("dropped_packets_total", &["queue_full"]) > 0.0;
        (has_full_queue && has_full_table(lab)).then_some(())
    });
}

fn fill_tables(lab: &Lab) {
    let (senders, mut index) = (flood::senders(lab, SENDERS), 0);
    wait_for("a full table", 50, || {
        send(&senders, &mut index, true, 20);
        has_full_table(lab).then_some(())
    });
}

fn has_full_table(lab: &Lab) -> bool {
    lab.metric("table_full_packets_total", &[]) > 0.0
}

/// Each block is a new one, and never ends.
fn send(senders: &[UdpSocket], index: &mut u32, is_block: bool, size: usize) {
    let start = Instant::now();
    for sender in senders.iter().cycle().take_while(|_| start.elapsed() < EACH_FLOOD) {
        *index += 1;
        let header = Header {
            expires: true,
            due_ms: 60_000,
            stream: *index % 7,
            index: *index,
            length: 5000,
            ..Header::default()
        };
        let _ = sender.send(&if is_block { header.with_payload(size) } else { vec![0; size] });
    }
}
