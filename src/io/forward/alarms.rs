//! Who is asleep, and until when. Only one worker wakes for the shaper's next frame, however many
//! there are.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// The time of a worker that is awake. It looks at the lanes again before it sleeps.
const AWAKE: Duration = Duration::ZERO;

pub(super) struct Alarms {
    times: Mutex<Vec<Duration>>,
    /// A bit for each worker.
    asleep: AtomicU64,
}

impl Alarms {
    pub fn new(workers: usize) -> Self {
        Self { times: vec![AWAKE; workers].into(), asleep: 0.into() }
    }

    /// Gives the time at which `worker` must wake: its `own`, or the time that work is `due` if no
    /// other worker is up by then. So the last one to fall asleep always has that work in view.
    pub fn set(
        &self,
        worker: usize,
        own: Duration,
        due: impl FnOnce() -> Option<Duration>,
    ) -> Duration {
        let mut times = self.times();
        times[worker] = own;
        if let Some(due) = due().filter(|due| times.iter().all(|time| time > due)) {
            times[worker] = due;
        }
        self.asleep.fetch_or(1 << worker, Relaxed);
        times[worker]
    }

    pub fn wake(&self, worker: usize) {
        let mut times = self.times();
        times[worker] = AWAKE;
        self.asleep.fetch_and(!(1 << worker), Relaxed);
    }

    #[inline]
    pub fn asleep(&self) -> u64 {
        self.asleep.load(Relaxed)
    }

    fn times(&self) -> MutexGuard<'_, Vec<Duration>> {
        self.times.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_worker_and_no_more_wakes_for_the_next_frame() {
        let (alarms, ms) = (Alarms::new(3), Duration::from_millis);
        let set = |worker, due| alarms.set(worker, ms(200), || Some(ms(due)));
        assert_eq!([set(0, 5), set(2, 5), set(1, 5)], [200, 200, 5].map(ms));
        alarms.wake(2);
        assert_eq!((alarms.asleep(), set(2, 5)), (0b011, ms(200)));
        alarms.wake(0);
        assert_eq!(set(0, 3), ms(3));
        [0, 1].into_iter().for_each(|worker| alarms.wake(worker));
        assert_eq!([set(1, 9), set(0, 900)], [200, 200].map(ms));
    }
}
