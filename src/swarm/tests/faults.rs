//! Viewers play on while others leave, stall or lie, and while the tracker is away.

use super::rig::{Rig, Shared, address};
use super::*;
use crate::swarm::lookup::Lookup;
use crate::swarm::peer::Peer;
use crate::swarm::tracker::Tracker;
use crate::wire::layer::Layer;

const STRICT: &str = "late-layers = 'wait'\nadaptation = 'initial'\nprefetch = 'none'";

/// How many pieces it has played at the top layer, and how long it has stalled.
fn result(viewer: &Shared<Peer>) -> (usize, f64) {
    let viewer = viewer.borrow();
    let session = &viewer.player().unwrap().session;
    let top = session.played.iter().filter(|piece| piece.layer == Layer::new(2, 3, 0)).count();
    (top, session.tally(&abboud(), at(0.0)..at(1000.0)).stall_seconds)
}

#[test]
fn viewers_carry_most_of_the_load_and_each_block_comes_about_once() {
    let mut rig = Rig::new();
    let server = rig.server("", "2mbit");
    let viewers = [2.0, 8.0, 14.0, 20.0, 26.0].map(|start| {
        rig.run_until(start);
        rig.viewer("late-layers = 'wait'\nadaptation = 'initial'", "3mbit")
    });
    rig.run_until(100.0);
    for viewer in &viewers {
        assert_eq!(result(viewer), (30, 0.0));
        assert!((7_500_000..7_800_000).contains(&viewer.borrow().counts().bytes_received));
    }
    assert!(server.borrow().counts().bytes_sent < 2 * 7_500_000);
}

#[test]
fn viewers_who_start_together_share_a_server_that_could_feed_only_one() {
    let mut rig = Rig::new();
    let server = rig.server("", "1600kbit");
    let viewers = [(); 6].map(|()| rig.viewer(STRICT, "3mbit"));
    rig.run_until(100.0);
    // Six copies would take the server 225 s.
    assert_eq!(viewers.each_ref().map(|viewer| result(viewer).0), [30; 6]);
    assert!(server.borrow().counts().bytes_sent < 2 * 7_500_000);
}

#[test]
fn a_sender_keeps_within_its_upload_and_its_viewer_adapts_to_that() {
    let mut rig = Rig::new();
    let (server, viewer) = (rig.server("", "400kbit"), rig.viewer("", ""));
    rig.run_until(40.0);
    assert!((1_600_000..2_000_000).contains(&server.borrow().counts().bytes_sent));
    rig.run_until(90.0);
    let session = viewer.borrow().player().unwrap().session.clone();
    let rates = session.played.iter().map(|piece| abboud().rung_within(piece.layer).rate);
    assert!((150e3..400e3).contains(&(rates.sum::<f64>() / 30.0)));
    assert!(session.ended.is_some() && session.stalls.is_empty());
}

#[test]
fn a_sender_that_leaves_or_falls_silent_costs_no_stall() {
    for fault in [Rig::kill, Rig::freeze] {
        let mut rig = Rig::new();
        rig.server("", "4mbit");
        let viewer = rig.viewer(STRICT, "");
        rig.run_until(15.0);
        rig.server("", "4mbit");
        fault(&mut rig, 1);
        rig.run_until(70.0);
        assert_eq!(result(&viewer), (30, 0.0));
    }
}

#[test]
fn wrong_bytes_are_never_kept_and_their_sender_is_never_asked_again() {
    let mut rig = Rig::new();
    let (liar, viewer) = (rig.liar(), rig.viewer(STRICT, ""));
    rig.run_until(5.0);
    let sent = liar.borrow().counts().bytes_sent;
    assert_eq!((viewer.borrow().counts().wrong_blocks, result(&viewer).0), (1, 0));
    rig.run_until(100.0);
    rig.server("", "");
    rig.run_until(170.0);
    assert_eq!((result(&viewer), liar.borrow().counts().bytes_sent), ((30, 0.0), sent));
}

#[test]
fn peers_play_on_without_the_tracker_and_are_found_again_when_it_restarts() {
    let mut rig = Rig::new();
    rig.server("", "");
    let early = rig.viewer(STRICT, "");
    rig.run_until(5.0);
    rig.kill(0);
    let late = rig.viewer(STRICT, "");
    rig.run_until(40.0);
    assert!(!early.borrow().has_tracker() && result(&late).0 == 0);
    rig.nodes[0] = Some(Shared::new(Tracker::new(2).into()));
    rig.run_until(106.0);
    assert_eq!([result(&early), result(&late)], [(30, 0.0); 2]);
}

#[test]
fn an_id_is_enough_to_find_a_video_and_no_other_passes_for_it() {
    let mut rig = Rig::new();
    rig.server("", "");
    let known = rig.add(Lookup::new(abboud().id, address(0)));
    let unknown = rig.add(Lookup::new(crate::wire::swarm::VideoId(Digest::of(b"")), address(0)));
    rig.run_until(5.0);
    assert_eq!(known.borrow_mut().found.take().unwrap().unwrap().encoded, abboud().encoded);
    assert!(unknown.borrow().found.is_none());
}
