//! `layergate receive`

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};

use super::{input, print, usage};
use crate::files;
use crate::io::block_puller;
use crate::io::block_receiver::BlockReceiver;
use crate::io::output::Output;
use crate::io::stop::Stop;
use crate::media::assembly::Assembly;
use crate::media::block_stream::BlockStream;
use crate::units::{Span, Time};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Where to listen, on UDP and TCP, like 0.0.0.0:5000
    #[arg(long, value_name = "ADDR", value_parser = input::address, required_unless_present = "from")]
    listen: Option<SocketAddr>,
    /// Instead, take a stream of the edge proxy in priority order, like http://HOST:8080/lobby
    #[arg(long, value_name = "URL", conflicts_with = "listen")]
    from: Option<String>,
    /// The H.264 file to write, or - for the standard output
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    /// End when a stream on UDP has been silent for this long
    #[arg(long, value_name = "TIME", default_value = "5s")]
    idle: Span,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    print::check_one_use_of_stdout(&arguments.output, arguments.json)?;
    let stop = Stop::on_signals()?;
    match arguments.listen {
        Some(address) => listen(arguments, address, &stop),
        None => pull(arguments, &stop),
    }
}

fn pull(arguments: &Arguments, stop: &Stop) -> Result<()> {
    let url = arguments.from.as_deref().and_then(files::url);
    let url = (url.filter(|url| ["http", "https"].contains(&url.scheme()))).ok_or_else(|| {
        usage("write --from as http://USER:PASSWORD@HOST:PORT/NAME, with or without the login")
    })?;
    let (mut out, mut stream, mut written) =
        (Output::create(&arguments.output)?, BlockStream::default(), 0);
    block_puller::pull(&url, stop, &mut stream, |bytes| {
        written += bytes.len();
        out.put(bytes).and_then(|()| out.flush())
    })?;
    ensure!(
        written > 0,
        "no video came, so nothing was written: check that the proxy's stream is live"
    );
    out.finish()?;
    if !stream.assembly.ended && !stop.is_asked() {
        print::note("warning: the stream broke off, or was silent for 30 s");
    }
    report(arguments, &stream.assembly, written, 0)
}

fn listen(arguments: &Arguments, address: SocketAddr, stop: &Stop) -> Result<()> {
    let mut receiver = BlockReceiver::listen(address)?;
    let mut out = Output::create(&arguments.output)?;
    receiver.note.iter().for_each(|note| print::note(format_args!("note: {note}")));
    print::note(format_args!("listening on {}", receiver.address()?));

    let (mut assembly, start) = (Assembly::default(), Instant::now());
    let (mut silent_at, mut written) = (Time::NEVER, 0);
    loop {
        let (now, mut heard) = (Time::from(start.elapsed()), false);
        receiver.receive(|header, piece| {
            assembly.add(now, header, piece);
            heard = true;
        })?;
        // A connection says by itself when it is over.
        if heard && receiver.source().is_some_and(|source| !source.is_tcp) {
            silent_at = now + arguments.idle;
        }
        let is_over = stop.is_asked() || receiver.is_closed || now >= silent_at;
        while let Some(bytes) = assembly.pop(if is_over { Time::NEVER } else { now }) {
            written += bytes.len();
            out.put(&bytes)?;
            out.flush()?;
        }
        if is_over || assembly.ended {
            break;
        }
        let wait = Duration::from(assembly.next_wake().min(silent_at) - now);
        stop.wait(receiver.descriptors(), wait.min(Duration::from_secs(60)));
    }
    if receiver.source().is_none() {
        bail!(
            "no blocks arrived, so nothing was written: run `layergate send FILE --to {}`",
            receiver.address()?
        );
    }
    if written == 0 {
        bail!(
            "nothing that arrived can be decoded: send with `layergate send`, on a link that carries the base layer"
        );
    }
    out.finish()?;
    report(arguments, &assembly, written, receiver.ignored())
}

fn report(arguments: &Arguments, assembly: &Assembly, written: usize, ignored: u64) -> Result<()> {
    let document = json!({
        "bytes": written,
        "stretches_missed": assembly.stretches_missed,
        "packets_ignored": ignored,
        "layers": assembly.layers.iter().map(|(layer, count)| print::merged(json!(layer), json!(count))).collect::<Value>(),
    });
    print::result_beside(&arguments.output, arguments.json, &document, || {
        let rows = assembly.layers.iter().map(|(layer, count)| {
            [layer.to_string(), count.blocks.to_string(), count.blocks_written.to_string()]
        });
        format!(
            "{}\nwrote {written} bytes; stretches missed altogether: {}; packets of other streams ignored: {ignored}",
            print::table(1, ["layer", "blocks", "written"], rows),
            assembly.stretches_missed
        )
    })
}
