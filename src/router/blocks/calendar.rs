//! The link time promised to blocks, by deadline. It says whether one more block fits.
//!
//! Sent earliest deadline first, the blocks all finish in time exactly if, for every deadline, the
//! bytes due by then fit in the time until then (Jackson 1955).

use crate::units::Time;

/// Deadlines are rounded down to slots of 2^23 ns, about 8 ms.
const SLOT_BITS: u32 = 23;
/// Twice the longest deadline, 65.5 s, so that an overdue block never shares a slot with a new one.
const SLOTS: usize = 16_384;

pub(super) struct Calendar {
    slots: Vec<u64>,
    total: u64,
}

impl Default for Calendar {
    fn default() -> Self {
        Self { slots: vec![0; SLOTS], total: 0 }
    }
}

impl Calendar {
    #[inline]
    pub fn reserve(&mut self, due: Time, bytes: u64) {
        self.slots[(due.nanos() >> SLOT_BITS) as usize % SLOTS] += bytes;
        self.total += bytes;
    }

    #[inline]
    pub fn release(&mut self, due: Time, bytes: u64) {
        self.slots[(due.nanos() >> SLOT_BITS) as usize % SLOTS] -= bytes;
        self.total -= bytes;
    }

    /// Whether `bytes` more can leave by `due` without making a promised block late, on a link that
    /// is free from `start` and carries `rate` bytes a nanosecond.
    #[inline]
    pub fn fits(&self, now: Time, start: Time, due: Time, bytes: u64, rate: f64) -> bool {
        let room_until = |time: Time| ((time - start).nanos() as f64 * rate) as u64;
        let everything = self.total + bytes;
        if everything <= room_until(due) {
            return true;
        }
        let (first, own) = (now.nanos() >> SLOT_BITS, due.nanos() >> SLOT_BITS);
        let promised = |slot: u64| self.slots[slot as usize % SLOTS];
        let mut needed = bytes + (first..=own).map(promised).sum::<u64>();
        if needed > room_until(due) {
            return false;
        }
        for slot in own + 1..first + SLOTS as u64 / 2 {
            let room = room_until(Time::from_nanos(slot << SLOT_BITS));
            needed += promised(slot);
            if everything <= room || needed > room {
                return needed <= room;
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Tries every order, at a byte a nanosecond.
    fn some_order_meets_all(time: u64, jobs: &[(u64, u64)]) -> bool {
        jobs.is_empty()
            || (0..jobs.len()).any(|i| {
                let rest = [&jobs[..i], &jobs[i + 1..]].concat();
                time + jobs[i].1 <= jobs[i].0 && some_order_meets_all(time + jobs[i].1, &rest)
            })
    }

    #[test]
    fn a_block_fits_exactly_when_some_order_meets_every_deadline() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut answers = [0, 0];
        for _ in 0..300 {
            let (mut calendar, mut jobs) = (Calendar::default(), Vec::new());
            for _ in 0..7 {
                let (due, bytes) = (random.u64(1..40) << SLOT_BITS, random.u64(1..12 << SLOT_BITS));
                let fits = calendar.fits(
                    Time::default(),
                    Time::default(),
                    Time::from_nanos(due),
                    bytes,
                    1.0,
                );
                assert_eq!(fits, some_order_meets_all(0, &[&jobs[..], &[(due, bytes)]].concat()));
                answers[usize::from(fits)] += 1;
                if fits {
                    calendar.reserve(Time::from_nanos(due), bytes);
                    jobs.push((due, bytes));
                }
            }
        }
        assert!(answers[0] > 300 && answers[1] > 300, "{answers:?}");
    }
}
