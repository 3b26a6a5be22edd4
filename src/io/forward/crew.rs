//! What the workers share, and how a batch of frames gets from one port to the other.
//!
//! Each worker has a `Station`: its own queues of the two interfaces. Receiving and sending are the
//! dear part, and happen there, side by side. In between, a worker takes the direction's one lane
//! for a batch, so that rate, fairness and priorities hold across all queues.
//!
//! A frame leaves by the station at which it came, and whoever sends there holds the station. That
//! keeps a flow in order.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::alarms::Alarms;
use super::shared_lane::SharedLane;
use super::{Carried, Order, Report};
use crate::io::buffer::Buffer;
use crate::io::port::{BATCH, Station};
use crate::router::Direction;

/// When to see to frames that an interface has not taken yet.
const PUSH_AGAIN: Duration = Duration::from_micros(200);

pub(super) struct Crew {
    pub start: Instant,
    pub alarms: Alarms,
    posts: Vec<Post>,
    /// These are all by the port that frames come from.
    lanes: [SharedLane; 2],
    names: [String; 2],
    missed: [AtomicU64; 2],
    refused: [AtomicU64; 2],
    /// A bit for each station that still has frames under way.
    pushing: [AtomicU64; 2],
    carried: Carried,
}

/// It has its cache lines to itself.
#[repr(align(128))]
struct Post {
    station: Mutex<Station>,
    /// When its worker last checked in, in nanoseconds.
    seen: AtomicU64,
}

impl Crew {
    pub fn new(stations: Vec<Station>, names: [String; 2], carried: Carried) -> Self {
        let post = |station: Station| Post { station: station.into(), seen: 0.into() };
        Self {
            start: Instant::now(),
            alarms: Alarms::new(stations.len()),
            lanes: [(); 2].map(|()| SharedLane::new(stations.len())),
            posts: stations.into_iter().map(post).collect(),
            names,
            missed: Default::default(),
            refused: Default::default(),
            pushing: Default::default(),
            carried,
        }
    }

    pub fn workers(&self) -> usize {
        self.posts.len()
    }

    pub fn station(&self, worker: usize) -> MutexGuard<'_, Station> {
        self.posts[worker].station.lock().expect("another worker has panicked")
    }

    pub fn obey(&self, order: Order) {
        match order {
            Order::Follow(plan) => {
                for (lane, config) in self.lanes.iter().zip(plan.configs) {
                    lane.with(|lane| lane.configure(config, plan.overhead, plan.only_observes));
                }
            }
            Order::Steer(rates, secret) => {
                for (lane, rate) in self.lanes.iter().zip(rates) {
                    lane.with(|lane| {
                        lane.steer(rate);
                        lane.probes.expect(secret);
                    });
                }
            }
        }
    }

    /// Moves a batch from port `from` of a worker's station to the other. `frames` is only room, and
    /// is left empty. Gives the frames received and sent.
    #[inline]
    pub fn step(
        &self,
        worker: usize,
        from: usize,
        now: Duration,
        frames: &mut Vec<Buffer>,
    ) -> Result<(usize, usize)> {
        let (mut station, lane) = (self.station(worker), &self.lanes[from]);
        let reading = station.ports[from].receive(frames);
        reading.with_context(|| format!("cannot read from {}", self.names[from]))?;
        if let Some(hosts) = station.hosts.as_mut().filter(|_| lane.is_shaped()) {
            let direction = [Direction::Up, Direction::Down][from];
            for frame in frames.iter_mut() {
                frame.inside_host = hosts.find(now, direction, &frame.bytes);
            }
        }
        let received = frames.len();
        if received > 0
            || lane.filled_outboxes() & 1 << worker != 0
            || lane.next_wake().is_some_and(|wake| wake <= now)
        {
            lane.with(|lane| {
                lane.take_in(now, worker, frames);
                lane.release(now);
                lane.empty_outbox(worker, frames);
                let Report { sent, received, .. } = &lane.report;
                self.carried[from].store([sent, received][from].bytes, Relaxed);
            });
        }
        let sent = self.send(worker, &mut station, from, frames);
        drop(station);
        Ok((received, sent + self.send_for_sleepers(from, frames)))
    }

    /// That costs less than to wake them.
    #[inline]
    fn send_for_sleepers(&self, from: usize, frames: &mut Vec<Buffer>) -> usize {
        let waiting = self.lanes[from].filled_outboxes() | self.pushing[from].load(Relaxed);
        let (mut sleepers, mut sent) = (waiting & self.alarms.asleep(), 0);
        while sleepers != 0 {
            let sleeper = sleepers.trailing_zeros() as usize;
            sleepers &= sleepers - 1;
            if let Ok(mut station) = self.posts[sleeper].station.try_lock() {
                self.lanes[from].with(|lane| lane.empty_outbox(sleeper, frames));
                sent += self.send(sleeper, &mut station, from, frames);
            }
        }
        sent
    }

    #[inline]
    fn send(
        &self,
        worker: usize,
        station: &mut Station,
        from: usize,
        frames: &mut Vec<Buffer>,
    ) -> usize {
        let port = &mut station.ports[1 - from];
        let was_sending = port.is_sending();
        let refused = match frames.is_empty() {
            true if was_sending => port.send(&[]),
            _ => frames.chunks(BATCH).map(|batch| port.send(batch)).sum(),
        };
        if refused > 0 {
            self.refused[from].fetch_add(refused, Relaxed);
        }
        if port.is_sending() != was_sending {
            self.pushing[from].fetch_xor(1 << worker, Relaxed);
        }
        frames.drain(..).count()
    }

    /// When there is next something to send.
    pub fn due(&self, now: Duration) -> Option<Duration> {
        let due = |from: usize| {
            let lane = &self.lanes[from];
            let pushing = (self.pushing[from].load(Relaxed) != 0).then_some(now + PUSH_AGAIN);
            [(lane.filled_outboxes() != 0).then_some(now), lane.next_wake(), pushing]
        };
        [due(0), due(1)].into_iter().flatten().flatten().min()
    }

    /// A worker shows that it is alive, and hands in what its ports have counted.
    pub fn check_in(&self, worker: usize, now: Duration) {
        for (port, missed) in self.station(worker).ports.iter_mut().zip(&self.missed) {
            missed.fetch_add(port.newly_missed(), Relaxed);
        }
        self.posts[worker].seen.store(now.as_nanos() as u64, Relaxed);
    }

    /// The time since which every worker has checked in.
    pub fn all_seen(&self) -> Duration {
        let times = self.posts.iter().map(|post| post.seen.load(Relaxed));
        Duration::from_nanos(times.min().unwrap_or(0))
    }

    pub fn reports(&self) -> [Report; 2] {
        [0, 1].map(|from| {
            let report = self.lanes[from].with(|lane| lane.report());
            let refused = report.refused + self.refused[from].load(Relaxed);
            Report { missed: self.missed[from].load(Relaxed), refused, ..report }
        })
    }
}
