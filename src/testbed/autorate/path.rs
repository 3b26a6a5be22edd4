//! A gateway's router and its link, with the probes of the automatic rate and a call to judge by.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use super::{Choice, VaryingLink};
use crate::router::autorate::{self, AutoRate, Range};
use crate::router::{Config, Direction, Packet, Router};
use crate::testbed::experiment::{Curve, Metric, Outcome};
use crate::testbed::link::{Link, LinkModel};
use crate::testbed::trace::Trace;
use crate::units::{Rate, Span, Time};
use crate::wire::frame::Framing;

const UP: usize = 0;
const DOWN: usize = 1;
const SECOND: Span = Span::from_millis(1000);
const CALL_PERIOD: Span = Span::from_millis(20);
/// A packet of the call, or a probe.
const SMALL: usize = 60;

enum Cargo {
    /// An IP packet, and the inside host that it belongs to.
    Tcp(Vec<u8>, u8),
    Call {
        sent: Time,
    },
    /// As on a gateway, it does not wait in the routers.
    Probe {
        number: u64,
        sent: Time,
    },
}

impl Packet for Cargo {
    fn bytes(&self) -> &[u8] {
        if let Self::Tcp(bytes, _) = self { bytes } else { &[] }
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        if let Self::Tcp(bytes, _) = self { bytes } else { &mut [] }
    }

    fn framing(&self) -> Framing {
        if let Self::Tcp(..) = self { Framing::Ip } else { Framing::Opaque }
    }

    fn inside_host(&self) -> Option<IpAddr> {
        let host = if let Self::Tcp(_, host) = *self { host } else { 254 };
        Some(Ipv4Addr::new(10, 0, 0, host).into())
    }

    fn wire_len(&self) -> usize {
        if let Self::Tcp(bytes, _) = self { bytes.len() } else { SMALL }
    }
}

pub(super) struct Path {
    /// The way that varies.
    forward: usize,
    routers: [Router<Cargo>; 2],
    links: [Link; 2],
    flying: [VecDeque<(Time, Cargo)>; 2],
    carried: [u64; 2],
    control: Option<AutoRate>,
    next_probe: Time,
    next_call: Time,
    /// In each second: the link's bits, the router's rate, and the bytes that TCP has delivered.
    capacity: Vec<f64>,
    rates: Vec<f64>,
    delivered: Vec<f64>,
    /// When each packet of the call that arrived was sent, and how long it took.
    call: Vec<(Time, Span)>,
}

fn rate(bits: f64) -> Rate {
    Rate::from_bits_per_second((bits as u64).clamp(1000, 1 << 40)).expect("it is in range")
}

fn second_of(time: Time) -> usize {
    (time.nanos() / SECOND.nanos()) as usize
}

