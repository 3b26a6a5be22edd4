//! `layergate inspect`

use std::io::{Cursor, Read};
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::{Value, json};

use super::input::{self, Video};
use super::payloads::Payloads;
use super::{print, settings};
use crate::io::capture::{self, Capture, Item, Timeline};
use crate::media::priority;
use crate::media::summary::Size;
use crate::router::survey::{Flow, Row, Survey};
use crate::router::{Config, Policy};
use crate::wire::layer::Layer;

/// The text shows only so many flows. JSON has them all.
const SHOWN_FLOWS: usize = 40;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// An H.264 or H.264 SVC byte stream, or a pcap or pcapng file
    file: PathBuf,
    #[command(flatten)]
    video: Video,
    /// For a capture: the policy whose treatment of each flow to show
    #[arg(long, value_name = "NAME|FILE", default_value = "default")]
    policy: String,
    #[command(flatten)]
    payloads: Payloads,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub(super) fn run(
    Arguments { file: path, video, policy, payloads, json }: &Arguments,
) -> Result<()> {
    let policy = Policy { names: payloads.names()?, ..settings::read_policy(policy)? };
    let (mut file, mut start) = (input::open(path)?, Vec::new());
    input::named(path, file.by_ref().take(4).read_to_end(&mut start))?;
    let is_capture = capture::is_capture(&start) || capture::is_compressed(&start);
    let source = Cursor::new(start).chain(file);
    if is_capture {
        show_capture(path, source, policy, *json)
    } else {
        show_bitstream(path, source, video, *json)
    }
}

fn show_bitstream(path: &Path, source: impl Read, video: &Video, json: bool) -> Result<()> {
    let summary = input::summary(path, source)?;
    let frame_rate = video.timing.frame_rate(&summary);
    let seconds = summary.pictures as f64 / frame_rate;
    let rate = |bytes: u64| bytes as f64 * 8.0 / seconds;
    let quality = |layer| priority::fraction(video.weights.priority(layer, summary.top()));
    let with_lower = |layer: Layer| {
        summary
            .layers
            .iter()
            .filter(|(lower, _)| layer.covers(**lower))
            .map(|(_, size)| size.bytes)
            .sum()
    };
    let entry = |(&layer, size): (&Layer, &Size)| {
        let more = json!({
            "bytes": size.bytes,
            "units": size.units,
            "rate_bps": rate(size.bytes).round(),
            "quality_priority": rounded(quality(layer).into()),
        });
        print::merged(json!(layer), more)
    };
    let document = json!({
        "format": "h264",
        "pictures": summary.pictures,
        "key_pictures": summary.key_pictures,
        "frame_rate": frame_rate,
        "layers": summary.layers.iter().map(entry).collect::<Value>(),
    });
    print::result(json, &document, || {
        let row = |(&layer, size): (&Layer, &Size)| {
            let [own, all] = [size.bytes, with_lower(layer)].map(|bytes| print::kbit(rate(bytes)));
            [
                layer.to_string(),
                size.units.to_string(),
                size.bytes.to_string(),
                own,
                all,
                format!("{:.2}", quality(layer)),
            ]
        };
        let heading = ["layer", "units", "bytes", "kbit/s", "with lower layers", "P_Q"];
        let assumed = if video.timing.is_frame_rate_assumed(&summary) {
            " (assumed: see --frame-rate)"
        } else {
            ""
        };
        format!(
            "H.264, {} pictures, {} of them key pictures, {seconds:.1} s at {frame_rate} a second{assumed}\n\n{}\n\
             S, T and Q are the spatial, temporal and quality index.",
            summary.pictures,
            summary.key_pictures,
            print::table(1, heading, summary.layers.iter().map(row))
        )
    })
}

#[derive(serde::Serialize)]
struct CaptureDocument<'a> {
    #[serde(flatten)]
    totals: Value,
    flows: print::List<'a, Flow>,
    layers: print::List<'a, Row>,
}

