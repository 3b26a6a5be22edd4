//! The HTTP server. A connection has one request, and its answer is a stream.
//!
//! The answer is written straight to the socket, since a rate control has to see when that takes each byte.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::Result;
use hyper::StatusCode;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Proxy;
use super::file_source::Reader;
use super::listener::{self, GREETING, Place, Seat};
use super::login::Gate;
use super::viewer::{self, End, Line, STALL};
use crate::edge::tcp::{Form, Pipe};
use crate::io::short_socket;
use crate::units::Span;
use crate::wire::codec::Codec;
use crate::wire::http::{BLOCKS, Request, RequestError};

/// Players that decode no SVC. FFmpeg does not even recognise a stream that has it.
const PLAIN_AGENTS: [&str; 4] = ["Lavf", "GStreamer", "VLC", "libmpv"];
/// A client that has shut its side may still be reading, which only a write can tell.
const HALF_CLOSED: Duration = Duration::from_secs(2);
/// A crowd behind one NAT may connect all at once, before any of it has asked.
const MAX_WAITING: [usize; 2] = [1024, 4096];
const LINGER: Duration = Duration::from_secs(1);

/// A status, and what to do about it.
type Refusal = (StatusCode, &'static str);

pub(super) fn listen(proxy: &Rc<Proxy>, address: SocketAddr) -> Result<()> {
    let gate = Gate::new();
    listener::listen(proxy, ("http", address, MAX_WAITING), move |proxy, stream, peer, place| {
        serve(proxy, gate, stream, peer, place)
    })
}

async fn serve(
    proxy: Rc<Proxy>,
    gate: Gate,
    mut stream: TcpStream,
    peer: SocketAddr,
    place: Place,
) {
    let Ok(Some(request)) = timeout(GREETING, read_request(&mut stream)).await else { return };
    let is_head = request.as_ref().is_ok_and(|request| request.method == "HEAD");
    let admitted = request
        .and_then(|request| admit(&proxy, &request, || gate.lets_in(&proxy, peer.ip(), &request)));
    let (status, advice) = match admitted {
        Ok(show) => {
            drop(place);
            match show.open_file(&proxy).await {
                Ok(file) => return show.play(&proxy, stream, file, is_head).await,
                Err(refusal) => refusal,
            }
        }
        Err(refusal) => refusal,
    };
    let extra = match status {
        StatusCode::UNAUTHORIZED => {
            format!("WWW-Authenticate: {}\r\n", gate.header(&proxy, peer.ip()))
        }
        StatusCode::METHOD_NOT_ALLOWED => "Allow: GET, HEAD\r\n".into(),
        _ => String::new(),
    };
    let extra = format!("Content-Length: {}\r\n{extra}", advice.len());
    let answer = head(status, "text/plain", &extra) + if is_head { "" } else { advice };
    end(stream, answer.as_bytes(), LINGER).await;
}

/// `None` if the client has gone.
async fn read_request(stream: &mut TcpStream) -> Option<Result<Request, Refusal>> {
    let mut bytes = Vec::new();
    loop {
        bytes.reserve(1024);
        stream.read_buf(&mut bytes).await.ok().filter(|count| *count > 0)?;
        return Some(match Request::parse(&bytes) {
            Ok(None) => continue,
            Ok(Some(request)) => Ok(request),
            Err(RequestError::TooLarge) => Err((
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                "A request may have 16 KiB and 64 headers.\n",
            )),
            Err(RequestError::Malformed) => {
                Err((StatusCode::BAD_REQUEST, "This is HTTP/1.1, without TLS.\n"))
            }
            Err(RequestError::WrongQuery) => Err((
                StatusCode::BAD_REQUEST,
                "plain is true or false, and order is decoding or priority.\n",
            )),
        });
    }
}

fn head(status: StatusCode, kind: &str, extra: &str) -> String {
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nCache-Control: no-store\r\nConnection: close\r\n{extra}\r\n"
    )
}

/// Closing with unread bytes would reset the connection, and the client might lose the end.
async fn end(mut stream: TcpStream, last: &[u8], patience: Duration) {
    if let Ok(Ok(())) = timeout(patience, stream.write_all(last)).await
        && stream.shutdown().await.is_ok()
    {
        let _ = timeout(LINGER, tokio::io::copy(&mut stream.take(1 << 20), &mut tokio::io::sink()))
            .await;
    }
}

/// A request that is granted.
struct Show {
    seat: Seat,
    stream: usize,
    codec: Codec,
    form: Form,
}

