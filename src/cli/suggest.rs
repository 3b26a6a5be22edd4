//! `layergate suggest`

use anyhow::Result;
use serde_json::json;

use super::{print, usage};
use crate::edge::fetch::model::Path;
use crate::units::{Rate, Span};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The slowest link between the web server and the proxy, like 8mbit
    #[arg(long, value_name = "RATE")]
    rate: Rate,
    /// The longest round trip of that path while it is idle, like 100ms
    #[arg(long, value_name = "TIME")]
    round_trip: Span,
    /// The share of packets that it loses, like 0.01 or 1%
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = loss)]
    loss: f64,
    /// How long the link's full queue takes
    #[arg(long, value_name = "TIME", default_value = "200ms")]
    queue: Span,
    /// The rate of the video with all its layers. Without it, as much as the link gives
    #[arg(long, value_name = "RATE")]
    video: Option<Rate>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

fn loss(text: &str) -> Result<f64, &'static str> {
    let (number, whole) =
        text.trim().strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let share = number.trim().parse::<f64>().ok().map(|number| number / whole);
    let share = share.filter(|share| (0.0..1.0).contains(share)).map(f64::abs);
    share.ok_or("write a share from 0 to under 1, like 0.01 or 1%")
}

pub(super) fn run(
    Arguments { rate, round_trip, loss, queue, video, json }: &Arguments,
) -> Result<()> {
    if [round_trip, queue]
        .iter()
        .any(|time| !(Span::from_micros(1)..=Span::from_millis(60_000)).contains(time))
    {
        return Err(usage("--round-trip and --queue must be from 1us to 60s"));
    }
    let [rate, video] =
        [rate, video.as_ref().unwrap_or(rate)].map(|rate| rate.bits_per_second() as f64);
    let path = Path { rate, round_trip: round_trip.seconds(), loss: *loss, queue: queue.seconds() };
    let requests = path.suggest(video);
    let [enhanced, simple, single] =
        [path.enhanced(requests), path.simple(requests), path.one_connection()]
            .map(|own| own.min(rate).round());
    if enhanced < video.min(rate) {
        print::note(
            "note: no setting carries that much by the model, so the top layers will often be missing",
        );
    }
    let (connections, chunk, millis) =
        (requests.connections, requests.chunk as u64, (requests.pause * 1e3).round());
    let document = json!({
        "connections": connections, "chunk_bytes": chunk, "pause_seconds": requests.pause,
        "enhanced_model_bps": enhanced, "simple_model_bps": simple, "one_connection_bps": single,
    });
    print::result(*json, &document, || {
        let [enhanced, simple, single] = [enhanced, simple, single].map(print::kbit);
        format!(
            "fetch = {{ connections = {connections}, chunk-bytes = {chunk}, pause = \"{millis}ms\" }}\n\
             # Kuschnig's enhanced model gives {enhanced} kbit/s for this, and his simple one {simple}.\n\
             # One connection of Reno would get {single}."
        )
    })
}
