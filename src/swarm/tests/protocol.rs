//! What a tracker and a sender answer, message by message.

use std::net::IpAddr;

use super::rig::{Rig, address};
use super::*;
use crate::wire::block::BlockHeader;
use crate::wire::layer::Layer;
use crate::wire::swarm::{Message, Request};

fn hello(lead: u32) -> Message {
    Message::Hello { video: abboud().id, lead }
}

fn request(block: u32, due: u32, score: Option<f32>) -> Message {
    Message::Request(Request { block, due, priorities: (30_000, 40_000), lead: 5000, score })
}

/// The addresses that the tracker names to one at `ip` that reports this.
fn told(rig: &mut Rig, ip: IpAddr, asker: Report, has_server: bool, until: f64) -> Vec<IpAddr> {
    let query = Message::Query { avoid: vec![address(9)], has_server };
    let puppet = rig.puppet_at(ip, 0, &[Message::Report(Report { port: 0, ..asker }), query]);
    rig.run_until(until);
    let Some(Message::Peers(contacts)) = puppet.borrow_mut().heard.pop() else {
        panic!("no answer")
    };
    contacts.iter().map(|contact| contact.address.ip()).collect()
}

/// The same as nodes.
fn named(rig: &mut Rig, asker: Report, has_server: bool, until: f64) -> Vec<usize> {
    let node = |ip| (0..99).find(|&node| address(node).ip() == ip).unwrap();
    told(rig, address(99).ip(), asker, has_server, until).into_iter().map(node).collect()
}

#[test]
fn a_loopback_address_is_named_only_to_an_asker_on_the_trackers_machine() {
    let (mut rig, ip) = (Rig::new(), |text: &str| text.parse::<IpAddr>().unwrap());
    for (at, role) in
        [("127.0.0.2", Role::Server), ("::1", Role::Viewer), ("192.0.2.7", Role::Viewer)]
    {
        rig.puppet_at(ip(at), 0, &[Message::Report(report(role))]);
    }
    let asker = report(Role::Viewer);
    assert_eq!(told(&mut rig, ip("192.0.2.8"), asker, false, 1.0), [ip("192.0.2.7")]);
    // A socket that takes both families shows IPv4 in the second form.
    for (here, until) in [("127.0.0.1", 2.0), ("::ffff:127.0.0.1", 3.0)] {
        let mut all = told(&mut rig, ip(here), asker, false, until);
        all.sort_unstable();
        assert_eq!(all, ["127.0.0.2", "192.0.2.7", "::1"].map(ip));
    }
}

#[test]
fn in_a_large_swarm_the_server_and_the_few_who_are_ahead_are_still_named() {
    let (mut rig, viewer) = (Rig::new(), report(Role::Viewer));
    let ip = |group: u8| IpAddr::from([198, 51, 100, group]);
    for n in 0..1200 {
        let (group, position) = if n < 150 { (0, 9) } else { (1 + (n % 3) as u8, 1) };
        rig.puppet_at(ip(group), 0, &[Message::Report(Report { position, ..viewer })]);
    }
    // It changes its role.
    rig.puppet_at(ip(9), 0, &[viewer, report(Role::Server)].map(Message::Report));
    let asker = Report { position: 5, is_stalled: true, ..viewer };
    assert_eq!(told(&mut rig, ip(8), asker, true, 1.0), [vec![ip(9)], vec![ip(0); 49]].concat());
}

#[test]
fn an_address_gets_its_places_at_the_tracker_back_when_its_peers_go() {
    let (mut rig, ip) = (Rig::new(), address(200).ip());
    let puppets = Vec::from_iter((0..513).map(|_| rig.puppet_at(ip, 0, &[])));
    rig.run_until(1.0);
    assert_eq!(puppets.iter().position(|puppet| puppet.borrow().is_closed), Some(512));
    rig.kill(1);
    let next = [(); 2].map(|()| rig.puppet_at(ip, 0, &[]));
    rig.run_until(2.0);
    assert_eq!(next.map(|puppet| puppet.borrow().is_closed), [false, true]);
}

#[test]
fn the_tracker_names_peers_ahead_at_the_askers_layer_first_and_a_server_on_need() {
    let viewer = |layer, position| Report { layer, position, ..report(Role::Viewer) };
    let mut rig = Rig::new();
    let low = [report(Role::Server), viewer([2, 3, 0], 1), viewer([2, 1, 0], 9)];
    for report in [&low[..], &[viewer([1, 3, 0], 9); 6]].concat() {
        rig.puppet(0, &[Message::Report(report)]);
    }
    let asker = viewer([1, 2, 0], 5);
    let mut nodes = named(&mut rig, asker, false, 1.0);
    nodes[..5].sort_unstable();
    assert_eq!(nodes, [4, 5, 6, 7, 8, 3, 2]);
    assert_eq!(named(&mut rig, Report { is_stalled: true, ..asker }, true, 2.0)[0], 1);
    assert_eq!(named(&mut rig, viewer([2, 1, 0], 5), false, 3.0)[..2], [1, 3]);
    assert_eq!(named(&mut rig, viewer([2, 1, 0], 5), true, 4.0)[0], 3);
    rig.run_until(25.0);
    assert!(named(&mut rig, asker, false, 26.0).is_empty(), "those who do not report are purged");
}

