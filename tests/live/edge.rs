//! The edge proxy on a link that falls from 3 Mbit/s to 700 kbit/s and recovers.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::support::lab::{Lab, Namespace, OUTSIDE, with_retries};
use crate::support::proxy::{Proxy, Vp8Source};

/// Counts packets as RFC 3550 has it, and sends a receiver report every `period` if there is one.
fn receive(socket: &UdpSocket, period: Option<Duration>, done: &AtomicBool) {
    let (mut packet, mut reported, mut highest, mut lost) =
        ([0; 2000], Instant::now(), None::<u16>, 0u32);
    while !done.load(Ordering::Relaxed) {
        let Ok((_, from)) = socket.recv_from(&mut packet) else { continue };
        let sequence = u16::from_be_bytes([packet[2], packet[3]]);
        lost += highest
            .replace(sequence)
            .map_or(0, |last| sequence.wrapping_sub(last).wrapping_sub(1).into());
        if period.is_some_and(|period| reported.elapsed() >= period) {
            reported = Instant::now();
            let ssrc = u32::from_be_bytes(packet[8..12].try_into().unwrap());
            socket
                .send_to(
                    &[0x81c9_0007, 1, ssrc, lost, sequence.into(), 0, 0, 0]
                        .map(u32::to_be_bytes)
                        .concat(),
                    from,
                )
                .unwrap();
        }
    }
}

/// Seconds until the layer fits, the kbit/s sent in four seconds after the first, and seconds
/// until the top layer is back.
fn fall_and_recover(is_local: bool, period: Option<Duration>) -> (f64, f64, f64) {
    let lab = Lab::new();
    let (_router, (host, device)): (_, (&Namespace, _)) = (
        lab.route("--io packet --rate 1gbit"),
        if is_local { (&lab.inside, "eth0") } else { (&lab.router, "out") },
    );
    let shape = |rate: &str| {
        host.run(&format!(
            "tc qdisc replace dev {device} root tbf rate {rate} burst 3000 limit 60000"
        ))
    };
    shape("3mbit");
    let config = format!(
        "[[stream]]\nname = 's'\nlisten = 0\ncodec = 'vp8'\n[[receiver]]\nstream = 's'\naddress = '{OUTSIDE}:6004'"
    );
    let proxy = Proxy::start_by(&config, |line| lab.inside.command(line));
    let socket = lab.outside.enter(|| UdpSocket::bind((OUTSIDE, 6004))).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    // About 0.45, 1.1 and 2.3 Mbit/s.
    let _source = Vp8Source::blank(
        lab.inside.enter(|| UdpSocket::bind("127.0.0.1:0")).unwrap(),
        proxy.input(),
        [7000, 10_000, 9500],
    );
    let metric = |name: &str| lab.inside.enter(|| proxy.metric(name)).first().copied();
    let seconds_until = |layer: f64| {
        let start = Instant::now();
        while metric("receiver_temporal_layer") != Some(layer) && start.elapsed().as_secs() < 25 {
            std::thread::sleep(Duration::from_millis(20));
        }
        start.elapsed().as_secs_f64()
    };
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| receive(&socket, period, &done));
        std::thread::sleep(Duration::from_secs(5));
        let at_first = seconds_until(2.0);
        shape("700kbit");
        let fits = seconds_until(0.0);
        std::thread::sleep(Duration::from_secs_f64((1.2 - fits).max(0.2)));
        let before = metric("receiver_sent_bytes_total");
        std::thread::sleep(Duration::from_secs(4));
        let kbit = metric("receiver_sent_bytes_total")
            .zip(before)
            .map_or(f64::NAN, |(after, before)| (after - before) * 8.0 / 4000.0);
        shape("3mbit");
        let back = seconds_until(2.0);
        done.store(true, Ordering::Relaxed);
        println!(
            "local queue {is_local}, reports every {period:?}: top layer after {at_first:.1} s, fits in {fits:.2} s, then {kbit:.0} kbit/s, back in {back:.2} s"
        );
        (fits.max(at_first), kbit, back)
    })
}

#[test]
#[ignore = "needs root and iproute2"]
fn by_its_own_send_queue_or_by_frequent_reports_it_follows_the_link() {
    for (is_local, period) in [(true, None), (false, Some(Duration::from_millis(200)))] {
        with_retries(|| {
            let (fits, kbit, back) = fall_and_recover(is_local, period);
            assert!(fits <= 1.0 && (400.0..=700.0).contains(&kbit) && back <= 5.0);
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn by_plain_receiver_reports_it_follows_within_a_few_of_them() {
    with_retries(|| {
        let (fits, _, back) = fall_and_recover(false, Some(Duration::from_secs(5)));
        assert!(fits <= 11.0 && back <= 21.0);
    });
}
