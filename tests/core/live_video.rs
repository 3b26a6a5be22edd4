//! UDP blocks that expire.

use std::collections::HashMap;

use layergate::{Direction, DropReason, Layer};

use crate::frames::{self, Header, UDP_HEADERS};
use crate::ladder::{Ladder, Score, Wire};
use crate::link::{Outcome, Timed, assert_near, config, run, steady};

const WIRES: [Wire; 4] = [Wire::Spread, Wire::Turns, Wire::Burst, Wire::Shuffled];
const LIVE: Header = Header {
    expires: true,
    independent: false,
    due_ms: 1000,
    stream: 0,
    index: 0,
    layer: [0; 3],
    view: 0,
    p_t: 1.0,
    p_q: 1.0,
    length: 0,
    offset: 0,
};

fn judge(ladder: &Ladder, kbit: u64, outcome: &Outcome) -> Score {
    let ports = 5000..5000 + ladder.streams as u16;
    let video = outcome.frames.iter().filter(|(_, frame)| ports.contains(&frames::port(frame)));
    ladder.judge(kbit as f64 * 1000.0, video.map(|(time, frame)| (*time, &frame[UDP_HEADERS..])))
}

fn score(ladder: &Ladder, kbit: u64, policy: &str) -> Score {
    judge(ladder, kbit, &run(config(kbit, policy), ladder.frames()))
}

/// A block all at once, from host 1 and port 7000.
fn block(time: f64, header: Header) -> Vec<Timed> {
    header.datagrams().map(|payload| (time, frames::udp(1, 7000, &payload))).collect()
}

/// How many of each block's bytes came out of port 7000.
fn delivered(outcome: &Outcome) -> HashMap<(u32, u32, [u8; 3]), usize> {
    let mut bytes = HashMap::new();
    for (_, frame) in outcome.of(7000) {
        *bytes.entry(Header::name(&frame[UDP_HEADERS..])).or_default() +=
            frame.len() - UDP_HEADERS - 32;
    }
    bytes
}

#[test]
fn base_blocks_survive_and_the_link_is_useful_at_any_size_and_load() {
    for (streams, hosts) in [(1, 1), (2, 1), (3, 3), (6, 1), (6, 6), (13, 4)] {
        for percent in [20, 50, 75] {
            for (n, wire) in WIRES.into_iter().enumerate() {
                for p_t in [1.0, 0.0] {
                    let staggered = (n as u64 + percent) % 2 == 1;
                    let ladder = Ladder {
                        streams,
                        hosts,
                        wire,
                        staggered,
                        p_t,
                        stretches: 20,
                        seed: percent,
                    };
                    let score = score(&ladder, u64::from(streams) * 10 * percent, "default");
                    assert!(
                        score.base >= 0.99 && score.useful >= 0.9,
                        "{percent}% {ladder:?} {score:?}"
                    );
                }
            }
        }
    }
}

#[test]
fn room_is_left_for_a_base_block_that_comes_after_its_upper_layers() {
    for seed in 0..30 {
        let ladder =
            Ladder { streams: 1, stretches: 20, wire: Wire::Shuffled, seed, ..Ladder::SIX };
        let score = score(&ladder, 200, "default");
        assert!(score.base == 1.0 && score.useful >= 0.9, "{seed} {score:?}");
    }
}

#[test]
fn no_stream_among_equals_is_left_behind() {
    for (hosts, staggered, p_t) in
        [(1, false, 1.0), (6, false, 1.0), (1, true, 1.0), (6, true, 0.0)]
    {
        let ladder = Ladder { hosts, staggered, p_t, ..Ladder::SIX };
        let by_stream = score(&ladder, 3000, "default").by_stream;
        let mean = by_stream.iter().sum::<usize>() as f64 / 6.0;
        assert!(by_stream.iter().all(|&bytes| bytes as f64 > 0.6 * mean), "{by_stream:?}");
    }
}

#[test]
fn weighted_keeps_base_blocks_too_and_blind_policies_do_not() {
    let weighted = score(&Ladder::SIX, 3000, "weighted");
    assert!(weighted.base >= 0.99 && weighted.useful >= 0.9, "{weighted:?}");
    for policy in ["fifo", "fair", "diffserv", "trust = 'nobody'"] {
        let blind = score(&Ladder { wire: Wire::Shuffled, ..Ladder::SIX }, 3000, policy);
        assert!(blind.base < 0.5 && blind.useful < 0.2, "{policy} {blind:?}");
    }
}

