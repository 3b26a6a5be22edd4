//! The packet loop: frames move between two ports, through a `lane` each way.
//!
//! A `crew` of one or more `worker`s moves them. The first of these is the thread that calls `run`,
//! and it also takes the orders, publishes the counters and vouches for the others.

mod alarms;
mod crew;
mod lane;
mod shared_lane;
mod worker;

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use self::crew::Crew;
use self::worker::{Periods, Worker};
use super::mailbox::{self, Mailbox};
use super::port::{Ports, Site};
use super::service::Service;
use super::stop::Stop;
use crate::router::Config;
use crate::router::stats::{Count, Levels, Stats};
use crate::units::Rate;
use crate::wire::overhead::Overhead;

/// A word has a bit for each.
pub(crate) const MAX_WORKERS: usize = u64::BITS as usize;
/// How often the counters are published and the interfaces tended, while frames move and while
/// none do.
const PUBLISH_BUSY: Duration = Duration::from_millis(50);
const PUBLISH_IDLE: Duration = Duration::from_millis(200);
/// A worker that has not checked in for this long counts as hung.
const HUNG: Duration = Duration::from_millis(250);
/// How long a stop may take to pass on the frames that are under way.
const LAST_FRAMES: Duration = Duration::from_millis(100);

/// The counters of both directions, inside to outside first.
pub(crate) type Board = Arc<Mutex<[Report; 2]>>;
/// The bytes that have crossed the link so far: those sent up, and those received down.
pub(crate) type Carried = Arc<[AtomicU64; 2]>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    pub received: Count,
    pub sent: Count,
    /// Frames that the kernel could not hand to the router.
    pub missed: u64,
    /// Frames that the interface on the other side did not take.
    pub refused: u64,
    pub only_observes: bool,
    pub shaper: Option<(Rate, Stats, Levels)>,
    /// When the loop made this report.
    pub made: Option<Instant>,
}

/// What the loop does with frames.
#[derive(Clone, Default)]
pub(crate) struct Plan {
    /// A direction without one is not shaped.
    pub configs: [Option<Config>; 2],
    pub overhead: Overhead,
    pub only_observes: bool,
}

pub(crate) enum Order {
    Follow(Box<Plan>),
    /// Rates at or below those of the plan, and the secret of the probe that is about to be sent.
    Steer([Option<Rate>; 2], u64),
}

/// The loop's ties to the rest of the process.
pub(crate) struct Controls<'a> {
    pub board: &'a Board,
    pub stop: &'a Stop,
    pub service: &'a Service,
    pub orders: Mailbox<Order>,
    pub carried: Carried,
    pub note: &'a dyn Fn(String),
}

/// Forwards until `stop`, with settings that do not change.
pub(crate) fn forward(
    ports: Ports,
    configs: [Option<Config>; 2],
    board: &Board,
    stop: &Stop,
    note: impl Fn(String),
) -> Result<()> {
    let (service, orders, carried) = (&Service::default(), mailbox::open()?.1, Carried::default());
    let controls = Controls { board, stop, service, orders, carried, note: &note };
    run(ports, Plan { configs, ..Plan::default() }, &controls)
}

/// However one worker ends, all do.
struct StopsAll<'a>(&'a Stop);

impl Drop for StopsAll<'_> {
    fn drop(&mut self) {
        self.0.ask();
    }
}

/// Forwards until the stop.
pub(crate) fn run(ports: Ports, plan: Plan, controls: &Controls) -> Result<()> {
    let (Ports { stations, mut site, .. }, stop) = (ports, controls.stop);
    let names = [0, 1].map(|port| site.name(port).to_owned());
    let crew = &Crew::new(stations, names, controls.carried.clone());
    crew.obey(Order::Follow(plan.into()));
    let most = controls.service.watchdog().period;
    let periods = Periods { busy: PUBLISH_BUSY.min(most), idle: PUBLISH_IDLE.min(most) };
    thread::scope(|scope| {
        let _stops_all = StopsAll(stop);
        let spawn = |number| {
            let thread = thread::Builder::new().name(format!("worker {number}"));
            thread.spawn_scoped(scope, move || follow(crew, number, periods, stop))
        };
        let others: Result<Vec<_>, _> = (1..crew.workers()).map(spawn).collect();
        let others = others.context("cannot start a thread: give fewer workers")?;
        lead(crew, periods, &mut site, controls)?;
        let join = |other: thread::ScopedJoinHandle<_>| {
            other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        others.into_iter().try_for_each(join)
    })?;
    controls.service.stopping();
    wind_down(crew, &site)
}

fn follow(crew: &Crew, number: usize, periods: Periods, stop: &Stop) -> Result<()> {
    let _stops_all = StopsAll(stop);
    let mut worker = Worker::new(crew, number, periods)?;
    while !stop.is_asked() {
        worker.turn()?;
        worker.rest(stop, None);
    }
    Ok(())
}

fn lead(crew: &Crew, periods: Periods, site: &mut Site, controls: &Controls) -> Result<()> {
    let Controls { board, stop, service, orders, note, .. } = controls;
    let (mut worker, mut watchdog) = (Worker::new(crew, 0, periods)?, service.watchdog());
    let mut has_warned = false;
    while !stop.is_asked() {
        if let Some(order) = orders.take() {
            if let Order::Follow(_) = order {
                worker.check_in_soon();
            }
            crew.obey(order);
        }
        // Without word from every worker, the metrics go stale and the lease and the watchdog run out.
        if worker.turn()? && crew.start.elapsed() < crew.all_seen() + HUNG {
            let reports = crew.reports();
            if let Some(from) = reports.iter().position(|it| it.refused > 0 && !has_warned) {
                has_warned = true;
                note(format!(
                    "warning: {} refused a frame: it was down or busy, or its MTU is too small; stacked VLAN tags need 8 more",
                    site.name(1 - from)
                ));
            }
            // A scraper holds the lock only to copy. Even so the loop never waits for it.
            if let Ok(mut board) = board.try_lock() {
                *board = reports;
            }
            site.tend(note)?;
            watchdog.feed();
        }
        worker.rest(stop, Some(orders.descriptor()));
    }
    Ok(())
}

/// Sends what is queued. On a WAN, traffic then goes on without us and none is lost.
fn wind_down(crew: &Crew, site: &Site) -> Result<()> {
    crew.obey(Order::Follow(Box::default()));
    let (began, mut frames) = (Instant::now(), Vec::new());
    let mut is_quiet = || -> Result<bool> {
        let mut is_quiet = true;
        for (worker, from) in (0..crew.workers()).flat_map(|worker| [(worker, 0), (worker, 1)]) {
            is_quiet &= crew.step(worker, from, crew.start.elapsed(), &mut frames)? == (0, 0);
        }
        Ok(is_quiet && crew.due(Duration::ZERO).is_none())
    };
    is_quiet()?;
    if let Site::Wan(wan) = site {
        wan.let_go();
    }
    while !is_quiet()? && began.elapsed() < LAST_FRAMES {}
    Ok(())
}
