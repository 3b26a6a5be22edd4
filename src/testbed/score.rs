//! Judges what arrived of a ladder. A block is playable if it came whole and in time, and so did
//! every block that it needs.

use std::collections::HashMap;

use super::Datagram;
use super::ladder::{self, DUE, Ladder, STRETCH};
use crate::units::Rate;
use crate::wire::block::{BlockHeader, Place};
use crate::wire::frame::{ETHERNET_HEADER, IPV4_HEADER, UDP_HEADER};
use crate::wire::layer::Layer;

const HEADERS: usize = ETHERNET_HEADER + IPV4_HEADER + UDP_HEADER + BlockHeader::LEN;

#[derive(Debug, serde::Serialize)]
pub(crate) struct Score {
    /// The share of base blocks that were playable.
    pub base_playable: f64,
    /// The share of the link that carried playable blocks, headers counted, until the last arrival.
    pub link_useful: f64,
    /// For each stream and stretch, the bits a second of playable video, if any was sent.
    pub playable_bps: Vec<Vec<Option<u64>>>,
}

impl Score {
    /// Over the stretches that were sent.
    pub fn mean_bps(&self) -> f64 {
        let sent = self.playable_bps.iter().flatten().flatten();
        sent.clone().sum::<u64>() as f64 / sent.count() as f64
    }
}

pub(crate) fn judge(ladder: &Ladder, rate: Rate, arrivals: &[Datagram]) -> Score {
    // The block's bytes and its link bytes.
    let mut timely: HashMap<(u32, u32, Layer), (usize, usize)> = HashMap::new();
    for Datagram { time, header, payload } in arrivals {
        if *time <= ladder.start(header.stream, header.index) + DUE {
            let sums = timely.entry((header.stream, header.index, header.layer)).or_default();
            *sums = (sums.0 + payload, sums.1 + payload + HEADERS);
        }
    }
    let mut useful = 0;
    let mut playable = |stream, index| {
        let whole = |layer| {
            timely.get(&(stream, index, layer)).filter(|sums| sums.0 == ladder::block_length(layer))
        };
        let has_lower = |layer| {
            let place = Place { layer, independent: false };
            ladder::layers().all(|lower| !place.needs(lower) || whole(lower).is_some())
        };
        let blocks = ladder::layers().filter(|&layer| has_lower(layer)).filter_map(whole);
        let (video, link) = blocks.fold((0, 0), |all, sums| (all.0 + sums.0, all.1 + sums.1));
        useful += link;
        (video as f64 * 8.0 / STRETCH.as_secs_f64()) as u64
    };
    let mut row = |stream| {
        let seen = |index| ladder.sent(stream).contains(&index).then(|| playable(stream, index));
        (0..ladder.stretches).map(seen).collect()
    };
    let playable_bps: Vec<Vec<_>> = (0..ladder.streams).map(&mut row).collect();
    let sent = playable_bps.iter().flatten().flatten();
    let span =
        arrivals.iter().map(|arrival| arrival.time).fold(STRETCH * ladder.stretches, Ord::max);
    Score {
        base_playable: sent.clone().filter(|&&bps| bps > 0).count() as f64 / sent.count() as f64,
        link_useful: useful as f64 * 8.0 / (rate.bits_per_second() as f64 * span.as_secs_f64()),
        playable_bps,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_or_late_packet_costs_its_layer_and_all_above() {
        let ladder = Ladder { streams: 1, stretches: 4, apart: 0 };
        let mut arrivals = ladder.datagrams();
        let is_start_of = |d: &Datagram, index, layer| {
            (d.header.index, d.header.layer, d.header.offset) == (index, layer, 0)
        };
        arrivals
            .retain(|d| !is_start_of(d, 1, Layer::BASE) && !is_start_of(d, 2, Layer::new(2, 0, 0)));
        arrivals
            .iter_mut()
            .filter(|d| is_start_of(d, 3, Layer::new(0, 2, 0)))
            .for_each(|d| d.time += DUE * 2);
        let score = judge(&ladder, "1mbit".parse().unwrap(), &arrivals);
        // The totals of table 4 for (2,3), nothing, (1,3) and (2,1).
        assert_eq!(score.playable_bps, [[1_000_000, 0, 450_000, 660_000].map(Some)]);
        assert_eq!(score.base_playable, 0.75);
    }
}
