//! Gives a running router another rate or policy. Its packets and its counters stay.

use super::blocks::Blocks;
use super::classify::Classifier;
use super::ordinary::Ordinary;
use super::policy::Allocation;
use super::{Config, Packet, Policy, Router, rule};
use crate::units::Rate;

impl<P: Packet> Router<P> {
    pub(crate) fn rate(&self) -> Rate {
        self.config.rate
    }

    /// Cheap enough to call many times a second.
    pub(crate) fn set_rate(&mut self, rate: Rate) {
        self.shaper.set_rate(self.now, rate);
        self.config.rate = rate;
        self.retune();
    }

    /// Takes the rate and the policy of `config`. The direction and the seed stay.
    pub(crate) fn reconfigure(&mut self, config: Config) {
        self.set_rate(config.rate);
        if config.policy == self.config.policy {
            return;
        }
        let old = std::mem::replace(&mut self.config.policy, config.policy);
        self.is_fifo = self.config.policy.allocation == Allocation::Fifo;
        self.retune();
        if sort_alike(&old, &self.config.policy) {
            self.classifier.set_policy(&self.config.policy);
        } else {
            self.classifier = Classifier::new(&self.config);
            self.line_up();
        }
        self.blocks.set_policy(&self.config.policy);
        self.blocks.set_congested(self.now, self.congestion.is_on(), &mut self.packets);
    }

    /// Gives up all that is queued, in order of arrival. It counts as sent.
    pub(crate) fn flush(&mut self) -> impl Iterator<Item = P> {
        self.line_up();
        self.blocks.set_congested(self.now, self.congestion.is_on(), &mut self.packets);
        std::iter::from_fn(|| {
            let slot = self.packets.pop(&mut self.line)?;
            self.packets.release(slot)
        })
    }

    fn retune(&mut self) {
        self.classifier.retune(&self.config);
        self.split.retune(&self.config);
        self.congestion.retune(&self.config);
        self.blocks.retune(&self.config);
    }

    /// Moves every packet to the line, where no later one of its flow can overtake it.
    fn line_up(&mut self) {
        self.line = self.packets.all_by_arrival();
        self.ordinary = Ordinary::default();
        self.blocks = Blocks::new(&self.config, self.blocks.rate);
    }
}

/// Whether both policies put each packet in the same queue.
fn sort_alike(a: &Policy, b: &Policy) -> bool {
    let reads_blocks = |policy: &Policy| rule::of(policy.allocation).is_some();
    if reads_blocks(a) && reads_blocks(b) {
        (&a.trust, a.reads_rtp(), &a.names, a.detected_video, &a.rules)
            == (&b.trust, b.reads_rtp(), &b.names, b.detected_video, &b.rules)
    } else {
        a.allocation == b.allocation
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::wire::block::BlockHeader;
    use crate::wire::layer::Layer;
    use crate::wire::samples;

    const POLICIES: [&str; 8] = [
        "allocation = 'highest-first'",
        "allocation = 'proportional'\nmax-host-gain = 2",
        "allocation = 'two-class'",
        "allocation = 'fair'",
        "allocation = 'fifo'",
        "trust = 'nobody'",
        "[[rule]]\nprotocol = 'udp'\npriority = 1",
        "congestion-backlog = '1ms'\nageing = false",
    ];

    fn config(rate: &str, policy: &str) -> Config {
        Config { policy: Policy::from_toml(policy).unwrap(), ..Config::new(rate.parse().unwrap()) }
    }

    /// Packet `n` of a block on UDP, of blocks on TCP, or of plain UDP. It ends in its flow and `n`.
    fn packet(flow: u8, n: u8) -> Vec<u8> {
        let mut header = BlockHeader::new(0, 0, Layer::BASE, if flow == 0 { 60_000 } else { 600 });
        header.offset = if flow == 0 { 600 * u32::from(n) } else { 0 };
        let data = [&header.to_bytes()[..], &[0; 598], &[flow, n]].concat();
        match flow {
            0 => samples::udp(false, &data),
            1 => samples::tcp(false, 632 * u32::from(n), 0x10, &data),
            _ => samples::udp(true, &data[BlockHeader::LEN..]),
        }
    }

    fn drain(router: &mut Router<Vec<u8>>, until: Duration) -> Vec<(Duration, Vec<u8>)> {
        let mut out = Vec::new();
        while let Some(now) = router.next_wake().filter(|&wake| wake <= until) {
            out.extend(router.dequeue(now).map(|frame| (now, frame)));
        }
        out
    }

    #[test]
    fn from_any_policy_to_any_other_no_packet_is_lost_or_overtaken_in_its_flow() {
        for (before, after) in POLICIES.iter().flat_map(|a| POLICIES.map(|b| (*a, b))) {
            let (mut router, mut out) = (Router::new(config("10mbit", before)), Vec::new());
            for n in 0..45 {
                let now = Duration::from_micros(200) * n.into();
                out.extend(drain(&mut router, now));
                (0..3).for_each(|flow| router.enqueue(now, packet(flow, n)));
                if n == 15 || n == 30 {
                    assert!(router.levels().memory > 20_000);
                    router.reconfigure(config("12mbit", if n == 15 { after } else { before }));
                }
            }
            out.extend(drain(&mut router, Duration::MAX));
            for flow in 0..3 {
                let ends = out.iter().filter_map(|(_, frame)| frame.last_chunk::<2>());
                let numbers = ends.filter(|end| end[0] == flow).map(|end| end[1]);
                assert!(numbers.eq(0..45), "flow {flow}, {before} to {after}");
            }
            assert_eq!(router.stats().total().sent().packets, 135);
        }
    }

    #[test]
    fn a_new_rate_also_holds_for_the_rest_of_the_packet_on_the_wire() {
        let mut router = Router::new(config("1kbit", ""));
        (0..3).for_each(|_| router.enqueue(Duration::ZERO, vec![0; 1250]));
        assert!(router.dequeue(Duration::ZERO).is_some());
        assert!(router.dequeue(Duration::from_secs(1)).is_none());
        router.set_rate("1mbit".parse().unwrap());
        // 9,000 of the first packet's 10,000 bits were left.
        let times = drain(&mut router, Duration::MAX).into_iter().map(|(time, _)| time.as_millis());
        assert_eq!(times.collect::<Vec<_>>(), [1009, 1019]);
    }

    #[test]
    fn a_flush_gives_all_in_order_of_arrival_and_the_router_goes_on() {
        let mut router = Router::new(config("1mbit", ""));
        let packets: Vec<_> = (0..60).map(|n| packet(n % 3, n / 3)).collect();
        for _ in 0..2 {
            packets.iter().for_each(|packet| router.enqueue(Duration::ZERO, packet.clone()));
            assert_eq!(router.flush().collect::<Vec<_>>(), packets);
            assert_eq!(router.next_wake(), None);
        }
    }
}
