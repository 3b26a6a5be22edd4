//! One persistent connection to a web server, by HTTP/1.1 with or without TLS. It asks no other server.

use std::hash::BuildHasher;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use http_auth::{PasswordClient, PasswordParams};
use http_body_util::{BodyExt, Empty};
use hyper::body::{Body, Bytes, Incoming};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper::{Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};
use url::{Position, Url};

use crate::edge::fetch::catalog::on_same_server;
use crate::edge::fetch::{self, Failure, MAX_PART, Reply};
use crate::files;
use crate::wire::http::content_range;

const MAX_REDIRECTS: usize = 5;
const MAX_HEAD: usize = 64 << 10;

/// The authorities whose certificates count.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Roots(Vec<CertificateDer<'static>>);

impl Roots {
    /// Those in a PEM file, or else the system's if `url` needs any.
    pub fn load(url: &Url, file: Option<&Path>) -> Result<Self> {
        let Some(path) = file else {
            if url.scheme() != "https" {
                return Ok(Self::default());
            }
            let roots = Self(rustls_native_certs::load_native_certs().certs);
            ensure!(
                !roots.store().is_empty(),
                "this machine has no root certificates: install ca-certificates"
            );
            return Ok(roots);
        };
        let text = files::read_text(path).map_err(anyhow::Error::msg)?;
        let all = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>();
        let roots = all.ok().map(Self).filter(|roots| !roots.store().is_empty());
        roots.with_context(|| {
            format!(
                "{} has no certificate, or a damaged one: give that of the authority, as PEM",
                path.display()
            )
        })
    }

    fn store(&self) -> RootCertStore {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(self.0.iter().cloned());
        store
    }
}

/// A server, and how to be let in.
#[derive(Clone)]
pub(crate) struct Site {
    /// Without the login.
    pub url: Url,
    login: [String; 2],
    tls: Option<TlsConnector>,
}

/// The user and the password in a URL, and the URL without them.
pub(crate) fn split_login(url: &Url) -> ([String; 2], Url) {
    let login = [url.username(), url.password().unwrap_or_default()]
        .map(|text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned());
    let mut url = url.clone();
    let _ = (url.set_username(""), url.set_password(None));
    (login, url)
}

impl Site {
    pub fn new(url: &Url, roots: &Roots) -> Self {
        let (login, url) = split_login(url);
        let tls = (url.scheme() == "https").then(|| {
            #[expect(
                deprecated,
                reason = "ring has no post-quantum key exchange, but builds in seconds"
            )]
            let config = ClientConfig::builder_with_provider(ring::default_provider().into())
                .with_safe_default_protocol_versions()
                .expect("ring has ciphers for every version");
            Arc::new(config.with_root_certificates(roots.store()).with_no_client_auth()).into()
        });
        Self { url, login, tls }
    }

    /// Its host and port. A path or a query may hold a secret, so nothing else is ever named.
    pub fn name(&self) -> String {
        let port = self.url.port_or_known_default().unwrap_or_default();
        format!("{}:{port}", self.url.host_str().unwrap_or_default())
    }

    async fn connect(&self) -> Result<SendRequest<Empty<Bytes>>, Failure> {
        let stream = super::dial::connect(&self.name()).await;
        let stream =
            stream.map_err(|error| passing(format_args!("it cannot be reached: {error}")))?;
        let _ = stream.set_nodelay(true);
        let Some(tls) = &self.tls else { return shake_hands(stream).await };
        let host = self.url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let host = ServerName::try_from(host.to_owned()).map_err(passing)?;
        let stream = tls.connect(host, stream).await.map_err(|error| {
            let advice = match error.to_string().contains("UnknownIssuer") {
                true => "; give ca-file the certificate of its authority",
                false => "",
            };
            passing(format_args!("TLS has failed: {error}{advice}"))
        });
        shake_hands(stream?).await
    }
}