#[test]
fn a_more_urgent_newcomer_takes_the_slot_of_the_least_urgent_holder() {
    let mut rig = Rig::new();
    rig.server("receivers = 2", "");
    let puppets = [9000, 3000, 9500, 0].map(|lead| rig.puppet(1, &[hello(lead)]));
    rig.run_until(1.0);
    let fates = puppets.map(|puppet| {
        let puppet = puppet.borrow();
        (matches!(puppet.heard[0], Message::Welcome { .. }), puppet.is_closed)
    });
    assert_eq!(fates, [(true, true), (true, false), (false, true), (true, false)]);
}

#[test]
fn urgent_blocks_leave_by_deadline_and_then_prefetched_ones_by_score_with_their_marks() {
    let mut rig = Rig::new();
    rig.server("", "1mbit");
    // A piece has 13 blocks, so these are the base blocks of pieces 1 to 4.
    let wishes = [
        request(13, 30_000, Some(1.0)),
        request(26, 30_000, Some(2.0)),
        request(39, 9000, None),
        request(52, 4000, None),
    ];
    let puppet = rig.puppet(1, &[&[hello(0), request(0, 1000, None)], &wishes[..]].concat());
    rig.run_until(2.0);
    let chunks = puppet.borrow().chunks.clone();
    assert_eq!(Vec::from_iter(chunks.iter().map(|header| header.index)), [0, 4, 3, 2, 1]);
    let marks = BlockHeader {
        due_ms: 1000,
        temporal_priority: 30_000,
        quality_priority: 40_000,
        ..BlockHeader::new(0, 0, Layer::BASE, 15_000)
    };
    assert_eq!(chunks[0], marks);
    assert!(chunks[1].due_ms < 4000 && chunks[1].temporal_priority > 30_000);
}

#[test]
fn a_viewer_declines_what_it_cannot_send_in_time_and_follows_its_bias() {
    for (bias, order) in [(1, [0, 2, 1]), (0, [0, 1, 2])] {
        let mut rig = Rig::new();
        rig.server("", "");
        rig.viewer(&format!("bias = {bias}"), "128kbit");
        rig.run_until(5.0);
        let wishes = [
            request(0, 2000, None),
            request(13, 30_000, Some(0.0)),
            request(26, 9000, None),
            request(8, 3000, None),
        ];
        let (first, second) = (
            rig.puppet(2, &[hello(0), wishes[0].clone(), wishes[1].clone()]),
            rig.puppet(2, &[&[hello(0)], &wishes[2..]].concat()),
        );
        rig.run_until(6.5);
        let mut sent = Vec::from_iter(
            [&first, &second].iter().flat_map(|p| p.borrow_mut().chunks.split_off(0)),
        );
        rig.run_until(10.0);
        sent.extend([&first, &second].iter().flat_map(|p| p.borrow_mut().chunks.split_off(0)));
        assert_eq!(Vec::from_iter(sent.iter().map(|header| header.index)), order);
        assert!(second.borrow().heard.contains(&Message::Decline { block: 8 }));
    }
}

#[test]
fn whoever_breaks_the_protocol_or_says_nothing_is_closed_and_others_are_served() {
    let mut rig = Rig::new();
    rig.server("", "");
    let mut rude = Vec::new();
    for node in [0, 1] {
        let huge = BlockHeader::for_message(1 << 20).to_bytes();
        for bytes in [
            &b"GET / HTTP/1.1\r\nHost: tracker.example\r\n\r\n"[..],
            &[&huge[..], &[0]].concat(),
            &[],
        ] {
            rude.push(rig.puppet(node, &[]));
            rig.write(rude.last().unwrap(), bytes);
        }
        rude.push(rig.puppet(node, &[hello(0), request(u32::MAX, 0, None)]));
        rude.push(rig.puppet(node, &[request(0, 0, Some(f32::NAN))]));
    }
    rude.extend((0..100).map(|_| rig.puppet(1, &[])));
    let viewer = rig.viewer("", "");
    rig.run_until(25.0);
    assert!(rude.iter().all(|puppet| puppet.borrow().is_closed));
    assert!(viewer.borrow().player().unwrap().next() >= 11);
}

#[test]
fn a_starting_viewer_marks_its_blocks_lower_and_a_stalled_one_as_due_now() {
    let mut rig = Rig::new();
    rig.server("", "600kbit");
    let viewer = rig.viewer("late-layers = 'wait'\nadaptation = 'initial'", "");
    rig.run_until(60.0);
    let stall = viewer.borrow().player().unwrap().session.stalls[0].clone();
    let asked = |time: std::ops::Range<Time>, due: u32| {
        let all = rig.requests().iter().filter(|(at, one)| time.contains(at) && one.due == due);
        f64::from(all.map(|(_, request)| request.priorities.0).min().unwrap()) / 65_535.0
    };
    // By equation 5.3 a block that is due in 6 s has a P_T of 1 - 6 / 14.
    assert!((asked(at(0.0)..at(5.0), 6000) - 0.3 * 0.5714).abs() < 1e-3);
    assert_eq!(asked(stall, 6000), 1.0);
}
