//! Harnesses for the swarm's formats, and in `nodes` for the tracker and the peer.

mod net;
pub(crate) mod nodes;

use std::sync::{Arc, LazyLock};

use super::packer::{Packer, Unpacker};
use crate::fuzzing::{Harness, Input, noise};
use crate::media::fuzzing::{FRAME_RATE, any_h264};
use crate::media::manifest::{self, Manifest};
use crate::media::stretch::Stretches;
use crate::media::summary::Summary;
use crate::media::video::{Description, LayerEntry, PieceEntry, Video};
use crate::wire::swarm::{Digest, Message};

pub(crate) const MESSAGE: Harness = Harness {
    name: "message",
    check: message,
    seed: |random| nodes::any_message(&mut Input(&noise(random, 40))).to_bytes(),
};
pub(crate) const DESCRIPTION: Harness = Harness {
    name: "description",
    check: |Input(bytes)| {
        let Ok(video) = Video::decode(bytes) else { return false };
        assert_eq!(video.id.0, Digest::of(bytes));
        is_kept(&video)
    },
    seed: |random| Video::new(description(random.usize(1..3))).unwrap().encoded,
};
pub(crate) const MANIFEST: Harness = Harness {
    name: "manifest",
    check: |Input(bytes)| {
        Manifest::parse(&String::from_utf8_lossy(bytes)).is_ok_and(|read| is_kept(&read.video))
    },
    seed: |random| manifest::to_text(&description(random.usize(1..3))).into(),
};
pub(crate) const PACKING: Harness = Harness { name: "packing", check: packing, seed: any_h264 };

/// Two spatial and two temporal layers. Every byte of a block is the same.
static VIDEO: LazyLock<Arc<Video>> = LazyLock::new(|| Video::new(description(12)).unwrap().into());

/// The byte of the block that starts here.
fn content(at: u64) -> u8 {
    (at % 251) as u8
}

fn description(pieces: usize) -> Description {
    let layer = |n: u8| LayerEntry {
        indices: [n / 2, n % 2, 0],
        size: (176 << (n / 2), 144 << (n / 2)),
        rating: 2000 * u16::from(3 - n),
    };
    // One block has more than one chunk, and one layer of a piece is empty.
    let bytes = |n| vec![100, 50, if n == 1 { 17_000 } else { 300 }, if n == 2 { 0 } else { 200 }];
    let piece = |n| PieceEntry { micros: 1_000_000, continues: n % 3 == 2, bytes: bytes(n) };
    let (layers, pieces) = ((0..4).map(layer).collect(), (0..pieces).map(piece).collect());
    let mut description = Description { layers, pieces, hashes: Vec::new() };
    for block in Video::model(&description).unwrap().blocks {
        description.hashes.push(Digest::of(&vec![content(block.at); block.len as usize]));
    }
    description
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
    let (_, description): (u8, Description) = postcard::from_bytes(&video.encoded).unwrap();
    assert_eq!(Manifest::parse(&manifest::to_text(&description)).unwrap().video.id, video.id);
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
    let pieces = (0..video.pieces.len()).map(|n| unpacker.piece(&video, n, video.top, read));
    assert_eq!(Vec::from_iter(pieces.flat_map(Result::unwrap)), stream);
    is_kept(&video)
}
