//! The shaper for traffic that is not blocks, and when a link counts as congested.

use std::time::Duration;

use layergate::{DropReason, Router};

use crate::frames::{self, Header};
use crate::link::{Timed, assert_near, config, run, steady};

fn flood(host: u32, port: u16, kbit: u64, seconds: f64) -> Vec<Timed> {
    steady(kbit, seconds, |_| frames::udp(host, port, &[0; 1200]))
}

/// Small packets that carry their number, 50 a second.
fn probes(host: u32, port: u16, seconds: f64) -> Vec<Timed> {
    steady(40, seconds, |n| frames::udp(host, port, &[&n.to_be_bytes()[..], &[0; 54]].concat()))
}

fn delays<'a>(frames: impl Iterator<Item = &'a Timed>) -> Vec<f64> {
    let sent =
        |frame: &[u8]| f64::from(u32::from_be_bytes(frame[42..46].try_into().unwrap())) / 50.0;
    frames.map(|(time, frame)| time - sent(frame)).collect()
}

#[test]
fn the_rate_is_met_and_never_exceeded_under_every_policy() {
    for policy in ["default", "weighted", "diffserv", "fair", "fifo"] {
        for (kbit, seconds) in [(256, 60.0), (50_000, 1.0), (1_000_000, 0.05)] {
            let outcome = run(config(kbit, policy), flood(1, 1, 2 * kbit, seconds));
            assert_near(outcome.kbit(1, 0.0, seconds), kbit as f64, 0.001);
        }
    }
}

#[test]
fn hosts_share_equally_however_many_flows_they_open() {
    let many = (10..18).flat_map(|port| flood(2, port, 2000, 10.0));
    let outcome =
        run(config(8000, "fair"), flood(1, 1, 9000, 10.0).into_iter().chain(many).collect());
    assert_near(outcome.kbit(1, 1.0, 10.0), 4000.0, 0.01);
    (10..18).for_each(|port| assert_near(outcome.kbit(port, 1.0, 10.0), 500.0, 0.01));
}

#[test]
fn a_sparse_flow_passes_a_flood_from_its_own_host() {
    let input = [flood(1, 1, 30_000, 5.0), probes(1, 2, 5.0)].concat();
    let delays_under = |policy| delays(run(config(10_000, policy), input.clone()).of(2));
    let fair = delays_under("default");
    assert!(fair.len() >= 250 && fair.iter().all(|&delay| delay < 0.002), "{fair:?}");
    assert!(delays_under("fifo")[10..].iter().all(|delay| (0.098..=0.102).contains(delay)));
}

#[test]
fn a_flood_that_ignores_drops_cannot_build_a_long_queue() {
    let outcome = run(config(1000, "default"), flood(1, 1, 5000, 20.0));
    assert!(outcome.frames.last().unwrap().0 < 20.6);
}

#[test]
fn ecn_capable_packets_are_marked_instead_of_dropped() {
    let mut input = flood(1, 1, 10_500, 3.0);
    let plain = run(config(10_000, "default"), input.clone());
    assert!(plain.stats.total().dropped_for(DropReason::QueueDelay).packets > 10);
    input.iter_mut().for_each(|(_, frame)| frames::edit_ip(frame, |ip| ip.set_ecn(2)));
    let capable = run(config(10_000, "default"), input);
    let marked = capable.frames.iter().filter(|(_, frame)| frame[15] == 3).count() as u64;
    assert!(marked > 10);
    assert_eq!((capable.stats.total().dropped().packets, capable.stats.ecn_marks()), (0, marked));
}

#[test]
fn a_key_frame_s_burst_is_not_congestion() {
    // 60 kB every 2 s is 160 ms of the link, and frames in between keep it 60% busy.
    for marked in [false, true] {
        let mut input = Vec::new();
        for (picture, part) in
            (0..300).flat_map(|p| (0..if p % 60 == 0 { 50 } else { 6 }).map(move |n| (p, n)))
        {
            let (p_q, layer) = (f64::from(part) / 50.0, [0, 0, 50 - part]);
            let header = Header {
                expires: true,
                due_ms: 1000,
                index: picture,
                layer,
                p_q,
                length: 1200,
                ..Header::default()
            };
            let payload = if marked { header.with_payload(1200) } else { vec![part; 1232] };
            input.push((f64::from(picture) / 30.0, frames::udp(1, 1, &payload)));
        }
        let outcome = run(config(3000, "default"), input.clone());
        assert!(outcome.frames.iter().map(|f| &f.1).eq(input.iter().map(|f| &f.1)));
    }
}

#[test]
fn congestion_begins_at_the_stated_backlog_and_ends_after_the_quiet_time() {
    let mut router = Router::new(config(1000, "congestion-backlog = '100ms'\nquiet-time = '2s'"));
    // Each frame is 10 ms.
    for queued in 0..12 {
        assert!(!router.is_congested(), "{queued}");
        router.enqueue(Duration::ZERO, frames::udp(1, 1, &[0; 1208]));
    }
    for millis in 0..2100 {
        router.dequeue(Duration::from_millis(millis));
        assert!(router.is_congested() || millis >= 2000);
    }
    assert!(!router.is_congested());
}

#[test]
fn a_flood_of_flows_stays_bounded_and_spares_other_hosts() {
    for spoofed in [false, true] {
        let flood = steady(200_000, 1.0, |n| {
            frames::udp(if spoofed { 9 + n } else { 9 }, 100 + (n % 60_000) as u16, &[0; 60])
        });
        let outcome = run(config(1000, "default"), [flood, probes(1, 2, 1.0)].concat());
        // What is left when the flood stops is at most the limit of 32,768 packets.
        assert!(outcome.frames.iter().filter(|(time, _)| *time > 1.0).count() <= 32_768);
        assert!(outcome.stats.total().dropped_for(DropReason::QueueFull).packets > 200_000);
        assert!(spoofed || outcome.of(2).count() >= 50);
    }
}

#[test]
fn an_endless_supply_of_new_flows_or_hosts_does_not_starve_an_old_one() {
    for new_hosts in [false, true] {
        let new = steady(1800, 10.0, |n| {
            frames::udp(if new_hosts { 9 + n } else { 1 }, 100 + n as u16, &[0; 500])
        });
        let outcome = run(config(1000, "default"), [new, flood(1, 1, 400, 10.0)].concat());
        assert_near(outcome.kbit(1, 1.0, 10.0), 400.0, 0.1);
        assert!(outcome.frames.last().unwrap().0 < 12.6);
    }
}

#[test]
fn a_look_at_an_idle_link_earns_no_burst() {
    use std::time::Duration;

    // A frame takes 1 ms, and an idle link saves up half of that.
    let (mut router, frame) = (layergate::Router::new(config(8000, "default")), vec![0u8; 1000]);
    router.enqueue(Duration::ZERO, frame.clone());
    assert!(router.dequeue(Duration::ZERO).is_some());
    let later = Duration::from_secs(1);
    assert!(router.dequeue(later).is_none());
    (0..30).for_each(|_| router.enqueue(later, frame.clone()));
    assert_eq!(std::iter::from_fn(|| router.dequeue(later)).count(), 1);
}
