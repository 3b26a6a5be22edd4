//! `layergate edge`

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use anyhow::{Context, Result};
use caps::Capability;

use super::{print, settings, usage};
use crate::edge::config::{Config, Source, Stream};
use crate::files;
use crate::io::edge::reload::Checked;
use crate::io::edge::{self, Board, Controls, file_source};
use crate::io::output::is_same_file;
use crate::io::privilege::{self, Account};
use crate::io::service::{self, Service};
use crate::io::stop::Stop;
use crate::io::web::Roots;
use crate::metrics::{self, server};

const MORE_HELP: &str = "\
SIGHUP reloads the configuration, and players stay connected; if it is wrong, the old one stays in \
force. SIGINT and SIGTERM stop. The exit status is 2 for a wrong setting, and 1 for any other failure.

The service layergate-edge reads /etc/layergate/edge.toml. The package has every key in \
/usr/share/doc/layergate/docs/edge.md.";

#[derive(clap::Args)]
#[command(after_long_help = MORE_HELP)]
pub(super) struct Arguments {
    /// The streams and receivers, in TOML. It is read again at SIGHUP
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Serve Prometheus metrics at http://ADDR/metrics. A port alone is on loopback
    #[arg(long, value_name = "ADDR", value_parser = files::socket_address)]
    metrics: Option<SocketAddr>,
    /// Give up root for this user, who must be able to read the files and write the SDP files
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
}

fn source_files<'a>(
    path: &'a Path,
    config: &'a Config,
) -> impl Iterator<Item = (&'a Stream, PathBuf)> {
    config.streams().filter_map(|stream| match &stream.source {
        Some(Source::File(file)) => Some((stream, path.with_file_name("").join(file))),
        _ => None,
    })
}

fn read(path: &Path, text: &str) -> Result<Config> {
    let config = settings::in_file(path, Config::parse(text))?;
    let roots = config
        .streams()
        .filter_map(|stream| Some(path.with_file_name("").join(stream.ca_file.as_ref()?)));
    let inputs: Vec<PathBuf> = source_files(path, &config)
        .map(|(_, file)| file)
        .chain(roots)
        .chain([path.into()])
        .collect();
    for sdp in config.receivers().filter_map(|(_, receiver)| receiver.sdp.as_ref()) {
        if inputs.iter().any(|input| is_same_file(input, &path.with_file_name("").join(sdp))) {
            return Err(usage(format!("{} is an input too: give sdp another name", sdp.display())));
        }
    }
    Ok(config)
}

/// Checks a configuration and the files that it plays.
fn check(path: &Path, text: &str) -> Result<Checked> {
    let config = read(path, text)?;
    let video = |(stream, file): (&Stream, PathBuf)| {
        let video =
            file_source::check(stream, &file).with_context(|| format!("stream {}", stream.name))?;
        Ok((stream.name.clone(), video))
    };
    let videos = source_files(path, &config).map(video).collect::<Result<_>>()?;
    let roots = config.streams().filter_map(|stream| {
        let Some(Source::Http(url)) = &stream.source else { return None };
        let file = stream.ca_file.as_ref().map(|file| path.with_file_name("").join(file));
        let roots =
            Roots::load(url, file.as_deref()).with_context(|| format!("stream {}", stream.name));
        Some(roots.map(|roots| (stream.name.clone(), roots)))
    });
    let roots = roots.collect::<Result<_>>()?;
    Ok(Checked { config, videos, roots })
}

pub(super) fn validate(path: &Path, text: &str) -> Result<()> {
    check(path, text).map(drop)
}

/// It comes before any file is read, so that a file that the user cannot read fails the start and
/// not a later reload.
fn give_up_root(user: Option<&str>) -> Result<()> {
    if user.is_some() {
        let account = Account::find(user).map_err(usage)?;
        // A reload may name a port under 1024.
        privilege::give_up(&account, &[Capability::CAP_NET_BIND_SERVICE], &[])?;
    }
    Ok(())
}

pub(super) fn run(Arguments { config: path, metrics, user }: &Arguments) -> Result<()> {
    let (service, hangups) = Service::start()?;
    give_up_root(user.as_deref())?;
    let first = check(path, &settings::read_text(path)?)?;
    if user.is_none() && nix::unistd::geteuid().is_root() {
        print::note("note: the proxy needs no root; --user NAME gives it up");
    }
    let (stop, board, flag) = (Stop::on_signals()?, Board::default(), *metrics);
    let listeners = move |config: &Config| {
        [
            flag.or(config.metrics.map(|address| address.0)),
            config.rtsp_listen.map(|address| address.0),
            config.http_listen.map(|address| address.0),
        ]
    };
    let [metrics, rtsp, http] = listeners(&first.config);
    if let Some(listener) = metrics.map(server::listen).transpose()? {
        print::note(format_args!("metrics at http://{}/metrics", listener.local_addr()?));
        let service = service.clone();
        server::spawn(listener, board.clone(), move |report| {
            metrics::edge::page(report).with_reloads(service.reloads())
        })?;
    }
    let ((orders, reloads), file) = (mpsc::channel(), path.clone());
    service.reload_with(hangups, print::note, move || {
        let (new, (answer, result)) =
            (check(&file, &settings::read_text(&file)?)?, mpsc::channel());
        let (summary, wanted) = (edge::summary(&new.config), listeners(&new.config));
        // If the proxy has ended, the answer's channel closes and says so.
        let _ = orders.send((new, answer));
        result.recv().context("the proxy is stopping")??;
        let changes = [
            ("metrics", wanted[0] != metrics),
            ("rtsp-listen", wanted[1] != rtsp),
            ("http-listen", wanted[2] != http),
        ];
        service::needing_restart(changes).into_iter().for_each(print::note);
        Ok(summary)
    })?;
    let controls = Controls { board: &board, stop: &stop, service: &service, reloads };
    edge::run(first, path.with_file_name(""), &controls, print::note)
}
