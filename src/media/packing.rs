//! Makes the blocks of a stretch, and the order of their datagrams.

use std::collections::BTreeMap;
use std::ops::Range;

use super::annex_b::BitstreamError;
use super::stretch::Stretch;
use crate::wire::block::BlockHeader;
use crate::wire::bundle::{Outline, Record};
use crate::wire::h264::kind;
use crate::wire::layer::Layer;

/// Block bytes in a datagram. With all headers that is IPv6's least MTU, 1280.
pub(crate) const DATAGRAM_PAYLOAD: usize = 1200;

/// The bytes of each layer's block. No layer comes before one that it needs.
pub(crate) fn blocks(stretch: &Stretch) -> Result<BTreeMap<Layer, Vec<u8>>, BitstreamError> {
    let units = stretch.pictures.iter().flat_map(|picture| &picture.units);
    let first = units.clone().next().map(|(_, unit)| unit);
    // A delimiter has to stay the first unit of its picture.
    let position = first.is_some_and(|unit| unit.nal.kind == kind::DELIMITER).into();
    let repeats = stretch
        .parameter_sets
        .iter()
        .map(|set| (Layer::BASE, Record { position, repeated: true, bytes: &set.bytes }));
    let own = (0..).zip(units).map(|(position, (layer, unit))| {
        (*layer, Record { position, repeated: false, bytes: &unit.bytes })
    });
    let mut records: BTreeMap<Layer, Vec<Record>> = BTreeMap::new();
    repeats.chain(own).for_each(|(layer, record)| records.entry(layer).or_default().push(record));

    let layers = records.keys().copied().collect();
    let outline = Outline { continues: stretch.continues, last: stretch.last, layers };
    let pack = |(layer, records): (Layer, Vec<Record>)| {
        let mut block = Vec::new();
        outline.emit(&mut block);
        records.iter().for_each(|record| record.emit(&mut block));
        let fits = block.len() <= BlockHeader::MAX_LENGTH as usize;
        fits.then_some((layer, block))
            .ok_or(BitstreamError::TooLarge(first.map_or(0, |unit| unit.at)))
    };
    records.into_iter().map(pack).collect()
}

/// The datagrams of blocks with these lengths, as a block's number and a range of its bytes, so
/// interleaved that all blocks advance together.
pub(crate) fn interleave(lengths: impl Iterator<Item = usize>) -> Vec<(usize, Range<usize>)> {
    let mut parts = Vec::new();
    for (block, length) in lengths.enumerate() {
        let part = |start: usize| {
            (start as f64 / length as f64, block, start..length.min(start + DATAGRAM_PAYLOAD))
        };
        parts.extend((0..length).step_by(DATAGRAM_PAYLOAD).map(part));
    }
    parts.sort_by(|a, b| a.0.total_cmp(&b.0));
    parts.into_iter().map(|(_, block, range)| (block, range)).collect()
}
