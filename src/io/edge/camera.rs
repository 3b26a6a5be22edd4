//! A stream that the proxy fetches from an RTSP camera or server, again and again if need be.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use http_auth::{PasswordClient, PasswordParams};
use rtsp_types::{HeaderName, Method, Request, Response, StatusCode, Version, headers};
use tokio::net::TcpStream;
use tokio::time::timeout;
use url::Url;

use super::outlets::Upstream;
use super::rtsp::{self, Message, Reader, Writer, header};
use super::{BackOff, Proxy, rtp_source, udp};
use crate::edge::Track;
use crate::edge::config::{Stream, Transport};
use crate::io::web;
use crate::wire::sdp::Offer;

/// An interleaved packet may have 64 KiB.
const MAX_MESSAGE: usize = 128 << 10;
/// For a connection, an answer, or the next packet of video.
const PATIENCE: Duration = Duration::from_secs(5);
const KEEP_ALIVE: Duration = Duration::from_secs(10);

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
    let connection = timeout(PATIENCE, TcpStream::connect(host))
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
    let base = header(&answer, &headers::CONTENT_BASE).parse().unwrap_or(url);
    let [whole, video, audio] =
        offer.controls.each_ref().map(|control| resolve(&base, control.as_deref()));
    let (mut channels, mut tasks) = (Vec::new(), Vec::new());
    proxy.describe(stream, offer.description.clone(), &offer.parameter_sets);
    for (track, url) in [(Track::Video, video), (Track::Audio, audio)]
        .into_iter()
        .take(1 + usize::from(offer.description.audio.is_some()))
    {
        if config.transport == Transport::Udp {
            tasks.extend(
                set_up_udp(proxy, &mut client, (stream, track), &url, [local, peer]).await?,
            );
            continue;
        }
        let wish = [2 * track as u16, 2 * track as u16 + 1];
        let answer = client
            .set_up(&url, format!("RTP/AVP/TCP;unicast;interleaved={}-{}", wish[0], wish[1]))
            .await?;
        let given =
            rtsp::range(&answer, "interleaved").unwrap_or(wish).map(|channel| channel as u8);
        channels.extend(given.map(|channel| (channel, track)));
        if track == Track::Video {
            proxy
                .hub
                .borrow_mut()
                .outlets
                .sources
                .insert(stream, Upstream::Interleaved(client.writer.clone(), given[1]));
        }
    }
    client.send(Method::Play, &whole, Some((headers::RANGE, "npt=0-".into())))?;
    let (started, mut asked, mut is_playing) = (proxy.now(), Instant::now(), false);
    loop {
        match timeout(Duration::from_secs(1), client.reader.next()).await.ok().transpose()? {
            Some(Message::Data(data)) => {
                if let Some(&(_, track)) =
                    channels.iter().find(|(channel, _)| *channel == data.channel_id())
                {
                    proxy.take_from_source((stream, track), peer, data.as_slice());
                }
            }
            Some(Message::Response(answer)) if !std::mem::replace(&mut is_playing, true) => {
                accepted(Method::Play, answer)?;
                (proxy.note)(format!("stream {} is playing from {host}", config.name));
            }
            // A server may change its challenge in mid-session.
            Some(Message::Response(answer)) if answer.status() == StatusCode::Unauthorized => {
                client.take_challenge(&answer)?
            }
            _ => {}
        }
        if Duration::from(proxy.now() - started.max(proxy.hub.borrow().edge.last_heard(stream)))
            > PATIENCE
        {
            bail!("no video has come for {PATIENCE:?}");
        }
        if asked.elapsed() > KEEP_ALIVE {
            asked = Instant::now();
            client.send(Method::Options, &whole, None)?;
        }
    }
}

async fn set_up_udp(
    proxy: &Rc<Proxy>,
    client: &mut Client,
    track: (usize, Track),
    url: &Url,
    [local, peer]: [SocketAddr; 2],
) -> Result<Vec<super::Task>> {
    let pair = udp::bind_pair(udp::with_port(local, 0))?;
    let port = pair[0].local_addr()?.port();
    client.set_up(url, format!("RTP/AVP;unicast;client_port={port}-{}", port + 1)).await?;
    Ok(rtp_source::attach(proxy, track, pair, Some(peer.ip())))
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
