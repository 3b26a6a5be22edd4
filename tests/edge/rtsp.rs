//! The RTSP server and client, and the configuration.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use crate::support::program::{assert_fails, command, stdout, wait_for};
use crate::support::proxy::{Proxy, Vp8Source, loopback, rtp};

pub const LOBBY: &str = "[[stream]]\nname = 'lobby'\nlisten = '127.0.0.1:0'\ncodec = 'vp8'\n";

pub struct Peer(pub BufReader<TcpStream>);

impl Peer {
    fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn connect(url: &str) -> Self {
        Self::new(TcpStream::connect(url.split('/').nth(2).unwrap()).unwrap())
    }

    /// The lines of a message up to the empty one.
    fn head(&mut self) -> String {
        self.0
            .by_ref()
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty())
            .map(|line| line + "\n")
            .collect()
    }

    pub fn ask(&mut self, request: &str, headers: &str) -> String {
        let _ = write!(self.0.get_mut(), "{request} RTSP/1.0\r\nCSeq: 1\r\n{headers}\r\n");
        self.head()
    }

    pub fn play(url: &str, transport: &str) -> Self {
        let mut peer = Self::connect(url);
        let answer =
            peer.ask(&format!("SETUP {url}/video"), &format!("Transport: {transport}\r\n"));
        let session = answer.split("Session: ").nth(1).unwrap().split(';').next().unwrap();
        assert!(
            peer.ask(&format!("PLAY {url}"), &format!("Session: {session}\r\n")).contains("200")
        );
        peer
    }
}

fn lobby(keys: &str, sizes: [usize; 3]) -> (Proxy, Vp8Source) {
    let proxy = Proxy::start(&format!("rtsp-listen = 0\n{keys}\n{LOBBY}"));
    let source = Vp8Source::blank(loopback(), proxy.input(), sizes);
    (proxy, source)
}

/// Checks that so many video packets come, with no number missing.
pub fn assert_flows(socket: &UdpSocket, count: usize) {
    let sequence = |_| {
        let mut packet = [0; 2000];
        socket.recv(&mut packet).unwrap();
        u16::from_be_bytes([packet[2], packet[3]])
    };
    assert!(
        (0..count)
            .map(sequence)
            .collect::<Vec<_>>()
            .windows(2)
            .all(|pair| pair[1] == pair[0].wrapping_add(1))
    );
}

#[test]
fn media_goes_only_to_the_address_that_asked_and_ends_with_the_connection() {
    let ((proxy, _source), own) = (lobby("max-players = 1", [900; 3]), loopback());
    let port = own.local_addr().unwrap().port();
    let other = UdpSocket::bind(("127.0.0.2", port)).unwrap();
    let player = Peer::play(
        proxy.url(),
        &format!("RTP/AVP;unicast;destination=127.0.0.2;client_port={port}-{port}"),
    );
    own.recv(&mut [0; 2000]).unwrap();
    other.set_nonblocking(true).unwrap();
    assert!(other.recv(&mut [0]).is_err());
    assert!(
        Peer::connect(proxy.url())
            .ask(&format!("SETUP {}", proxy.url()), "Transport: RTP/AVP/TCP\r\n")
            .contains("453")
    );
    wait_for("the player's metrics", 5, || (proxy.metric("players") == [1.0]).then_some(()));
    proxy.assert_metrics_are_documented();
    drop(player);
    wait_for("the session's end", 5, || (proxy.metric("players") == [0.0]).then_some(()));
}

#[test]
fn the_description_waits_for_the_parameter_sets() {
    let proxy = Proxy::start(&format!("rtsp-listen = 0\n{}", LOBBY.replace("vp8", "h264")));
    let (source, mut player) = (loopback(), Peer::connect(proxy.url()));
    let send = |sequence: u8, unit: &[u8]| {
        let packet = [&[0x80, 96, 0, sequence, 0, 0, 0, 0, 0, 0, 0, 1], unit].concat();
        source.send_to(&packet, proxy.input()).unwrap();
    };
    send(0, &[0x67, 100, 0, 31, 0x80]);
    write!(player.0.get_mut(), "DESCRIBE {} RTSP/1.0\r\nCSeq: 1\r\n\r\n", proxy.url()).unwrap();
    std::thread::sleep(Duration::from_millis(200));
    send(1, &[0x68, 0xce]);
    let line = player.0.lines().map(Result::unwrap).find(|line| line.starts_with("a=fmtp"));
    assert!(line.unwrap().contains("profile-level-id=64001f;sprop-parameter-sets=Z2QAH4A=,aM4="));
}

