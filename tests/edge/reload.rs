//! New settings for a running proxy.

use std::io::Read;
use std::net::UdpSocket;

use nix::sys::signal::Signal;

use crate::rtsp::{LOBBY, Peer, assert_flows};
use crate::support::program::wait_for;
use crate::support::proxy::{Proxy, Vp8Source, loopback};

pub fn reload(proxy: &mut Proxy, text: &str, answer: &str) -> String {
    std::fs::write(proxy.folder.path().join("edge.toml"), text).unwrap();
    proxy.process.signal(Signal::SIGHUP);
    proxy.process.line_after(answer)
}

fn receiver(socket: &UdpSocket, stream: &str, keys: &str) -> String {
    format!(
        "[[receiver]]\nstream = '{stream}'\naddress = '{}'\n{keys}\n",
        socket.local_addr().unwrap()
    )
}

/// An RTSP player whose video comes to `socket`.
pub fn player(url: &str, socket: &UdpSocket) -> Peer {
    let port = socket.local_addr().unwrap().port();
    Peer::play(url, &format!("RTP/AVP;unicast;client_port={port}-{port}"))
}

/// The number and the timestamp of the next video packet.
fn next_packet(socket: &UdpSocket) -> (u16, u32) {
    let mut packet = [0; 2000];
    while socket.recv(&mut packet).unwrap() > 0 && packet[1] & 0x7f != 96 {}
    (
        u16::from_be_bytes([packet[2], packet[3]]),
        u32::from_be_bytes(packet[4..8].try_into().unwrap()),
    )
}

#[test]
fn a_hundred_reloads_lose_no_packet_and_no_session() {
    let ([fixed, played, passing], yard) =
        ([0; 3].map(|_| loopback()), LOBBY.replace("lobby", "yard"));
    let mut proxy =
        Proxy::start(&format!("rtsp-listen = 0\n{LOBBY}{}", receiver(&fixed, "lobby", "")));
    let _source = Vp8Source::blank(loopback(), proxy.input(), [900; 3]);
    let _player = player(proxy.url(), &played);
    let mut last = [&fixed, &played].map(next_packet);
    for n in 0..100 {
        let keys = ["", "link-rate = '50mbit'", "link-rate = '20mbit'\nweight = 2"][n % 3];
        let other =
            if n % 2 == 0 { yard.clone() + &receiver(&passing, "yard", "") } else { String::new() };
        let text = format!(
            "rtsp-listen = 0\nairtime = 0.{}\n{other}{LOBBY}{}",
            5 + n % 5,
            receiver(&fixed, "lobby", keys)
        );
        reload(&mut proxy, &text, "reloaded");
        // Each picture is one packet, and none may be missing.
        for (socket, last) in [&fixed, &played].into_iter().zip(&mut last) {
            let expected = (last.0.wrapping_add(1), last.1.wrapping_add(3000));
            *last = next_packet(socket);
            assert_eq!(*last, expected, "reload {n}");
        }
    }
    assert!(proxy.metrics().contains("layergate_reloads_total{result=\"done\"} 100\n"));
    assert_eq!(proxy.metric("players"), [1.0]);
}

#[test]
fn streams_receivers_and_rates_follow_the_file() {
    let [first, second, played] = [0; 3].map(|_| loopback());
    let mut proxy =
        Proxy::start(&format!("rtsp-listen = 0\n{LOBBY}{}", receiver(&first, "lobby", "")));
    let source = Vp8Source::blank(loopback(), proxy.input(), [900; 3]);
    let mut player = player(proxy.url(), &played);
    let top_layers = |proxy: &Proxy, layers: &[f64]| {
        wait_for("the layers", 10, || {
            (proxy.metric("receiver_temporal_layer") == layers).then_some(())
        })
    };
    top_layers(&proxy, &[2.0, 2.0]);

    // The lowest layer takes 58 kbit/s and the next 116. The stream moves to another port as well.
    let moved = LOBBY.replace("127.0.0.1", "127.0.0.2");
    let text =
        format!("rtsp-listen = 0\n{moved}{}", receiver(&first, "lobby", "link-rate = '90kbit'"));
    let input = reload(&mut proxy, &text, "stream lobby takes video at");
    drop(source);
    let _source = Vp8Source::blank(loopback(), input.clone(), [900; 3]);
    top_layers(&proxy, &[0.0, 2.0]);
    assert_flows(&played, 1);

    // Another stream takes the port over.
    let text = format!(
        "rtsp-listen = 8\n{}{}",
        moved.replace("lobby", "yard"),
        receiver(&second, "yard", "sdp = 'yard.sdp'")
    );
    reload(&mut proxy, &text, "warning: it takes a restart to change rtsp-listen");
    assert_flows(&second, 10);
    player.0.read_to_end(&mut Vec::new()).unwrap();
    top_layers(&proxy, &[2.0]);
    assert!(!proxy.metrics().contains("lobby") && proxy.folder.path().join("yard.sdp").exists());
}

#[test]
fn a_wrong_file_or_a_taken_port_changes_nothing() {
    let [fixed, taken] = [0; 2].map(|_| loopback());
    let mut proxy = Proxy::start(&format!("{LOBBY}{}", receiver(&fixed, "lobby", "")));
    let _source = Vp8Source::blank(loopback(), proxy.input(), [900; 3]);
    for (text, cause) in [
        (format!("airtim = 1\n{LOBBY}"), "line 1: unknown key"),
        (
            LOBBY.replace("127.0.0.1:0", &taken.local_addr().unwrap().to_string()),
            "cannot listen on",
        ),
        ("[[stream]]\nname = 'film'\nsource = 'missing.264'".into(), "missing.264: cannot open"),
    ] {
        let said = reload(&mut proxy, &text, "error: not reloaded");
        assert!(said.contains(cause), "{said}");
    }
    assert_flows(&fixed, 40);
    assert!(proxy.metrics().contains("layergate_reloads_total{result=\"failed\"} 3\n"));
}
