//! One thread of the packet loop: when it works, spins and sleeps.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use anyhow::Result;

use super::crew::Crew;
use crate::io::buffer::Buffer;
use crate::io::stop::Stop;

/// When frames come closer together than this, the loop waits for the next without sleeping.
/// Waking it would cost the sender more.
const SPIN: Duration = Duration::from_micros(30);

/// How often a worker checks in, while frames move and while none do.
#[derive(Clone, Copy)]
pub(super) struct Periods {
    pub busy: Duration,
    pub idle: Duration,
}

pub(super) struct Worker<'a> {
    crew: &'a Crew,
    number: usize,
    periods: Periods,
    /// Those of its ports, which others may use while it waits on these.
    descriptors: Vec<OwnedFd>,
    frames: Vec<Buffer>,
    /// The start of its last turn.
    now: Duration,
    last_frame: Duration,
    spin_until: Duration,
    checked_in: Option<Duration>,
}

impl<'a> Worker<'a> {
    pub fn new(crew: &'a Crew, number: usize, periods: Periods) -> Result<Self> {
        let station = crew.station(number);
        let descriptors = station.ports.iter().map(|port| port.as_fd().try_clone_to_owned());
        Ok(Self {
            crew,
            number,
            periods,
            descriptors: descriptors.collect::<Result<_, _>>()?,
            frames: Vec::new(),
            now: Duration::ZERO,
            last_frame: Duration::ZERO,
            spin_until: Duration::ZERO,
            checked_in: None,
        })
    }

    /// Moves a batch each way. Gives whether it has checked in too.
    #[inline]
    pub fn turn(&mut self) -> Result<bool> {
        let (now, mut moved) = (self.crew.start.elapsed(), 0);
        for from in [0, 1] {
            let (received, sent) = self.crew.step(self.number, from, now, &mut self.frames)?;
            if received > 1 || (received == 1 && now - self.last_frame < SPIN) {
                self.spin_until = now + SPIN;
            }
            moved += received + sent;
        }
        self.now = now;
        if moved > 0 {
            self.last_frame = now;
        }
        let checks_in = now >= self.next_check_in();
        if checks_in {
            self.crew.check_in(self.number, now);
            self.checked_in = Some(now);
        }
        Ok(checks_in)
    }

    pub fn check_in_soon(&mut self) {
        self.checked_in = None;
    }

    #[inline]
    fn next_check_in(&self) -> Duration {
        let Periods { busy, idle } = self.periods;
        let next = |at| at + if self.last_frame > at { busy } else { idle };
        self.checked_in.map_or(Duration::ZERO, next)
    }

    /// After a turn in which nothing moved, sleeps until there is work or `bell` is readable.
    #[inline]
    pub fn rest(&self, stop: &Stop, bell: Option<BorrowedFd>) {
        if self.last_frame == self.now || self.now < self.spin_until {
            return;
        }
        let Crew { alarms, start, .. } = self.crew;
        let wake = alarms.set(self.number, self.next_check_in(), || self.crew.due(self.now));
        let wait = wake.saturating_sub(start.elapsed());
        if !wait.is_zero() {
            stop.wait(self.descriptors.iter().map(AsFd::as_fd).chain(bell), wait);
        }
        alarms.wake(self.number);
    }
}
