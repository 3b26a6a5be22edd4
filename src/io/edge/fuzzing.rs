//! Harnesses for both sides of RTSP. The proxy's loop never runs here, so no media is sent.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use rtsp_types::{Method, headers};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::task::LocalSet;

use super::player::Connection;
use super::reload::Checked;
use super::rtsp::{Message, Writer, header};
use super::{Proxy, camera};
use crate::edge::Track;
use crate::edge::config::Config;
use crate::fuzzing::{Harness, Input};
use crate::wire::fuzzing::rtp::any_description;
use crate::wire::fuzzing::video::{Encoder, KINDS};
use crate::wire::sdp::{Audio, Description};

pub(crate) const PLAYER: Harness = Harness { name: "player", check: player, seed: any_requests };
pub(crate) const CAMERA: Harness = Harness { name: "camera", check: camera, seed: any_answers };

/// It stands for the session that the proxy has given out.
const TOKEN: &str = "TOKEN";
/// No socket can be bound to it, so a player that asks for UDP gets none.
const NOWHERE: ([u8; 4], u16) = ([192, 0, 2, 1], 554);

/// Runs `work` on a proxy with one stream, which has no source.
fn with_proxy(keys: &str, work: impl AsyncFnOnce(&Rc<Proxy>) -> bool) -> bool {
    let config = Config::parse(&format!("{keys}\n[[stream]]\nname = 'a'\nsource = 'a'")).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    LocalSet::new().block_on(&runtime, async {
        let proxy = Proxy::new(&config, Default::default(), drop);
        proxy
            .apply(Checked { config, videos: Default::default(), roots: Default::default() })
            .unwrap();
        work(&proxy).await
    })
}

fn any_requests(random: &mut Rng) -> Vec<u8> {
    let login = "Authorization: Digest username=\"u\", nonce=\"1\", uri=\"a\", response=\"2\"";
    let session = format!("Session: {TOKEN}");
    let requests = [
        ("OPTIONS", "", "User-Agent: Lavf"),
        ("DESCRIBE", "", login),
        ("SETUP", "/video", "Transport: RTP/AVP;unicast;client_port=5000-5001"),
        ("SETUP", "/video", "Transport: RTP/AVP;multicast,RTP/AVP/TCP;interleaved=0-1"),
        ("SETUP", "/audio", &format!("Transport: RTP/AVP/TCP;unicast\r\n{session}")),
        ("PLAY", "", &session),
        ("PAUSE", "", &session),
        ("GET_PARAMETER", "", &session),
        ("TEARDOWN", "", &session),
    ];
    let mut bytes = vec![random.u8(..)];
    for (n, (method, track, more)) in requests.iter().enumerate().filter(|_| random.u8(..8) > 0) {
        let text = format!("{method} rtsp://host/a{track} RTSP/1.0\r\nCSeq: {n}\r\n{more}\r\n\r\n");
        bytes.extend(text.bytes());
    }
    bytes
}

fn player(mut input: Input) -> bool {
    let is_locked = input.one_in(8);
    let keys = if is_locked { "rtsp-user = 'u'\nrtsp-password = 'p'" } else { "" };
    with_proxy(keys, async |proxy| {
        let (kind, nowhere) = (KINDS[0], SocketAddr::from(NOWHERE));
        let audio = Some(Audio { payload_type: 0, encoding: "PCMU/8000".into(), parameters: None });
        let (codec, payload_type) = (kind.codec, kind.payload_type);
        proxy.describe(0, Description { codec, payload_type, descriptor_id: None, audio }, &[]);
        let picture = Encoder::new(kind, 1).picture(&mut Input(&[]), 0);
        proxy.take_from_source((0, Track::Video), nowhere, &picture[0]);

        let mut connection =
            Connection::new(proxy.clone(), Writer::closed(), Some(nowhere), nowhere);
        let mut token = String::new();
        while let Ok((message, len)) = Message::parse(input.0) {
            input.take(len);
            let Message::Request(mut request) = message else { continue };
            if header(&request, &headers::SESSION) == TOKEN {
                request.insert_header(headers::SESSION, token.as_str());
            }
            let answer = connection.respond(&request).await;
            let is_granted = answer.status().is_success();
            assert!(!(is_locked && is_granted) || request.method() == Method::Options);
            assert!(proxy.hub.borrow().players <= usize::from(!is_locked));
            // Nothing that a player says may end a line of the answer early.
            let mut bytes = Vec::new();
            answer.write(&mut bytes).unwrap();
            let Ok((Message::Response(read), len)) = Message::parse(&bytes) else {
                panic!("the answer is no RTSP: {}", bytes.escape_ascii())
            };
            assert_eq!((len, read.headers().count()), (bytes.len(), answer.headers().count()));
            if let Some((given, _)) = header(&answer, &headers::SESSION).split_once(';') {
                token = given.into();
            }
        }
        drop(connection);
        let hub = proxy.hub.borrow();
        assert!(hub.players == 0 && hub.labels.is_empty() && hub.outlets.receivers.is_empty());
        assert!(hub.edge.receivers_of(0).is_empty());
        !token.is_empty()
    })
}

fn any_answers(random: &mut Rng) -> Vec<u8> {
    let challenge =
        random.choice(["Basic realm=\"a\"", "Digest realm=\"a\", nonce=\"b\""]).unwrap();
    let mut text = format!("RTSP/1.0 401 No\r\nWWW-Authenticate: {challenge}\r\n\r\n");
    let description = any_description(random);
    text += "RTSP/1.0 200 OK\r\nContent-Base: rtsp://host/a/\r\n";
    text += &format!("Content-Length: {}\r\n\r\n{description}", description.len());
    for channels in ["0-1", "2-3", "4"] {
        text += "RTSP/1.0 200 OK\r\nSession: 1;timeout=60\r\n";
        text += &format!("Transport: RTP/AVP/TCP;interleaved={channels}\r\n\r\n");
    }
    let mut bytes = text.into_bytes();
    for packet in Encoder::new(random.choice(KINDS).unwrap(), 1).picture(&mut Input(&[]), 0) {
        bytes.extend([&[b'$', 0][..], &(packet.len() as u16).to_be_bytes(), &packet].concat());
    }
    bytes
}

/// A camera on loopback says all of the input, and then no more.
fn camera(Input(answers): Input) -> bool {
    with_proxy("", async |proxy| {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let host = listener.local_addr().unwrap().to_string();
        let url = format!("rtsp://user:hunter2@{host}/a").parse().unwrap();
        let stream = proxy.lineup.borrow().stream(0).unwrap().clone();
        let pretend = async {
            let (mut socket, _) = listener.accept().await.unwrap();
            // With a reset at the end, thousands of runs a second leave no port waiting.
            socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
            let _ = (socket.write_all(answers).await, socket.shutdown().await);
            let _ = socket.read_to_end(&mut Vec::new()).await;
        };
        let (Err(error), ()) =
            tokio::join!(camera::watch(proxy, (0, &stream), &url, &host), pretend);
        let error = format!("{error:#}");
        assert!(!error.contains("hunter2") || memchr::memmem::find(answers, b"hunter2").is_some());
        assert!(!error.contains(char::is_control), "a camera can write to the log: {error:?}");
        proxy.description(0).is_some_and(|(_, is_live)| is_live)
    })
}
