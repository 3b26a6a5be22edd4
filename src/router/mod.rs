//! The router's core: packets and the time go in; packets and the next wake-up come out.
//!
//! A packet is labelled by `classify`, is put by `intake` in `ordinary` or `blocks`, gets its class's turn from
//! `split`, and leaves when the `shaper` allows. `congestion` says whether priorities act.

pub(crate) mod autorate;
mod blocks;
mod claim;
mod classify;
mod codel;
mod config;
mod congestion;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod intake;
mod matching;
pub(crate) mod names;
mod ordinary;
mod packet;
mod piece;
pub(crate) mod policy;
mod prefetch;
mod reconfigure;
mod rule;
mod shaper;
mod signals;
mod split;
pub(crate) mod stats;
mod store;
pub(crate) mod survey;

use std::time::Duration;

pub use self::config::{Config, Direction};
pub use self::packet::Packet;
pub use self::policy::{Policy, PolicyError};

use self::blocks::Blocks;
use self::classify::Classifier;
use self::congestion::Congestion;
use self::ordinary::Ordinary;
use self::policy::Allocation;
use self::shaper::Shaper;
use self::signals::Signals;
use self::split::Split;
use self::stats::{Levels, Stats};
use self::store::{Packets, Queue, Slot, Ticket};
use crate::units::{Span, Time};

/// The memory for queued packets.
const MEMORY_LIMIT: u32 = 16 << 20;
/// What a packet counts for at least, since its place in the tables takes memory too.
const LEAST_MEMORY: u32 = 512;
const MAX_PACKETS: usize = (MEMORY_LIMIT / LEAST_MEMORY) as usize;
/// The queue of the `fifo` policy.
const FIFO_LIMIT: Span = Span::from_millis(100);
/// How often shares and transfers are reviewed while packets move.
const REVIEW: Span = Span::from_millis(2);
/// When to look again if packets wait and none may leave.
const RETRY: Span = Span::from_millis(4);

/// Shapes one direction of a link.
///
/// It opens no socket and reads no clock. Every call takes the time since a start of the caller's
/// choice; a time earlier than one already given counts as that one.
///
/// ```
/// use std::time::Duration;
/// use layergate::{Config, Router};
///
/// let mut router = Router::new(Config::new("1mbit".parse()?));
/// router.enqueue(Duration::ZERO, vec![0u8; 1250]);
/// router.enqueue(Duration::ZERO, vec![0u8; 1250]);
///
/// assert!(router.dequeue(Duration::ZERO).is_some());
/// assert!(router.dequeue(Duration::ZERO).is_none());
/// assert_eq!(router.next_wake(), Some(Duration::from_millis(10)));
/// # Ok::<(), layergate::RateError>(())
/// ```
pub struct Router<P> {
    config: Config,
    is_fifo: bool,
    now: Time,
    serial: u64,
    packets: Packets<P>,
    classifier: Classifier,
    /// Packets in order of arrival. They go before all that wait in a class.
    line: Queue,
    busy_since: Time,
    ordinary: Ordinary,
    blocks: Blocks,
    split: Split,
    shaper: Shaper,
    congestion: Congestion,
    signals: Signals,
    reviewed: Time,
    serial_reviewed: u64,
    retry_at: Time,
}

impl<P: Packet> Router<P> {
    /// A router with nothing queued.
    pub fn new(config: Config) -> Self {
        let mut split = Split::new(&config);
        Self {
            is_fifo: config.policy.allocation == Allocation::Fifo,
            now: Time::default(),
            serial: 0,
            packets: Packets::new(),
            classifier: Classifier::new(&config),
            line: Queue::default(),
            busy_since: Time::default(),
            ordinary: Ordinary::default(),
            blocks: Blocks::new(&config, split.review(Time::default(), [0, 0], 0)),
            split,
            shaper: Shaper::new(config.rate),
            congestion: Congestion::new(&config),
            signals: Signals::default(),
            reviewed: Time::default(),
            serial_reviewed: 0,
            retry_at: Time::default(),
            config,
        }
    }

    /// The next packet that may leave by `now`. Call it until it gives none.
    #[inline]
    pub fn dequeue(&mut self, now: Duration) -> Option<P> {
        if self.is_empty() {
            // The time since the last call was idle, and no stall to make up for.
            self.shaper.rest(self.now);
        }
        let now = self.advance(now.into());
        if now < self.shaper.next().max(self.retry_at) {
            return None;
        }
        if self.is_empty() { self.rest(now) } else { self.send(now) }
    }

    #[inline]
    fn rest(&mut self, now: Time) -> Option<P> {
        self.shaper.rest(now);
        self.retry_at = now + RETRY;
        None
    }