#[test]
fn the_layers_that_go_are_the_top_ones() {
    let outcome = run(config(3000, "default"), Ladder::SIX.frames());
    // Each stream has 500 kbit/s. The base and the layers one step up take 270, the next step 360.
    for (layer, traffic) in outcome.stats.layers() {
        let sent = traffic.sent().bytes as f64 / traffic.received().bytes as f64;
        match layer.spatial + layer.temporal {
            0 | 1 => assert_eq!(sent, 1.0, "{layer}"),
            2 => {}
            _ => assert!(sent < 0.35, "{layer} {sent}"),
        }
    }
}

#[test]
fn a_load_that_fits_loses_nothing_however_it_bursts() {
    for wire in WIRES {
        for staggered in [false, true] {
            let ladder = Ladder { wire, staggered, ..Ladder::SIX };
            let outcome = run(config(7000, "default"), ladder.frames());
            assert_eq!(outcome.stats.total().dropped().packets, 0, "{ladder:?}");
        }
    }
}

#[test]
fn blocks_leave_the_margin_before_their_deadline() {
    let ladder = Ladder { p_t: 0.0, ..Ladder::SIX };
    let outcome = run(config(3000, "deadline-margin = '300ms'"), ladder.frames());
    let since_start =
        |(time, frame): &Timed| time - f64::from(Header::name(&frame[UDP_HEADERS..]).1) / 2.0;
    let latest = outcome.frames.iter().map(since_start).fold(0.0, f64::max);
    assert!((0.6..=0.7).contains(&latest), "{latest}");
}

#[test]
fn a_block_that_cannot_finish_takes_those_that_need_it_along() {
    let enhancement = |layer, length| Header { layer, length, p_q: 0.5, ..LIVE };
    let input = [
        // A quarter of a second of other traffic makes the link congested.
        steady(100_000, 0.003, |_| frames::udp(2, 1, &[0; 1000])),
        block(0.01, Header { length: 3000, ..LIVE }),
        block(0.01, enhancement([1, 0, 0], 200_000)),
        block(0.01, enhancement([1, 1, 0], 3000)),
        block(0.01, enhancement([0, 1, 0], 3000)),
        block(0.01, Header { independent: true, ..enhancement([2, 0, 0], 3000) }),
        block(0.01, Header { stream: 1, ..enhancement([1, 1, 0], 3000) }),
        block(0.01, Header { index: 1, ..enhancement([1, 1, 0], 3000) }),
        // Long after the congestion is over, but before its own deadline.
        block(1.9, Header { due_ms: 5000, ..enhancement([1, 2, 0], 3000) }),
    ];
    let outcome = run(config(1000, "default"), input.concat());
    let expected = [
        (0, 0, [0, 0, 0]),
        (0, 0, [0, 1, 0]),
        (0, 0, [2, 0, 0]),
        (1, 0, [1, 1, 0]),
        (0, 1, [1, 1, 0]),
    ];
    assert_eq!(delivered(&outcome), expected.map(|name| (name, 3000)).into());
    let dropped = |reason| outcome.stats.media().dropped_for(reason).packets;
    assert_eq!([DropReason::Deadline, DropReason::LowerLayerLost].map(dropped), [167, 6]);
}

#[test]
fn on_demand_blocks_are_late_rather_than_dropped_and_leave_by_priority() {
    let on_demand = |stream, p| Header {
        expires: false,
        due_ms: 0,
        p_t: p,
        p_q: p,
        stream,
        length: 120_000,
        ..LIVE
    };
    let input = [
        block(0.0, on_demand(0, 0.0)),
        block(0.0, on_demand(1, 1.0)),
        block(0.0, on_demand(2, 0.5)),
    ];
    let outcome = run(config(500, "default"), input.concat());
    let mut order: Vec<u32> =
        outcome.frames.iter().map(|(_, f)| Header::name(&f[UDP_HEADERS..]).0).collect();
    assert_eq!(order.len(), 300);
    order.dedup();
    // One packet went before the link was congested.
    assert_eq!(order, [0, 1, 2, 0]);
}

/// 6 Mbit/s in which every block claims to be an urgent base layer.
fn liar(host: u32, seconds: u32) -> Vec<Timed> {
    let blocks = (0..seconds * 20).flat_map(|index| {
        let header = Header { index, stream: index % 4, length: 37_500, due_ms: 600, ..LIVE };
        header
            .datagrams()
            .map(move |payload| (f64::from(index) / 20.0, frames::udp(host, 7000, &payload)))
    });
    blocks.collect()
}

#[test]
fn no_stream_takes_another_s_base_layer() {
    for liar_host in [1, 99] {
        for p_t in [1.0, 0.0] {
            let ladder = Ladder { p_t, hosts: 2, staggered: true, ..Ladder::SIX };
            let outcome =
                run(config(3000, "default"), [ladder.frames(), liar(liar_host, 20)].concat());
            assert_eq!(judge(&ladder, 3000, &outcome).base, 1.0);
        }
    }
}