fn show_capture(path: &Path, source: impl Read, policy: Policy, json: bool) -> Result<()> {
    let mut capture = input::named(path, Capture::open(source))?;
    let config = Config { policy, ..Config::new("1gbit".parse()?) };
    let (mut survey, mut timeline) = (Survey::new(&config), Timeline::new());
    while let Some(item) = input::named(path, capture.next_item())? {
        if let Item::Packet(record) = item {
            survey.add(timeline.at(record.time()).into(), &record);
        }
    }
    survey.rows.sort_by_key(|row| (row.source, row.destination, row.stream, row.layer));
    let seconds = (timeline.at(None) - Timeline::START).as_secs_f64();
    let rate = |row: &Row| bit_rate(row.count.bytes, seconds);
    survey.flows.rows.sort_by_key(|flow| std::cmp::Reverse(flow.count.bytes));
    let flows = &survey.flows.rows;
    let means = |row: &Row| {
        [row.temporal, row.quality, row.priority].map(|sum| rounded(sum / row.count.packets as f64))
    };
    let protocol = |row: &Row| if row.stream.is_some() { "udp" } else { "tcp" };
    let entry = |row: &Row| {
        let [temporal, quality, priority] = means(row);
        let more = json!({
            "protocol": protocol(row),
            "source": row.source,
            "destination": row.destination,
            "stream": row.stream,
            "packets": row.count.packets,
            "bytes": row.count.bytes,
            "rate_bps": rate(row),
            "temporal_priority": temporal,
            "quality_priority": quality,
            "priority": priority,
        });
        print::merged(json!(row.layer), more)
    };
    let (packets, malformed) =
        (survey.ordinary.packets + survey.media.packets, survey.stats.malformed_headers());
    let totals = json!({
        "format": "capture",
        "packets": packets,
        "seconds": seconds,
        "classes": { "ordinary": survey.ordinary, "media": survey.media },
        "malformed_headers": malformed,
    });
    let document = CaptureDocument {
        totals,
        flows: print::List(flows, &|flow| flow_entry(flow, seconds)),
        layers: print::List(&survey.rows, &entry),
    };
    print::result(json, &document, || {
        let row = |row: &Row| {
            let [temporal, quality, priority] = means(row).map(|mean| format!("{mean:.2}"));
            let flow = format!("{} {} > {}", protocol(row), row.source, row.destination);
            let (stream, rate) = (row.stream.map(|id| id.to_string()), rate(row).map(print::kbit));
            let [stream, rate] = [stream, rate].map(|text| text.unwrap_or("-".into()));
            [
                flow,
                stream,
                row.layer.to_string(),
                row.count.packets.to_string(),
                rate,
                temporal,
                quality,
                priority,
            ]
        };
        let heading = ["flow", "stream", "layer", "packets", "kbit/s", "P_T", "P_Q", "P"];
        let table = if survey.rows.is_empty() {
            String::new()
        } else {
            print::table(3, heading, survey.rows.iter().map(row))
        };
        format!(
            "A capture of {packets} packets in {seconds:.1} s: {} are media, and {} are ordinary \
             traffic, {malformed} of those with a malformed block header.\n\n{}\n{table}",
            survey.media.packets,
            survey.ordinary.packets,
            flow_table(flows, seconds)
        )
    })
}

fn bit_rate(bytes: u64, seconds: f64) -> Option<f64> {
    (seconds > 0.0).then(|| (bytes as f64 * 8.0 / seconds).round())
}

fn flow_entry(flow: &Flow, seconds: f64) -> Value {
    let ((source, destination), (stream, payload_type)) = (flow.ends.unzip(), flow.stream.unzip());
    json!({
        "protocol": flow.protocol,
        "source": source,
        "destination": destination,
        "content": flow.content,
        "stream": stream,
        "payload_type": payload_type,
        "packets": flow.count.packets,
        "bytes": flow.count.bytes,
        "rate_bps": bit_rate(flow.count.bytes, seconds),
        "treatment": flow.treatment,
        "reason": flow.reason,
    })
}

fn flow_table(flows: &[Flow], seconds: f64) -> String {
    let row = |flow: &Flow| {
        let ends = flow.ends.map(|(from, to)| format!(" {from} > {to}")).unwrap_or_default();
        let stream = flow.stream.map(|(ssrc, _)| format!(" {ssrc}")).unwrap_or_default();
        [
            format!("{}{ends}", flow.protocol),
            format!("{}{stream}", flow.content),
            flow.treatment.into(),
            flow.reason.clone(),
            flow.count.packets.to_string(),
            bit_rate(flow.count.bytes, seconds).map_or("-".into(), print::kbit),
        ]
    };
    let heading = ["flow", "content", "treatment", "why", "packets", "kbit/s"];
    let table = print::table(4, heading, flows.iter().take(SHOWN_FLOWS).map(row));
    match flows.len().saturating_sub(SHOWN_FLOWS) {
        0 => table,
        rest => format!("{table}and {rest} smaller ones, which --json lists\n"),
    }
}

fn rounded(priority: f64) -> f64 {
    (priority * 1e4).round() / 1e4
}
