//! One packet of a capture, with the bytes round it.

use std::ops::Range;
use std::time::Duration;

use super::link;
use crate::router::Packet;
use crate::wire::array;
use crate::wire::frame::{ETHERNET_HEADER, Framing};

const NANOS: u128 = 1_000_000_000;
/// A stated length beyond this is damage, and would hold the link for minutes.
const MAX_WIRE_LEN: usize = 1 << 20;

/// The byte order of a file.
#[derive(Clone, Copy)]
pub(super) struct Words {
    pub big_endian: bool,
}

impl Words {
    pub fn bytes(self, word: u32) -> [u8; 4] {
        if self.big_endian { word.to_be_bytes() } else { word.to_le_bytes() }
    }

    pub fn get(self, bytes: &[u8], at: usize) -> Option<u32> {
        array(bytes, at).map(if self.big_endian { u32::from_be_bytes } else { u32::from_le_bytes })
    }
}

/// How the record gives its time, in two words.
#[derive(Clone, Copy)]
pub(super) enum Stamp {
    /// Seconds and their fraction.
    Pcap {
        per_second: u64,
    },
    /// The halves of a count of ticks, and the interface's offset in seconds.
    PcapNg {
        per_second: u64,
        offset: i64,
    },
    None,
}

impl Stamp {
    /// Where the words are, what the first counts for, and the ticks in a second.
    fn layout(self) -> Option<(usize, u128, u128)> {
        match self {
            Self::Pcap { per_second } => Some((0, per_second.into(), per_second.into())),
            Self::PcapNg { per_second, .. } => Some((12, 1 << 32, per_second.into())),
            Self::None => None,
        }
    }
}

pub(crate) struct Record {
    raw: Vec<u8>,
    data: Range<usize>,
    framing: Framing,
    wire_len: usize,
    words: Words,
    stamp: Stamp,
    /// When it reached the router.
    pub arrived: Duration,
}

impl Record {
    pub(super) fn new(
        raw: Vec<u8>,
        at: usize,
        captured: u32,
        original: u32,
        link_type: u32,
        words: Words,
        stamp: Stamp,
    ) -> Option<Self> {
        let end = at + captured as usize;
        let (skip, framing) = link::framing(link_type, raw.get(at..end)?);
        // A rate counts Ethernet frames, whatever link the capture was made on.
        let header = if matches!(framing, Framing::Ethernet | Framing::Opaque) {
            0
        } else {
            ETHERNET_HEADER
        };
        let wire_len = (original.max(captured) as usize - skip + header).min(MAX_WIRE_LEN);
        Some(Self {
            raw,
            data: at + skip..end,
            framing,
            wire_len,
            words,
            stamp,
            arrived: Duration::ZERO,
        })
    }

    fn ticks(&self) -> Option<u128> {
        let (at, high, _) = self.stamp.layout()?;
        let word = |at| self.words.get(&self.raw, at).map(u128::from);
        Some(word(at)? * high + word(at + 4)?)
    }

    /// Nanoseconds since 1970, as the file has it.
    pub fn time(&self) -> Option<i128> {
        let offset = if let Stamp::PcapNg { offset, .. } = self.stamp { offset } else { 0 };
        Some(
            (self.ticks()? * NANOS / self.stamp.layout()?.2) as i128
                + i128::from(offset) * NANOS as i128,
        )
    }

    /// The record for the file, its time later by as long as it has waited.
    pub fn into_bytes(mut self, now: Duration) -> Vec<u8> {
        if let (Some((at, high, per_second)), Some(ticks)) = (self.stamp.layout(), self.ticks()) {
            let waited =
                now.saturating_sub(self.arrived).as_nanos().saturating_mul(per_second) / NANOS;
            if waited > 0 {
                let halves = [(ticks + waited) / high, (ticks + waited) % high];
                self.raw[at..at + 8].copy_from_slice(
                    halves.map(|half| self.words.bytes(half as u32)).as_flattened(),
                );
            }
        }
        self.raw
    }
}

impl Packet for Record {
    fn bytes(&self) -> &[u8] {
        &self.raw[self.data.clone()]
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.raw[self.data.clone()]
    }

    fn framing(&self) -> Framing {
        self.framing
    }

    fn wire_len(&self) -> usize {
        self.wire_len
    }

    fn memory(&self) -> usize {
        self.raw.len()
    }
}
