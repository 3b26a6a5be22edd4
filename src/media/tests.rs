//! From a bitstream to blocks and back, on small streams written out by the tests.

use super::annex_b::BitstreamError;
use super::assembly::Assembly;
use super::packing;
use super::playout::Playout;
use super::stretch::Stretches;
use super::summary::Summary;
use crate::units::Time;
use crate::wire::block::BlockHeader;
use crate::wire::layer::Layer;

const SPS: [u8; 9] = [0, 0, 0, 1, 0x67, 66, 0, 30, 0x80];
const PPS: [u8; 5] = [0, 0, 1, 0x68, 0x80];

/// A prefix unit, a base slice and a quality slice. `n` makes each picture's bytes its own.
fn picture(n: u8, idr: bool, with_quality: bool) -> Vec<u8> {
    let (flags, temporal) = (0x80 | u8::from(idr) << 6, (n % 2) << 5 | 3);
    let mut bytes = vec![0, 0, 0, 1, 0x6e, flags, 0x80, temporal];
    bytes.extend([0, 0, 0, 1, if idr { 0x65 } else { 0x41 }, 0x88, n]);
    bytes.extend([9; 700]);
    if with_quality {
        bytes.extend([0, 0, 1, 0x74, flags, 0x01, temporal, 0x88, n]);
        bytes.extend([8; 1500]);
    }
    bytes
}

/// The parameter sets and the pictures for which `keep` gives whether they have their quality slice.
fn stream(key_every: u8, keep: impl Fn(u8) -> Option<bool>) -> Vec<u8> {
    let pictures =
        (0..24).flat_map(|n| keep(n).map(|quality| picture(n, n % key_every == 0, quality)));
    [SPS.to_vec(), PPS.to_vec()].into_iter().chain(pictures).flatten().collect()
}

/// Sends at two pictures a second, backwards and twice, without the blocks that `lost` names.
fn relay(stream: &[u8], first_index: u32, lost: impl Fn(u32, Layer) -> bool) -> Vec<u8> {
    let (mut stretches, mut assembly, mut n) =
        (Stretches::new(stream, 2.0), Assembly::default(), 0);
    while let Some(stretch) = stretches.next_stretch().unwrap() {
        let blocks: Vec<_> = packing::blocks(&stretch).unwrap().into_iter().collect();
        let parts = packing::interleave(blocks.iter().map(|(_, bytes)| bytes.len()));
        for (block, range) in parts.iter().rev().chain(&parts) {
            let (layer, bytes) = &blocks[*block];
            let mut header =
                BlockHeader::new(1, first_index.wrapping_add(n), *layer, bytes.len() as u32);
            header.offset = range.start as u32;
            if !(lost(n, *layer) && range.start == 0) {
                assembly.add(Time::default(), &header, &bytes[range.clone()]);
            }
        }
        n += 1;
    }
    std::iter::from_fn(|| assembly.pop(Time::NEVER)).flatten().collect()
}

#[test]
fn without_loss_every_byte_comes_back_even_as_the_index_wraps() {
    for key_every in [4, 24] {
        let whole = stream(key_every, |_| Some(true));
        assert_eq!(relay(&whole, 0, |_, _| false), whole);
        assert_eq!(relay(&whole, u32::MAX - 1, |_, _| false), whole);
    }
}

#[test]
fn a_lost_layer_takes_those_that_need_it_for_one_stretch() {
    let whole = stream(4, |_| Some(true));
    let without = |layer| relay(&whole, 0, |n, l| n == 1 && l == layer);
    assert_eq!(without(Layer::new(0, 0, 1)), stream(4, |n| Some(n / 4 != 1)));
    assert_eq!(without(Layer::new(0, 1, 0)), stream(4, |n| (n != 5 && n != 7).then_some(true)));
}

#[test]
fn parameter_sets_survive_the_loss_of_the_first_stretch() {
    let relayed = relay(&stream(4, |_| Some(true)), 0, |n, layer| n == 0 && layer == Layer::BASE);
    assert_eq!(relayed, stream(4, |n| (n >= 4).then_some(true)));
}

#[test]
fn without_key_pictures_a_lost_layer_stays_lost() {
    // Stretches end after 4 s, which is 8 pictures.
    let relayed = relay(&stream(24, |_| Some(true)), 0, |n, layer| n == 1 && layer.quality == 1);
    assert_eq!(relayed, stream(24, |n| Some(n < 8)));
}

#[test]
fn a_summary_counts_every_byte_under_its_layer() {
    let summary = Summary::read(&stream(4, |_| Some(true))[..]).unwrap();
    let bytes: Vec<u64> = summary.layers.values().map(|size| size.bytes).collect();
    assert_eq!(bytes, [14 + 12 * 715, 12 * 1509, 12 * 715, 12 * 1509]);
    assert_eq!((summary.pictures, summary.key_pictures, summary.thin_end), (24, 6, None));
}

#[test]
fn a_cut_is_reported_where_the_structure_shows_it() {
    let whole = stream(4, |_| Some(true));
    let last = whole.len() - 715 - 1509;
    for len in last + 4..=last + 8 {
        assert!(
            matches!(Summary::read(&whole[..len]), Err(BitstreamError::CutOff(at)) if at == last as u64)
        );
    }
    assert_eq!(Summary::read(&whole[..last + 100]).unwrap().thin_end, Some(last as u64));
    assert!(matches!(Summary::read(&whole[..14]), Err(BitstreamError::CutOff(0))));
    assert!(matches!(Summary::read(&whole[30..]), Err(BitstreamError::NotAnnexB)));
}

#[test]
fn damage_anywhere_is_an_error_or_comes_back_as_it_was() {
    let mut random = fastrand::Rng::with_seed(4);
    let mut relayed = 0;
    for _ in 0..300 {
        let mut bytes = stream(4, |_| Some(true));
        for _ in 0..4 {
            let at = random.usize(4..bytes.len() - 8);
            bytes[at..at + 6].copy_from_slice(&[
                0,
                0,
                1,
                random.u8(..32),
                random.u8(128..),
                random.u8(..),
            ]);
        }
        if Summary::read(&bytes[..]).is_ok() {
            assert_eq!(relay(&bytes, 0, |_, _| false), bytes);
            relayed += 1;
        }
    }
    assert!(relayed > 200);
}

#[test]
fn on_demand_a_hole_holds_the_stream_only_until_a_later_stretch_is_whole() {
    let (whole, mut assembly) = (stream(4, |_| Some(true)), Assembly::default());
    let (mut stretches, late) = (Stretches::new(&whole[..], 2.0), Time::from_nanos(9_000_000_000));
    for index in 0..2 {
        assert_eq!(assembly.pop(late), None);
        for (layer, bytes) in packing::blocks(&stretches.next_stretch().unwrap().unwrap()).unwrap()
        {
            if index > 0 || layer.quality == 0 {
                assembly.add(
                    Time::default(),
                    &BlockHeader::new(1, index, layer, bytes.len() as u32),
                    &bytes,
                );
            }
        }
    }
    assert_eq!(assembly.pop(late), Some(stream(4, |n| (n < 4).then_some(false))));
}

#[test]
fn a_unit_that_is_only_padding_gives_no_payload() {
    let stream = [&picture(0, true, false)[..], &[0, 0, 1, 0, 0, 0]].concat();
    let frame = Playout::open(&stream[..], 2.0).unwrap().next_frame().unwrap().unwrap();
    assert_eq!(Vec::from_iter(frame.payloads.iter().map(Vec::len)), [4, 703]);
}