/// Of values in rising order.
fn percentile(sorted: &[f64], percent: usize) -> f64 {
    sorted.get(sorted.len().saturating_sub(1) * percent / 100).copied().unwrap_or(f64::NAN)
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

impl Path {
    pub fn new(setup: &VaryingLink, trace: Arc<Trace>, seed: u64) -> Self {
        let carried = |second: usize| trace.carried(Time::default() + SECOND * second as u64);
        let seconds = second_of(setup.end());
        let capacity: Vec<f64> =
            (0..seconds).map(|n| 8.0 * (carried(n + 1) - carried(n))).collect();
        let mut sorted: Vec<f64> =
            capacity.iter().copied().filter(|&bits| bits >= 1000.0).collect();
        sorted.sort_by(f64::total_cmp);
        let set = rate(match setup.rate {
            Choice::Automatic => percentile(&sorted, 100),
            Choice::Mean => mean(&capacity),
            Choice::Minimum => percentile(&sorted, 0),
            Choice::TenthPercentile => percentile(&sorted, 10),
        });
        // The way back is steady, and shaped to under its rate.
        let back = LinkModel::fixed(rate(1.1 * mean(&capacity)), setup.delay, 0.0, setup.queue);
        let mut ways = [
            (set, LinkModel::new(trace.clone(), setup.delay, 0.0, setup.queue)),
            (rate(mean(&capacity)), back),
        ];
        let forward = if setup.direction == Direction::Up { UP } else { DOWN };
        ways.rotate_left(forward);
        let settings = autorate::Settings {
            reflectors: 2,
            delay_limit: autorate::USUAL_DELAY_LIMIT,
            ranges: ways.each_ref().map(|way| Some(Range::new(None, way.0))),
        };
        let router = |way: usize, direction| {
            Router::new(Config { direction, seed, ..Config::new(ways[way].0) })
        };
        Self {
            forward,
            routers: [router(UP, Direction::Up), router(DOWN, Direction::Down)],
            links: ways.map(|way| way.1.start(seed)),
            flying: Default::default(),
            carried: [0; 2],
            control: (setup.rate == Choice::Automatic)
                .then(|| AutoRate::new(Time::default(), settings)),
            next_probe: Time::default(),
            next_call: Time::default(),
            rates: vec![0.0; seconds],
            delivered: vec![0.0; seconds],
            capacity,
            call: Vec::new(),
        }
    }

    /// Takes a packet from the sender of a transfer, or from its receiver.
    pub fn send(&mut self, now: Time, from_sender: bool, host: u8, packet: Vec<u8>) {
        self.enter(now, self.forward ^ usize::from(!from_sender), Cargo::Tcp(packet, host));
    }

    pub fn count_delivered(&mut self, now: Time, bytes: usize) {
        self.delivered.get_mut(second_of(now)).into_iter().for_each(|sum| *sum += bytes as f64);
    }

    fn enter(&mut self, now: Time, way: usize, cargo: Cargo) {
        if way == UP {
            self.routers[UP].enqueue(now.into(), cargo)
        } else {
            self.fly(now, DOWN, cargo)
        }
    }

    fn fly(&mut self, now: Time, way: usize, cargo: Cargo) {
        self.flying[way].extend(self.links[way].pass(now, cargo.wire_len()).map(|at| (at, cargo)));
    }

    /// The next packet of a transfer that has crossed: whether it is from the sender, and its host.
    pub fn next_packet(&mut self, now: Time) -> Option<(bool, u8, Vec<u8>)> {
        self.run_timers(now);
        loop {
            while let Some(cargo) = self.routers[UP].dequeue(now.into()) {
                self.carried[UP] += cargo.wire_len() as u64;
                self.fly(now, UP, cargo);
            }
            while let Some((_, cargo)) = self.flying[DOWN].pop_front_if(|it| it.0 <= now) {
                self.carried[DOWN] += cargo.wire_len() as u64;
                match (cargo, &mut self.control) {
                    (Cargo::Probe { number, sent }, Some(control)) => {
                        control.answer(now, number, sent, self.carried)
                    }
                    (cargo, _) => self.routers[DOWN].enqueue(now.into(), cargo),
                }
            }
            let outside = self.flying[UP].pop_front_if(|it| it.0 <= now).map(|it| (UP, it.1));
            match outside.or_else(|| Some((DOWN, self.routers[DOWN].dequeue(now.into())?)))? {
                (way, Cargo::Tcp(bytes, host)) => return Some((way == self.forward, host, bytes)),
                (_, Cargo::Call { sent }) => self.call.push((sent, now - sent)),
                (_, probe) => self.fly(now, DOWN, probe),
            }
        }
    }

    fn run_timers(&mut self, now: Time) {
        if now >= self.next_call {
            self.next_call = self.next_call + CALL_PERIOD;
            self.enter(now, self.forward, Cargo::Call { sent: now });
        }
        if now < self.next_probe {
            return;
        }
        self.next_probe = self.next_probe + autorate::PERIOD;
        if let Some(control) = &mut self.control {
            let number = control.probe(now, self.carried);
            for (router, rate) in self.routers.iter_mut().zip(control.rates()) {
                rate.into_iter().for_each(|rate| router.set_rate(rate));
            }
            self.carried[UP] += SMALL as u64;
            self.fly(now, UP, Cargo::Probe { number, sent: now });
        }
        let bits =
            self.routers[self.forward].rate().bits_per_second() as f64 * autorate::PERIOD.seconds();
        self.rates.get_mut(second_of(now)).into_iter().for_each(|sum| *sum += bits);
    }

    pub fn next_wake(&self) -> Time {
        let routers = self.routers.iter().filter_map(Router::next_wake).map(Time::from);
        let arrivals = self.flying.iter().filter_map(|way| Some(way.front()?.0));
        routers.chain(arrivals).fold(self.next_probe.min(self.next_call), Time::min)
    }

    pub fn outcome(self) -> Outcome {
        let least = self.call.iter().map(|packet| packet.1).min().unwrap_or_default();
        let mut by_second = vec![Vec::new(); self.capacity.len()];
        for (sent, took) in &self.call {
            by_second
                .get_mut(second_of(*sent))
                .into_iter()
                .for_each(|it| it.push((*took - least).seconds() * 1e3));
        }
        let mut delays = by_second.concat();
        delays.sort_by(f64::total_cmp);
        let goodput: Vec<f64> = self.delivered.iter().map(|bytes| bytes * 8.0).collect();
        let calls = self.capacity.len() as f64 / CALL_PERIOD.seconds();
        let metrics = [
            ("throughput", "What TCP delivered, Mbit/s", mean(&goodput) / 1e6),
            ("delay", "Mean added delay of a call, ms", mean(&delays)),
            ("delay_p50", "Its median, ms", percentile(&delays, 50)),
            ("delay_p95", "Its 95th percentile, ms", percentile(&delays, 95)),
            ("loss", "Share of the call that did not arrive", 1.0 - delays.len() as f64 / calls),
            ("link", "Mean rate of the link, Mbit/s", mean(&self.capacity) / 1e6),
        ];
        let mega = |bits: &[f64]| bits.iter().map(|bits| bits / 1e6).collect();
        let curves = [
            ("What TCP delivered, Mbit/s", mega(&goodput)),
            ("Added delay of a call, ms", by_second.iter().map(|delays| mean(delays)).collect()),
            ("The router's rate, Mbit/s", mega(&self.rates)),
            ("The link's rate, Mbit/s", mega(&self.capacity)),
        ];
        Outcome {
            metrics: metrics.map(|(name, meaning, value)| Metric::new(name, meaning, value)).into(),
            curves: curves
                .map(|(meaning, values)| Curve { meaning: meaning.into(), step: SECOND, values })
                .into(),
        }
    }
}