#[test]
fn wrong_requests_are_refused_and_the_server_goes_on() {
    let (proxy, _source) = lobby("", [900; 3]);
    let url = proxy.url();
    for (request, headers, status) in [
        (format!("DESCRIBE {url}x"), String::new(), "404"),
        (format!("PLAY {url}"), "Session: 1\r\n".into(), "454"),
        (format!("SETUP {url}"), "Transport: RTP/AVP;multicast\r\n".into(), "461"),
        (format!("RECORD {url}"), String::new(), "501"),
        ("GET / HTTP/1.1\r\n".into(), String::new(), "400"),
    ] {
        assert!(Peer::connect(url).ask(&request, &headers).contains(status), "{request}");
    }
    assert!(
        !Peer::connect(url)
            .ask(&format!("OPTIONS {url}"), &"X: y\r\n".repeat(100_000))
            .contains("200")
    );
    assert!(Peer::connect(url).ask(&format!("DESCRIBE {url}"), "").contains("200"));
}

#[test]
fn a_stalled_player_and_a_broken_stream_harm_no_other() {
    let healthy = loopback();
    socket2::SockRef::from(&healthy).set_recv_buffer_size(4 << 20).unwrap();
    let config = format!(
        "rtsp-listen = 0\n{LOBBY}{}[[receiver]]\nstream = 'lobby'\naddress = '{}'",
        LOBBY.replace("lobby", "broken"),
        healthy.local_addr().unwrap()
    );
    let proxy = Proxy::start(&config);
    let _stalled = Peer::play(proxy.url(), "RTP/AVP/TCP;unicast;interleaved=0-1");
    let _noise =
        Vp8Source::start(loopback(), proxy.said_after("broken takes video at").into(), |n| {
            vec![n as u8; n as usize % 7]
        });
    let _source = Vp8Source::blank(loopback(), proxy.input(), [20_000; 3]);
    assert_flows(&healthy, 2000);
}

fn camera_config(source: &str, transport: &str, receiver: &UdpSocket) -> String {
    let address = receiver.local_addr().unwrap();
    format!(
        "[[stream]]\nname = 'door'\nsource = '{source}'\ntransport = '{transport}'\n[[receiver]]\nstream = 'door'\naddress = '{address}'"
    )
}

#[test]
fn a_camera_with_a_digest_login_is_fetched_and_fetched_again_when_it_comes_back() {
    for transport in ["tcp", "udp"] {
        let login = "rtsp-user = 'ann'\nrtsp-password = 's3@cret'";
        let ((camera, source), receiver) = (lobby(login, [900; 3]), loopback());
        let url = camera.url().to_owned();
        let mut proxy = Proxy::start(&camera_config(
            &url.replace("://", "://ann:s3%40cret@"),
            transport,
            &receiver,
        ));
        assert_flows(&receiver, 10);
        drop((camera, source));
        proxy.process.line_after("warning: stream door");
        assert!(proxy.process.line_after("warning: stream door").contains("cannot be reached"));
        let camera = Proxy::start(&format!(
            "rtsp-listen = '{}'\n{login}\n{LOBBY}",
            url.split('/').nth(2).unwrap()
        ));
        let _source = Vp8Source::blank(loopback(), camera.input(), [900; 3]);
        assert_flows(&receiver, 60);
    }
}

#[test]
fn a_session_ends_when_its_camera_has_another_codec() {
    let ((mut camera, _source), played) = (lobby("", [900; 3]), loopback());
    let door = camera_config(camera.url(), "tcp", &loopback());
    let mut proxy = Proxy::start(&format!("rtsp-listen = 0\n{door}"));
    proxy.process.line_after("stream door is playing");
    let mut player = crate::reload::player(proxy.url(), &played);
    played.recv(&mut [0; 2000]).unwrap();
    crate::reload::reload(
        &mut camera,
        &format!("rtsp-listen = 0\n{}", LOBBY.replace("vp8", "vp9")),
        "reloaded",
    );
    player.0.read_to_end(&mut Vec::new()).unwrap();
}

#[test]
fn a_wrong_login_is_named_and_retried_more_and_more_slowly_without_the_password() {
    let (camera, _source) = lobby("rtsp-user = 'ann'\nrtsp-password = 'right'", [900; 3]);
    let mut proxy = Proxy::start(&camera_config(
        &camera.url().replace("://", "://ann:hunter2@"),
        "tcp",
        &loopback(),
    ));
    for pause in ["500ms", "1s", "2s"] {
        let line = proxy.process.line_after("warning: stream door");
        assert!(line.contains("login is wrong") && line.ends_with(pause), "{line}");
    }
    assert!(!proxy.process.said.contains("hunter2") && !proxy.metrics().contains("hunter2"));
    assert_eq!(camera.metric("players"), [0.0]);
}