async fn shake_hands(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<SendRequest<Empty<Bytes>>, Failure> {
    let shaken = Builder::new().max_buf_size(MAX_HEAD).handshake(TokioIo::new(stream)).await;
    let (sender, connection) = shaken.map_err(passing)?;
    // It ends when the sender and the reply are dropped.
    tokio::spawn(connection);
    Ok(sender)
}

fn passing(why: impl std::fmt::Display) -> Failure {
    Failure::Passing(why.to_string())
}

fn lasting(why: impl std::fmt::Display) -> Failure {
    Failure::Lasting(why.to_string())
}

pub(crate) fn header_of<B>(response: &Response<B>, name: header::HeaderName) -> &str {
    response.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

/// It has no time limits: dropping a call closes the connection.
pub(crate) struct Client {
    site: Site,
    sender: Option<SendRequest<Empty<Bytes>>>,
    scheme: Option<PasswordClient>,
}

impl Client {
    pub fn new(site: Site) -> Self {
        Self { site, sender: None, scheme: None }
    }

    /// Logs in and follows redirects. Gives a successful reply, and where that was found.
    pub async fn get(
        &mut self,
        url: &Url,
        range: Option<&Range<u64>>,
    ) -> Result<(Response<Incoming>, Url), Failure> {
        let (mut url, mut has_logged_in) = (url.clone(), false);
        for _ in 0..=MAX_REDIRECTS {
            let response = self.send(&url, range).await?;
            let status = response.status();
            match status.as_u16() {
                200 => return Ok((response, url)),
                206 if range.is_some() => return Ok((response, url)),
                301..=303 | 307 | 308 => {
                    url = on_same_server(&url, header_of(&response, header::LOCATION))
                        .map_err(|other| lasting(format_args!("it redirects to {other}")))?;
                }
                401 if self.site.login[0].is_empty() => {
                    return Err(lasting("it wants a login: write USER:PASSWORD@ before the host"));
                }
                401 if !std::mem::replace(&mut has_logged_in, true) => {
                    let all = response.headers().get_all(header::WWW_AUTHENTICATE).iter();
                    let all = all.filter_map(|value| value.to_str().ok());
                    let scheme =
                        all.fold(PasswordClient::builder(), |all, one| all.challenges(one)).build();
                    self.scheme = Some(scheme.map_err(|_| {
                        lasting("it wants a login that is neither Basic nor Digest")
                    })?);
                }
                401 => return Err(lasting("the login is wrong: check the user and password")),
                408 | 429 | 500.. => return Err(passing(format_args!("it answered {status}"))),
                _ => return Err(lasting(format_args!("it answered {status}"))),
            }
        }
        Err(lasting(format_args!("it redirects more than {MAX_REDIRECTS} times")))
    }

    async fn send(
        &mut self,
        url: &Url,
        range: Option<&Range<u64>>,
    ) -> Result<Response<Incoming>, Failure> {
        loop {
            let request = self
                .request(url, range)
                .ok_or_else(|| lasting("HTTP cannot carry this address or login"))?;
            let is_new = self.sender.is_none();
            let mut sender = match self.sender.take() {
                Some(sender) => sender,
                None => self.site.connect().await?,
            };
            match async { sender.ready().await.and(sender.send_request(request).await) }.await {
                Ok(response) => {
                    self.sender = Some(sender);
                    return Ok(response);
                }
                Err(error) if is_new => {
                    return Err(passing(format_args!("it gave no proper answer: {error}")));
                }
                // A server may close a connection that is at rest.
                Err(_) => {}
            }
        }
    }

    fn request(&mut self, url: &Url, range: Option<&Range<u64>>) -> Option<Request<Empty<Bytes>>> {
        let uri = &url[Position::BeforePath..Position::AfterQuery];
        let mut request = Request::get(uri)
            .header(header::HOST, &url[Position::BeforeHost..Position::AfterPort])
            .header(header::USER_AGENT, "layergate")
            .header(header::ACCEPT_ENCODING, "identity");
        if let Some(range) = range {
            request =
                request.header(header::RANGE, format!("bytes={}-{}", range.start, range.end - 1));
        }
        if let Some(scheme) = &mut self.scheme {
            let [username, password] = &self.site.login;
            let params = PasswordParams { username, password, uri, method: "GET", body: Some(&[]) };
            request = request.header(header::AUTHORIZATION, scheme.respond(&params).ok()?);
        }
        request.body(Empty::new()).ok()
    }

    /// All of a file, and where it was found.
    pub async fn file(&mut self, url: &Url) -> Result<(Vec<u8>, Url), Failure> {
        let (response, url) = self.get(url, None).await?;
        Ok((read(response, MAX_PART, drop).await?, url))
    }

    /// `progress` is told of each few bytes that come.
    pub async fn chunk(
        &mut self,
        request: &fetch::Request,
        progress: impl FnMut(u64),
    ) -> Result<Reply, Failure> {
        let (response, _) = self.get(&request.file, Some(&request.range)).await?;
        let validators =
            [header::ETAG, header::LAST_MODIFIED].map(|name| header_of(&response, name));
        let edition = foldhash::fast::FixedState::default().hash_one(validators);
        if response.status() == StatusCode::OK {
            if !request.takes_all {
                return Err(lasting(
                    "the server ignores ranges, and this video needs one that heeds them",
                ));
            }
            let bytes = read(response, MAX_PART, progress).await?;
            return Ok(Reply { start: 0, size: Some(bytes.len() as u64), bytes, edition });
        }
        let (range, size) = content_range(header_of(&response, header::CONTENT_RANGE))
            .ok_or_else(|| passing("the reply does not say which bytes it holds"))?;
        let bytes = read(response, MAX_PART, progress).await?;
        if bytes.len() as u64 != range.end - range.start {
            return Err(passing("the reply is not as long as its range"));
        }
        Ok(Reply { start: range.start, bytes, size, edition })
    }
}

async fn read(
    response: Response<Incoming>,
    limit: u64,
    mut progress: impl FnMut(u64),
) -> Result<Vec<u8>, Failure> {
    let is_framed = response.body().size_hint().exact().is_some()
        || header_of(&response, header::TRANSFER_ENCODING).eq_ignore_ascii_case("chunked")
        || response.status() == StatusCode::PARTIAL_CONTENT;
    if !is_framed {
        return Err(lasting("the reply has no length, so a cut could not be told from its end"));
    }
    if !["", "identity"].contains(&header_of(&response, header::CONTENT_ENCODING)) {
        return Err(lasting("the reply is compressed, though that was not asked for"));
    }
    let (mut body, mut bytes) = (response.into_body(), Vec::new());
    while (bytes.len() as u64).saturating_add(body.size_hint().lower()) <= limit {
        let Some(frame) = body.frame().await else { return Ok(bytes) };
        let data =
            frame.map_err(|_| passing("the reply was cut short"))?.into_data().unwrap_or_default();
        progress(data.len() as u64);
        bytes.extend_from_slice(&data);
    }
    Err(lasting(format_args!("it has over {} MiB", limit >> 20)))
}
