//! Whole swarms on a perfect network, and what the other tests here share.

mod faults;
mod formats;
mod gurler;
mod live;
mod protocol;
mod rig;

use super::settings::Settings;
use crate::media::video::{Description, LayerEntry, PieceEntry, Video};
use crate::units::{Span, Time};
use crate::wire::swarm::{Digest, Report, Role};

const BLOCK: u32 = 64 << 10;

pub fn at(seconds: f64) -> Time {
    Time::default() + Span::from_seconds(seconds)
}

pub fn settings(keys: &str) -> Settings {
    crate::files::parse(keys).unwrap()
}

/// The byte at this place in the row of blocks.
fn content(at: u64) -> u8 {
    (at % 251) as u8
}

/// One minute of the twelve layers in table 4 of Abboud (2012).
fn description() -> Description {
    let own_kbit = [60, 30, 30, 30, 180, 60, 30, 30, 270, 60, 120, 100];
    let layer = |at: u8| LayerEntry {
        indices: [at / 4, at % 4, 0],
        size: (176 << (at / 4), 144 << (at / 4)),
        rating: 800 * u16::from(11 - at),
    };
    let bytes = own_kbit.map(|kbit: u32| kbit * 250);
    let mut row = 0..;
    let blocks =
        bytes.repeat(30).into_iter().flat_map(|len| [len.min(BLOCK), len.saturating_sub(BLOCK)]);
    let hash = |len: u32| Digest::of(&Vec::from_iter(row.by_ref().take(len as usize).map(content)));
    Description {
        layers: (0..12).map(layer).collect(),
        pieces: vec![PieceEntry { micros: 2_000_000, continues: false, bytes: bytes.into() }; 30],
        hashes: blocks.filter(|&len| len > 0).map(hash).collect(),
        ..Description::default()
    }
}

pub fn abboud() -> Video {
    static DESCRIPTION: std::sync::LazyLock<Description> = std::sync::LazyLock::new(description);
    Video::new(DESCRIPTION.clone()).unwrap()
}

pub fn report(role: Role) -> Report {
    let (video, layer) = (abboud().id, [0; 3]);
    Report { video, port: 1, role, upload: None, rate: 0, layer, position: 0, is_stalled: false }
}
