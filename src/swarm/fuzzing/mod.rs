//! Harnesses for the swarm's formats, and in `nodes` for the tracker and the peer.

mod net;
pub(crate) mod nodes;
mod others;
mod shows;

use super::packer::{Packer, Unpacker};
use crate::files::Family;
use crate::fuzzing::{Harness, Input, noise};
use crate::media::fuzzing::{FRAME_RATE, any_h264};
use crate::media::manifest::{self, Manifest};
use crate::media::stretch::Stretches;
use crate::media::summary::Summary;
use crate::media::video::{Description, Kind, Video};
use crate::wire::swarm::{Digest, Message};

pub(crate) const MESSAGE: Harness = Harness {
    name: "message",
    check: message,
    seed: |random| others::any_message(&shows::SHOWS[4], &mut Input(&noise(random, 40))).to_bytes(),
};
pub(crate) const DESCRIPTION: Harness = Harness {
    name: "description",
    check: |Input(bytes)| {
        let Ok(video) = Video::decode(bytes) else { return false };
        assert_eq!(video.id.0, Digest::of(bytes));
        is_kept(&video)
    },
    seed: |random| Video::new(any_description(random)).unwrap().encoded,
};
pub(crate) const MANIFEST: Harness = Harness {
    name: "manifest",
    check: |Input(bytes)| {
        Manifest::parse(&String::from_utf8_lossy(bytes)).is_ok_and(|read| is_kept(&read.video))
    },
    seed: |random| manifest::to_text(&any_description(random)).into(),
};
pub(crate) const PACKING: Harness = Harness { name: "packing", check: packing, seed: any_h264 };

fn any_description(random: &mut fastrand::Rng) -> Description {
    let kind = *random.choice(Kind::ALL).unwrap().1;
    shows::description(kind, random.usize(1..3))
}

fn message(Input(bytes): Input) -> bool {
    let Some(message) = Message::parse(bytes) else { return false };
    let again = message.to_bytes();
    assert!(again.len() <= bytes.len());
    assert_eq!(Message::parse(&again).unwrap().to_bytes(), again);
    true
}

/// A video keeps its id on the way to a peer, and in a manifest.
fn is_kept(video: &Video) -> bool {
    assert_eq!(Video::decode(&video.encoded).unwrap().id, video.id);
    if !video.is_live() {
        let text = manifest::to_text(&Description::decode(&video.encoded).unwrap());
        assert_eq!(Manifest::parse(&text).unwrap().video.id, video.id);
    }
    assert!(video.rungs.iter().all(|rung| rung.rate.is_finite()));
    true
}

fn packing(Input(stream): Input) -> bool {
    let Ok(summary) = Summary::read(stream) else { return false };
    let mut packer = Packer::new(summary.layers.keys().copied(), FRAME_RATE);
    let (mut stretches, mut row) = (Stretches::new(stream, FRAME_RATE), Vec::new());
    while let Some(stretch) = stretches.next_stretch().unwrap() {
        row.extend(packer.add(&stretch).unwrap());
    }
    // It may have too many layers.
    let Ok(video) = Video::new(packer.finish()) else { return false };
    let read = |number: u32, out: &mut Vec<u8>| {
        let bytes = &row[video.block(number).at as usize..][..video.block(number).len as usize];
        out.extend(bytes);
        video.is_genuine(number, bytes).then_some(()).ok_or("a block has the wrong hash")
    };
    let mut unpacker = Unpacker::default();
    let pieces = video.pieces.range().map(|n| unpacker.piece(&video, n, video.track(0), read));
    assert_eq!(Vec::from_iter(pieces.flat_map(Result::unwrap)), stream);
    is_kept(&video)
}
