//! Traffic that is wrong on purpose. `run` checks that every byte is accounted for.

use crate::frames::{self, Header};
use crate::link::{config, run};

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