#[test]
fn a_basic_challenge_is_answered_as_in_rfc_7617() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let _proxy = Proxy::start(&camera_config(
        &format!("rtsp://Aladdin:open%20sesame@{}/a", listener.local_addr().unwrap()),
        "tcp",
        &loopback(),
    ));
    let mut peer = Peer::new(listener.accept().unwrap().0);
    assert!(!peer.head().contains("Aladdin"));
    peer.0
        .get_mut()
        .write_all(
            b"RTSP/1.0 401 Unauthorized\r\nCSeq: 1\r\nWWW-Authenticate: Basic realm=\"a\"\r\n\r\n",
        )
        .unwrap();
    assert!(peer.head().contains("Authorization: Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="));
}

#[test]
fn a_wrong_configuration_gets_its_line_and_remedy() {
    let folder = tempfile::tempdir().unwrap();
    let check = |text: &str| {
        std::fs::write(folder.path().join("edge.toml"), text).unwrap();
        command(&format!("layergate check {}/edge.toml", folder.path().display()))
    };
    assert!(stdout(&mut check(LOBBY)).contains("valid proxy configuration"));
    for (text, words) in [
        (LOBBY.replace("codec", "codek"), ["line 4", "\"codec\""]),
        (LOBBY.replace("vp8", "vp7"), ["line 4", "h264, h265"]),
        (LOBBY.repeat(2), ["line 5", "two streams"]),
        (
            format!("{LOBBY}[[receiver]]\nstream = 'loby'\naddress = '127.0.0.1:6004'"),
            ["line 5", "\"lobby\""],
        ),
        (
            format!(
                "{LOBBY}[[receiver]]\nstream = 'lobby'\naddress = '127.0.0.1:6004'\nlink-rate = 600"
            ),
            ["line 8", "600kbit"],
        ),
        (
            format!(
                "{LOBBY}[[receiver]]\nstream = 'lobby'\naddress = '127.0.0.1:6004'\nsdp = 'edge.toml'"
            ),
            ["an input", "another name"],
        ),
        ("[[stream]]\nname = 'a'\nsource = 'rtsp://ann:hunter/2@host/'".into(), ["line 3", "%2F"]),
        ("[[stream]]\nname = 'a'\nsource = 'ann:hunter@host/a'".into(), ["line 3", "rtsp://"]),
        (
            "[[stream]]\nname = 'a'\nsource = 'rtsp://ann:a@hunter/2@host/'".into(),
            ["line 3", "%40"],
        ),
    ] {
        assert_fails(&mut check(&text), 2, &words);
        assert!(
            !String::from_utf8_lossy(&check(&text).output().unwrap().stderr).contains("hunter")
        );
    }
    assert_fails(&mut check("[[stream]]\nname = 'a'\nsource = 'absent.264'"), 1, &["absent.264"]);
}

#[test]
fn a_camera_that_moves_its_base_refuses_audio_and_challenges_at_play_is_played_and_kept_alive() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let mut proxy =
        Proxy::start(&camera_config(&format!("rtsp://ann:a@{address}/live"), "tcp", &loopback()));
    let mut peer = Peer::new(listener.accept().unwrap().0);
    let sdp = "v=0\r\no=- 1 1 IN IP4 0.0.0.0\r\ns=a\r\nt=0 0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\n\
               a=control:track1\r\nm=audio 0 RTP/AVP 0\r\na=rtpmap:0 PCMU/8000\r\na=control:track2\r\n";
    let described = format!(
        "Content-Location: rtsp://{address}/ch1/\r\nContent-Length: {}\r\n\r\n{sdp}",
        sdp.len()
    );
    for (request, status, rest) in [
        ("DESCRIBE", "200 OK", &described[..]),
        ("/ch1/track1", "200 OK", "Session: 1\r\n\r\n"),
        ("/ch1/track2", "459 No", "\r\n"),
        ("PLAY", "401 Unauthorized", "WWW-Authenticate: Basic realm=\"a\"\r\n\r\n"),
        ("Authorization: Basic", "200 OK", "\r\n"),
    ] {
        assert!(peer.head().contains(request), "{request}");
        write!(peer.0.get_mut(), "RTSP/1.0 {status}\r\nCSeq: 1\r\n{rest}").unwrap();
    }
    proxy.process.line_after("stream door is playing");
    assert!(proxy.process.said.contains("refuses its audio"));
    for n in 0..6 {
        let packet = rtp(n, 90_000 * u32::from(n), true, &[0x65, 0x88]);
        peer.0
            .get_mut()
            .write_all(&[&[b'$', 0, 0, packet.len() as u8], &packet[..]].concat())
            .unwrap();
        std::thread::sleep(Duration::from_millis(900));
    }
    let mut report = [0; 6];
    assert!(peer.head().contains("OPTIONS") && peer.0.read_exact(&mut report).is_ok());
    assert_eq!([report[0], report[1], report[5]], [b'$', 1, 201]);
}
