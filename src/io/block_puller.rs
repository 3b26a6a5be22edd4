//! Takes a stream in priority order from an edge proxy, and restores its decoding order.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http_body_util::BodyExt;
use hyper::header::CONTENT_TYPE;
use tokio::time::{sleep, timeout};
use url::Url;

use super::stop::Stop;
use super::web::{self, Client, Roots, Site};
use crate::media::block_stream::BlockStream;
use crate::wire::http::BLOCKS;

const PATIENCE: Duration = Duration::from_secs(30);

/// Hands `put` the video until the stream ends or a stop is asked for.
pub(crate) fn pull(
    url: &Url,
    stop: &Stop,
    stream: &mut BlockStream,
    mut put: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let site = Site::new(url, &Roots::load(url, None)?);
    let (name, mut url) = (site.name(), site.url.clone());
    url.query_pairs_mut().append_pair("order", "priority");
    let (mut client, mut video) = (Client::new(site), Vec::new());
    let work = async {
        let answer = timeout(PATIENCE, client.get(&url, None)).await;
        let (response, _) = answer.ok().context("it does not answer")??;
        ensure!(
            web::header_of(&response, CONTENT_TYPE) == BLOCKS,
            "it is not the http-listen of an edge proxy"
        );
        let mut body = response.into_body();
        // What has come is kept, however the stream ends.
        while let Ok(Some(Ok(frame))) = timeout(PATIENCE, body.frame()).await {
            stream.take(&frame.into_data().unwrap_or_default(), &mut video)?;
            put(&std::mem::take(&mut video))?;
        }
        anyhow::Ok(())
    };
    let stopped = async {
        while !stop.is_asked() {
            sleep(Duration::from_millis(50)).await;
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        tokio::select! { result = work => result, () = stopped => Ok(()) }
    });
    // A name look-up may still be waiting.
    runtime.shutdown_background();
    result.context(name)?;
    stream.end(&mut video);
    put(&video)
}
