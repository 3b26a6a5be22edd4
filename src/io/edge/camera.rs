//! A stream that the proxy fetches from an RTSP camera or server, again and again if need be.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use http_auth::{PasswordClient, PasswordParams};
use rtsp_types::{HeaderName, Method, Request, Response, StatusCode, Version, headers};
use tokio::time::timeout;
use url::Url;

use super::outlets::Upstream;
use super::rtsp::{self, Message, Reader, Writer, header};
use super::{BackOff, Proxy, rtp_source, udp};
use crate::edge::Track;
use crate::edge::config::{Stream, Transport};
use crate::io::{dial, web};
use crate::wire::sdp::Offer;

/// An interleaved packet may have 64 KiB.
const MAX_MESSAGE: usize = 128 << 10;
/// For a connection, an answer, or the next packet of video.
const PATIENCE: Duration = Duration::from_secs(5);
const KEEP_ALIVE: Duration = Duration::from_secs(5);

pub(super) async fn follow(proxy: Rc<Proxy>, (stream, config): (usize, Rc<Stream>), url: Url) {
    // A path or a query may hold a password too, so only the host is ever named.
    let host = format!("{}:{}", url.host_str().unwrap_or_default(), url.port().unwrap_or(554));
    let (name, mut back_off) = (&config.name, BackOff::default());
    loop {
        let start = Instant::now();
        let Err(error) = watch(&proxy, (stream, &config), &url, &host).await;
        proxy.hub.borrow_mut().outlets.sources.remove(&stream);
        let pause = back_off.after(start);
        (proxy.note)(format!(
            "warning: stream {name}: camera {host}: {error:#}; trying again in {pause:?}"
        ));
        tokio::time::sleep(pause).await;
    }
}

struct Client {
    reader: Reader,
    writer: Writer,
    login: [String; 2],
    scheme: Option<PasswordClient>,
    count: u32,
    session: Option<String>,
}

