//! Viewers on HTTP.

use std::io::Read;
use std::time::{Duration, Instant};

use crate::reload::reload;
use crate::rtsp::{LOBBY, Peer};
use crate::support::program::{assert_fails, command, json, wait_for};
use crate::support::proxy::{Proxy, Vp8Source, loopback};
use crate::support::viewer::{ask, get, svc_units, watch};

/// A proxy with a file of two seconds, and that file's bytes.
fn film(keys: &str) -> (Proxy, Vec<u8>, tempfile::NamedTempFile) {
    let (file, bytes) = (tempfile::NamedTempFile::new().unwrap(), svc_units(60, 900).concat());
    std::fs::write(&file, &bytes).unwrap();
    let stream = format!("[[stream]]\nname = 'film'\nsource = '{}'", file.path().display());
    (Proxy::start(&format!("http-listen = 0\n{keys}\n{stream}")), bytes, file)
}

fn unchunked(mut rest: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while rest != b"0\r\n\r\n" {
        let line = rest.iter().position(|&byte| byte == b'\r').unwrap();
        let len = usize::from_str_radix(str::from_utf8(&rest[..line]).unwrap(), 16).unwrap();
        bytes.extend(&rest[line + 2..][..len]);
        rest = rest[line + 2 + len..].strip_prefix(b"\r\n").unwrap();
    }
    bytes
}

#[test]
fn each_viewer_gets_a_file_from_its_beginning_to_its_end_at_the_speed_of_playing() {
    let (proxy, bytes, _file) = film("");
    let start = Instant::now();
    assert!(
        watch(proxy.url(), u64::MAX) == bytes && start.elapsed() >= Duration::from_millis(1400)
    );
    let ((head, mut reader), mut body) =
        (ask(proxy.url(), "GET /film HTTP/1.1\r\nHost: a\r\n\r\n"), Vec::new());
    reader.read_to_end(&mut body).unwrap();
    assert!(head.contains("Content-Type: video/h264") && unchunked(&body) == bytes);
}

#[test]
fn a_player_that_decodes_no_svc_is_sent_none() {
    let (proxy, bytes, _file) = film("");
    let base: Vec<u8> = bytes.chunks(900).step_by(3).flatten().copied().collect();
    let cases = [
        ("", "Lavf/59", &base),
        ("?plain=true", "curl", &base),
        ("?plain=false", "Lavf/59", &bytes),
    ];
    let open = |(query, agent, own)| {
        (get(&format!("{}{query}", proxy.url()), &format!("User-Agent: {agent}\r\n")).1, own)
    };
    for (mut reader, expected) in cases.map(open) {
        let mut body = Vec::new();
        reader.read_to_end(&mut body).unwrap();
        assert!(body == *expected);
    }
}

#[test]
fn receive_restores_the_file_from_priority_order_and_logs_in_by_digest() {
    let (proxy, bytes, _file) = film("player-user = 'ann'\nplayer-password = 's@cret'");
    let output = proxy.folder.path().join("seen.264");
    let receive = |login: &str| {
        let url = proxy.url().replace("://", &format!("://{login}"));
        command(&format!("layergate receive --json --from {url} --output {}", output.display()))
    };
    assert_fails(&mut receive(""), 1, &["wants a login"]);
    assert_fails(&mut receive("ann:wrong@"), 1, &["login is wrong"]);
    assert!(!output.exists());
    assert_eq!(json(&mut receive("ann:s%40cret@"))["bytes"], bytes.len());
    assert!(std::fs::read(&output).unwrap() == bytes);
}

#[test]
fn a_live_stream_comes_as_ivf_from_a_key_frame_on() {
    let proxy = Proxy::start(&format!("http-listen = 0\n{LOBBY}"));
    let frame = |n: u32| [&[u8::from(!n.is_multiple_of(16)), n as u8], &[7; 2998][..]].concat();
    let _source = Vp8Source::start(loopback(), proxy.input(), frame);
    let bytes = watch(proxy.url(), 32 + 20 * 3012);
    assert_eq!(bytes[..24], *b"DKIF\0\0\x20\0VP80\0\0\0\0\x90\x5f\x01\0\x01\0\0\0");
    let first = u32::from(bytes[32 + 13]);
    for (nth, own) in (0u32..).zip(bytes[32..].chunks(3012)) {
        let header = [&3000u32.to_le_bytes()[..], &u64::from(nth * 3000).to_le_bytes()].concat();
        assert!(first % 16 == 0 && own == [header, frame(first + nth)].concat());
    }
}

