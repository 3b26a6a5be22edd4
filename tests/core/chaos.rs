//! Seeded random traffic, much of it wrong on purpose. `run` checks that every byte is accounted for.

use std::collections::HashMap;

use crate::frames::{self, Header};
use crate::link::{Timed, config, run};

fn header(random: &mut fastrand::Rng, time: f64) -> Header {
    let length = [0, 1, 1200, 5000, 60_000, 16 << 20][random.usize(..6)];
    Header {
        expires: random.u8(..4) > 0,
        independent: random.u8(..8) == 0,
        due_ms: [0, 1, 40, 500, 1000, 65_535][random.usize(..6)],
        stream: random.u32(..3),
        index: (time * 2.0) as u32,
        layer: [[0, 1, 255][random.usize(..3)], random.u8(..3), random.u8(..2)],
        view: 0,
        p_t: random.f64(),
        p_q: if random.bool() { 1.0 } else { random.f64() },
        length,
        offset: random.u32(..=length),
    }
}

fn traffic(seed: u64) -> Vec<Timed> {
    let mut random = fastrand::Rng::with_seed(seed);
    let (mut time, mut input) = (0.0, Vec::new());
    let mut connections: [(u32, Vec<u8>); 6] = Default::default();
    for _ in 0..20_000 {
        time += [0.0, 0.0001, 0.001, 0.003][random.usize(..4)]
            + if random.u16(..2000) == 0 { 3.0 } else { 0.0 };
        let mut header = header(&mut random, time);
        let frame = match random.u8(..4) {
            0 => {
                let n = random.usize(..connections.len());
                let (sequence, pending) = &mut connections[n];
                if pending.len() < 1400 {
                    header.length = header.length.min(20_000);
                    pending.extend(if random.u8(..9) == 0 {
                        vec![1; 3000]
                    } else {
                        header.chunks()
                    });
                }
                let part: Vec<u8> =
                    pending.drain(..random.usize(..=pending.len().min(1400))).collect();
                *sequence += part.len() as u32;
                frames::tcp(
                    1 + n as u32 % 3,
                    100 + n as u16,
                    *sequence - part.len() as u32,
                    0x10,
                    &part,
                )
            }
            1 => {
                let mut frame =
                    frames::udp(random.u32(1..5), 1, &header.with_payload(random.usize(..200)));
                for _ in 0..3 {
                    frame[random.usize(12..74)] = random.u8(..);
                }
                frame[34] = 9;
                frame[..random.usize(36..=frame.len())].to_vec()
            }
            _ => {
                let len = ((header.length - header.offset) as usize).min(random.usize(..1400));
                frames::udp(random.u32(1..5), 2, &header.with_payload(len))
            }
        };
        input.push((time, frame));
    }
    input
}

#[test]
fn nothing_panics_exceeds_the_rate_or_reorders_a_connection() {
    for (seed, policy) in
        (0..15).zip(["default", "weighted", "diffserv", "fair", "fifo"].iter().cycle())
    {
        let kbit = [300, 2000, 5000][seed as usize % 3];
        let outcome = run(config(kbit, policy), traffic(seed));
        let (mut link_free, mut next) = (0.0f64, HashMap::new());
        for (end, frame) in &outcome.frames {
            // A link at the set rate would never be more than the burst of 0.5 ms behind.
            let takes = frame.len() as f64 * 8.0 / (kbit as f64 * 1000.0);
            link_free = link_free.max(end - takes) + takes;
            assert!(link_free - end < 0.000_51, "seed {seed}");
            if (100..106).contains(&frames::port(frame)) {
                let earlier = next.insert(frames::port(frame), frames::sequence(frame));
                assert!(earlier <= Some(frames::sequence(frame)), "seed {seed}");
            }
        }
        assert!(outcome.stats.total().dropped().packets > 0 || kbit == 5000);
    }
}

#[test]
fn a_flood_of_blocks_from_one_host_leaves_the_others_their_base_layers() {
    let ladder = crate::ladder::Ladder { stretches: 6, hosts: 3, ..crate::ladder::Ladder::SIX };
    for (expires, streams) in [(true, 1), (true, u32::MAX), (false, 5)] {
        let flood = crate::link::steady(60_000, 3.0, |n| {
            let header = Header {
                expires,
                due_ms: 60_000,
                p_t: 1.0,
                p_q: 1.0,
                length: 1000,
                ..Header::default()
            };
            frames::udp(99, 1, &Header { index: n, stream: n % streams, ..header }.with_payload(50))
        });
        let outcome = run(config(3000, "default"), [ladder.frames(), flood].concat());
        let video = outcome.frames.iter().filter(|(_, frame)| frames::port(frame) >= 5000);
        let score =
            ladder.judge(3e6, video.map(|(time, frame)| (*time, &frame[frames::UDP_HEADERS..])));
        assert_eq!(score.base, 1.0, "{expires} {streams}");
    }
}
