//! A live stream of three layers of 100 kbit/s, in pieces of 1 s.

use super::rig::{Rig, Shared, live_place};
use super::*;
use crate::media::video::seal::Signer;
use crate::media::video::{Live, of_whole};
use crate::swarm::peer::Peer;
use crate::wire::swarm::{Message, Request};

const SECRET: [u8; 32] = [1; 32];
const BYTES: u32 = 12_500;
const DELAY: &str = "delay = '10s'";

fn stream() -> Video {
    taxed(0.0)
}

fn taxed(tax: f64) -> Video {
    let layer =
        |at: u8| LayerEntry { indices: [0, at, 0], size: (0, 0), rating: 2 - u16::from(at) };
    let mut description = Description { layers: (0..3).map(layer).collect(), ..Default::default() };
    description.layout.live = Some(Live { key: Signer::new(&SECRET).key(), tax: of_whole(tax) });
    Video::new(description).unwrap()
}

fn rig() -> Rig {
    let mut rig = Rig::new();
    rig.video = stream().into();
    rig
}

fn publish(source: &Shared<Peer>, secret: &[u8; 32], is_last: bool) {
    let video = source.borrow().video().clone();
    let place = |rung| live_place(video.pieces.end() as u32, rung);
    let blocks =
        [0, 1, 2].map(|rung| Vec::from_iter((place(rung)..).take(BYTES as usize).map(content)));
    let entry = PieceEntry { micros: 1_000_000, continues: false, bytes: vec![BYTES; 3] };
    let seal = video.next_seal(entry, blocks.iter().map(|own| Digest::of(own)).collect(), is_last);
    let signed = Signer::new(secret).sign(video.id, &seal);
    source.borrow_mut().publish(&signed, &blocks.concat()).unwrap();
}

/// A piece at the start of each of these seconds.
fn broadcast(rig: &mut Rig, source: &Shared<Peer>, seconds: std::ops::Range<u32>) {
    for second in seconds {
        publish(source, &SECRET, false);
        rig.run_until(f64::from(second + 1));
    }
}

/// Each piece that it has played, with the number of its layers and the second at which it began.
fn played(viewer: &Shared<Peer>) -> Vec<(usize, usize, f64)> {
    let viewer = viewer.borrow();
    let played = viewer.player().unwrap().session.played.iter();
    played.map(|own| (own.piece, own.rungs.len(), (own.at - at(0.0)).seconds())).collect()
}

#[test]
fn viewers_play_the_delay_behind_the_source_whenever_they_come_and_keep_one_minute() {
    let mut rig = rig();
    let (source, early) = (rig.server("", "2mbit"), rig.viewer(DELAY, "1mbit"));
    broadcast(&mut rig, &source, 0..100);
    let late = rig.viewer(DELAY, "1mbit");
    broadcast(&mut rig, &source, 100..149);
    publish(&source, &SECRET, true);
    rig.run_until(165.0);
    for (viewer, first) in [(&early, 0..=0), (&late, 90..=97)] {
        let all = played(viewer);
        assert!(first.contains(&all[0].0) && all[0].0 + all.len() == 150, "{all:?}");
        let is_right = |&(piece, layers, at): &(usize, usize, f64)| {
            layers == 3 && (9.0..12.0).contains(&(at - piece as f64))
        };
        assert!(all.iter().all(is_right), "{all:?}");
        assert!(viewer.borrow().player().unwrap().session.ended.is_some());
    }
    for peer in [source, early, late] {
        assert_eq!(peer.borrow().video().pieces.range(), 90..150);
    }
}

#[test]
fn viewers_share_a_source_that_could_feed_only_two() {
    let mut rig = rig();
    let source = rig.server("receivers = 2", "700kbit");
    let viewers = [(); 12].map(|()| rig.viewer("delay = '20s'", "500kbit"));
    broadcast(&mut rig, &source, 0..90);
    let layers = viewers.iter().flat_map(played).filter(|own| own.0 >= 30).map(|own| own.1);
    let layers = Vec::from_iter(layers);
    assert!(layers.len() > 12 * 35 && !layers.contains(&0));
    assert!(layers.iter().sum::<usize>() as f64 > 2.9 * layers.len() as f64, "{layers:?}");
}

#[test]
fn a_viewer_on_a_slow_source_loses_upper_layers_and_stays_live() {
    let mut rig = rig();
    let (source, viewer) = (rig.server("", "250kbit"), rig.viewer(DELAY, "1mbit"));
    broadcast(&mut rig, &source, 0..120);
    let all = played(&viewer);
    assert!(all.len() >= 108 && all[20..].iter().all(|own| own.1 > 0), "{all:?}");
    assert!(all[20..].iter().filter(|own| own.1 >= 2).count() > 70, "{all:?}");
}

#[test]
fn after_a_pause_of_the_source_a_viewer_goes_on_where_it_was() {
    let mut rig = rig();
    let (source, viewer) = (rig.server("", ""), rig.viewer(DELAY, ""));
    broadcast(&mut rig, &source, 0..20);
    rig.run_until(100.0);
    broadcast(&mut rig, &source, 100..130);
    let all = played(&viewer);
    assert!(
        all.len() > 35 && all.iter().enumerate().all(|(n, own)| (own.0, own.1) == (n, 3)),
        "{all:?}"
    );
}

