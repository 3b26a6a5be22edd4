//! The packet loop: one thread that moves frames between two ports, through a router each way.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::buffer::{Buffer, Pool};
use super::port::{BATCH, Port, Ports};
use super::stop::Stop;
use crate::router::stats::{Count, Levels, Stats};
use crate::router::{Config, Packet, Router};
use crate::units::{Rate, Span};
use crate::wire::offload::Offload;
use crate::wire::segment::SuperPacket;

/// A super-packet that takes the link longer than this is cut into frames.
const LONGEST_WHOLE: Span = Span::from_micros(500);
/// How often the counters are published, while frames move and while none do.
const PUBLISH_BUSY: Duration = Duration::from_millis(50);
const PUBLISH_IDLE: Duration = Duration::from_millis(500);
/// When frames come closer together than this, the loop waits for the next without sleeping.
/// Waking it would cost the sender more.
const SPIN: Duration = Duration::from_micros(30);
const PUSH_AGAIN: Duration = Duration::from_micros(200);

/// The counters of both directions, inside to outside first.
pub(crate) type Board = Arc<Mutex<[Report; 2]>>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    pub received: Count,
    pub sent: Count,
    /// Frames that the kernel could not hand to the router.
    pub missed: u64,
    /// Frames that the interface on the other side did not take.
    pub refused: u64,
    pub shaper: Option<(Rate, Stats, Levels)>,
}

struct Direction {
    router: Option<(Rate, Router<Buffer>)>,
    longest_whole: usize,
    /// Frames that may leave now.
    ready: Vec<Buffer>,
    report: Report,
}

impl Direction {
    fn new(config: Option<Config>) -> Self {
        Self {
            longest_whole: config.as_ref().map_or(u64::MAX, |c| c.rate.bytes_in(LONGEST_WHOLE))
                as usize,
            router: config.map(|config| (config.rate, Router::new(config))),
            ready: Vec::new(),
            report: Report::default(),
        }
    }

    #[inline]
    fn take_in(&mut self, now: Duration, pool: &Pool, bytes: &[u8], offload: Offload) {
        let whole = SuperPacket::parse(bytes, offload);
        match &whole {
            Some(whole) if !whole.may_stay_whole() || whole.wire_len() > self.longest_whole => {
                for index in 0..whole.count() {
                    let mut frame = pool.take(whole.frame_len());
                    match whole.write_frame(index, &mut frame.bytes) {
                        Some(()) => self.enqueue(now, frame),
                        None => self.report.refused += 1,
                    }
                }
            }
            _ => {
                let mut frame = pool.take(bytes.len());
                frame.bytes.extend_from_slice(bytes);
                (frame.offload, frame.wire_len) =
                    (offload, whole.map_or(0, |whole| whole.wire_len()));
                self.enqueue(now, frame);
            }
        }
    }

    #[inline]
    fn enqueue(&mut self, now: Duration, frame: Buffer) {
        self.report.received.add(frame.wire_len() as u32);
        match &mut self.router {
            Some((_, router)) => router.enqueue(now, frame),
            None => self.ready.push(frame),
        }
    }

    /// Sends what may leave by `now`, a few batches at most, and gives how many frames that was.
    fn send(&mut self, now: Duration, port: &mut dyn Port) -> usize {
        if let Some((_, router)) = &mut self.router {
            self.ready.extend(std::iter::from_fn(|| router.dequeue(now)).take(4 * BATCH));
        }
        if self.ready.is_empty() && port.is_sending() {
            self.report.refused += port.send(&[]);
        }
        for batch in self.ready.chunks(BATCH) {
            batch.iter().for_each(|frame| self.report.sent.add(frame.wire_len() as u32));
            self.report.refused += port.send(batch);
        }
        self.ready.drain(..).count()
    }

    fn next_wake(&self) -> Option<Duration> {
        self.router.as_ref()?.1.next_wake()
    }

    fn report(&self, missed: u64) -> Report {
        let shaper = self
            .router
            .as_ref()
            .map(|(rate, router)| (*rate, router.stats().clone(), router.levels()));
        Report { missed, shaper, ..self.report.clone() }
    }
}

/// Forwards until `stop`. A direction without a configuration is not shaped.
pub(crate) fn forward(
    ports: Ports,
    configs: [Option<Config>; 2],
    board: &Board,
    stop: &Stop,
    warn: impl Fn(String),
) -> Result<()> {
    let Ports { mut ports, interfaces, .. } = ports;
    let (mut directions, pool, start) =
        (configs.map(Direction::new), Pool::default(), Instant::now());
    let (mut published, mut last_frame) = (None, Duration::ZERO);
    let (mut spin_until, mut warned) = (Duration::ZERO, false);
    loop {
        let (now, mut moved) = (start.elapsed(), 0);
        for (from, direction) in directions.iter_mut().enumerate() {
            let received = ports[from]
                .receive(&mut |bytes, offload| direction.take_in(now, &pool, bytes, offload))
                .with_context(|| format!("cannot read from {}", interfaces[from].name))?;
            if received > 1 || (received == 1 && now - last_frame < SPIN) {
                spin_until = now + SPIN;
            }
            moved += received + direction.send(now, &mut *ports[1 - from]);
        }
        if moved > 0 {
            last_frame = now;
        }
        let is_stopping = stop.is_asked();
        let period = |at| if last_frame > at { PUBLISH_BUSY } else { PUBLISH_IDLE };
        if is_stopping || published.is_none_or(|at| now >= at + period(at)) {
            // A scraper holds the lock only to copy. Even so the loop never waits for it.
            if let Ok(mut board) = board.try_lock() {
                *board = [0, 1].map(|from| directions[from].report(ports[from].missed()));
            }
            published = Some(now);
            if let Some(from) = directions
                .iter()
                .position(|direction| direction.report.refused > 0)
                .filter(|_| !warned)
            {
                warned = true;
                warn(format!(
                    "{} refused a frame: it was down or busy, or its MTU is too small; stacked VLAN tags need 8 more",
                    interfaces[1 - from].name
                ));
            }
            if let Some(gone) = interfaces.iter().find(|interface| !interface.still_exists()) {
                bail!("{} has been removed: start the router again when it is back", gone.name);
            }
        }
        if is_stopping {
            return Ok(());
        }
        if moved == 0 && now >= spin_until {
            let pushing = ports.iter().any(|port| port.is_sending()).then_some(now + PUSH_AGAIN);
            let publishing = published.map(|at| at + period(at));
            let wakes = [directions[0].next_wake(), directions[1].next_wake(), pushing, publishing];
            let wait =
                wakes.into_iter().flatten().min().unwrap_or(now).saturating_sub(start.elapsed());
            if !wait.is_zero() {
                stop.wait(ports.iter().flat_map(|port| port.descriptors()), wait);
            }
        }
    }
}
