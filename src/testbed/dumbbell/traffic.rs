//! One run of the network: its two links, the other traffic, and who got how much.

use std::collections::VecDeque;

use anyhow::Result;

use super::network::Network;
use super::{Buffer, Flow, Packet, Side, Tcp};
use crate::testbed::experiment::{Curve, Metric, Outcome};
use crate::testbed::link::Link;
use crate::units::{Span, Time};
use crate::wire::frame::ETHERNET_HEADER;

const SECOND: Span = Span::from_millis(1000);
const DATAGRAM: usize = 1000;
/// Without a little jitter, flows fall into step with a tail-drop queue and one of them wins for good.
const JITTER: Span = Span::from_millis(4);

/// A link, and the packets on it with their times of arrival.
type Way<B> = (Link, VecDeque<(Time, Packet<B>)>);

pub(super) struct Traffic<'a, B> {
    network: &'a Network,
    random: fastrand::Rng,
    /// By the side that it leads to.
    links: [Way<B>; 2],
    /// When each begins, and its connection while it runs.
    downloads: Vec<(Time, Option<Flow>)>,
    /// When each flow of UDP sends next.
    udp: Vec<Time>,
    /// For each second, the bytes that the video's client has read, and those of all downloads.
    seconds: Vec<[u64; 2]>,
    received: u64,
    /// When the video was all there.
    ended: Time,
}

impl<'a, B> Traffic<'a, B> {
    pub fn new(network: &'a Network, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut vaguely =
            |start: Span| Time::default() + start + Span::from_nanos(random.u64(..SECOND.nanos()));
        Self {
            network,
            links: [&network.up, &network.down].map(|link| (link.start(seed), VecDeque::new())),
            downloads: network.downloads.iter().map(|start| (vaguely(*start), None)).collect(),
            udp: network.udp.iter().map(|udp| vaguely(udp.start)).collect(),
            seconds: vec![[0; 2]; (network.duration.nanos() / SECOND.nanos()) as usize],
            received: 0,
            ended: Time::NEVER,
            random,
        }
    }

    pub fn send(&mut self, now: Time, packet: Packet<B>) {
        let (link, on_the_way) = &mut self.links[packet.to as usize];
        let Some(mut arrival) = link.pass(now, packet.len + ETHERNET_HEADER) else {
            return;
        };
        if packet.to == Side::Server {
            arrival = arrival + Span::from_nanos(self.random.u64(..JITTER.nanos())) - JITTER / 2;
        }
        on_the_way.push_back((on_the_way.back().map_or(now, |last| last.0).max(arrival), packet));
    }

    pub fn next_arrival(&mut self, now: Time) -> Option<Packet<B>> {
        let arrived =
            self.links.iter_mut().find_map(|(_, own)| own.pop_front_if(|first| first.0 <= now));
        arrived.map(|(_, packet)| packet)
    }

    fn stop(&self) -> Time {
        Time::default() + self.network.downloads_stop
    }

    pub fn next_wake(&self) -> Time {
        let arrivals = self.links.iter().filter_map(|(_, own)| Some(own.front()?.0));
        let downloads = self.downloads.iter().map(|own| own.1.map_or(own.0, |_| self.stop()));
        arrivals.chain(downloads).chain(self.udp.iter().copied()).min().unwrap_or(Time::NEVER)
    }

    /// Keeps the other traffic going. Gives whether any of `stirred` is not its own.
    pub fn step(&mut self, now: Time, tcp: &mut dyn Tcp, stirred: &[Flow]) -> Result<bool> {
        for (next, udp) in self.udp.iter_mut().zip(&self.network.udp) {
            while *next <= now {
                self.links[Side::Client as usize].0.pass(now, DATAGRAM);
                *next = *next
                    + Span::from_seconds(8.0 * DATAGRAM as f64 / udp.rate.bits_per_second() as f64);
                *next = if udp.stop.is_some_and(|stop| *next >= Time::default() + stop) {
                    Time::NEVER
                } else {
                    *next
                };
            }
        }
        let (stop, mut own, mut bytes) = (self.stop(), 0, 0);
        for (start, connection) in &mut self.downloads {
            if let Some(flow) = connection.filter(|flow| stirred.contains(flow)) {
                while tcp.write(now, flow, Side::Server, &[0; 16_384]) > 0 {}
                (own, bytes) = (own + 1, bytes + tcp.read(flow, Side::Client).len());
            }
            if now >= stop {
                connection.take().into_iter().for_each(|flow| tcp.close(flow));
                *start = Time::NEVER;
            } else if *start <= now && connection.is_none() {
                *connection = Some(tcp.open(now, Buffer::Usual)?);
            }
        }
        self.add(now, 1, bytes as u64);
        Ok(own < stirred.len())
    }

    fn add(&mut self, now: Time, whose: usize, bytes: u64) {
        if let Some(second) = self.seconds.get_mut((now.nanos() / SECOND.nanos()) as usize) {
            second[whose] += bytes;
        }
    }

    /// Takes all that the video's client has read so far.
    pub fn count(&mut self, now: Time, received: Option<u64>) {
        match received {
            Some(received) => {
                self.add(now, 0, received - self.received);
                self.received = received;
            }
            None => self.ended = self.ended.min(now),
        }
    }

    /// Of the whole seconds in which the video was on its way.
    pub fn outcome(&self) -> Outcome {
        let Network { start, downloads, downloads_stop, trace, udp, .. } = self.network;
        let (mut count, mut own, mut fair, mut rival, mut beside_rivals) =
            (0.0, 0.0, 0.0, 0.0, 0.0);
        for (nth, [video, others]) in (0..).zip(&self.seconds) {
            let (from, is_on) =
                (SECOND * nth, |from: Span, to: Span| (from..to).contains(&(SECOND * nth)));
            if !is_on(*start, self.ended - Time::default() - SECOND) {
                continue;
            }
            let rivals =
                downloads.iter().filter(|start| is_on(**start, *downloads_stop)).count() as f64;
            let sending = udp
                .iter()
                .filter(|udp| is_on(udp.start, udp.stop.unwrap_or(self.network.duration)));
            let taken: f64 = sending.map(|udp| udp.rate.bits_per_second() as f64 / 8.0).sum();
            let link = trace.carried(Time::default() + from + SECOND)
                - trace.carried(Time::default() + from);
            (count, own, fair) =
                (count + 1.0, own + *video as f64, fair + (link - taken).max(0.0) / (rivals + 1.0));
            if rivals > 0.0 {
                (rival, beside_rivals) =
                    (rival + *others as f64 / rivals, beside_rivals + *video as f64);
            }
        }
        let mut metrics = vec![
            Metric::new(
                "throughput_kbit",
                "What the video's connections deliver, kbit/s",
                own * 8e-3 / count,
            ),
            Metric::new(
                "fair_share",
                "That over an equal share of the link, %",
                100.0 * own / fair,
            ),
        ];
        let fairness =
            Metric::new("fairness", "That over what one download gets", beside_rivals / rival);
        metrics.extend((!downloads.is_empty()).then_some(fairness));
        let values = self.seconds.iter().map(|[video, _]| *video as f64 * 8e-3).collect();
        Outcome {
            metrics,
            curves: vec![Curve { meaning: "Throughput, kbit/s".into(), step: SECOND, values }],
        }
    }
}
