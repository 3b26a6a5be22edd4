//! Serves `/metrics` on a thread of its own, so that no scraper can delay a packet.

use std::convert::Infallible;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::sync::Semaphore;

use super::Page;

/// Further connections are closed at once.
const MAX_CONNECTIONS: usize = 64;
/// A connection gets this long for its one request and the answer.
const TIME_LIMIT: Duration = Duration::from_secs(5);
const MAX_REQUEST: usize = 16 << 10;

pub(crate) fn listen(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).with_context(|| {
        format!("cannot serve metrics on {address}; give --metrics another address")
    })
}

/// Serves the page of whatever is on `board`, until the process ends.
pub(crate) fn spawn<T: Clone + Send + 'static>(
    listener: TcpListener,
    board: Arc<Mutex<T>>,
    render: impl Fn(&T) -> Page + Send + Sync + 'static,
) -> Result<()> {
    let page = move || {
        // The lock is held only to copy.
        let report = board.lock().unwrap_or_else(PoisonError::into_inner).clone();
        render(&report)
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    listener.set_nonblocking(true)?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    let (page, room) = (Arc::new(page), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    let serve = async move {
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                // Out of descriptors, most likely.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let (Ok(place), page) = (room.clone().try_acquire_owned(), page.clone()) else {
                continue;
            };
            tokio::spawn(async move {
                let service = hyper::service::service_fn(|request| {
                    std::future::ready(Ok::<_, Infallible>(answer(&request, &*page)))
                });
                let mut http = http1::Builder::new();
                let connection = http
                    .keep_alive(false)
                    .half_close(true)
                    .max_buf_size(MAX_REQUEST)
                    .serve_connection(TokioIo::new(stream), service);
                // A client's fault is the client's business.
                let _ = tokio::time::timeout(TIME_LIMIT, connection).await;
                drop(place);
            });
        }
    };
    std::thread::Builder::new().name("metrics".into()).spawn(move || runtime.block_on(serve))?;
    Ok(())
}

fn answer<B>(request: &Request<B>, page: &dyn Fn() -> Page) -> Response<Full<Bytes>> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => match page().text() {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        },
        (_, "/metrics") => (StatusCode::METHOD_NOT_ALLOWED, "Use GET.\n".into()),
        _ => (StatusCode::NOT_FOUND, "The metrics are at /metrics.\n".into()),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"));
    response
}
