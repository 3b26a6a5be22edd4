//! Rules by address, port and DSCP, and what the router writes into packets.

use layergate::Policy;

use crate::frames::{self, Header};
use crate::link::{assert_near, config, run, steady};

/// From host 1 and `port`, with this code point.
fn marked(port: u16, dscp: u8) -> Vec<u8> {
    let mut frame = frames::udp(1, port, &[0; 958]);
    frames::edit_ip(&mut frame, |header| header.set_dscp(dscp));
    frame
}

#[test]
fn the_first_rule_that_matches_says_whether_a_flow_is_media() {
    let to_media = |rules: &str, frame: Vec<u8>| {
        run(config(1000, rules), vec![(0.0, frame)]).stats.media().sent().packets == 1
    };
    for (keys, matches) in [
        ("address = '10.0.0.0/24'", true),
        ("address = ['2001:db8::/32', '192.0.2.1']", true),
        ("address = '10.0.1.0/24'", false),
        ("port = 9000\nprotocol = 'UDP'", true),
        ("port = '5000-5060'", true),
        ("port = [5059, 5061]", false),
        ("port = 5060\nprotocol = 'tcp'", false),
        ("dscp = 'AF41'", true),
        ("dscp = ['ef', 'cs4', 35]", false),
        ("port = 5060\npriority = 'ordinary'\n[[rule]]\ndscp = 34", false),
    ] {
        assert_eq!(
            to_media(&format!("[[rule]]\n{keys}\npriority = 1"), marked(5060, 34)),
            matches,
            "{keys}"
        );
    }
    let distrusted = |key| format!("trust = 'nobody'\n[[rule]]\n{key}\npriority = 1");
    assert!(!to_media(&distrusted("dscp = 34"), marked(5060, 34)));
    assert!(to_media(&distrusted("port = 5060"), marked(5060, 34)));
}

#[test]
fn a_rule_s_flow_goes_before_lesser_ones_and_starves_neither_them_nor_ordinary_traffic() {
    let rules = "[[rule]]\nport = 1\npriority = 1\n[[rule]]\nport = 2\npriority = 0.2";
    let input = [1, 2, 3].map(|port| steady(2000, 10.0, |_| marked(port, 0))).concat();
    let outcome = run(config(2000, rules), input);
    // Ordinary traffic has 30%, and the floor is an eighth of the rest.
    for (port, kbit) in [(1, 1225.0), (2, 175.0), (3, 600.0)] {
        assert_near(outcome.kbit(port, 2.0, 10.0), kbit, 0.05);
    }
    assert!(outcome.frames.last().unwrap().0 < 10.6, "a queue has outgrown its patience");
}

#[test]
fn a_dscp_rule_takes_the_audio_of_a_flow_ahead_and_leaves_its_video_in_order() {
    let numbered = |dscp, n: u32| {
        let mut frame = marked(1, dscp);
        frame[42..46].copy_from_slice(&n.to_be_bytes());
        frame
    };
    let input = [steady(2400, 5.0, |n| numbered(0, n)), steady(80, 5.0, |n| numbered(46, n))];
    let outcome = run(config(2000, "[[rule]]\ndscp = 'ef'\npriority = 1"), input.concat());
    let of = |dscp: u8| outcome.frames.iter().filter(move |(_, frame)| frame[15] >> 2 == dscp);
    assert!(of(0).map(|(_, frame)| &frame[42..46]).is_sorted());
    let delays = Vec::from_iter((0..).zip(of(46)).map(|(n, (time, _))| time - 0.1 * f64::from(n)));
    assert!(delays.len() >= 50 && delays[10..].iter().all(|&delay| delay < 0.02), "{delays:?}");
}

#[test]
fn a_wrong_rule_gives_its_line_and_the_remedy() {
    for (line, remedy) in [
        ("port = '20-10'", "10000-20000"),
        ("port = 65536", "5060"),
        ("port = []", "leave the key out"),
        ("dscp = 64", "0 to 63"),
        ("address = 'camera'", "10.0.0.0/24"),
        ("protocol = 'quic'", "udp"),
        ("ports = 1", "\"port\""),
        ("priority = 2", "0 to 1"),
    ] {
        let error = Policy::from_toml(&format!("[[rule]]\n{line}")).unwrap_err().to_string();
        assert!(error.starts_with("line 2: ") && error.contains(remedy), "{error}");
    }
}

#[test]
fn priorities_are_written_into_the_dscp_only_if_the_policy_asks() {
    let block = |p_q| {
        let header = Header { p_q, length: 10, index: (p_q * 10.0) as u32, ..Header::default() };
        (0.0, frames::udp(1, 1, &header.with_payload(10)))
    };
    let input = vec![block(1.0), block(0.6), block(0.2), (0.0, marked(2, 8))];
    for (policy, codes) in [("default", [0, 0, 0, 8]), ("write-dscp = true", [34, 36, 0, 8])] {
        let outcome = run(config(100_000, policy), input.clone());
        assert!(outcome.frames.iter().map(|(_, frame)| frame[15] >> 2).eq(codes));
    }
}

#[test]
fn scone_advice_is_a_host_s_lasting_share_of_the_link() {
    let asking = frames::udp(9, 443, &[0xff, 0xef, 0x7d, 0xc0, 0xfd, 0, 0, 0]);
    let busy = |host| steady(500, 150.0, |_| frames::udp(host, 1, &[0; 1400]));
    let mut input = [1, 2, 3].map(busy).concat();
    input.extend([0.0, 149.0].map(|time| (time, asking.clone())));
    // 1 Mbit/s is 20, and a third of it is 10.5.
    for (policy, signals) in [("default", [127, 127]), ("scone = true", [20, 10])] {
        let outcome = run(config(1000, policy), input.clone());
        let advice = outcome.of(443).map(|(_, frame)| (frame[42] & 0x3f) << 1 | frame[43] >> 7);
        assert_eq!(advice.collect::<Vec<_>>(), signals);
    }
}

#[test]
fn a_rule_s_flow_whose_packets_are_all_overdue_gives_way_to_the_next() {
    // A packet takes 4 s. The third waits under congestion, where 2 s is the most.
    let rules = "[[rule]]\nport = 1\npriority = 1\n[[rule]]\nport = 2\npriority = 0.2";
    let input =
        [(0.0, 1), (0.0, 1), (0.0, 1), (7.9, 2)].map(|(time, port)| (time, marked(port, 0)));
    let outcome = run(config(2, rules), input.into());
    assert_eq!(
        Vec::from_iter(outcome.frames.iter().map(|(_, frame)| frames::port(frame))),
        [1, 1, 2]
    );
}