    /// Not inlined, so that a call that finds the link busy costs only its comparisons.
    #[inline(never)]
    fn send(&mut self, now: Time) -> Option<P> {
        let Some(slot) = self.packets.pop(&mut self.line).or_else(|| self.pop_class(now)) else {
            return self.rest(now);
        };
        let &Ticket { len, arrived, tally, .. } = self.packets.ticket(&slot);
        self.shaper.resume(now);
        self.shaper.charge(now, len);

        self.packets.stats.count_wait(tally, now - arrived);
        if self.packets.stats.hosts.is_chosen(len) {
            self.sample_host(now, &slot);
        }
        self.packets.release(slot)
    }

    /// Reads the packet again, since an address in every ticket would cost more.
    #[cold]
    fn sample_host(&mut self, now: Time, slot: &Slot) {
        let address = self.packets.packet(slot).map(|packet| self.classifier.inside_host(packet));
        self.packets.stats.hosts.sample(now, address.unwrap_or_default());
    }

    /// When to call [`dequeue`](Self::dequeue) next, or `None` if nothing is queued.
    pub fn next_wake(&self) -> Option<Duration> {
        (!self.is_empty()).then(|| self.shaper.next().max(self.retry_at).max(self.now).into())
    }

    /// Whether priorities are acting.
    pub fn is_congested(&self) -> bool {
        self.congestion.is_on()
    }

    /// The counters so far.
    pub fn stats(&self) -> &Stats {
        &self.packets.stats
    }

    pub(crate) fn levels(&self) -> Levels {
        Levels {
            congested: self.is_congested(),
            backlog: self.backlog(),
            memory: self.packets.memory,
            transfers: self.blocks.transfers(),
            flows: self.ordinary.flows(),
        }
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.packets.memory == 0
    }

    #[inline]
    fn backlog(&self) -> Span {
        self.shaper.time_for(self.packets.bytes)
    }

    #[inline]
    fn advance(&mut self, now: Time) -> Time {
        self.now = self.now.max(now);
        if self.now - self.reviewed >= REVIEW {
            self.review(self.now);
        }
        self.now
    }

    #[inline(never)]
    fn review(&mut self, now: Time) {
        let elapsed = now - std::mem::replace(&mut self.reviewed, now);
        if self.congestion.is_on() {
            self.packets.stats.congested_for = self.packets.stats.congested_for + elapsed;
        }

        self.congestion.observe(now, self.backlog());
        self.follow_congestion(now);
        let arrivals = self.serial - std::mem::replace(&mut self.serial_reviewed, self.serial);
        self.blocks.review(now, elapsed, arrivals, &mut self.packets);
        let rivals = self.ordinary.rivals(|host| self.blocks.is_waiting(host));
        let hosts = [self.blocks.waiting_hosts(), self.blocks.hosts()];
        self.blocks.rate = self.split.review(now, hosts, rivals);
        if self.config.policy.scone {
            let waiting = self.ordinary.waiting_hosts() + self.blocks.waiting_hosts();
            self.signals.observe(elapsed, waiting);
        }
    }

    #[inline]
    fn press(&mut self, now: Time) {
        self.congestion.press(now);
        self.follow_congestion(now);
    }

    #[inline]
    fn follow_congestion(&mut self, now: Time) {
        let congested = self.congestion.is_on();
        if congested != self.blocks.is_congested() {
            self.packets.stats.congestions += u64::from(congested);
            self.blocks.set_congested(now, congested, &mut self.packets);
        }
    }

    #[inline]
    fn pop_class(&mut self, now: Time) -> Option<Slot> {
        let ordinary_first = self.split.is_ordinary_turn();
        self.pop_from(now, ordinary_first).or_else(|| self.pop_from(now, !ordinary_first))
    }

    #[inline(always)]
    fn pop_from(&mut self, now: Time, is_ordinary: bool) -> Option<Slot> {
        let slot = match is_ordinary {
            true if self.ordinary.waiting_hosts() > 0 => {
                let rtp = (&mut self.blocks, 1.0 - self.config.policy.ordinary_share);
                self.ordinary.pop(now, self.congestion.is_on(), rtp, &mut self.packets)
            }
            false if self.blocks.memory() > 0 => self.blocks.pop(now, &mut self.packets),
            _ => None,
        }?;
        self.split.charge(is_ordinary, slot.len());
        Some(slot)
    }
}

/// Keeps the `count` items with the least keys, in order.
fn keep_least<K: Ord + Copy, T>(items: &mut Vec<(K, T)>, count: usize) {
    if items.len() > count {
        items.select_nth_unstable_by_key(count, |item| item.0);
        items.truncate(count);
    }
    items.sort_unstable_by_key(|item| item.0);
}
