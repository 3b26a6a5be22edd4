//! One direction of the packet loop: frames are cut up, counted, and held by a router if it is shaped.

use std::time::{Duration, Instant};

use super::Report;
use crate::io::buffer::Buffer;
use crate::io::port::BATCH;
use crate::io::probe_pass::ProbePass;
use crate::router::{Config, Router};
use crate::units::{Rate, Span};
use crate::wire::overhead::Overhead;
use crate::wire::segment::SuperPacket;

/// A super-packet that takes the link longer than this is cut into frames.
const LONGEST_WHOLE: Span = Span::from_micros(500);
/// The loop wakes for the shaper at most this often, and then sends all that is due. A timer for
/// each frame of a fast link would cost more than the frames.
const TICK: Duration = Duration::from_micros(200);

#[derive(Default)]
pub(super) struct Lane {
    /// It stays when the lane is no longer shaped, so that its counters can go on later.
    router: Option<Router<Buffer>>,
    /// The set rate, while the lane is shaped.
    ceiling: Option<Rate>,
    /// What the automatic rate last asked for.
    steered: Option<Rate>,
    pub probes: ProbePass,
    overhead: Overhead,
    only_observes: bool,
    longest_whole: usize,
    next_tick: Duration,
    /// The frames that may leave now, by the worker that received them.
    outboxes: Vec<Vec<Buffer>>,
    /// A bit for each of them that has any.
    filled: u64,
    pub report: Report,
}

impl Lane {
    pub fn new(workers: usize) -> Self {
        Self { outboxes: (0..workers).map(|_| Vec::new()).collect(), ..Self::default() }
    }

    /// Without a configuration the lane is not shaped. Nothing that is queued is lost.
    pub fn configure(&mut self, config: Option<Config>, overhead: Overhead, only_observes: bool) {
        if config.is_none() || only_observes != self.only_observes {
            let queued: Vec<Buffer> = self.router.iter_mut().flat_map(Router::flush).collect();
            queued.into_iter().for_each(|frame| self.let_out(frame));
        }
        (self.overhead, self.only_observes) = (overhead, only_observes);
        self.ceiling = config.as_ref().map(|config| config.rate);
        match (&mut self.router, config) {
            (Some(router), Some(config)) => router.reconfigure(config),
            (None, Some(config)) => self.router = Some(Router::new(config)),
            (_, None) => {}
        }
        self.steer(self.steered);
    }

    /// Shapes to `rate`, or to the set rate if that is lower.
    pub fn steer(&mut self, rate: Option<Rate>) {
        (self.steered, self.longest_whole) = (rate, usize::MAX);
        if let (Some(router), Some(ceiling)) = (&mut self.router, self.ceiling) {
            router.set_rate(rate.unwrap_or(ceiling).min(ceiling));
            self.longest_whole = router.rate().bytes_in(LONGEST_WHOLE) as usize;
        }
    }

    #[inline]
    pub fn is_shaped(&self) -> bool {
        self.ceiling.is_some()
    }

    /// Empties `frames`.
    #[inline]
    pub fn take_in(&mut self, now: Duration, worker: usize, frames: &mut Vec<Buffer>) {
        if let Some(router) = self.router.as_ref().filter(|_| self.is_shaped()) {
            router.prefetch(frames);
        }
        for mut frame in frames.drain(..) {
            frame.worker = worker as u8;
            self.take_in_one(now, frame);
        }
    }

    #[inline]
    fn take_in_one(&mut self, now: Duration, mut frame: Buffer) {
        frame.wire_len = match SuperPacket::parse(&frame.bytes, frame.offload) {
            None => self.overhead.count(&frame.bytes),
            Some(whole) if whole.may_stay_whole() && whole.wire_len() <= self.longest_whole => {
                let (full, count) = (whole.frame_len(), whole.count() - 1);
                count * self.overhead.count_as(&frame.bytes, full)
                    + self.overhead.count_as(&frame.bytes, whole.wire_len() - count * full)
            }
            Some(whole) => return self.take_in_parts(now, &whole, &frame),
        };
        self.enqueue(now, frame);
    }

    fn take_in_parts(&mut self, now: Duration, whole: &SuperPacket, origin: &Buffer) {
        for index in 0..whole.count() {
            let mut frame = Buffer::with_room(whole.frame_len());
            if whole.write_frame(index, &mut frame.bytes).is_none() {
                self.report.refused += 1;
                continue;
            }
            (frame.wire_len, frame.inside_host, frame.worker) =
                (self.overhead.count(&frame.bytes), origin.inside_host, origin.worker);
            self.enqueue(now, frame);
        }
    }

    #[inline]
    fn enqueue(&mut self, now: Duration, frame: Buffer) {
        self.report.received.add(frame.wire_len as u32);
        match self.router.as_mut().filter(|_| self.ceiling.is_some()) {
            Some(_) if self.probes.admits(&frame.bytes) => self.let_out(frame),
            Some(router) if self.only_observes => {
                let mut copy = Buffer::copy_of(&frame.bytes);
                (copy.wire_len, copy.inside_host, copy.is_copy) =
                    (frame.wire_len, frame.inside_host, true);
                router.enqueue(now, copy);
                self.let_out(frame);
            }
            Some(router) => router.enqueue(now, frame),
            None => self.let_out(frame),
        }
    }

    /// Puts what may leave by `now` into the outboxes, a few batches at most.
    #[inline]
    pub fn release(&mut self, now: Duration) {
        for count in 0..4 * BATCH {
            let router = self.router.as_mut().filter(|_| self.ceiling.is_some());
            let Some(frame) = router.and_then(|router| router.dequeue(now)) else {
                if count > 0 {
                    self.next_tick = now + TICK;
                }
                return;
            };
            self.let_out(frame);
        }
        self.next_tick = now;
    }

    #[inline]
    fn let_out(&mut self, frame: Buffer) {
        if !frame.is_copy {
            self.report.sent.add(frame.wire_len as u32);
            self.filled |= 1 << frame.worker;
            self.outboxes[usize::from(frame.worker)].push(frame);
        }
    }

    /// Moves a worker's frames into the empty `frames`.
    #[inline]
    pub fn empty_outbox(&mut self, worker: usize, frames: &mut Vec<Buffer>) {
        std::mem::swap(&mut self.outboxes[worker], frames);
        self.filled &= !(1 << worker);
    }

    #[inline]
    pub fn filled_outboxes(&self) -> u64 {
        self.filled
    }

    #[inline]
    pub fn next_wake(&self) -> Option<Duration> {
        Some(self.router.as_ref()?.next_wake()?.max(self.next_tick))
    }

    pub fn report(&self) -> Report {
        let router = self.router.as_ref().filter(|_| self.is_shaped());
        let shaper = router.map(|router| (router.rate(), router.stats().clone(), router.levels()));
        Report {
            made: Some(Instant::now()),
            shaper,
            only_observes: self.only_observes,
            ..self.report.clone()
        }
    }
}