#[test]
fn a_host_gains_no_more_than_the_cap() {
    let ladder = Ladder { streams: 2, ..Ladder::SIX };
    for gain in [1.0, 3.0, 6.0] {
        let policy = format!("max-host-gain = {gain}");
        let outcome = run(config(3000, &policy), [ladder.frames(), liar(99, 20)].concat());
        let honest = outcome.kbit(5000, 2.0, 20.0) + outcome.kbit(5001, 2.0, 20.0);
        let ratio = outcome.kbit(7000, 2.0, 20.0) / honest;
        assert!(ratio <= gain * 1.05 && ratio >= gain * 0.6, "{gain}: {ratio}");
    }
}

#[test]
fn other_hosts_that_have_a_block_now_and_then_do_not_lift_the_cap() {
    let trickle = |host: u32| {
        let block = move |index| Header { index, length: 100, ..LIVE }.with_payload(100);
        (0..20).map(move |index| (f64::from(index), frames::udp(host, 2, &block(index))))
    };
    let download = |host| steady(1000, 20.0, |_| frames::udp(host, 1, &[0; 1000]));
    let others = (1..=9).flat_map(|host| trickle(host).chain(download(host)));
    let outcome = run(config(3000, "max-host-gain = 1"), others.chain(liar(99, 20)).collect());
    // Nine hosts of ten.
    assert!(outcome.kbit(1, 2.0, 20.0) > 0.97 * 2700.0, "{}", outcome.kbit(1, 2.0, 20.0));
}

#[test]
fn lengths_that_never_come_do_not_block_the_link() {
    let ghosts = (0..2000).map(|index| {
        let header = Header { index, length: 300_000, ..LIVE };
        (f64::from(index) / 100.0, frames::udp(99, 7000, &header.with_payload(1200)))
    });
    let outcome =
        run(config(3000, "default"), Ladder::SIX.frames().into_iter().chain(ghosts).collect());
    let score = judge(&Ladder::SIX, 3000, &outcome);
    assert!(score.base == 1.0 && score.useful > 0.9, "{score:?}");
}

#[test]
fn ordinary_traffic_gets_its_share_and_video_the_rest() {
    for (policy, offered, expected) in
        [("default", 9000, 900.0), ("ordinary-share = 0.6", 9000, 1800.0), ("default", 300, 300.0)]
    {
        let other = steady(offered, 20.0, |_| frames::udp(50, 1, &[0; 1000]));
        let outcome = run(config(3000, policy), [Ladder::SIX.frames(), other].concat());
        assert_near(outcome.kbit(1, 2.0, 20.0), expected, 0.03);
        let score = judge(&Ladder::SIX, 3000, &outcome);
        assert!(score.base == 1.0 && score.useful > 0.9 * (1.0 - expected / 3000.0), "{score:?}");
    }
}

#[test]
fn on_a_download_priorities_stay_within_the_receiver_s_share() {
    let to_host = |host: u32, (time, mut frame): Timed| {
        frames::edit_ip(&mut frame, |ip| ip.set_destination(host.into()));
        (time, frame)
    };
    let ladder = Ladder { streams: 3, ..Ladder::SIX };
    let rivals = [
        (5000..5003, ladder.frames()),
        (1..2, steady(9000, 20.0, |_| frames::udp(1, 1, &[0; 1000]))),
    ];
    for (ports, rival) in rivals {
        let input = liar(1, 20)
            .into_iter()
            .map(|f| to_host(1, f))
            .chain(rival.into_iter().map(|f| to_host(2, f)));
        let mut config = config(3000, "default");
        config.direction = Direction::Down;
        let outcome = run(config, input.collect());
        let rival: f64 = ports.map(|port| outcome.kbit(port, 2.0, 20.0)).sum();
        assert!(rival > 1450.0, "{rival}");
    }
}

