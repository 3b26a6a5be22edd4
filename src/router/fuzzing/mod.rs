//! A router under the traffic, pauses and reloads that the input says. `ledger` judges what it does.

mod ledger;
mod traffic;

use std::sync::LazyLock;

use self::ledger::{Ledger, Probe};
use self::traffic::Traffic;
use super::names::{Name, Names};
use super::{Config, Direction, MEMORY_LIMIT, Policy, Router};
use crate::fuzzing::{Harness, Input, script};
use crate::units::{Rate, Span, Time};
use crate::wire::fuzzing::video::{ID, KINDS, MARKED};

pub(crate) const ROUTER: Harness = Harness { name: "router", check: router, seed: script };

/// Each with whether it sheds every sender's video by layer.
static POLICIES: LazyLock<Vec<(Policy, bool)>> = LazyLock::new(|| {
    let name = |kind: &crate::wire::fuzzing::video::Kind| match kind.payload_type {
        MARKED => format!("{MARKED}=frame-marking:{ID}"),
        number => format!("{number}={}", kind.codec.name()),
    };
    let names = KINDS.iter().map(name).chain(["111=audio".into(), format!("112=pdu-set:{ID}")]);
    let names = Names::new(names.map(|name| name.parse::<Name>().unwrap()).collect());
    let rules = "write-dscp = true\nscone = true\n[[rule]]\ndscp = 'ef'\npriority = 1\n\
                 [[rule]]\nport = 100\npriority = 0.5";
    let policies = [
        ("", true),
        ("congestion-backlog = '20ms'\nquiet-time = '50ms'\ndetected-video = 'shed'", true),
        ("max-host-gain = 1\nordinary-share = 1\nageing = false", true),
        ("max-host-gain = inf\nordinary-share = 0\ndeadline-margin = '0s'", true),
        ("allocation = 'proportional'", true),
        (rules, true),
        ("trust = '192.0.2.1'", false),
        ("allocation = 'two-class'", false),
        ("allocation = 'fair'", false),
        ("allocation = 'fifo'", false),
    ];
    let policy = |text| Policy { names: names.clone(), ..Policy::from_toml(text).unwrap() };
    policies.into_iter().map(|(text, sheds)| (policy(text), sheds)).collect()
});

fn rate(input: &mut Input) -> Rate {
    let kbit = input.pick(&[300, 64, 300, 1000, 1000, 2000, 5000, 1_000_000]);
    Rate::from_bits_per_second(kbit * 1000).unwrap()
}

struct Run {
    router: Router<Probe>,
    ledger: Ledger,
    traffic: Traffic,
    now: Time,
}

impl Run {
    fn take(&mut self) -> bool {
        let sent = self.router.dequeue(self.now.into());
        self.ledger.note_drops();
        sent.map(|sent| self.ledger.leave(self.now, sent, &self.traffic)).is_some()
    }

    /// Takes each packet at the moment that the router names.
    fn drain(&mut self, until: Time) {
        let mut idle = 0;
        while let Some(wake) = self.router.next_wake().map(Time::from).filter(|&at| at <= until) {
            self.now = self.now.max(wake);
            idle = if self.take() { 0 } else { idle + 1 };
            // At one look in 4 ms, that is longer than any deadline.
            assert!(idle < 20_000, "packets wait, and none ever leaves");
        }
    }

    fn wait(&mut self, span: Span) {
        let until = self.now + span;
        self.drain(until);
        self.now = until;
    }

    fn send(&mut self, input: &mut Input) {
        let gap = Span::from_micros(input.pick(&[0, 0, 100, 1000, 5000]));
        // A buffer may be far larger than its frame, which brings the memory limit within reach.
        let memory = if input.one_in(16) { 1 << 20 } else { 0 };
        for (frame, meaning) in self.traffic.burst(input) {
            let probe = self.ledger.enter(self.now, frame, meaning, memory);
            self.router.enqueue(self.now.into(), probe);
            self.ledger.note_drops();
            self.ledger.note_congestion(self.router.is_congested());
            assert!(self.router.levels().memory <= MEMORY_LIMIT);
            if gap > Span::ZERO {
                self.wait(gap);
            }
        }
    }
}

fn router(mut input: Input) -> bool {
    let (policy, sheds) = &POLICIES[input.below(POLICIES.len())];
    let direction = input.pick(&[Direction::Up, Direction::Up, Direction::Down]);
    let mut config = Config { policy: policy.clone(), direction, ..Config::new(rate(&mut input)) };
    let (is_reloaded, may_stall) = (input.one_in(4), input.one_in(4));
    let mut run = Run {
        router: Router::new(config.clone()),
        ledger: Ledger::new(&config, *sheds),
        traffic: Traffic::new(&mut input),
        now: Time::default(),
    };
    while !input.is_empty() {
        match input.below(64) {
            0..=15 => run.wait(Span::from_millis(input.pick(&[1, 5, 20, 33, 33, 100, 100, 400]))),
            16 => run.wait(Span::from_millis(input.pick(&[700, 700, 1500, 3000, 3000, 70_000]))),
            17 | 18 if may_stall => {
                run.now = run.now + Span::from_millis(input.byte().into());
                run.ledger.stall();
            }
            19 if is_reloaded => {
                // The new rate holds from the last time that the router was told.
                run.take();
                config.rate = rate(&mut input);
                run.router.set_rate(config.rate);
                run.ledger.set_rate(config.rate);
            }
            20 if is_reloaded => {
                let (policy, sheds) = &POLICIES[input.below(POLICIES.len())];
                config.policy = policy.clone();
                run.router.reconfigure(config.clone());
                run.ledger.note_drops();
                run.ledger.set_policy(policy, *sheds);
            }
            _ => run.send(&mut input),
        }
    }
    run.drain(Time::NEVER);
    run.ledger.close(run.router.stats())
}

#[test]
fn the_router_conserves_bytes_keeps_its_rate_and_tcp_s_order_and_sends_nothing_undecodable() {
    ROUTER.exercise(400, 0);
}
