//! The frames that an interface has dropped, as /proc/net/dev counts them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The columns.
#[derive(Clone, Copy)]
pub(super) enum Way {
    /// Those for which the card had no buffer included.
    Receiving = 3,
    Sending = 11,
}

/// The ports on one interface share it, and each drop is told to one of them.
pub(super) struct Dropped {
    name: String,
    way: Way,
    told: AtomicU64,
}

impl Dropped {
    pub fn from_now_on(name: &str, way: Way) -> Self {
        let dropped = Self { name: name.into(), way, told: 0.into() };
        dropped.newly();
        dropped
    }

    pub fn newly(&self) -> u64 {
        self.read().map_or(0, |count| count.saturating_sub(self.told.fetch_max(count, Relaxed)))
    }

    fn read(&self) -> Option<u64> {
        let table = std::fs::read_to_string("/proc/thread-self/net/dev").ok()?;
        let mut rows = table.lines().filter_map(|line| line.split_once(':'));
        let (_, counters) = rows.find(|(name, _)| name.trim() == self.name)?;
        counters.split_whitespace().nth(self.way as usize)?.parse().ok()
    }
}
