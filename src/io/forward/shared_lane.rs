//! A lane behind a lock, with signs on it that tell a worker whether to take that.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::lane::Lane;

const NEVER: u64 = u64::MAX;

/// It has its cache lines to itself.
#[repr(align(128))]
pub(super) struct SharedLane {
    lane: Mutex<Lane>,
    /// In nanoseconds.
    next_wake: AtomicU64,
    filled_outboxes: AtomicU64,
    is_shaped: AtomicBool,
}

impl SharedLane {
    pub fn new(workers: usize) -> Self {
        Self {
            lane: Lane::new(workers).into(),
            next_wake: NEVER.into(),
            filled_outboxes: 0.into(),
            is_shaped: false.into(),
        }
    }

    #[inline]
    pub fn with<T>(&self, work: impl FnOnce(&mut Lane) -> T) -> T {
        let mut lane = self.lane.lock().expect("another worker has panicked");
        let result = work(&mut lane);
        self.next_wake.store(lane.next_wake().map_or(NEVER, |at| at.as_nanos() as u64), Relaxed);
        self.filled_outboxes.store(lane.filled_outboxes(), Relaxed);
        self.is_shaped.store(lane.is_shaped(), Relaxed);
        result
    }

    #[inline]
    pub fn next_wake(&self) -> Option<Duration> {
        Some(self.next_wake.load(Relaxed)).filter(|&at| at != NEVER).map(Duration::from_nanos)
    }

    #[inline]
    pub fn filled_outboxes(&self) -> u64 {
        self.filled_outboxes.load(Relaxed)
    }

    #[inline]
    pub fn is_shaped(&self) -> bool {
        self.is_shaped.load(Relaxed)
    }
}