#[test]
fn a_viewer_gets_its_delay_back_after_the_source_has_lost_most_of_it() {
    let mut rig = rig();
    let (source, viewer) = (rig.server("", ""), rig.viewer(DELAY, ""));
    broadcast(&mut rig, &source, 0..20);
    rig.run_until(27.0);
    broadcast(&mut rig, &source, 27..60);
    let all = played(&viewer);
    let &(piece, _, at) = all.last().unwrap();
    assert!(piece + 1 == all.len() && (9.0..12.0).contains(&(at - 7.0 - piece as f64)), "{all:?}");
    let stalls = viewer.borrow().player().unwrap().session.stalls.clone();
    assert!(matches!(&stalls[..], [one] if (one.end - one.start).seconds() > 6.0), "{stalls:?}");
}

#[test]
fn a_source_that_is_held_up_and_catches_up_stalls_nobody() {
    let mut rig = rig();
    let (source, viewer) = (rig.server("", ""), rig.viewer(DELAY, ""));
    broadcast(&mut rig, &source, 0..20);
    for piece in 0..7 {
        rig.run_until(26.0 + 0.1 * f64::from(piece));
        publish(&source, &SECRET, false);
    }
    broadcast(&mut rig, &source, 27..60);
    assert_eq!(viewer.borrow().player().unwrap().session.stalls, []);
}

#[test]
fn a_peer_whose_tax_is_twice_the_stream_takes_twice_the_receivers() {
    for (tax, expected) in [(0.0, 15), (1.0, 30)] {
        let mut rig = Rig::new();
        rig.video = taxed(tax).into();
        let (source, viewer) = (rig.server("", ""), rig.viewer(DELAY, "1mbit"));
        broadcast(&mut rig, &source, 0..15);
        for _ in 0..40 {
            rig.puppet(2, &[Message::Hello { video: rig.video.id, lead: 0 }]);
        }
        rig.run_until(16.0);
        assert_eq!(viewer.borrow().status(at(16.0)).receivers, expected);
    }
}

#[test]
fn a_layer_that_does_not_come_is_given_up_though_pieces_are_long_for_the_delay() {
    let mut rig = rig();
    let source = rig.server("", "150kbit");
    rig.viewer("delay = '6s'", "");
    broadcast(&mut rig, &source, 0..120);
    let late = rig.requests().iter().filter(|(time, _)| *time > at(30.0));
    let asked = |rung| late.clone().filter(|(_, own)| own.block % 3 == rung).count();
    assert!(asked(0) >= 85 && asked(2) < 10, "{:?}", [0, 1, 2].map(asked));
}

#[test]
fn a_sender_of_false_seals_or_false_blocks_is_dropped_and_none_of_it_is_played() {
    for has_the_key in [false, true] {
        let mut rig = rig();
        let viewer = rig.viewer(DELAY, "");
        // A model takes any signature.
        rig.video = stream().into_model().into();
        let liar = if has_the_key { rig.liar() } else { rig.server("", "") };
        for second in 1..=30 {
            publish(&liar, if has_the_key { &SECRET } else { &[2; 32] }, false);
            rig.run_until(second.into());
        }
        assert_eq!(viewer.borrow().counts().wrong_blocks, 1);
        assert!(played(&viewer).iter().all(|own| own.1 == 0));
        assert_eq!(liar.borrow().status(at(30.0)).receivers, 0);

        let source = rig.server("", "");
        (0..30).for_each(|_| publish(&source, &SECRET, false));
        broadcast(&mut rig, &source, 30..100);
        assert!(played(&viewer).iter().rev().take(10).filter(|own| own.1 == 3).count() == 10);
    }
}

#[test]
fn entitled_blocks_go_before_anybodys_excess_ones_and_none_after_its_deadline() {
    let mut rig = rig();
    let source = rig.server("", "200kbit");
    broadcast(&mut rig, &source, 0..3);
    let hello = Message::Hello { video: stream().id, lead: 0 };
    let ask = |block, due, score| {
        Message::Request(Request { block, due, priorities: (1, 1), lead: 0, score })
    };
    let excess = [
        ask(0, 9000, Some(1.0)),
        ask(2, 9000, Some(0.3)),
        ask(4, 9000, Some(0.5)),
        ask(3, 700, Some(0.1)),
    ];
    let first = rig.puppet(1, &[&[hello.clone()][..], &excess].concat());
    let second = rig.puppet(1, &[hello, ask(8, 9000, None), ask(6, 9000, None)]);
    let blocks = |puppet: &Shared<super::rig::Puppet>| {
        assert!(puppet.borrow().chunks.iter().all(|header| header.expires));
        Vec::from_iter(
            puppet.borrow().chunks.iter().map(|own| own.index * 3 + u32::from(own.layer.temporal)),
        )
    };
    // A block takes 0.54 s, and the first had begun.
    rig.run_until(4.4);
    assert_eq!([blocks(&first), blocks(&second)], [vec![0], vec![8, 6]]);
    rig.run_until(9.0);
    assert_eq!(blocks(&first), [0, 4, 2]);
}

#[test]
fn peers_that_pass_nothing_on_keep_no_viewer_from_the_stream() {
    let mut rig = rig();
    let source = rig.server("receivers = 2", "");
    let greeting = [
        Message::Introduce { port: 1, upload: Some(u64::MAX) },
        Message::Hello { video: stream().id, lead: 0 },
    ];
    let hoarders = [(); 2].map(|()| rig.puppet(1, &greeting));
    let viewer = rig.viewer(DELAY, "1mbit");
    for second in 0..60 {
        let standing = [Message::Standing { lead: 0, votes: Vec::new() }];
        hoarders.iter().for_each(|own| rig.say(own, &standing));
        broadcast(&mut rig, &source, second..second + 1);
    }
    assert!(played(&viewer).iter().filter(|own| own.1 == 3).count() > 30);
}
