//! Packets that the proxy sends for each second of processor time, beside GStreamer's multiudpsink,
//! and its memory for each receiver: `cargo bench --bench edge`. It stays on loopback.

#[allow(dead_code)]
#[path = "../tests/support"]
mod support {
    pub mod lab;
    pub mod program;
    pub mod proxy;
}

use std::net::UdpSocket;
use std::time::Duration;

use support::lab::peak_memory;
use support::program::{Running, command};
use support::proxy::{Proxy, Vp8Source, loopback};

const ROUNDS: usize = 3;
const RECEIVERS: usize = 200;
/// Eight packets a picture: 2.1 Mbit/s.
const FRAME: usize = 8 * 1100;

/// The processor time of all its threads, which includes the kernel's delivery to the receivers.
fn seconds(process: &Running) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    let stats = threads
        .map(|thread| std::fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap());
    stats.map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
}

/// Thousands of packets for each second of its processor time. One receiver counts for all.
fn speed(process: &Running, input: String, sockets: &[UdpSocket]) -> f64 {
    let _source = Vp8Source::blank(loopback(), input, [FRAME; 3]);
    let (last, mut buffer) = (&sockets[sockets.len() - 1], [0; 2000]);
    let mut take = |count| (0..count).for_each(|_| assert!(last.recv(&mut buffer).unwrap() > 1100));
    take(480);
    let before = seconds(process);
    take(960);
    (960 * sockets.len()) as f64 / (seconds(process) - before) / 1000.0
}

fn proxy(sockets: &[UdpSocket]) -> Proxy {
    let receiver = |socket: &UdpSocket| {
        format!("[[receiver]]\nstream = 's'\naddress = '{}'\n", socket.local_addr().unwrap())
    };
    Proxy::start(&format!(
        "[[stream]]\nname = 's'\nlisten = 0\ncodec = 'vp8'\n{}",
        sockets.iter().map(receiver).collect::<String>()
    ))
}

fn round() -> [f64; 3] {
    // Even ports, so that no receiver has another's RTCP port.
    let sockets = || {
        std::iter::repeat_with(loopback)
            .filter(|s| s.local_addr().unwrap().port().is_multiple_of(2))
            .take(RECEIVERS)
            .collect::<Vec<_>>()
    };
    let (own, idle) = (sockets(), peak_memory(&proxy(&[]).process));
    let proxy = proxy(&own);
    let ours = speed(&proxy.process, proxy.input(), &own);
    let each = (peak_memory(&proxy.process) - idle) * 1024.0 / RECEIVERS as f64;
    drop(proxy);

    let (own, input) = (sockets(), loopback().local_addr().unwrap());
    let clients: Vec<String> =
        own.iter().map(|socket| socket.local_addr().unwrap().to_string()).collect();
    let line = format!(
        "gst-launch-1.0 -q udpsrc address=127.0.0.1 port={} ! multiudpsink sync=false clients={}",
        input.port(),
        clients.join(",")
    );
    let gstreamer = Running::start(&mut command(&line));
    std::thread::sleep(Duration::from_secs(1));
    [ours, speed(&gstreamer, input.to_string(), &own), each]
}

fn main() {
    println!("{RECEIVERS} receivers of 2.1 Mbit/s, with measured links");
    for [ours, theirs, each] in (0..ROUNDS).map(|_| round()) {
        println!(
            "layergate {ours:.0} kpps a core, multiudpsink {theirs:.0}: {:.2} times; {each:.0} KiB a receiver",
            ours / theirs
        );
    }
}
