//! Video over TCP across one bottleneck, among downloads: the experiments of Kuschnig (2012) and of Hu
//! (2012, chapter 5). docs/testbed-tcp.md describes them.
//!
//! The `video` goes to a `viewer` of the proxy, or the proxy is `fetching` it. Their connections cross
//! the `network`, between `live_ends` or those of a `model`.

mod fetching;
mod live_ends;
mod model;
mod network;
mod traffic;
mod video;
mod viewer;

use anyhow::Result;

pub(super) use self::fetching::Setup as HttpSetup;
pub(super) use self::viewer::Setup as TcpSetup;

use self::live_ends::LiveEnds;
use self::model::Model;
use self::network::Network;
use self::traffic::Traffic;
use super::experiment::{Curve, Experiment, Metric, Outcome, Run};
use crate::units::{Span, Time};

/// A connection, by the order of opening.
type Flow = usize;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Server,
    Client,
}

impl Side {
    fn other(self) -> Self {
        if self == Self::Server { Self::Client } else { Self::Server }
    }
}

/// What the server's socket holds.
#[derive(Clone, Copy)]
enum Buffer {
    /// As much as the system likes.
    Usual,
    /// Little beyond what is in flight, as the proxy's does.
    Short,
    /// So many bytes, with those in flight.
    Fixed(usize),
}

/// TCP at both ends, as the programs see it.
trait Tcp {
    fn open(&mut self, now: Time, buffer: Buffer) -> Result<Flow>;
    fn close(&mut self, flow: Flow);
    /// Gives how many of the bytes it has taken.
    fn write(&mut self, now: Time, flow: Flow, side: Side, bytes: &[u8]) -> usize;
    fn read(&mut self, flow: Flow, side: Side) -> Vec<u8>;
    /// The server's congestion window in bytes, and its round trip.
    fn window(&self, flow: Flow) -> Option<(usize, Span)>;
}

struct Packet<B> {
    to: Side,
    /// With its IP header.
    len: usize,
    body: B,
}

/// The same, as the network sees it.
trait Ends: Tcp {
    type Body;

    fn take(&mut self, now: Time, to: Side, body: Self::Body);
    /// Runs the timers, and gives the flows on which something may have happened.
    fn advance(&mut self, now: Time) -> Vec<Flow>;
    fn next_packet(&mut self) -> Option<Packet<Self::Body>>;
    /// Lets time pass, to `until` at most, and gives the time.
    fn wait(&mut self, until: Time, run: &Run) -> Time;
}

/// Both ends of what carries the video.
trait Program {
    /// Does all that is due, and gives the time for the next call if no flow stirs before.
    fn step(&mut self, now: Time, tcp: &mut dyn Tcp) -> Result<Time>;
    /// All that the client has read, or `None` once it wants no more.
    fn received(&self) -> Option<u64>;
    fn outcome(&self, end: Time) -> Outcome;
}

trait Plan: Sync {
    fn program(&self, start: Time, end: Time) -> Result<Box<dyn Program + '_>>;
}

struct Dumbbell<P> {
    network: Network,
    plan: P,
}

impl<P: Plan> Dumbbell<P> {
    fn run(&self, run: &Run, ends: &mut impl Ends) -> Result<Outcome> {
        let (start, end) =
            (Time::default() + self.network.start, Time::default() + self.duration());
        let mut program = self.plan.program(start, end)?;
        let mut traffic = Traffic::new(&self.network, run.seed);
        let (mut now, mut wake) = (Time::default(), start);
        while now < end {
            run.stop.check()?;
            (run.progress)(now - Time::default());
            while let Some(packet) = traffic.next_arrival(now) {
                ends.take(now, packet.to, packet.body);
            }
            let stirred = ends.advance(now);
            if traffic.step(now, ends, &stirred)? || wake <= now {
                wake = program.step(now, ends)?;
                traffic.count(now, program.received());
            }
            while let Some(packet) = ends.next_packet() {
                traffic.send(now, packet);
            }
            now = ends.wait(wake.min(traffic.next_wake()).min(end), run).max(now);
        }
        let (mut outcome, shares) = (program.outcome(end), traffic.outcome());
        outcome.metrics.extend(shares.metrics);
        outcome.curves.extend(shares.curves);
        Ok(outcome)
    }
}

impl<P: Plan> Experiment for Dumbbell<P> {
    fn duration(&self) -> Span {
        self.network.duration
    }

    fn run_virtual(&self, run: &Run) -> Result<Outcome> {
        self.run(run, &mut Model::default())
    }

    fn run_live(&self, run: &Run) -> Result<Outcome> {
        self.run(run, &mut LiveEnds::new()?)
    }
}

/// What was played: the length of each piece, and its bits a second.
fn played(pieces: &[(Span, f64)]) -> Outcome {
    let seconds: f64 = pieces.iter().map(|(length, _)| length.seconds()).sum();
    let mean = pieces.iter().map(|(length, rate)| length.seconds() * rate).sum::<f64>() / seconds;
    let steps = pieces.windows(2).map(|pair| (pair[1].1 - pair[0].1).abs());
    let step = super::statistics::mean(steps).unwrap_or(f64::NAN);
    let (mut values, mut end) = (Vec::new(), 0.0);
    for (length, rate) in pieces {
        end += length.seconds();
        values.resize(end as usize, rate / 1e3);
    }
    Outcome {
        metrics: vec![
            Metric::new("video_kbit", "The rate of the video that is played, kbit/s", mean / 1e3),
            Metric::new(
                "variation",
                "Its mean change from one piece to the next, %",
                100.0 * step / mean,
            ),
        ],
        curves: vec![Curve {
            meaning: "The video's rate, kbit/s".into(),
            step: Span::from_millis(1000),
            values,
        }],
    }
}
