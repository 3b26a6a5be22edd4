//! The RTSP server. A connection has one session, which ends with it.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use rtsp_types::{Method, Request, Response, ResponseBuilder, StatusCode, Version, headers};
use tokio::net::TcpStream;

use super::listener::{GREETING, Place, Seat};
use super::login::Challenge;
use super::outlets::Outlet;
use super::rtsp::{self, Message, Writer, header};
use super::{Proxy, Task, udp, viewer};
use crate::edge::Track;
use crate::edge::receiver::Settings;
use crate::edge::tcp::Form;
use crate::wire::codec::Codec;
use crate::wire::sdp::Description;

const MAX_REQUEST: usize = 16 << 10;
/// A connection with a session may be silent for this long.
const IDLE: Duration = Duration::from_secs(60);
pub(super) const MAX_WAITING: [usize; 2] = [64, 1024];
const MAX_WRONG_LOGINS: u32 = 3;
/// DESCRIBE waits this long for a stream's first packet and its parameter sets.
const DESCRIBE_PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Connection {
    proxy: Rc<Proxy>,
    writer: Writer,
    local: Option<SocketAddr>,
    peer: SocketAddr,
    challenge: Challenge,
    wrong_logins: u32,
    session: Option<Session>,
}

struct Session {
    proxy: Rc<Proxy>,
    seat: Seat,
    token: String,
    /// Those of its stream when it was set up.
    era: Option<u64>,
    codec: Codec,
    settings: Settings,
    is_playing: bool,
    /// Those of the video's RTP and RTCP, if that is interleaved.
    channels: Option<[u8; 2]>,
    /// It sends such video.
    viewer: Option<Task>,
    heard: Vec<Rc<Cell<Instant>>>,
}

pub(super) async fn serve(proxy: Rc<Proxy>, stream: TcpStream, peer: SocketAddr, place: Place) {
    let local = stream.local_addr().ok();
    let ((mut reader, writer), mut place) = (rtsp::split(stream, MAX_REQUEST), Some(place));
    let mut connection = Connection::new(proxy, writer, local, peer);
    let mut deadline = Instant::now() + GREETING;
    while Instant::now() < deadline
        && !connection.writer.is_closed()
        && connection.wrong_logins < MAX_WRONG_LOGINS
    {
        let message = tokio::time::timeout(Duration::from_secs(1), reader.next()).await;
        let was_heard = message.is_ok();
        if connection.session.as_ref().is_some_and(Session::is_over) {
            break;
        }
        // A session with audio alone has no viewer to see to this.
        if connection.writer.is_stalled() {
            connection.proxy.hub.borrow_mut().cut_off += 1;
            break;
        }
        match message {
            Ok(Ok(Message::Request(request))) => {
                let response = connection.respond(&request).await;
                if !connection.writer.send(response) {
                    break;
                }
            }
            Ok(Ok(Message::Data(data))) => {
                if let Some(session) = connection.session.as_ref().filter(|session| {
                    session.channels.is_some_and(|[_, rtcp]| rtcp == data.channel_id())
                }) {
                    connection.proxy.take_from_receiver(session.seat.id, data.as_slice());
                }
            }
            Ok(Ok(Message::Response(_))) | Err(_) => {}
            Ok(Err(_)) => {
                connection
                    .writer
                    .send(connection.refusal(StatusCode::BadRequest).build(Vec::new()));
                break;
            }
        }
        match &connection.session {
            Some(session) => {
                let last = session
                    .heard
                    .iter()
                    .map(|heard| heard.get())
                    .chain(was_heard.then(Instant::now));
                (deadline, place) =
                    (last.map(|heard| heard + IDLE).fold(deadline, Instant::max), None);
            }
            // It has given up its session, and with that its place.
            None if place.is_none() => break,
            None => {}
        }
    }
    connection.session = None;
    connection.writer.linger().await;
}

type Answer = Result<(ResponseBuilder, Vec<u8>), StatusCode>;

fn ok() -> ResponseBuilder {
    Response::builder(Version::V1_0, StatusCode::Ok)
}

impl Connection {
    pub fn new(
        proxy: Rc<Proxy>,
        writer: Writer,
        local: Option<SocketAddr>,
        peer: SocketAddr,
    ) -> Self {
        let challenge = Challenge::new();
        Self { proxy, writer, local, peer, challenge, wrong_logins: 0, session: None }
    }

