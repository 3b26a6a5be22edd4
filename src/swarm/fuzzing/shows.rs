//! A small video of each kind, for the node under test and for those who talk to it.

use std::sync::{Arc, LazyLock};

use crate::media::video::seal::Signer;
use crate::media::video::{Block, Description, Kind, LayerEntry, Live, PieceEntry, Video};
use crate::wire::swarm::{Digest, Signed};

pub(super) struct Show {
    /// What a node starts with.
    pub video: Arc<Video>,
    /// With all pieces, also if it is live.
    pub whole: Video,
    pub seals: Vec<Signed>,
}

pub(super) static SHOWS: LazyLock<[Show; 5]> = LazyLock::new(|| {
    let packed = |kind| {
        let whole = Video::new(description(kind, 12)).unwrap();
        Show { video: whole.clone().into(), whole, seals: Vec::new() }
    };
    let [single, renditions, views, descriptions] =
        [Kind::Single, Kind::Renditions, Kind::Views, Kind::Descriptions].map(packed);
    [single, renditions, views, descriptions, live()]
});

/// Every byte of a block is this one.
pub(super) fn content(block: &Block) -> u8 {
    (block.piece * 8) as u8 + block.rung
}

/// A track has two spatial and two temporal layers, unless it is a rendition.
pub(super) fn description(kind: Kind, pieces: usize) -> Description {
    let count = if kind == Kind::Renditions { 1 } else { 4 };
    let layer = |n: u8| LayerEntry {
        indices: [n / 2, n % 2, 0],
        size: (176 << (n / 2), 144 << (n / 2)),
        rating: 2000 * u16::from(3 - n),
    };
    // One block has more than one chunk, and one layer of a piece is empty.
    let bytes = |n| [100, 50, if n == 1 { 17_000 } else { 300 }, if n == 2 { 0 } else { 200 }];
    let piece = |n| PieceEntry {
        micros: 1_000_000,
        continues: n % 3 == 2 && kind == Kind::Single,
        bytes: bytes(n)[..count.into()].into(),
    };
    let (layers, pieces) = ((0..count).map(layer).collect(), (0..pieces).map(piece).collect());
    let track = Description { layers, pieces, ..Description::default() };
    let mut description = Description::of_tracks(kind, vec![track; 2]);
    for block in Video::model(&description).unwrap().blocks.items() {
        description.hashes.push(Digest::of(&vec![content(block); block.len as usize]));
    }
    description
}

/// Two pieces are so long that the first leave the window.
fn live() -> Show {
    let (mut all, signer) = (description(Kind::Single, 12), Signer::new(&[1; 32]));
    [6, 9].into_iter().for_each(|piece| all.pieces[piece].micros = 31_000_000);
    let mut empty = Description { layers: all.layers.clone(), ..Description::default() };
    empty.layout.live = Some(Live { key: signer.key(), tax: 5000 });
    let (video, mut hashes) = (Video::new(empty).unwrap(), all.hashes.iter().copied());
    let mut growing = video.clone();
    let seal = |(piece, entry): (usize, &PieceEntry)| {
        let hashes = hashes.by_ref().take(entry.block_count(&all.layout)).collect();
        let signed = signer.sign(video.id, &growing.next_seal(entry.clone(), hashes, piece == 11));
        assert!(growing.extend(&signed, false).unwrap());
        signed
    };
    let seals = all.pieces.iter().enumerate().map(seal).collect();
    Show { video: video.into(), whole: Video::model(&all).unwrap(), seals }
}
