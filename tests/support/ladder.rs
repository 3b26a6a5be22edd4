//! Live streams of the twelve-layer 1 Mbit/s ladder of Abboud (2012, table 4), and a judge of what
//! arrives. Both are separate from those that the demo uses.

use std::collections::HashMap;

use super::frames::{self, Header, UDP_HEADERS};

/// Each layer's own rate in kbit/s, by spatial and temporal index.
const KBIT: [[u32; 4]; 3] = [[60, 30, 30, 30], [180, 60, 30, 30], [270, 60, 120, 100]];
const STRETCH: f64 = 0.5;
const DUE: f64 = 1.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wire {
    /// Each block's packets are spread evenly over the half second.
    Spread,
    /// The layers take turns, a packet each, at an even pace.
    Turns,
    /// The same turns, the top layer first, all within 20 ms.
    Burst,
    /// The stretch's packets in random order at an even pace.
    Shuffled,
}

#[derive(Clone, Copy, Debug)]
pub struct Ladder {
    pub streams: u32,
    pub hosts: u32,
    pub stretches: u32,
    pub wire: Wire,
    /// Whether the streams start their stretches at different times.
    pub staggered: bool,
    pub p_t: f64,
    pub seed: u64,
}

pub struct Datagram {
    pub time: f64,
    pub host: u32,
    pub stream: u32,
    pub payload: Vec<u8>,
}

#[derive(Debug)]
pub struct Score {
    /// The share of base blocks that were playable.
    pub base: f64,
    /// The share of the link that carried playable blocks, headers counted.
    pub useful: f64,
    /// Link bytes of each stream's playable blocks.
    pub by_stream: Vec<usize>,
}

fn layers() -> impl Iterator<Item = [u8; 3]> + Clone {
    (0..12).map(|i| [i / 4, i % 4, 0])
}

fn length([spatial, temporal, _]: [u8; 3]) -> u32 {
    KBIT[usize::from(spatial)][usize::from(temporal)] * 500 / 8
}

fn link_bytes(layer: [u8; 3]) -> usize {
    length(layer) as usize + length(layer).div_ceil(1200) as usize * (UDP_HEADERS + 32)
}

impl Ladder {
    pub const SIX: Self = Self {
        streams: 6,
        hosts: 1,
        stretches: 40,
        wire: Wire::Spread,
        staggered: false,
        p_t: 1.0,
        seed: 3,
    };

    fn start(&self, stream: u32, index: u32) -> f64 {
        let phase = if self.staggered { (f64::from(stream) * 0.618_034).fract() } else { 0.0 };
        (f64::from(index) + phase) * STRETCH
    }

    /// All datagrams, in order of time.
    pub fn datagrams(&self) -> Vec<Datagram> {
        let mut random = fastrand::Rng::with_seed(self.seed);
        let mut all = Vec::new();
        for (stream, index) in
            (0..self.streams).flat_map(|s| (0..self.stretches).map(move |i| (s, i)))
        {
            let mut parts: Vec<(f64, [u8; 3], u32)> = Vec::new();
            for layer in layers() {
                for offset in (0..length(layer)).step_by(1200) {
                    let (nth, of) =
                        (f64::from(offset / 1200), f64::from(length(layer).div_ceil(1200)));
                    let order = match self.wire {
                        Wire::Spread => (nth + 0.5) / of,
                        Wire::Turns => nth,
                        Wire::Burst => nth - f64::from(layer[0] * 4 + layer[1]) / 100.0,
                        Wire::Shuffled => random.f64(),
                    };
                    parts.push((order, layer, offset));
                }
            }
            parts.sort_by(|a, b| a.0.total_cmp(&b.0));
            let spread = if self.wire == Wire::Burst { 0.02 } else { STRETCH };
            for (nth, &(_, layer, offset)) in parts.iter().enumerate() {
                // Without jitter, streams in lockstep would take the same places in a full queue.
                let after = spread * (nth as f64 + random.f64()) / parts.len() as f64;
                let header = Header {
                    expires: true,
                    due_ms: ((DUE - after) * 1000.0) as u16,
                    p_t: self.p_t,
                    p_q: 1.0 - f64::from(layer[0] + layer[1]) / 5.0,
                    length: length(layer),
                    ..Header { stream, index, layer, offset, ..Header::default() }
                };
                let payload = header.with_payload((length(layer) - offset).min(1200) as usize);
                let time = self.start(stream, index) + after;
                all.push(Datagram { time, host: 1 + stream % self.hosts, stream, payload });
            }
        }
        all.sort_by(|a, b| a.time.total_cmp(&b.time));
        all
    }

    pub fn frames(&self) -> Vec<(f64, Vec<u8>)> {
        let frame = |d: Datagram| (d.time, frames::udp(d.host, 5000 + d.stream as u16, &d.payload));
        self.datagrams().into_iter().map(frame).collect()
    }

    /// Judges UDP payloads by their times of arrival. The link is counted from the first packet
    /// sent until the last one arrived or the senders stopped, whichever was later.
    pub fn judge<'a>(
        &self,
        bits_per_second: f64,
        arrivals: impl Iterator<Item = (f64, &'a [u8])>,
    ) -> Score {
        let mut timely: HashMap<_, u32> = HashMap::new();
        let mut end = f64::from(self.stretches) * STRETCH;
        for (time, payload) in arrivals {
            let (stream, index, layer) = Header::name(payload);
            end = end.max(time);
            if time <= self.start(stream, index) + DUE {
                *timely.entry((stream, index, layer)).or_default() += payload.len() as u32 - 32;
            }
        }
        let (mut bases, mut by_stream) = (0, vec![0; self.streams as usize]);
        for (stream, index) in
            (0..self.streams).flat_map(|s| (0..self.stretches).map(move |i| (s, i)))
        {
            let complete = |layer| timely.get(&(stream, index, layer)) == Some(&length(layer));
            bases += u32::from(complete([0; 3]));
            for layer in layers() {
                if layers().filter(|l| l[0] <= layer[0] && l[1] <= layer[1]).all(complete) {
                    by_stream[stream as usize] += link_bytes(layer);
                }
            }
        }
        Score {
            base: f64::from(bases) / f64::from(self.streams * self.stretches),
            useful: by_stream.iter().sum::<usize>() as f64 * 8.0 / (bits_per_second * end),
            by_stream,
        }
    }
}