    pub async fn respond(&mut self, request: &Request<Vec<u8>>) -> Response<Vec<u8>> {
        let answer = self.answer(request).await;
        let (response, body) = answer.unwrap_or_else(|status| (self.refusal(status), Vec::new()));
        let sequence = header(request, &headers::CSEQ).replace(char::is_control, "");
        response.header(headers::CSEQ, sequence).build(body)
    }

    fn refusal(&self, status: StatusCode) -> ResponseBuilder {
        let response = Response::builder(Version::V1_0, status);
        if status == StatusCode::Unauthorized {
            response.header(headers::WWW_AUTHENTICATE, self.challenge.header())
        } else {
            response
        }
    }

    async fn answer(&mut self, request: &Request<Vec<u8>>) -> Answer {
        let (method, authorization) = (request.method(), header(request, &headers::AUTHORIZATION));
        if request.version() != Version::V1_0 {
            return Err(StatusCode::RTSPVersionNotSupported);
        }
        let is_let_in = |login| self.challenge.accepts(authorization, method.into(), login);
        if *method != Method::Options
            && self.session.is_none()
            && !self.proxy.config.borrow().login().is_none_or(is_let_in)
        {
            self.wrong_logins += u32::from(!authorization.is_empty());
            return Err(StatusCode::Unauthorized);
        }
        let mut path = request
            .request_uri()
            .and_then(|url| url.path_segments())
            .into_iter()
            .flatten()
            .filter(|part| !part.is_empty());
        let stream = path
            .next()
            .and_then(|name| self.proxy.lineup.borrow().number_of(name))
            .ok_or(StatusCode::NotFound);
        let token = header(request, &headers::SESSION).split(';').next().unwrap_or_default();
        let session = self
            .session
            .as_mut()
            .filter(|session| session.token == token)
            .ok_or(StatusCode::SessionNotFound);
        let response = match method {
            Method::Options => ok().header(
                headers::PUBLIC,
                "OPTIONS, DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN, GET_PARAMETER",
            ),
            Method::GetParameter | Method::SetParameter => ok(),
            Method::Describe => return self.describe(stream?, request).await,
            Method::Setup => self.set_up(stream?, path.next(), request)?,
            Method::Play | Method::Pause => {
                session?.set_playing(*method == Method::Play, &self.writer);
                ok().header(headers::SESSION, token).header(headers::RANGE, "npt=now-")
            }
            Method::Teardown => {
                session?;
                self.session = None;
                ok()
            }
            _ => return Err(StatusCode::NotImplemented),
        };
        Ok((response, Vec::new()))
    }