pub(super) async fn watch(
    proxy: &Rc<Proxy>,
    (stream, config): (usize, &Stream),
    url: &Url,
    host: &str,
) -> Result<std::convert::Infallible> {
    let connection = timeout(PATIENCE, dial::connect(host))
        .await
        .map_err(std::io::Error::from)
        .flatten()
        .context("it cannot be reached")?;
    let (local, peer) = (connection.local_addr()?, connection.peer_addr()?);
    let (reader, writer) = rtsp::split(connection, MAX_MESSAGE);
    let (login, url) = web::split_login(url);
    let mut client = Client { reader, writer, login, scheme: None, count: 0, session: None };

    let answer = client
        .ask(Method::Describe, &url, Some((headers::ACCEPT, "application/sdp".into())))
        .await?;
    let offer = Offer::parse(answer.body()).map_err(|why| anyhow!(why))?;
    if let Some(given) = config.codec.filter(|&given| given != offer.description.codec) {
        bail!(
            "it sends {}, not {}: correct or leave out codec",
            offer.description.codec.name(),
            given.name()
        );
    }
    // RFC 2326, C.1.1.
    let bases =
        [headers::CONTENT_BASE, headers::CONTENT_LOCATION].map(|name| header(&answer, &name));
    let base = bases.iter().find_map(|base| base.parse().ok()).unwrap_or(url);
    let [whole, video, audio] =
        offer.controls.each_ref().map(|control| resolve(&base, control.as_deref()));
    let mut tracks =
        Tracks { proxy, stream, ends: [local, peer], channels: Vec::new(), tasks: Vec::new() };
    let mut description = offer.description.clone();
    tracks.set_up(&mut client, Track::Video, config.transport, &video).await?;
    if description.audio.is_some()
        && tracks.set_up(&mut client, Track::Audio, config.transport, &audio).await.is_err()
    {
        (proxy.note)(format!(
            "warning: stream {}: camera {host}: it refuses its audio, so there is none",
            config.name
        ));
        description.audio = None;
    }
    proxy.describe(stream, description, &offer.parameter_sets);
    let play = |client: &mut Client| {
        client.send(Method::Play, &whole, Some((headers::RANGE, "npt=0-".into())))
    };
    play(&mut client)?;
    let (started, mut asked, mut is_playing) = (proxy.now(), Instant::now(), false);
    let (mut has_asked_again, mut takes_parameters, mut greetings) = (false, false, 0);
    loop {
        match timeout(Duration::from_secs(1), client.reader.next()).await.ok().transpose()? {
            Some(Message::Data(data)) => {
                if let Some(&(_, track)) =
                    tracks.channels.iter().find(|(channel, _)| *channel == data.channel_id())
                {
                    proxy.take_from_source((stream, track), peer, data.as_slice());
                }
            }
            // A server may change its challenge at any request.
            Some(Message::Response(answer))
                if answer.status() == StatusCode::Unauthorized
                    && (is_playing || !has_asked_again) =>
            {
                client.take_challenge(&answer)?;
                if !is_playing {
                    has_asked_again = true;
                    play(&mut client)?;
                }
            }
            Some(Message::Response(answer)) if !std::mem::replace(&mut is_playing, true) => {
                accepted(Method::Play, answer)?;
                (proxy.note)(format!("stream {} is playing from {host}", config.name));
            }
            Some(Message::Response(answer)) => {
                takes_parameters |= header(&answer, &headers::PUBLIC).contains("GET_PARAMETER")
            }
            _ => {}
        }
        if Duration::from(proxy.now() - started.max(proxy.hub.borrow().edge.last_heard(stream)))
            > PATIENCE
        {
            bail!("no video has come for {PATIENCE:?}");
        }
        // Servers differ in which of these three keeps a session alive.
        if asked.elapsed() > KEEP_ALIVE {
            (asked, greetings) = (Instant::now(), greetings + 1u64);
            let is_its_turn = takes_parameters && greetings % 2 == 0;
            client.send(
                if is_its_turn { Method::GetParameter } else { Method::Options },
                &whole,
                None,
            )?;
            let hub = &mut *proxy.hub.borrow_mut();
            hub.edge.greet_sender(stream, &mut hub.outlets);
        }
    }
}

/// The ways by which a camera's tracks come.
struct Tracks<'a> {
    proxy: &'a Rc<Proxy>,
    stream: usize,
    /// Ours and the camera's.
    ends: [SocketAddr; 2],
    channels: Vec<(u8, Track)>,
    tasks: Vec<super::Task>,
}

impl Tracks<'_> {
    async fn set_up(
        &mut self,
        client: &mut Client,
        track: Track,
        transport: Transport,
        url: &Url,
    ) -> Result<()> {
        let Self { proxy, stream, ends: [local, peer], .. } = *self;
        let first = 2 * track as u16;
        if transport == Transport::Udp {
            let pair = udp::bind_pair(udp::with_port(local, 0))?;
            let port = pair[0].local_addr()?.port();
            client.set_up(url, format!("RTP/AVP;unicast;client_port={port}-{}", port + 1)).await?;
            self.tasks.extend(rtp_source::attach(proxy, (stream, track), pair, Some(peer.ip())));
            return Ok(());
        }
        let answer = client
            .set_up(url, format!("RTP/AVP/TCP;unicast;interleaved={first}-{}", first + 1))
            .await?;
        let given = rtsp::range(&answer, "interleaved")
            .unwrap_or([first, first + 1])
            .map(|channel| channel as u8);
        self.channels.extend(given.map(|channel| (channel, track)));
        if track == Track::Video {
            let upstream = Upstream::Interleaved(client.writer.clone(), given[1]);
            proxy.hub.borrow_mut().outlets.sources.insert(stream, upstream);
        }
        Ok(())
    }
}

