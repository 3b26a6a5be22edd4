//! The cap on what one host can gain over others by its priorities.
//!
//! The floor is what the least served of the waiting hosts has had. A host that has had more than
//! `gain` times that is held back until the floor has risen.

use super::table::Host;
use crate::router::Config;
use crate::router::store::{Heap, Id, Positions, Table};
use crate::units::Span;
use crate::wire::frame::FULL_FRAME;

/// How much sending time is remembered for or against a host.
const MEMORY: Span = Span::from_millis(20);

/// A host's bytes, on the scale of the floor.
#[derive(Default)]
pub(super) struct Usage {
    full: u64,
    /// With each byte divided by the gain. It never exceeds `full`, so some host is always free.
    discounted: u64,
}

pub(super) struct Cap {
    discount: f32,
    memory: u64,
    /// A lower bound, brought up to date only when a host seems to be over it.
    floor: u64,
    /// Waiting hosts by `full`. A key may be too low until it comes to the top.
    waiting: Heap<u64, Host>,
    waiting_at: Positions,
    held: Heap<u64, Host>,
    held_at: Positions,
}

impl Cap {
    pub fn new(config: &Config) -> Self {
        Self {
            discount: config.host_gain().recip() as f32,
            memory: config.rate.bytes_in(MEMORY).max(2 * u64::from(FULL_FRAME)),
            floor: 0,
            waiting: Heap::default(),
            waiting_at: Positions::default(),
            held: Heap::default(),
            held_at: Positions::default(),
        }
    }

    pub fn retune(&mut self, config: &Config) {
        Self { discount: self.discount, memory: self.memory, .. } = Self::new(config);
    }

    #[inline]
    pub fn holds(&self, host: Id<Host>) -> bool {
        self.held_at.holds(host)
    }

    #[inline]
    pub fn join(&mut self, id: Id<Host>, usage: &mut Usage) {
        if !self.waiting_at.holds(id) {
            usage.full = usage.full.max(self.floor);
            self.waiting.set(&mut self.waiting_at, id, usage.full);
        }
    }

    #[inline]
    pub fn leave(&mut self, id: Id<Host>) {
        self.waiting.remove(&mut self.waiting_at, id);
        self.held.remove(&mut self.held_at, id);
    }

    #[inline]
    pub fn charge(&self, usage: &mut Usage, bytes: u64) {
        let discounted = usage.discounted.max(self.floor.saturating_sub(self.memory));
        usage.discounted = discounted + (bytes as f32 * self.discount) as u64;
        let full = usage.full.clamp(self.floor, self.floor + self.memory) + bytes;
        usage.full = full.max(usage.discounted);
    }

    #[inline]
    pub fn is_over(&mut self, id: Id<Host>, hosts: &Table<Host>) -> bool {
        hosts[id].usage.discounted > self.floor && {
            self.raise_floor(hosts);
            hosts[id].usage.discounted > self.floor
        }
    }

    /// Whether the host has had about as little as any that waits.
    pub fn is_least_served(&mut self, id: Id<Host>, hosts: &Table<Host>) -> bool {
        self.raise_floor(hosts);
        hosts[id].usage.full <= self.floor + self.memory
    }

    pub fn hold(&mut self, id: Id<Host>, usage: &Usage) {
        self.held.set(&mut self.held_at, id, usage.discounted);
    }

    /// Lets go of one host that the floor has caught up with, or of any if `all`.
    #[inline]
    pub fn release(&mut self, hosts: &Table<Host>, all: bool) -> Option<Id<Host>> {
        let (discounted, id) = self.held.first()?;
        self.raise_floor(hosts);
        (all || discounted <= self.floor).then(|| {
            self.held.remove(&mut self.held_at, id);
            id
        })
    }

    fn raise_floor(&mut self, hosts: &Table<Host>) {
        while let Some((key, id)) = self.waiting.first() {
            let full = hosts[id].usage.full;
            if key == full {
                self.floor = self.floor.max(full);
                break;
            }
            self.waiting.set(&mut self.waiting_at, id, full);
        }
    }
}