    async fn describe(&self, stream: usize, request: &Request<Vec<u8>>) -> Answer {
        let start = Instant::now();
        let sets = || self.proxy.hub.borrow().edge.parameter_sets(stream);
        let is_known = |(description, is_live): (Description, bool)| {
            is_live && description.parameters_of(&sets()).is_some()
        };
        while start.elapsed() < DESCRIBE_PATIENCE
            && !self.proxy.description(stream).is_some_and(is_known)
        {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let (description, _) =
            self.proxy.description(stream).ok_or(StatusCode::ServiceUnavailable)?;
        let lineup = self.proxy.lineup.borrow();
        let (name, mut base) = (
            &lineup.stream(stream).ok_or(StatusCode::NotFound)?.name,
            request.request_uri().cloned().ok_or(StatusCode::BadRequest)?,
        );
        base.set_path(&format!("/{name}/"));
        base.set_query(None);
        let response = ok()
            .header(headers::CONTENT_TYPE, "application/sdp")
            .header(headers::CONTENT_BASE, base.to_string());
        Ok((response, description.to_text(name, None, &sets()).into()))
    }

    fn set_up(
        &mut self,
        stream: usize,
        track: Option<&str>,
        request: &Request<Vec<u8>>,
    ) -> Result<ResponseBuilder, StatusCode> {
        let (description, _) =
            self.proxy.description(stream).ok_or(StatusCode::ServiceUnavailable)?;
        let track = match track {
            None | Some("video") => Track::Video,
            Some("audio") if description.audio.is_some() => Track::Audio,
            Some(_) => return Err(StatusCode::NotFound),
        };
        let is_tcp = |offer: &str| offer.trim().starts_with("RTP/AVP/TCP");
        let client_ports = |offer: &str| {
            rtsp::range(offer, "client_port")
                .filter(|ports| !ports.contains(&0) && offer.trim().starts_with("RTP/AVP"))
        };
        let mut offers = header(request, &headers::TRANSPORT)
            .split(',')
            .filter(|offer| !offer.contains("multicast"));
        let offer = offers
            .find(|offer| is_tcp(offer) || client_ports(offer).is_some())
            .ok_or(StatusCode::UnsupportedTransport)?;
        // Players decode no SVC, and GStreamer's parser trips over it. FFmpeg takes no layered VP9.
        let agent = header(request, &headers::USER_AGENT);
        let plain = if description.codec == Codec::H264 {
            agent != "layergate"
        } else {
            agent.starts_with("Lavf")
        };
        let settings =
            self.proxy.config.borrow().player(stream, Some(description.payload_type), plain);
        let is_measured = settings.link_rate.is_none();
        let session = match &mut self.session {
            Some(session) if session.settings.stream != stream || session.is_playing => {
                return Err(StatusCode::MethodNotValidInThisState);
            }
            Some(session) => session,
            none => none.insert(Session::new(&self.proxy, settings, description.codec)?),
        };
        let (outlet, transport) = match client_ports(offer).filter(|_| !is_tcp(offer)) {
            // Whatever destination the player names, media goes to the address that asked.
            Some(ports @ [low, high]) => {
                let outlet = udp::Outlet::open(
                    &self.proxy,
                    (session.seat.id, track),
                    self.local,
                    (self.peer, ports),
                    is_measured,
                )
                .or(Err(StatusCode::ServiceUnavailable))?;
                session.heard.truncate(1);
                session.heard.push(outlet.heard.clone());
                let [rtp, rtcp] = outlet.ports();
                (
                    Outlet::Udp(outlet),
                    format!("RTP/AVP;unicast;client_port={low}-{high};server_port={rtp}-{rtcp}"),
                )
            }
            None => {
                let [rtp, rtcp] = rtsp::range(offer, "interleaved")
                    .unwrap_or([2 * track as u16, 2 * track as u16 + 1])
                    .map(|channel| channel as u8);
                (
                    Outlet::Interleaved(self.writer.clone(), [rtp, rtcp]),
                    format!("RTP/AVP/TCP;unicast;interleaved={rtp}-{rtcp}"),
                )
            }
        };
        if track == Track::Video {
            session.channels =
                if let Outlet::Interleaved(_, own) = outlet { Some(own) } else { None };
        }
        self.proxy.hub.borrow_mut().outlets.receivers.insert((session.seat.id, track), outlet);
        Ok(ok()
            .header(headers::TRANSPORT, transport)
            .header(headers::SESSION, format!("{};timeout={}", session.token, IDLE.as_secs())))
    }
}

impl Session {
    /// Whether its stream has been removed or has another codec, or its viewer was cut off.
    fn is_over(&self) -> bool {
        let stream = self.settings.stream;
        self.proxy.lineup.borrow().era(stream) != self.era
            || self.proxy.hub.borrow().codec(stream).is_some_and(|now| now != self.codec)
            || self.viewer.as_ref().is_some_and(Task::is_finished)
    }

    fn set_playing(&mut self, plays: bool, writer: &Writer) {
        if std::mem::replace(&mut self.is_playing, plays) == plays {
            return;
        }
        let (id, edge) = (self.seat.id, &mut self.proxy.hub.borrow_mut().edge);
        self.viewer = None;
        if !plays {
            return edge.pause_receiver(id);
        }
        edge.resume_receiver(id, &self.settings);
        if let Some([channel, _]) = self.channels {
            edge.put_on_tcp(
                id,
                self.proxy.config.borrow().terms(Form::Interleaved(channel), false),
            );
            let (proxy, mut writer) = (self.proxy.clone(), writer.clone());
            self.viewer = Some(Task::spawn(async move {
                viewer::run(&proxy, id, &mut writer, None).await;
            }));
        }
    }

    fn new(proxy: &Rc<Proxy>, settings: Settings, codec: Codec) -> Result<Self, StatusCode> {
        let seat = Seat::take(proxy).ok_or(StatusCode::NotEnoughBandwidth)?;
        let token = format!("{:016x}", crate::io::random());
        Ok(Self {
            proxy: proxy.clone(),
            seat,
            token,
            era: proxy.lineup.borrow().era(settings.stream),
            codec,
            settings,
            is_playing: false,
            channels: None,
            viewer: None,
            heard: Vec::new(),
        })
    }
}