#[test]
fn fragments_share_the_fate_of_their_block() {
    let mut input = Vec::new();
    for (index, quality) in (0..40).flat_map(|index| [(index, 1), (index, 0)]) {
        let header = Header {
            index,
            layer: [0, 0, quality],
            p_q: 1.0 - f64::from(quality),
            length: 8000,
            ..LIVE
        };
        let datagram = frames::udp(1, 7000, &header.with_payload(8000));
        for (n, part) in datagram[34..].chunks(1480).enumerate() {
            let mut frame = frames::ip(1, pnet::packet::ip::IpNextHeaderProtocols::Udp, part);
            frames::edit_ip(&mut frame, |ip| {
                ip.set_identification(index as u16 * 2 + u16::from(quality));
                ip.set_fragment_offset(n as u16 * 185);
                ip.set_flags(u8::from(part.len() == 1480));
            });
            input.push((f64::from(index) / 10.0, frame));
        }
    }
    let outcome = run(config(800, "default"), input);
    let mut fragments = [0; 80];
    outcome.frames.iter().for_each(|(_, frame)| fragments[usize::from(frame[19])] += 1);
    assert!(fragments.iter().step_by(2).all(|&count| count == 6), "{fragments:?}");
    assert!(fragments[8..].iter().all(|&count| count == 0 || count == 6), "{fragments:?}");
    assert!(fragments.contains(&0));
    assert_eq!(
        outcome.stats.layers().map(|(layer, _)| layer).collect::<Vec<_>>(),
        [Layer::BASE, Layer::new(0, 0, 1)]
    );
    assert_eq!(outcome.stats.ordinary().received().packets, 0);
}

#[test]
fn a_malformed_header_makes_ordinary_traffic_and_is_counted() {
    let good = Header { length: 100, ..LIVE }.with_payload(100);
    let changed = |at: usize, value: u8| [&good[..at], &[value], &good[at + 1..]].concat();
    let wrong =
        [changed(4, 2), changed(5, 0x81), changed(24, 2), changed(31, 1), good[..20].to_vec()];
    let input: Vec<Timed> =
        wrong.iter().chain([&changed(0, 0x80)]).map(|p| (0.0, frames::udp(1, 1, p))).collect();
    let outcome = run(config(1000, "default"), input.clone());
    assert!(outcome.frames.iter().map(|f| &f.1).eq(input.iter().map(|f| &f.1)));
    assert_eq!(
        (outcome.stats.malformed_headers(), outcome.stats.ordinary().sent().packets),
        (5, 6)
    );
}

/// A quarter of a second and more of other traffic at `time`, on a link of up to 10 Mbit/s.
fn jam(time: f64) -> Vec<Timed> {
    (0..350).map(|_| (time, frames::udp(2, 1, &[0; 1200]))).collect()
}

#[test]
fn drops_do_not_keep_an_idle_link_congested() {
    // The sender takes so long over each block that it runs into the margin.
    let slow = (0..100).flat_map(|index| {
        let header =
            Header { index, due_ms: 100, layer: [0, 1, 0], p_q: 0.5, length: 6000, ..LIVE };
        (0..).zip(header.datagrams()).map(move |(n, payload)| {
            (f64::from(index) / 10.0 + f64::from(n) * 0.015, frames::udp(1, 7000, &payload))
        })
    });
    let outcome = run(config(10_000, "default"), slow.chain(jam(1.0)).collect());
    assert!((40..100).all(|index| delivered(&outcome)[&(0, index, [0, 1, 0])] == 6000));
}

#[test]
fn a_large_started_block_does_not_cost_base_blocks_their_deadline() {
    for (expires, top_due_ms) in [(true, 5000), (true, 2850), (false, 5000)] {
        let top = Header {
            stream: 9,
            layer: [1, 0, 0],
            p_q: 0.0,
            due_ms: top_due_ms,
            length: 960_000,
            ..LIVE
        };
        let mut input: Vec<Timed> =
            top.datagrams().map(|payload| (0.0, frames::udp(3, 1, &payload))).collect();
        // So many idle hosts make an equal share too small for a base block.
        input.extend((10..60).map(|host| {
            (0.0, frames::udp(host, 1, &Header { length: 1, ..LIVE }.with_payload(1)))
        }));
        input.extend((0..5).flat_map(|index| {
            block(
                0.2 + f64::from(index) * 0.3,
                Header { index, expires, due_ms: 500, length: 4800, ..LIVE },
            )
        }));
        let outcome = run(config(3000, "default"), input);
        let in_time = |(time, frame): &&Timed| {
            *time < 0.7 + f64::from(Header::name(&frame[UDP_HEADERS..]).1) * 0.3
        };
        assert_eq!(outcome.of(7000).filter(in_time).count(), 20);
    }
}

#[test]
fn a_short_first_datagram_does_not_doom_its_block() {
    let header = Header { due_ms: 500, length: 30_012, ..LIVE };
    let rest = (0..25).map(|n| Header { offset: 12 + n * 1200, ..header }.with_payload(1200));
    let payloads = [header.with_payload(12)].into_iter().chain(rest);
    let input = (0..)
        .zip(payloads)
        .map(|(n, payload)| (0.1 + f64::from(n) * 0.005, frames::udp(1, 7000, &payload)));
    assert_eq!(run(config(3000, "default"), input.chain(jam(0.0)).collect()).of(7000).count(), 26);
}
