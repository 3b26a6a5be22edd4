//! How much gets through a shaper whose rate is never reached.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::contest::{Against, Column, Contest};
use crate::processor::{self, Usage};
use crate::rival::{Path, Rival, UNREACHED};
use crate::support::flood::{self, Arrivals, Flood};
use crate::support::lab::OUTSIDE;

const WARM_UP: Duration = Duration::from_millis(200);
const PER_PACKET: [Column; 3] = [("kpps", 0), ("machine µs/packet", 2), ("own µs/packet", 2)];

pub fn packets(contest: &Contest) {
    for payload in [128, 1200] {
        let title = format!("UDP payloads of {payload} bytes from one thread");
        contest.hold(&title, &Rival::WITH_ONE_WORKER, PER_PACKET, Against::Ratio, |rival| {
            udp(contest, &rival.start(UNREACHED, 1), Flood::of(payload))
        });
    }
}

pub fn capacity(contest: &Contest) {
    for payload in [128, 1200] {
        let title =
            format!("UDP payloads of {payload} bytes, cut from super-packets by the sender");
        contest.hold(&title, &Rival::WITH_ONE_WORKER, PER_PACKET, Against::Ratio, |rival| {
            udp(contest, &rival.start(UNREACHED, 1), Flood { is_cut: true, ..Flood::of(payload) })
        });
    }
}

pub fn workers(contest: &Contest) {
    use Rival::*;
    let rivals = [Xdp, Xdp2, Packet, Packet2, Wan, Wan2];
    for (is_cut, source) in [(false, "from one thread"), (true, "cut by the sender")] {
        let title = format!("UDP payloads of 128 bytes in 32 flows on two queues, {source}");
        contest.hold(&title, &rivals, PER_PACKET, Against::Ratio, |rival| {
            udp(contest, &rival.start(UNREACHED, 2), Flood { is_cut, flows: 32, ..Flood::of(128) })
        });
    }
}

/// Counts what reaches the outside host, whose socket is read only to see that it is sound.
fn udp(contest: &Contest, Path { lab, process }: &Path, flood: Flood) -> [f64; 3] {
    let sink = lab.outside.enter(|| UdpSocket::bind((OUTSIDE, flood::PORT))).unwrap();
    let arrivals = Arrivals::at(&lab.outside);
    let Usage { per_second, machine, process } = flood.during(lab, || {
        std::thread::sleep(WARM_UP);
        processor::usage(contest.time(), process.as_ref(), || arrivals.packets())
    });
    sink.set_nonblocking(true).unwrap();
    assert_eq!(sink.recv(&mut [0; 2048]).unwrap(), flood.payload);
    [per_second / 1e3, machine / per_second * 1e6, process / per_second * 1e6]
}

pub fn tcp(contest: &Contest) {
    let columns = [("Gbit/s", 2), ("machine s/GB", 2), ("own s/GB", 2)];
    let title = "One CUBIC flow with default offloads";
    contest.hold(title, &Rival::WITH_ONE_WORKER, columns, Against::Ratio, |rival| {
        let Usage { per_second, machine, process } = bulk(contest, &rival.start(UNREACHED, 1));
        [per_second * 8.0 / 1e9, machine / per_second * 1e9, process / per_second * 1e9]
    });
}

/// Writes and reads 128 KiB at a time, as iperf3 does, and counts what is read.
fn bulk(contest: &Contest, Path { lab, process }: &Path) -> Usage {
    let listener = lab.outside.enter(|| TcpListener::bind((OUTSIDE, 0))).unwrap();
    let near = lab.inside.enter(|| TcpStream::connect(listener.local_addr()?)).unwrap();
    socket2::SockRef::from(&near).set_tcp_congestion(b"cubic").unwrap();
    let (far, bytes) = (listener.accept().unwrap().0, AtomicU64::new(0));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let data = vec![7; 128 << 10];
            while (&near).write_all(&data).is_ok() {}
        });
        scope.spawn(|| {
            let mut room = vec![0; 128 << 10];
            while let Ok(len @ 1..) = (&far).read(&mut room) {
                bytes.fetch_add(len as u64, Relaxed);
            }
        });
        std::thread::sleep(WARM_UP);
        let usage = processor::usage(contest.time(), process.as_ref(), || bytes.load(Relaxed));
        [&near, &far].into_iter().for_each(|stream| _ = stream.shutdown(Shutdown::Both));
        usage
    })
}