#[test]
fn wrong_requests_are_refused_and_no_path_reaches_a_file() {
    let (proxy, _, file) = film("");
    for (request, status) in [
        (format!("GET {} HTTP/1.1\r\n\r\n", file.path().display()), "404"),
        ("GET /edge.toml HTTP/1.1\r\n\r\n".into(), "404"),
        ("GET /film/../edge.toml HTTP/1.1\r\n\r\n".into(), "404"),
        ("GET /film/%2e%2e%2fedge.toml HTTP/1.1\r\n\r\n".into(), "404"),
        ("GET /film?order=any HTTP/1.1\r\n\r\n".into(), "400"),
        ("POST /film HTTP/1.1\r\n\r\n".into(), "405"),
        ("OPTIONS rtsp://a/film RTSP/1.0\r\n\r\n".into(), "400"),
        (format!("GET /film HTTP/1.1\r\n{}\r\n", "X: y\r\n".repeat(100)), "431"),
        (format!("GET /{}", "a".repeat(100_000)), "431"),
        ("HEAD /film HTTP/1.1\r\n\r\n".into(), "200"),
    ] {
        let ((head, mut reader), mut body) = (ask(proxy.url(), &request), Vec::new());
        reader.read_to_end(&mut body).unwrap();
        assert!(
            head.starts_with(&format!("HTTP/1.1 {status}")) && body.len() < 100,
            "{request:.50}: {head}"
        );
    }
    drop(file);
    assert!(get(proxy.url(), "").0.contains("503"));
}

#[test]
fn the_password_and_the_session_limit_hold_on_both_listeners() {
    let keys = "rtsp-listen = 0\nhttp-listen = 0\nmax-players = 1";
    let mut proxy = Proxy::start(&format!(
        "{keys}\nrtsp-user = 'Aladdin'\nrtsp-password = 'open sesame'\n{LOBBY}"
    ));
    let (rtsp, http) =
        (proxy.url().to_owned(), format!("http://{}", proxy.said_after("open http://")));
    let basic = |token: &str| get(&http, &format!("Authorization: Basic {token}\r\n"));
    assert!(
        get(&http, "").0.contains("WWW-Authenticate: Digest")
            && basic("QWxhZGRpbjp4").0.contains("401")
    );
    // The example of RFC 7617.
    let viewer = basic("QWxhZGRpbjpvcGVuIHNlc2FtZQ==");
    assert!(viewer.0.contains("200"));
    reload(&mut proxy, &format!("{keys}\n{LOBBY}"), "reloaded");
    assert!(get(&http, "").0.contains("503"));
    assert!(
        Peer::connect(&rtsp)
            .ask(&format!("SETUP {rtsp}"), "Transport: RTP/AVP/TCP\r\n")
            .contains("453")
    );
    wait_for("its metrics", 5, || (proxy.metric("receiver_lag_seconds") == [0.0]).then_some(()));
    // No video flows, so only its closing can show that it has gone.
    drop(viewer);
    wait_for("its seat", 10, || (proxy.metric("players") == [0.0]).then_some(()));
    let _player = Peer::play(&rtsp, "RTP/AVP/TCP;unicast;interleaved=0-1");
    assert!(get(&http, "").0.contains("503"));
}

#[test]
fn a_viewer_that_leaves_before_the_first_key_frame_frees_its_seat() {
    let proxy = Proxy::start(&format!("http-listen = 0\n{LOBBY}"));
    let _source = Vp8Source::start(loopback(), proxy.input(), |_| vec![1; 900]);
    let viewer = get(proxy.url(), "");
    wait_for("its seat", 5, || (proxy.metric("players") == [1.0]).then_some(()));
    drop(viewer);
    wait_for("a free seat", 10, || (proxy.metric("players") == [0.0]).then_some(()));
}

#[test]
fn a_viewer_outlives_a_reload_and_ends_with_its_stream() {
    let mut proxy = Proxy::start(&format!("http-listen = 0\n{LOBBY}"));
    let _source = Vp8Source::blank(loopback(), proxy.input(), [900; 3]);
    let (_, mut reader) = get(proxy.url(), "");
    reload(&mut proxy, &format!("rate-control = 'deadline'\nhttp-listen = 1\n{LOBBY}"), "reloaded");
    reader.read_exact(&mut [0; 20_000]).unwrap();
    reload(&mut proxy, &format!("http-listen = 0\n{}", LOBBY.replace("lobby", "yard")), "reloaded");
    reader.read_to_end(&mut Vec::new()).unwrap();
    assert!(proxy.process.said.contains("http-listen"), "{}", proxy.process.said);
}

#[test]
#[ignore = "waits for 20 s"]
fn viewers_that_stop_reading_are_cut_off_and_another_misses_nothing() {
    let proxy = Proxy::start(&format!("rtsp-listen = 0\nhttp-listen = 0\n{LOBBY}"));
    let http = format!("http://{}", proxy.said_after("open http://"));
    let _stalled = (get(&http, ""), Peer::play(proxy.url(), "RTP/AVP/TCP;unicast;interleaved=0-1"));
    let (_, mut reader) = get(&http, "");
    let _source = Vp8Source::blank(loopback(), proxy.input(), [10_000; 3]);
    reader.read_exact(&mut [0; 32]).unwrap();
    for nth in 0u64.. {
        let mut frame = [0; 10_012];
        reader.read_exact(&mut frame).unwrap();
        assert_eq!(frame[4..12], (3000 * nth).to_le_bytes());
        if nth % 30 == 0 && proxy.metric("players") == [1.0] && nth > 30 {
            break;
        }
        assert!(nth < 30 * 60, "nobody was cut off");
    }
    assert_eq!(proxy.metric("players_cut_off_total"), [2.0]);
}
