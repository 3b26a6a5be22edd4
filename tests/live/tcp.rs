//! Real TCP through the shaper.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use crate::support::frames::Header;
use crate::support::lab::{BACK_ENDS, Lab, OUTSIDE, OUTSIDE_V6, with_retries};

const WARM_UP: Duration = Duration::from_secs(2);
const END: Duration = Duration::from_secs(8);

/// The bytes that a connection from `host` delivers after the warm-up, with blocks of P_T = P_Q = `p`.
fn deliver(lab: &Lab, host: u32, p: f64, algorithm: &str) -> f64 {
    let listener = lab.outside.enter(|| TcpListener::bind((OUTSIDE, 0))).unwrap();
    let socket = lab.inside.enter(|| Socket::new(Domain::IPV4, Type::STREAM, None)).unwrap();
    socket.set_tcp_congestion(algorithm.as_bytes()).unwrap();
    socket.bind(&format!("198.18.0.{host}:0").parse::<SocketAddr>().unwrap().into()).unwrap();
    socket.connect(&listener.local_addr().unwrap().into()).unwrap();
    let (mut sender, mut receiver) = (TcpStream::from(socket), listener.accept().unwrap().0);
    sender.set_write_timeout(Some(END)).unwrap();
    receiver.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
    std::thread::spawn(move || {
        let block = |index| Header { index, p_t: p, p_q: p, length: 65_536, ..Header::default() };
        (0..5000).try_for_each(|index| sender.write_all(&block(index).chunks()))
    });
    let (start, mut buffer, mut bytes) = (Instant::now(), vec![0; 65_536], 0);
    while start.elapsed() < END {
        let len = receiver.read(&mut buffer).unwrap();
        bytes += if start.elapsed() > WARM_UP { len } else { 0 };
    }
    bytes as f64
}

/// The bytes at P = e for each byte at P = 1.
fn contest(flags: &str, low_host: u32, algorithm: &str) -> f64 {
    let lab = Lab::new();
    let _router = lab.route(flags);
    let ratio = std::thread::scope(|scope| {
        let low = scope.spawn(|| deliver(&lab, low_host, 0.0, algorithm));
        deliver(&lab, 1, 1.0, algorithm) / low.join().unwrap()
    });
    let timeouts = lab.inside.counter("TcpExt:", "TCPTimeouts");
    println!(
        "{flags}, {algorithm}, {low_host} host(s): {ratio:.3} to 1, {:.1}%, {timeouts} timeouts",
        100.0 * ratio / (ratio + 1.0)
    );
    assert_eq!(timeouts, 0);
    ratio
}

const CONTESTS: [(&str, u32, &str); 4] = [
    ("--io xdp --rate 10mbit", 1, "cubic"),
    ("--io packet --rate 10mbit", 2, "cubic"),
    ("--io packet --rate 3mbit", 1, "reno"),
    ("--io xdp --rate 50mbit", 2, "cubic"),
];

#[test]
#[ignore = "needs root and iproute2"]
fn weighted_gives_two_connections_e_to_1() {
    for (flags, low_host, algorithm) in CONTESTS {
        with_retries(|| {
            let ratio = contest(&format!("--policy weighted {flags}"), low_host, algorithm);
            assert!((ratio / std::f64::consts::E - 1.0).abs() <= 0.05);
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn default_gives_the_urgent_connection_most_and_keeps_the_other_alive() {
    for (flags, low_host, algorithm) in CONTESTS {
        with_retries(|| {
            assert!(contest(flags, low_host, algorithm) >= 4.0);
        });
    }
}

/// The share of `bits` a second that an iperf3 run filled, with `headers` bytes on each frame.
fn filled(report: &serde_json::Value, bits: f64, headers: f64) -> f64 {
    report["end"]["sum_received"]["bits_per_second"].as_f64().unwrap() * 1514.0
        / (1514.0 - headers)
        / bits
}

#[test]
#[ignore = "needs root, iproute2, iperf3 and ping"]
fn four_cubic_flows_fill_the_link_while_pings_stay_quick() {
    for io in BACK_ENDS {
        with_retries(|| {
            let lab = Lab::new();
            let _router = lab.route(&format!("--io {io} --rate 50mbit"));
            let ping = lab.inside.start(&format!("ping -i0.02 -c450 -w20 {OUTSIDE}"));
            let report =
                lab.iperf(&format!("--client {OUTSIDE} --parallel 4 --congestion cubic --time 10"));
            let replies = String::from_utf8(ping.finish().stdout).unwrap();
            let mut times: Vec<f64> = replies
                .split("time=")
                .skip(1)
                .map(|rest| rest.split(' ').next().unwrap().parse().unwrap())
                .collect();
            times.resize(450, f64::INFINITY);
            times.sort_by(f64::total_cmp);
            // Ethernet, IPv4, and TCP with timestamps.
            let (filled, p95) = (filled(&report, 50e6, 66.0), times[450 * 95 / 100]);
            println!(
                "{io}: filled {filled:.4}, ping median {} ms, 95th percentile {p95} ms",
                times[225]
            );
            assert!((filled - 1.0).abs() <= 0.02 && p95 < 5.0);
        });
    }
}

#[test]
#[ignore = "needs root, iproute2 and iperf3"]
fn a_download_over_ipv6_is_shaped_by_ecn_marks_alone() {
    for io in BACK_ENDS {
        with_retries(|| {
            let lab = Lab::new();
            let _router = lab.route(&format!("--io {io} --rate 100mbit --down-rate 20mbit"));
            for host in [&lab.inside, &lab.outside] {
                host.enter(|| std::fs::write("/proc/sys/net/ipv4/tcp_ecn", "1")).unwrap();
            }
            let report =
                lab.iperf(&format!("--client {OUTSIDE_V6} --reverse --congestion cubic --time 4"));
            let filled = filled(&report, 20e6, 86.0);
            println!("{io}: filled {filled:.4}");
            assert!((filled - 1.0).abs() <= 0.05);
            assert!(lab.metric("ecn_marked_packets_total", &["down"]) > 0.0);
            assert!(lab.inside.counter("TcpExt:", "TCPOFOQueue") < 20);
        });
    }
}
