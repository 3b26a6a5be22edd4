//! Packets a second through the router, beside a kernel bridge with HTB, and the router's memory:
//! `cargo bench --bench forward`, as root, with iproute2.

#[allow(dead_code)]
#[path = "../tests/support"]
mod support {
    pub mod frames;
    pub mod lab;
    pub mod program;
}

use std::io::IoSlice;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::sys::socket::{MsgFlags, MultiHeaders, sendmmsg};
use support::frames::Header;
use support::lab::{Lab, OUTSIDE, peak_memory};

const ROUNDS: usize = 5;
const RIVALS: [&str; 3] = ["kernel bridge with HTB", "xdp", "packet"];
const BATCH: usize = 32;

/// Sends batches of datagrams for `time` as fast as one thread can. `next` gives each batch's
/// socket and payload.
fn blast<'a>(
    time: Duration,
    mut next: impl FnMut(u32, &mut Vec<u8>) -> &'a UdpSocket,
    batch: usize,
) {
    let (start, mut payload) = (Instant::now(), Vec::new());
    let mut headers = MultiHeaders::<()>::preallocate(batch, None);
    for n in (0..).take_while(|_| start.elapsed() < time) {
        let socket = next(n, &mut payload);
        let slices = vec![[IoSlice::new(&payload)]; batch];
        let _ = sendmmsg(
            socket.as_raw_fd(),
            &mut headers,
            &slices,
            vec![None; batch],
            [],
            MsgFlags::empty(),
        );
    }
}

fn sockets(lab: &Lab, count: usize) -> Vec<UdpSocket> {
    let open = |_| {
        let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
        socket.connect((OUTSIDE, 9000)).unwrap();
        socket
    };
    lab.inside.enter(|| (0..count).map(open).collect())
}

/// Thousands of packets a second that reach the outside host, whose socket is never read.
fn forwarded(rival: &str, size: usize) -> f64 {
    let lab = Lab::new();
    let _router = (rival != RIVALS[0]).then(|| lab.route(&format!("--io {rival} --rate 10gbit")));
    if rival == RIVALS[0] {
        lab.router.run(
            "ip link add bridge type bridge; ip link set dev in master bridge; ip link set dev out master bridge; \
             ip link set bridge up; tc qdisc add dev out root handle 1: htb default 1; \
             tc class add dev out parent 1: classid 1:1 htb rate 10gbit burst 1mb cburst 1mb quantum 60000",
        );
        // A bridge that is there only to shape needs no firewall, and is faster without.
        let _ = lab
            .router
            .enter(|| std::fs::write("/proc/sys/net/bridge/bridge-nf-call-iptables", "0"));
        lab.inside.run(&format!("ping -c1 -i0.05 -w10 {OUTSIDE}"));
    }
    let _sink = lab.outside.enter(|| UdpSocket::bind((OUTSIDE, 9000))).unwrap();
    let (senders, time) = (sockets(&lab, 1), Duration::from_secs(2));
    let before = lab.outside.counter("Ip:", "InReceives");
    let next = |_, payload: &mut Vec<u8>| {
        payload.resize(size, 0);
        &senders[0]
    };
    blast(time, next, BATCH);
    (lab.outside.counter("Ip:", "InReceives") - before) as f64 / time.as_secs_f64() / 1000.0
}

/// The router's peak memory after floods that fill its queue and its tables.
fn memory(io: &str) -> [f64; 2] {
    let lab = Lab::new();
    let router = lab.route(&format!("--io {io} --rate 20mbit"));
    let (senders, idle) = (sockets(&lab, 900), peak_memory(&router));
    for (is_block, size) in [(false, 1200), (false, 20), (true, 1200), (true, 20)] {
        let next = |n: u32, payload: &mut Vec<u8>| {
            let header = Header {
                expires: true,
                due_ms: 60_000,
                stream: n % 7,
                index: n,
                length: 5000,
                ..Header::default()
            };
            *payload = if is_block { header.with_payload(size) } else { vec![0; size] };
            &senders[n as usize % senders.len()]
        };
        blast(Duration::from_secs(3), next, 1);
    }
    assert!(
        lab.metric("dropped_packets_total", &["queue_full"]) > 0.0
            && lab.metric("table_full_packets_total", &[]) > 0.0
    );
    [idle, peak_memory(&router)]
}

fn main() {
    for size in [128, 1200] {
        let rounds: Vec<[f64; 3]> =
            (0..ROUNDS).map(|_| RIVALS.map(|rival| forwarded(rival, size))).collect();
        let sorted = |value: &dyn Fn(&[f64; 3]) -> f64| {
            let mut values: Vec<f64> = rounds.iter().map(value).collect();
            values.sort_by(f64::total_cmp);
            (values[ROUNDS / 2], values[0], values[ROUNDS - 1])
        };
        println!("UDP payloads of {size} bytes, median and range of {ROUNDS} rounds");
        for (n, rival) in RIVALS.iter().enumerate() {
            let ((kpps, least, most), (ratio, ..)) =
                (sorted(&|round| round[n]), sorted(&|round| round[n] / round[0]));
            println!(
                "  {rival:24} {kpps:5.0} kpps ({least:.0} to {most:.0}), {ratio:.2} times the kernel"
            );
        }
    }
    for io in &RIVALS[1..] {
        let [idle, flooded] = memory(io);
        println!(
            "Peak memory on {io}: {idle:.0} MiB idle, {flooded:.0} MiB with queue and tables full"
        );
    }
}
