//! `layergate send`

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::json;

use super::input::{self, Video};
use super::print;
use crate::io::block_sender::{Block, BlockSender, Window};
use crate::io::stop::Stop;
use crate::media::stretch::Stretches;
use crate::media::{packing, priority};
use crate::units::Span;
use crate::wire::block::BlockHeader;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// An H.264 or H.264 SVC byte stream
    file: PathBuf,
    /// Where `receive` listens, like 192.0.2.7:5000
    #[arg(long, value_name = "ADDR", value_parser = input::address)]
    to: SocketAddr,
    #[command(flatten)]
    video: Video,
    /// How long after its stretch of video has ended a block is due
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = delay)]
    delay: Span,
    /// Send over TCP instead of UDP
    #[arg(long)]
    tcp: bool,
    /// Mark the blocks as still wanted when late, instead of as live
    #[arg(long)]
    on_demand: bool,
    /// The stream id in the block headers
    #[arg(long, value_name = "ID", default_value_t = 1)]
    stream: u32,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

fn delay(text: &str) -> Result<Span, String> {
    let span = text.parse()?;
    let range = Span::from_millis(10)..=Span::from_millis(60_000);
    range.contains(&span).then_some(span).ok_or("give a time from 10ms to 60s".into())
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { file: path, video, to, .. } = arguments;
    let (file, summary) = input::summarised(path)?;
    let (frame_rate, top) = (video.timing.frame_rate(&summary), summary.top());
    let play_time = |pictures: usize| Duration::from_secs_f64(pictures as f64 / frame_rate);

    let stop = Stop::on_signals()?;
    let mut sender = BlockSender::connect(*to, arguments.tcp, &stop)?;
    let seconds = play_time(summary.pictures as usize).as_secs_f64();
    print::note(format_args!(
        "sending {seconds:.1} s of video in {} layers to {to}",
        summary.layers.len()
    ));
    let (mut stretches, start) = (Stretches::new(file, frame_rate), Instant::now());
    let (mut index, mut pictures) = (0u32, 0);
    while let Some(stretch) = input::named(path, stretches.next_stretch())? {
        let (from, until) =
            (start + play_time(pictures), start + play_time(pictures + stretch.pictures.len()));
        let window = Window { from, until, due: until + Duration::from(arguments.delay) };
        let ahead = Span::from_nanos((window.due - from).as_nanos() as u64);
        let block = |(layer, bytes): (_, Vec<u8>)| {
            let header = BlockHeader {
                expires: !arguments.on_demand,
                temporal_priority: if arguments.on_demand {
                    priority::temporal(ahead)
                } else {
                    u16::MAX
                },
                quality_priority: video.weights.priority(layer, top),
                ..BlockHeader::new(arguments.stream, index, layer, bytes.len() as u32)
            };
            Block { header, bytes }
        };
        let blocks =
            input::named(path, packing::blocks(&stretch))?.into_iter().map(block).collect();
        let sent = sender
            .send(blocks, &window)
            .and_then(|()| if stretch.last { sender.finish() } else { Ok(()) });
        if stop.is_asked() {
            break;
        }
        sent.with_context(|| {
            format!("cannot send to {to}; check that the receiver is running and can be reached")
        })?;
        (index, pictures) = (index.wrapping_add(1), pictures + stretch.pictures.len());
    }
    if sender.was_refused {
        print::note(format_args!(
            "warning: nothing listened at {to} for some of the time: start `layergate receive` first"
        ));
    }
    if sender.unroutable > 0 {
        print::note(format_args!(
            "warning: {} datagrams were lost while there was no route to {to}",
            sender.unroutable
        ));
    }
    let (blocks, bytes, abandoned) = (sender.blocks, sender.bytes, sender.abandoned);
    let document = json!({ "pictures": pictures, "blocks": blocks, "blocks_abandoned": abandoned, "bytes": bytes });
    print::result(arguments.json, &document, || {
        let late = if abandoned > 0 {
            format!(", and gave up {abandoned} late blocks")
        } else {
            String::new()
        };
        format!("sent {pictures} pictures in {blocks} blocks, {bytes} bytes{late}")
    })
}
