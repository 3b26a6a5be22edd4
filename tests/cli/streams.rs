//! `send`, `receive` and `inspect` on a small stream that the tests write.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::Folder;
use crate::support::frames::Header;
use crate::support::program::{Running, assert_fails, json, stdout};

/// One second: 30 pictures in two temporal and two quality layers, with a key picture every ten.
pub fn stream() -> Vec<u8> {
    crate::support::bitstream::svc(30, 10, [1000, 4000])
}

fn folder() -> Folder {
    Folder::with(&[("in.264", &stream())])
}

/// The datagrams that `send` makes of the stream.
fn datagrams(flags: &str) -> Vec<Vec<u8>> {
    let (folder, socket) = (folder(), UdpSocket::bind("127.0.0.1:0").unwrap());
    socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let sender =
        Running::start(&mut folder.layergate(&format!(
            "send in.264 --to {} --json {flags}",
            socket.local_addr().unwrap()
        )));
    // Each of the 3 stretches has two blocks of 5 datagrams and two of 17.
    let receive = |_| {
        let mut buffer = [0; 2000];
        socket.recv(&mut buffer).map(|len| buffer[..len].to_vec()).unwrap()
    };
    let all = (0..3 * 44).map(receive).collect();
    assert_eq!(sender.json()["blocks"], 12);
    all
}

#[test]
fn a_stream_comes_out_as_it_went_in() {
    for flags in ["", "--tcp", "--on-demand --frame-rate 60"] {
        let folder = folder();
        folder.relay("in.264", flags);
        assert!(folder.read("out.264") == stream(), "{flags}");
    }
}

#[test]
fn the_weights_set_p_q() {
    let headers = datagrams("--weights 0,1,3");
    let by_layer: BTreeMap<_, _> =
        headers.iter().map(|d| (Header::name(d).2, u16::from_be_bytes([d[22], d[23]]))).collect();
    // 1, 1/4, 3/4 and 0 of 65535.
    assert_eq!(by_layer.into_values().collect::<Vec<_>>(), [65_535, 16_384, 49_151, 0]);
}

#[test]
fn the_receiver_leaves_out_what_lacks_a_lower_layer_and_ignores_strangers() {
    let (folder, sent) = (folder(), datagrams("--delay 20s"));
    let mut receiver = Running::start(
        &mut folder.layergate("receive --listen 127.0.0.1:0 --output out.264 --idle 2s --json"),
    );
    let address = receiver.line_after("listening on");
    let [socket, stranger] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    for (n, datagram) in sent.iter().enumerate() {
        let is_lost = Header::name(datagram) == (1, 1, [0, 1, 0]) && datagram[28..32] == [0; 4];
        if is_lost { &stranger } else { &socket }.send_to(datagram, &address).unwrap();
        std::thread::sleep(Duration::from_millis(u64::from(n % 4 == 0)));
    }
    assert_eq!(receiver.json()["packets_ignored"], 1);
    let whole = stream();
    let kept = whole.chunks(5000).enumerate().filter(|(n, _)| !(10..20).contains(n) || n % 2 == 0);
    assert!(
        folder.read("out.264")
            == kept.flat_map(|(_, picture)| picture.to_vec()).collect::<Vec<_>>()
    );
}

#[test]
fn a_receiver_that_got_nothing_writes_nothing() {
    let folder = Folder::with(&[]);
    let mut receiver =
        Running::start(&mut folder.layergate("receive --listen 127.0.0.1:0 --output out.264"));
    let address = receiver.line_after("listening on");
    assert_fails(
        &mut folder.layergate(&format!("receive --listen {address} --output other.264")),
        1,
        &["free port"],
    );
    receiver.signal(Signal::SIGTERM);
    assert_eq!((receiver.finish().status.code(), folder.names()), (Some(1), vec![]));
}

#[test]
fn inspect_gives_each_layer_s_bytes_and_rate() {
    let report = json(&mut folder().layergate("inspect in.264 --json"));
    let layers = report["layers"].as_array().unwrap().iter();
    let rows: Vec<_> = layers
        .map(|l| ["temporal", "quality", "bytes"].map(|key| l[key].as_u64().unwrap()))
        .collect();
    assert_eq!(rows, [[0, 0, 15_000], [0, 1, 60_000], [1, 0, 15_000], [1, 1, 60_000]]);
    assert!(
        stdout(&mut folder().layergate("inspect in.264 --frame-rate 15")).contains("2.0 s at 15")
    );
}

#[test]
fn a_broken_bitstream_gets_its_remedy_and_nothing_is_sent() {
    let whole = stream();
    let cases: [(&[u8], &str); 5] = [
        (&whole[..5008], "cut off at byte 5000"),
        (&whole[100..], "ffmpeg"),
        (b"", "empty"),
        (b"DKIF\0\0 ", "AV1"),
        (b"\0\0\0\x01\x40\x01\x0c", "H.265"),
    ];
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    for (file, remedy) in cases {
        let folder = Folder::with(&[("in", file)]);
        assert_fails(&mut folder.layergate("inspect in"), 1, &["in: ", remedy]);
        assert_fails(
            &mut folder.layergate(&format!("send in --to {}", socket.local_addr().unwrap())),
            1,
            &[remedy],
        );
    }
    assert!(socket.recv(&mut [0]).is_err());
}
