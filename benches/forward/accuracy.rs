//! How closely the router holds its rate, by the outside host's count of bytes.

use std::net::UdpSocket;
use std::time::Duration;

use crate::contest::{Against, Contest};
use crate::processor;
use crate::rival::{Path, Rival};
use crate::support::flood::{self, Arrivals, Flood};
use crate::support::lab::OUTSIDE;

pub fn run(contest: &Contest) {
    for kbit in [256, 10_000, 100_000, 1_000_000] {
        let title = format!("Full frames at 1.2 times a rate of {kbit} kbit/s");
        let columns = [("error %", 3), ("own % of a core", 1)];
        contest.hold(&title, &Rival::ROUTERS, columns, Against::Difference, |rival| {
            let Path { process, lab } = &rival.start(&format!("{kbit}kbit"), 1);
            // The router's own machine would add frames that are not shaped.
            let ipv6 = "/proc/sys/net/ipv6/conf/all/disable_ipv6";
            lab.router.enter(|| std::fs::write(ipv6, "1")).unwrap();
            let _sink = lab.outside.enter(|| UdpSocket::bind((OUTSIDE, flood::PORT))).unwrap();
            let (arrivals, rate) = (Arrivals::at(&lab.outside), f64::from(kbit) * 1e3);
            Flood { bits_per_second: Some(1.2 * rate), ..Flood::of(1472) }.during(lab, || {
                std::thread::sleep(Duration::from_millis(300));
                let (measured, usage) = arrivals.bits_per_second(|| {
                    processor::usage(4 * contest.time(), process.as_ref(), || 0)
                });
                [(measured / rate - 1.0) * 100.0, usage.process * 100.0]
            })
        });
    }
}
