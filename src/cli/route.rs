//! `layergate route`

use std::path::PathBuf;

use anyhow::Result;

use super::settings::{self, Settings};
use super::{print, usage};
use crate::io::forward::{Board, forward};
use crate::io::port::Ports;
use crate::io::stop::Stop;
use crate::metrics::{self, server};
use crate::router::{Config, Direction};

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    flags: Settings,
    /// A TOML file with the flags' names as its keys. Flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub(super) fn run(Arguments { flags, config }: Arguments) -> Result<()> {
    let file =
        config.map(|path| Settings::from_text(&path, &settings::read_text(&path)?)).transpose()?;
    let settings = flags.or(file.unwrap_or_default());
    let policy = settings.check()?;
    let missing = |key: &str| {
        usage(format!(
            "--{key} is missing: write for example `layergate route --inside eth1 --outside eth0 --rate 20mbit`"
        ))
    };
    let inside = settings.inside.as_deref().ok_or_else(|| missing("inside"))?;
    let outside = settings.outside.as_deref().ok_or_else(|| missing("outside"))?;
    let rate = settings.rate.ok_or_else(|| missing("rate"))?;

    let stop = Stop::for_service()?;
    let listener = settings.metrics.map(server::listen).transpose()?;
    let ports = Ports::open(inside, outside, settings.io.unwrap_or_default())?;
    ports.notes.iter().for_each(|note| print::note(format_args!("note: {note}")));

    let (board, back_end, name) = (Board::default(), ports.back_end, settings.policy_name());
    if let Some(listener) = listener {
        print::note(format_args!("metrics at http://{}/metrics", listener.local_addr()?));
        let name = name.to_owned();
        server::spawn(listener, board.clone(), move |reports| {
            metrics::router::page(reports, back_end, &name)
        })?;
    }
    let back = settings.down_rate.map_or("unshaped".into(), |rate| format!("at {rate}"));
    print::note(format_args!(
        "routing {inside} to {outside} at {rate} and back {back}, with policy {name}, on {} (--io {})",
        back_end.description(),
        back_end.name()
    ));
    let config = |rate, direction| Config {
        rate,
        policy: policy.clone(),
        direction,
        seed: crate::io::random(),
    };
    let configs = [
        Some(config(rate, Direction::Up)),
        settings.down_rate.map(|rate| config(rate, Direction::Down)),
    ];
    forward(ports, configs, &board, &stop, |text| print::note(format_args!("warning: {text}")))
}
