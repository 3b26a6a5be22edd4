//! `layergate route`

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use caps::Capability;

use super::settings::{self, Settings};
use super::{print, usage};
use crate::io::forward::{self, Board, Carried, Controls, Order, Plan};
use crate::io::mailbox;
use crate::io::port::Ports;
use crate::io::privilege::{self, Account};
use crate::io::prober::{Prober, Probing};
use crate::io::service::{self, Service};
use crate::io::stop::Stop;
use crate::metrics::{self, server};
use crate::router::autorate::{self, Range};
use crate::router::{Config, Direction};

const MORE_HELP: &str = "\
On a gateway: layergate route --wan eth0 --rate 18mbit --down-rate 90mbit --metrics 9464

SIGHUP reloads the configuration and the policy; if one is wrong, the old settings stay in force. \
SIGINT and SIGTERM send what is queued and stop. The exit status is 2 for a wrong setting, and 1 \
for any other failure.

The service layergate-route reads /etc/layergate/route.toml. The package has its guides in \
/usr/share/doc/layergate/docs.";

const EXAMPLES: &str = "write for example `layergate route --wan eth0 --rate 20mbit` on a gateway, \
or `layergate route --inside eth1 --outside eth0 --rate 20mbit`";

#[derive(clap::Args)]
#[command(after_long_help = MORE_HELP)]
pub(super) struct Arguments {
    #[command(flatten)]
    flags: Settings,
    /// A TOML file with the flags' names as its keys, read again at SIGHUP. Flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check that the settings are right and complete, say what they are, and touch no interface
    #[arg(long)]
    dry_run: bool,
}

/// Settings that are complete and checked, and what follows from them.
struct Loaded {
    settings: Settings,
    plan: Plan,
    probing: Option<Probing>,
}

impl Arguments {
    fn load(&self) -> Result<Loaded> {
        let read = |path| Settings::from_text(path, &settings::read_text(path)?);
        let file = self.config.as_deref().map(read).transpose()?;
        let settings = self.flags.clone().or(file.unwrap_or_default());
        let policy = settings.check()?;
        let missing = settings.missing();
        let rate = settings.rate.filter(|_| missing.is_empty());
        let rate = rate.ok_or_else(|| self.lack_of(&missing))?;
        let config = |rate, direction| Config {
            rate,
            policy: policy.clone(),
            direction,
            seed: crate::io::random(),
        };
        let plan = Plan {
            configs: [
                Some(config(rate, Direction::Up)),
                settings.down_rate.map(|rate| config(rate, Direction::Down)),
            ],
            overhead: settings.overhead.unwrap_or_default(),
            only_observes: settings.observe,
        };
        let probing = (!settings.reflectors.is_empty()).then(|| Probing {
            reflectors: settings.reflectors.clone(),
            settings: autorate::Settings {
                reflectors: settings.reflectors.len(),
                delay_limit: settings.delay_limit.unwrap_or(autorate::USUAL_DELAY_LIMIT),
                ranges: [
                    Some(Range::new(settings.min_rate, rate)),
                    settings.down_rate.map(|most| Range::new(settings.min_down_rate, most)),
                ],
            },
        });
        Ok(Loaded { settings, plan, probing })
    }

    fn lack_of(&self, keys: &[&str]) -> anyhow::Error {
        let verb = if keys.len() == 1 { "is" } else { "are" };
        let remedy = match &self.config {
            Some(path) => format!("set {} in {}", keys.join(" and "), path.display()),
            None => EXAMPLES.into(),
        };
        usage(format!("--{} {verb} missing: {remedy}", keys.join(" and --")))
    }
}

impl Loaded {
    fn two_ports(&self) -> [&str; 2] {
        [&self.settings.inside, &self.settings.outside].map(|name| name.as_deref().unwrap_or(""))
    }

    fn way(&self) -> String {
        let wan = self.settings.wan.as_ref();
        wan.map_or_else(|| self.two_ports().join(" to "), |wan| format!("out of {wan}"))
    }

    fn summary(&self) -> String {
        let at = if self.probing.is_some() { "at up to" } else { "at" };
        let [up, down] = [self.settings.rate, self.settings.down_rate]
            .map(|rate| rate.map_or("unshaped".into(), |rate| format!("{at} {rate}")));
        let observing = if self.plan.only_observes { ", only observing" } else { "" };
        format!("{up} and back {down}, with policy {}{observing}", self.settings.policy_name())
    }

