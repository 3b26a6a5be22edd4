//! The fuzz targets. Their harnesses lie beside the code that they try, in modules named `fuzzing`.
//! `fuzz/run` gives them to libFuzzer, and `cargo test` runs each on its seeds and on damaged copies.

mod input;
mod rate;

use fastrand::Rng;

pub(crate) use self::input::{Input, noise, parts, script};
pub(crate) use self::rate::RateCheck;
use crate::{cli, edge, io, media, metrics, router, swarm, wire};

/// How many seeds of each harness libFuzzer starts with.
const SEEDS: u64 = 40;

/// One parser or state machine, and what must hold of it for any input.
pub(crate) struct Harness {
    pub name: &'static str,
    /// Panics if something does not hold. Gives whether the input was good enough to be worth it.
    pub check: fn(Input) -> bool,
    /// Makes an input, most often a good one.
    pub seed: fn(&mut Rng) -> Vec<u8>,
}

/// Harnesses that share one run of the fuzzer. An input's first byte says which it is for.
pub struct Target {
    /// As `fuzz/run` takes it.
    pub name: &'static str,
    harnesses: &'static [Harness],
}

/// Every target.
pub const TARGETS: &[Target] = &[
    Target {
        name: "frames",
        harnesses: &[
            wire::fuzzing::frames::FRAME,
            wire::fuzzing::frames::SUPER_PACKET,
            wire::fuzzing::frames::BLOCKS,
            io::fuzzing::CONNECTION,
            io::fuzzing::NETLINK,
            io::fuzzing::BTF,
            cli::fuzzing::TFRC,
        ],
    },
    Target {
        name: "rtp",
        harnesses: &[
            wire::fuzzing::rtp::STREAM,
            wire::fuzzing::rtp::FRAGMENTS,
            wire::fuzzing::rtp::RTCP,
            wire::fuzzing::rtp::SDP,
        ],
    },
    Target {
        name: "recordings",
        harnesses: &[
            media::fuzzing::H264,
            media::fuzzing::PLAYOUT,
            media::fuzzing::ASSEMBLY,
            swarm::fuzzing::PACKING,
            io::fuzzing::CAPTURE,
        ],
    },
    Target {
        name: "text",
        harnesses: &[
            cli::fuzzing::VALUE,
            cli::fuzzing::ENCODING,
            cli::fuzzing::POLICY,
            cli::fuzzing::ROUTER_SETTINGS,
            cli::fuzzing::PROXY_SETTINGS,
            cli::fuzzing::CELL,
            cli::fuzzing::SCENARIO,
            cli::fuzzing::TRACE,
            swarm::fuzzing::MANIFEST,
            metrics::fuzzing::PAGE,
        ],
    },
    Target { name: "rtsp", harnesses: &[io::edge::fuzzing::PLAYER, io::edge::fuzzing::CAMERA] },
    Target {
        name: "http",
        harnesses: &[
            wire::fuzzing::http::REQUEST,
            edge::fetch::fuzzing::CATALOG,
            edge::fetch::fuzzing::SEGMENT,
            edge::fetch::fuzzing::FETCHER,
            edge::tcp::fuzzing::LIVE,
            edge::tcp::fuzzing::RECORDING,
        ],
    },
    Target {
        name: "swarm",
        harnesses: &[
            swarm::fuzzing::MESSAGE,
            swarm::fuzzing::DESCRIPTION,
            swarm::fuzzing::nodes::TRACKER,
            swarm::fuzzing::nodes::LOOKUP,
            swarm::fuzzing::nodes::SERVER,
            swarm::fuzzing::nodes::VIEWER,
        ],
    },
    Target { name: "router", harnesses: &[router::fuzzing::ROUTER] },
    Target { name: "proxy", harnesses: &[edge::fuzzing::PROXY] },
];

impl Target {
    /// Panics if something does not hold for `input`.
    pub fn run(&self, input: &[u8]) {
        let mut input = Input(input);
        (self.harnesses[usize::from(input.byte()) % self.harnesses.len()].check)(input);
    }

    /// Inputs to start from, each with a name.
    pub fn seeds(&self) -> impl Iterator<Item = (String, Vec<u8>)> {
        (0..).zip(self.harnesses).flat_map(|(number, harness)| {
            (0..SEEDS).map(move |seed| {
                let bytes = (harness.seed)(&mut Rng::with_seed(seed));
                (format!("{}-{seed}", harness.name), [vec![number], bytes].concat())
            })
        })
    }
}

#[cfg(test)]
impl Harness {
    /// Runs so many seeds, and so many damaged copies of each.
    pub fn exercise(&self, seeds: u64, copies: usize) {
        let (mut good, mut failed) = (0, Vec::new());
        for seed in 0..seeds {
            let mut random = Rng::with_seed(seed);
            let whole = (self.seed)(&mut random);
            for copy in 0..=copies {
                let bytes = if copy == 0 { whole.clone() } else { damaged(&whole, &mut random) };
                match std::panic::catch_unwind(|| (self.check)(Input(&bytes))) {
                    Ok(is_good) => good += u64::from(copy == 0 && is_good),
                    Err(_) => failed.push((seed, copy)),
                }
            }
        }
        assert!(failed.is_empty(), "{} fails on these seeds and copies: {failed:?}", self.name);
        assert!(2 * good >= seeds, "only {good} of {seeds} seeds of {} are good", self.name);
    }
}

#[cfg(test)]
fn damaged(whole: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut bytes = whole.to_vec();
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..=bytes.len());
        match (random.u8(..8), bytes.get_mut(at)) {
            (0, _) => bytes.truncate(at),
            (1, _) | (_, None) => bytes.insert(at, random.u8(..)),
            (2, _) => _ = bytes.remove(at),
            (3, Some(byte)) => *byte = if random.bool() { 0 } else { 0xff },
            (_, Some(byte)) => *byte ^= 1 << random.u8(..8),
        }
    }
    bytes
}

#[test]
fn every_harness_holds_on_its_seeds_and_on_damaged_copies() {
    TARGETS.iter().flat_map(|target| target.harnesses).for_each(|harness| harness.exercise(12, 8));
}