/// Cameras expect a relative control address to be appended, whatever the base ends in.
fn resolve(base: &Url, control: Option<&str>) -> Url {
    let appended =
        |control: &str| format!("{}/{control}", base.as_str().trim_end_matches('/')).parse();
    let own = control.filter(|&control| control != "*").and_then(|control| {
        if control.contains("://") { control.parse() } else { appended(control) }.ok()
    });
    own.unwrap_or_else(|| base.clone())
}

fn accepted(method: Method, answer: Response<Vec<u8>>) -> Result<Response<Vec<u8>>> {
    match answer.status() {
        status if status.is_success() => Ok(answer),
        StatusCode::Unauthorized | StatusCode::Forbidden => {
            bail!("the login is wrong: check the user and password in source")
        }
        StatusCode::NotFound => bail!("it has no such stream: check the path in source"),
        StatusCode::UnsupportedTransport => {
            bail!("it refuses this transport: set transport to the other of tcp and udp")
        }
        status => {
            bail!("it answered {} with {} {status}", <&str>::from(&method), u16::from(status))
        }
    }
}

impl Client {
    fn send(
        &mut self,
        method: Method,
        url: &Url,
        extra: Option<(HeaderName, String)>,
    ) -> Result<()> {
        self.count += 1;
        let [username, password] = &self.login;
        let params = PasswordParams {
            username,
            password,
            uri: url.as_str(),
            method: (&method).into(),
            body: Some(&[]),
        };
        // The library's own message might quote the login.
        let authorization = self
            .scheme
            .as_mut()
            .map(|scheme| scheme.respond(&params))
            .transpose()
            .map_err(|_| anyhow!("the login has characters that it cannot take"))?;
        let all =
            [(headers::CSEQ, self.count.to_string()), (headers::USER_AGENT, "layergate".into())]
                .into_iter()
                .chain(extra);
        let all = all
            .chain(authorization.map(|value| (headers::AUTHORIZATION, value)))
            .chain(self.session.clone().map(|value| (headers::SESSION, value)));
        let request = all.fold(
            Request::builder(method, Version::V1_0).request_uri(url.clone()),
            |request, (name, value)| request.header(name, value),
        );
        self.writer.send(request.build(Vec::new())).then_some(()).context("it has stopped reading")
    }

    fn take_challenge(&mut self, answer: &Response<Vec<u8>>) -> Result<()> {
        if self.login[0].is_empty() {
            bail!("it wants a login: write source as rtsp://USER:PASSWORD@HOST/PATH");
        }
        let scheme = PasswordClient::try_from(header(answer, &headers::WWW_AUTHENTICATE));
        self.scheme =
            Some(scheme.map_err(|_| anyhow!("it wants a login that is neither Basic nor Digest"))?);
        Ok(())
    }

    async fn ask(
        &mut self,
        method: Method,
        url: &Url,
        extra: Option<(HeaderName, String)>,
    ) -> Result<Response<Vec<u8>>> {
        let mut has_logged_in = false;
        loop {
            self.send(method.clone(), url, extra.clone())?;
            let response = async {
                loop {
                    if let Message::Response(answer) = self.reader.next().await? {
                        return anyhow::Ok(answer);
                    }
                }
            };
            let answer =
                timeout(PATIENCE, response).await.map_err(|_| anyhow!("it does not answer"))??;
            if answer.status() != StatusCode::Unauthorized
                || std::mem::replace(&mut has_logged_in, true)
            {
                return accepted(method, answer);
            }
            self.take_challenge(&answer)?;
        }
    }

    /// Gives the transport that the server has settled on.
    async fn set_up(&mut self, url: &Url, transport: String) -> Result<String> {
        let answer = self.ask(Method::Setup, url, Some((headers::TRANSPORT, transport))).await?;
        self.session = header(&answer, &headers::SESSION).split(';').next().map(String::from);
        Ok(header(&answer, &headers::TRANSPORT).into())
    }
}
