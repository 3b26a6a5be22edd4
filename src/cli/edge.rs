//! `layergate edge`

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{print, settings, usage};
use crate::edge::config::{Config, Source};
use crate::files;
use crate::io::edge::{self, Board, file_source};
use crate::io::output::is_same_file;
use crate::io::stop::Stop;
use crate::metrics::{self, server};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The streams and receivers, in TOML
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Serve Prometheus metrics at http://ADDR/metrics. A port alone is on loopback
    #[arg(long, value_name = "ADDR", value_parser = files::socket_address)]
    metrics: Option<SocketAddr>,
}

fn source_files<'a>(
    path: &'a Path,
    config: &'a Config,
) -> impl Iterator<Item = (&'a crate::edge::config::Stream, PathBuf)> {
    config.streams().filter_map(|stream| match &stream.source {
        Some(Source::File(file)) => Some((stream, path.with_file_name("").join(file))),
        _ => None,
    })
}

fn read(path: &Path, text: &str) -> Result<Config> {
    let config = settings::in_file(path, Config::parse(text))?;
    let inputs: Vec<PathBuf> =
        source_files(path, &config).map(|(_, file)| file).chain([path.into()]).collect();
    for sdp in config.receivers().filter_map(|(_, receiver)| receiver.sdp.as_ref()) {
        if inputs.iter().any(|input| is_same_file(input, &path.with_file_name("").join(sdp))) {
            return Err(usage(format!("{} is an input too: give sdp another name", sdp.display())));
        }
    }
    Ok(config)
}

/// Checks a configuration and the files that it plays.
pub(super) fn validate(path: &Path, text: &str) -> Result<()> {
    source_files(path, &read(path, text)?)
        .try_for_each(|(stream, file)| file_source::check(stream, &file).map(drop))
}

pub(super) fn run(Arguments { config: path, metrics }: &Arguments) -> Result<()> {
    let config = read(path, &settings::read_text(path)?)?;
    let (stop, board) = (Stop::for_service()?, Board::default());
    if let Some(listener) =
        metrics.or(config.metrics.map(|address| address.0)).map(server::listen).transpose()?
    {
        print::note(format_args!("metrics at http://{}/metrics", listener.local_addr()?));
        server::spawn(listener, board.clone(), metrics::edge::page)?;
    }
    edge::run(config, path.with_file_name(""), &board, &stop, print::note)
}