    /// The warning for what a router that was started with these cannot take from `new`.
    fn needing_restart(&self, new: &Self) -> Option<String> {
        let (old, probes) = (&self.settings, self.probing.is_some() != new.probing.is_some());
        service::needing_restart([
            ("wan", old.wan != new.settings.wan),
            ("inside", old.inside != new.settings.inside),
            ("outside", old.outside != new.settings.outside),
            ("io", old.io.unwrap_or_default() != new.settings.io.unwrap_or_default()),
            ("workers", old.workers() != new.settings.workers()),
            ("metrics", old.metrics != new.settings.metrics),
            ("user", old.user != new.settings.user),
            ("whether there are reflectors", probes),
        ])
    }
}

pub(super) fn run(arguments: Arguments) -> Result<()> {
    let started = arguments.load()?;
    let Loaded { settings, plan, probing } = &started;
    let account = Account::find(settings.user.as_deref()).map_err(usage)?;
    if arguments.dry_run {
        let text = || format!("would route {} {}", started.way(), started.summary());
        return print::result(false, &(), text);
    }
    let (stop, (service, hangups)) = (Stop::on_signals()?, Service::start()?);
    // A second start with the same file would otherwise be told to move its metrics.
    for name in [&settings.wan, &settings.inside, &settings.outside].into_iter().flatten() {
        Ports::check_is_free(name)?;
    }
    let listener = settings.metrics.map(server::listen).transpose()?;
    let prober = probing.as_ref().map(Prober::open).transpose()?;
    let ([inside, outside], workers) = (started.two_ports(), settings.workers());
    let (ports, needed): (_, &[_]) = match &settings.wan {
        // To ask conntrack, and to keep the TUN devices up.
        Some(wan) => (Ports::open_wan(wan, workers)?, &[Capability::CAP_NET_ADMIN]),
        None => (Ports::open(inside, outside, settings.io.unwrap_or_default(), workers)?, &[]),
    };
    let files: Vec<&Path> =
        arguments.config.as_deref().into_iter().chain(settings.files()).collect();
    let kept = privilege::give_up(&account, needed, &files)?;
    ports.notes.iter().chain(&kept).for_each(|note| print::note(format_args!("note: {note}")));

    let (board, back_end, plan) = (Board::default(), ports.back_end, plan.clone());
    let policy = Arc::new(Mutex::new(settings.policy_name().to_owned()));
    if let Some(listener) = listener {
        print::note(format_args!("metrics at http://{}/metrics", listener.local_addr()?));
        let (policy, service) = (policy.clone(), service.clone());
        server::spawn(listener, board.clone(), move |reports| {
            let policy = policy.lock().unwrap_or_else(PoisonError::into_inner);
            metrics::router::page(reports, back_end, &policy).with_reloads(service.reloads())
        })?;
    }
    let ((post, orders), carried) = (mailbox::open()?, Carried::default());
    let spawn = |(prober, probing): (Prober, _)| {
        prober.spawn(probing, carried.clone(), post.clone(), print::note)
    };
    let prober = prober.zip(probing.clone()).map(spawn).transpose()?;
    let flag =
        if settings.wan.is_some() { String::new() } else { format!(" (--io {})", back_end.name()) };
    let workers = match ports.workers() {
        1 => String::new(),
        workers => format!(", with {workers} workers"),
    };
    print::note(format_args!(
        "routing {} {}, on {}{flag}{workers}",
        started.way(),
        started.summary(),
        back_end.description()
    ));
    service.ready();
    service.reload_with(hangups, print::note, move || {
        let mut new = arguments.load()?;
        started.needing_restart(&new).into_iter().for_each(print::note);
        new.probing = new.probing.filter(|_| prober.is_some());
        if let Some((prober, probing)) = prober.as_ref().zip(new.probing.clone()) {
            prober.send(probing)?;
        }
        post.send(Order::Follow(new.plan.clone().into()));
        *policy.lock().unwrap_or_else(PoisonError::into_inner) = new.settings.policy_name().into();
        Ok(new.summary())
    })?;
    let (board, stop, note) = (&board, &stop, &print::note);
    forward::run(ports, plan, &Controls { board, stop, service: &service, orders, carried, note })
}