fn admit(
    proxy: &Rc<Proxy>,
    request: &Request,
    is_let_in: impl Fn() -> bool,
) -> Result<Show, Refusal> {
    if !["GET", "HEAD"].contains(&request.method.as_str()) {
        return Err((StatusCode::METHOD_NOT_ALLOWED, "Use GET.\n"));
    }
    if !is_let_in() {
        return Err((StatusCode::UNAUTHORIZED, "Give the user and the password.\n"));
    }
    let stream = proxy.lineup.borrow().number_of(&request.name);
    let stream =
        stream.ok_or((StatusCode::NOT_FOUND, "There is no such stream: ask for /NAME.\n"))?;
    let (description, _) = (proxy.description(stream))
        .ok_or((StatusCode::SERVICE_UNAVAILABLE, "The stream's camera has not answered yet.\n"))?;
    let form = match request.wants_blocks {
        true if description.codec.has_start_codes() => Form::Blocks,
        true => {
            return Err((
                StatusCode::NOT_ACCEPTABLE,
                "Only H.264 and H.265 come in priority order.\n",
            ));
        }
        false => Form::Container { is_chunked: request.takes_chunks },
    };
    let seat = Seat::take(proxy)
        .ok_or((StatusCode::SERVICE_UNAVAILABLE, "All of max-players are in use.\n"))?;
    let is_plain = PLAIN_AGENTS.iter().any(|agent| request.agent.contains(agent));
    let settings = proxy.config.borrow().player(stream, None, request.plain.unwrap_or(is_plain));
    let terms = proxy.config.borrow().terms(form, proxy.lineup.borrow().video(stream).is_some());
    let edge = &mut proxy.hub.borrow_mut().edge;
    edge.add_receiver(seat.id, settings);
    edge.put_on_tcp(seat.id, terms);
    Ok(Show { seat, stream, codec: description.codec, form })
}

impl Show {
    async fn open_file(&self, proxy: &Proxy) -> Result<Option<Reader>, Refusal> {
        let Some(video) = proxy.lineup.borrow().video(self.stream).cloned() else {
            return Ok(None);
        };
        let refusal = (StatusCode::SERVICE_UNAVAILABLE, "The stream's file cannot be read.\n");
        Reader::open(proxy, video).await.map(Some).ok_or(refusal)
    }

    async fn play(self, proxy: &Proxy, mut stream: TcpStream, file: Option<Reader>, is_head: bool) {
        let kind = match (self.form, self.codec) {
            (Form::Blocks, _) => BLOCKS,
            (_, Codec::H264) => "video/h264",
            (_, Codec::H265) => "video/h265",
            _ => "video/x-ivf",
        };
        let is_chunked = self.form == Form::Container { is_chunked: true };
        let head = head(
            StatusCode::OK,
            kind,
            if is_chunked { "Transfer-Encoding: chunked\r\n" } else { "" },
        );
        if is_head {
            drop(self);
            return end(stream, head.as_bytes(), LINGER).await;
        }
        // An empty socket takes so little at once.
        if short_socket::prepare(&stream).is_err()
            || stream.write_all(head.as_bytes()).await.is_err()
        {
            return;
        }
        let mut line = Socket { stream: &stream, written: Instant::now(), is_broken: false };
        match viewer::run(proxy, self.seat.id, &mut line, file).await {
            End::Done => end(stream, if is_chunked { b"0\r\n\r\n" } else { b"" }, STALL).await,
            // A reset frees what the kernel holds for it.
            End::Stalled => drop(socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO))),
            End::Broken => {}
        }
    }
}

struct Socket<'a> {
    stream: &'a TcpStream,
    written: Instant,
    is_broken: bool,
}

impl Pipe for Socket<'_> {
    fn write(&mut self, bytes: &[u8]) -> usize {
        let result = viewer::try_write(self.stream, bytes);
        self.is_broken |= result.is_err();
        if matches!(result, Ok(1..)) {
            self.written = Instant::now();
        }
        result.unwrap_or(0)
    }

    fn window(&self) -> Option<(usize, Span)> {
        short_socket::window(self.stream)
    }
}

impl Line for Socket<'_> {
    async fn room(&self) -> bool {
        !self.is_broken && self.stream.writable().await.is_ok()
    }

    fn is_open(&self) -> bool {
        match self.stream.try_read(&mut [0; 1024]) {
            Ok(0) => self.written.elapsed() < HALF_CLOSED,
            Ok(_) => true,
            Err(error) => error.kind() == std::io::ErrorKind::WouldBlock,
        }
    }

    fn written(&self) -> Instant {
        self.written
    }
}
