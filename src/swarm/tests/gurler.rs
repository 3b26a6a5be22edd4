//! Gürler's peer and tracker.

use super::rig::{Rig, address};
use super::*;
use crate::media::video::Kind;
use crate::wire::swarm::{Matching, Message, Request};

/// A minute in which each track has so many layers of 200 kbit/s.
fn rig(kind: Kind, layers: u8) -> Rig {
    let layer =
        |at: u8| LayerEntry { indices: [0, 0, at], size: (0, 0), rating: 9 - u16::from(at) };
    let piece =
        PieceEntry { micros: 500_000, continues: false, bytes: vec![12_500; layers.into()] };
    let (layers, pieces) = ((0..layers).map(layer).collect(), vec![piece; 120]);
    let track = Description { layers, pieces, ..Default::default() };
    let mut rig = Rig::new();
    rig.video = Video::model(&Description::of_tracks(kind, vec![track; 2])).unwrap().into();
    rig
}

#[test]
fn two_descriptions_lose_their_enhancement_first_and_then_one_of_them() {
    // The usual layers of the two tracks, the fewer first.
    for (upload, expected) in [("1mbit", [2, 2]), ("480kbit", [1, 1]), ("260kbit", [0, 1])] {
        let mut rig = rig(Kind::Descriptions, 2);
        rig.server("", upload);
        let viewer = rig.viewer("buffer = '3s'", "");
        rig.run_until(80.0);
        let session = viewer.borrow().player().unwrap().session.clone();
        let layers = session.played.iter().map(|own| {
            let layers = [0, 1].map(|track| (own.rungs & rig.video.track(track)).len());
            [layers[0].min(layers[1]), layers[0].max(layers[1])]
        });
        let layers = Vec::from_iter(layers);
        assert!(layers.iter().filter(|&&own| own == expected).count() > 60, "{upload}: {layers:?}");
        assert!(layers.len() == 120 && session.stalls.is_empty(), "{upload}: {:?}", session.stalls);
    }
}

#[test]
fn a_buffer_longer_than_the_first_window_is_filled() {
    let mut rig = rig(Kind::Views, 1);
    rig.server("", "");
    let viewer = rig.viewer("buffer = '30s'\nhigh-buffer = '25s'", "");
    rig.run_until(75.0);
    assert_eq!(viewer.borrow().player().unwrap().session.played.len(), 120);
}

#[test]
fn only_an_urgent_base_chunk_with_no_fast_holder_is_asked_for_twice() {
    let twice = |kbit: u32| {
        let mut rig = rig(Kind::Single, 2);
        (0..3).for_each(|_| drop(rig.server("", &format!("{kbit}kbit"))));
        rig.viewer("design = 'gurler'\nbuffer = '1s'\nlate-layers = 'drop'", "");
        rig.run_until(70.0);
        let pairs = rig.requests().windows(2).filter(|pair| pair[0] == pair[1]);
        Vec::from_iter(pairs.map(|pair| pair[0].1))
    };
    assert_eq!(twice(2000), []);
    let requests = Vec::from_iter((50..300).step_by(10).flat_map(twice));
    assert!(!requests.is_empty() && requests.iter().all(|own| own.block % 2 == 0), "{requests:?}");
}

#[test]
fn of_seven_busy_receivers_five_have_a_slot() {
    for (keys, expected) in [("unchoke = 'reputation'", 2), ("unchoke = 'all'", 0)] {
        let mut rig = rig(Kind::Single, 2);
        rig.server("", "");
        rig.viewer(keys, "200kbit");
        rig.run_until(3.0);
        let ask = |block| {
            Message::Request(Request { block, due: 9000, priorities: (1, 1), lead: 0, score: None })
        };
        let messages = [Message::Hello { video: rig.video.id, lead: 0 }, ask(0), ask(1), ask(2)];
        let puppets = [(); 7].map(|()| rig.puppet(2, &messages));
        rig.run_until(5.0);
        let choked =
            puppets.iter().filter(|own| own.borrow().heard.contains(&Message::Choke(true)));
        assert_eq!(choked.count(), expected);
    }
}

#[test]
fn the_tracker_names_the_askers_cluster_first_and_credits_only_those_that_it_has_named() {
    let mut rig = Rig::new();
    let member =
        |layers, role| [Message::Prefer(Matching::Cluster(layers)), Message::Report(report(role))];
    for (layers, role) in
        [(1, Role::Viewer), (4, Role::Viewer), (3, Role::Viewer), (0, Role::Server)]
    {
        rig.puppet(0, &member(layers, role));
    }
    let asker = rig.puppet(0, &member(4, Role::Viewer));
    for second in [1.0, 2.0] {
        rig.say(&asker, &[Message::Query { avoid: Vec::new(), has_server: false }]);
        rig.run_until(second);
    }
    let Some(Message::Peers(named)) = asker.borrow_mut().heard.pop() else { panic!("no answer") };
    assert_eq!(Vec::from_iter(named.iter().map(|own| own.address)), [4, 2, 3, 1].map(address));

    // Node 6 was not there to be named, and what comes from the server counts against node 5.
    rig.puppet(0, &member(4, Role::Viewer));
    let taken =
        [(2, 70), (6, 90), (4, 30)].map(|(node, kilobytes)| (address(node), kilobytes)).into();
    rig.say(&asker, &[Message::Credit { taken, asked: [2, 6, 5].map(address).into() }]);
    rig.run_until(3.0);
    let scores = [(2, 70), (6, 0), (5, -30)].map(|(node, score)| (address(node), score));
    assert_eq!(asker.borrow_mut().heard.pop(), Some(Message::Scores(scores.into())));
}
