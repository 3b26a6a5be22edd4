//! Blocks on TCP. These senders keep to a fixed rate; the live tests have real ones.

use crate::frames::{self, Header, TCP_HEADERS};
use crate::link::{Outcome, Timed, assert_near, config, run, steady};

const ACK: u8 = 0x10;
const SYN: u8 = 0x02;
const START: u32 = u32::MAX - 20_000;

/// `bytes` as segments of 1400, at `kbit`, after a SYN.
fn connection(host: u32, port: u16, kbit: u64, bytes: &[u8]) -> Vec<Timed> {
    let segment = |(n, part): (usize, &[u8])| {
        let time = (n * (1400 + TCP_HEADERS)) as f64 * 8.0 / (kbit as f64 * 1000.0);
        (time, frames::tcp(host, port, START.wrapping_add(n as u32 * 1400), ACK, part))
    };
    let syn = (0.0, frames::tcp(host, port, START - 1, SYN, &[]));
    [syn].into_iter().chain(bytes.chunks(1400).enumerate().map(segment)).collect()
}

fn blocks(p: f64, count: u32) -> Vec<u8> {
    (0..count)
        .flat_map(|index| {
            Header { index, p_t: p, p_q: p, length: 50_000, ..Header::default() }.chunks()
        })
        .collect()
}

fn assert_in_order(outcome: &Outcome, port: u16) {
    assert!(
        outcome
            .of(port)
            .map(|(_, frame)| frames::sequence(frame).wrapping_sub(START - 1))
            .is_sorted()
    );
}

fn contest(policy: &str, low_host: u32, low_p: f64) -> (f64, f64) {
    let input = [
        connection(1, 1, 8000, &blocks(1.0, 100)),
        connection(low_host, 2, 8000, &blocks(low_p, 100)),
    ];
    let outcome = run(config(5000, policy), input.concat());
    assert_in_order(&outcome, 1);
    assert_in_order(&outcome, 2);
    (outcome.kbit(1, 1.0, 5.0), outcome.kbit(2, 1.0, 5.0))
}

#[test]
fn weighted_shares_follow_p() {
    for low_host in [1, 2] {
        let (high, low) = contest("weighted", low_host, 0.0);
        assert_near(high / low, std::f64::consts::E, 0.01);
    }
}

#[test]
fn highest_first_leaves_the_other_connection_a_floor() {
    // An eighth within one host; a seventh between two, by the cap of 6.
    assert_near(contest("default", 1, 0.0).1, 5000.0 / 8.0, 0.02);
    assert_near(contest("default", 2, 0.0).1, 5000.0 / 7.0, 0.02);
}

#[test]
fn equal_or_untrusted_priorities_share_equally() {
    assert_near(contest("default", 1, 1.0).1, 2500.0, 0.02);
    assert_near(contest("trust = ['192.0.2.0/24']", 2, 0.0).1, 2500.0, 0.02);
}

#[test]
fn diffserv_serves_only_the_high_class_while_it_waits() {
    assert_eq!(contest("diffserv", 2, 0.4).1, 0.0);
    assert_near(contest("diffserv", 2, 0.6).1, 2500.0, 0.05);
}

#[test]
fn a_router_that_starts_in_mid_connection_finds_its_place_and_keeps_the_order() {
    let all = connection(1, 1, 50_000, &blocks(1.0, 20));
    let outcome = run(
        config(5000, "default"),
        [
            steady(9000, 0.1, |_| frames::udp(2, 2, &[0; 900])),
            all[3..].iter().map(|(t, f)| (t + 0.05, f.clone())).collect(),
        ]
        .concat(),
    );
    // The second header is at byte 16,416, in the twelfth segment; the first two were not seen.
    assert_eq!(outcome.stats.media().received().packets as usize, all.len() - 1 - 11);
    assert_in_order(&outcome, 1);
}

#[test]
fn a_connection_that_stops_making_sense_becomes_ordinary_in_order() {
    let bytes = [blocks(1.0, 4), vec![7; 200_000]].concat();
    let outcome = run(config(5000, "default"), connection(1, 1, 50_000, &bytes));
    assert_eq!(outcome.stats.malformed_headers(), 1);
    assert_eq!(outcome.stats.media().received().packets as usize, blocks(1.0, 4).len() / 1400);
    assert_in_order(&outcome, 1);
}

#[test]
fn blocks_inside_another_protocol_are_ordinary() {
    let bytes = [&b"HTTP/1.1 200 OK\r\n\r\n"[..], &blocks(1.0, 4)].concat();
    let stats = run(config(5000, "default"), connection(1, 1, 4000, &bytes)).stats;
    assert_eq!((stats.media().received().packets, stats.malformed_headers()), (0, 0));
}

#[test]
fn an_expired_block_sinks_but_is_not_dropped_for_it() {
    let late = Header {
        expires: true,
        due_ms: 500,
        p_t: 1.0,
        p_q: 1.0,
        length: 3_000_000,
        ..Header::default()
    };
    let input = [connection(1, 1, 8000, &late.chunks()), connection(1, 2, 8000, &blocks(0.0, 60))];
    let outcome = run(config(5000, "default"), input.concat());
    assert!(outcome.kbit(1, 0.3, 0.5) > 4000.0 && outcome.kbit(1, 0.6, 2.0) < 700.0);
    assert_eq!(outcome.stats.total().dropped_for(layergate::DropReason::Deadline).packets, 0);
}

#[test]
fn aged_top_layers_do_not_cost_a_base_block_its_deadline() {
    let urgent = |index| {
        Header { index, layer: [0, 1, 0], p_t: 1.0, p_q: 0.9, length: 50_000, ..Header::default() }
            .chunks()
    };
    let base = Header { due_ms: 2000, p_t: 0.0, p_q: 1.0, length: 600_000, ..Header::default() };
    let input = [
        connection(1, 1, 9000, &(0..80).flat_map(urgent).collect::<Vec<_>>()),
        connection(1, 2, 9000, &base.chunks()),
    ];
    let outcome = run(config(5000, "default"), input.concat());
    assert!(outcome.of(2).last().unwrap().0 < 2.0);
}

#[test]
fn each_queued_block_leaves_under_the_best_claim_at_or_behind_it() {
    let block =
        |index, p| Header { index, p_t: p, p_q: p, length: 13_968, ..Header::default() }.chunks();
    // Ten segments each. The rival stands between the last two.
    let bytes = [block(0, 0.1), block(1, 1.0), block(2, 0.8), block(3, 0.1)].concat();
    let own =
        connection(1, 1, 1_000_000, &bytes).into_iter().map(|(time, frame)| (time + 0.001, frame));
    let mut input: Vec<Timed> = own.chain(connection(1, 2, 1_000_000, &blocks(0.5, 2))).collect();
    // These senders would not resend a dropped segment.
    input.iter_mut().for_each(|(_, frame)| frames::edit_ip(frame, |ip| ip.set_ecn(2)));
    let outcome = run(config(1000, "default"), input);
    let times: Vec<f64> = outcome.of(1).map(|(time, _)| *time).collect();
    // 30 segments are 0.35 s of the link, and the floor takes an eighth.
    assert!(times[30] < 0.45 && times[times.len() - 1] > 1.0, "{times:?}");
}
