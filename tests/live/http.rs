//! The proxy's viewers on TCP, across a real link of 1.6 Mbit/s.

use std::collections::HashSet;
use std::time::Instant;

use crate::support::corpus::{data, pictures};
use crate::support::lab::{Lab, with_retries};
use crate::support::proxy::Proxy;

const LINK: f64 = 1.6e6;
/// CREW52 has 8 s.
const LOOPS: usize = 2;
const SECONDS: f64 = 8.0 * LOOPS as f64;

/// The kernel's bridge joins the hosts, with a token bucket on the way out.
fn narrow_lab() -> Lab {
    let lab = Lab::new();
    lab.router.run("ip link add br0 up type bridge; ip link set dev in master br0; ip link set dev out master br0");
    lab.router.run("tc qdisc add dev out root tbf rate 1600kbit burst 3000 latency 100ms");
    lab
}

/// Runs `client`, in which URL and FILE are filled in. Gives its seconds, the share of the link that
/// the video filled, and the share of the pictures, all of which must be exact.
fn play(client: &str) -> (f64, f64, f64) {
    let (lab, folder) = (narrow_lab(), tempfile::tempdir().unwrap());
    let [looped, seen] = ["looped.264", "seen.264"].map(|name| folder.path().join(name));
    std::fs::write(&looped, std::fs::read(data("svc/CREW52.264")).unwrap().repeat(LOOPS)).unwrap();
    let config = format!(
        "http-listen = '198.18.0.1:0'\n[[stream]]\nname = 's'\nsource = '{}'",
        looped.display()
    );
    let proxy = Proxy::start_by(&config, |line| lab.inside.command(line));
    let start = Instant::now();
    lab.outside.run(&client.replace("URL", proxy.url()).replace("FILE", &seen.to_string_lossy()));
    let seconds = start.elapsed().as_secs_f64();
    let filled = seen.metadata().unwrap().len() as f64 * 8.0 / LINK / seconds.max(SECONDS);
    let (original, decoded) =
        (HashSet::<String>::from_iter(pictures(&data("svc/CREW52.264"))), pictures(&seen));
    assert!(decoded.iter().all(|picture| original.contains(picture)));
    let kept = decoded.len() as f64 / (30.0 * SECONDS);
    println!(
        "{client:.17}: {seconds:.1} s for {SECONDS}, {:.0}% of the link, {:.0}% of the pictures",
        filled * 100.0,
        kept * 100.0
    );
    (seconds, filled, kept)
}

#[test]
#[ignore = "needs root, iproute2, curl, FFmpeg and LAYERGATE_DATA"]
fn curl_gets_crew_in_time_with_the_link_filled_and_every_picture_exact() {
    with_retries(|| {
        let (seconds, filled, kept) = play("curl --noproxy * --fail --silent --output FILE URL");
        assert!((seconds - SECONDS).abs() <= 3.0 && filled >= 0.8 && kept >= 0.5);
    });
}

#[test]
#[ignore = "needs root, iproute2, FFmpeg and LAYERGATE_DATA"]
fn so_does_receive_in_priority_order() {
    with_retries(|| {
        let (seconds, filled, kept) = play("layergate receive --from URL --output FILE");
        assert!((seconds - SECONDS).abs() <= 3.0 && filled >= 0.8 && kept >= 0.5);
    });
}

#[test]
#[ignore = "needs root, iproute2 and LAYERGATE_DATA"]
fn a_second_proxy_gets_it_by_rtsp_over_tcp_with_the_link_filled_and_no_packet_missing() {
    with_retries(|| {
        let lab = narrow_lab();
        let config = format!(
            "rtsp-listen = '198.18.0.1:0'\n[[stream]]\nname = 's'\nsource = '{}'",
            data("svc/CREW52.264").display()
        );
        let first = Proxy::start_by(&config, |line| lab.inside.command(line));
        let second = Proxy::start_by(
            &format!("[[stream]]\nname = 's'\nsource = '{}'", first.url()),
            |line| lab.outside.command(line),
        );
        let sent = |seconds| {
            std::thread::sleep(std::time::Duration::from_secs(seconds));
            lab.inside.enter(|| {
                ["receiver_sent_bytes_total", "receiver_lag_seconds"]
                    .map(|name| first.metric(name)[0])
            })
        };
        let ([before, _], [after, lag]) = (sent(4), sent(8));
        let filled = (after - before) / LINK;
        println!("RTSP over TCP: {:.0}% of the link, {lag:.1} s behind", filled * 100.0);
        assert!(filled >= 0.8 && lag < 1.5);
        assert_eq!(lab.outside.enter(|| second.metric("stream_lost_packets_total")), [0.0]);
    });
}
