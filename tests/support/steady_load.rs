//! Endless loads of transfers or flows, 20 from each host, made without allocating.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use layergate::{Config, Packet, Policy, Rate, Router};

use super::frames::{self, Header, TCP_HEADERS, UDP_HEADERS};

const PAYLOAD: usize = 1200;
/// Of a frame only the headers are kept and copied, as in a capture with a snap length.
const KEPT: usize = 96;
/// Packets are made in batches, as a back end reads them.
const BATCH: u64 = 50;

const PACKETS_PER_BLOCK: u32 = 10;
/// Each source sends a packet this often, so a block takes half a second.
const PERIOD_NANOS: u64 = 50_000_000;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// Streams of 10 layers.
    Live,

    Tcp,
    Ordinary,
}

/// Like an encrypted payload, it may start with any byte.
fn noise(seed: u32) -> [u8; PAYLOAD] {
    let mut payload = [0; PAYLOAD];
    fastrand::Rng::with_seed(seed.into()).fill(&mut payload[..KEPT]);
    payload
}

type Buffer = Box<[u8; KEPT]>;

pub struct Load {
    kind: Kind,
    link_percent: u64,
    templates: Vec<[u8; KEPT]>,
    spare: RefCell<Vec<Buffer>>,
}

pub struct Pooled<'a>(Option<Buffer>, &'a RefCell<Vec<Buffer>>);

impl Drop for Pooled<'_> {
    fn drop(&mut self) {
        self.1.borrow_mut().extend(self.0.take());
    }
}

impl Packet for Pooled<'_> {
    fn bytes(&self) -> &[u8] {
        self.0.as_deref().map_or(&[], |bytes| bytes)
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        self.0.as_deref_mut().map_or(&mut [], |bytes| bytes)
    }

    fn wire_len(&self) -> usize {
        UDP_HEADERS + 32 + PAYLOAD
    }

    fn memory(&self) -> usize {
        1536
    }
}

pub struct Run<'a> {
    pub router: Router<Pooled<'a>>,
    load: &'a Load,
    sent: u64,
    batch: Vec<Pooled<'a>>,
}

impl Load {
    /// Each load with so many transfers or flows, and its name and policy.
    pub fn all(sources: u32) -> impl Iterator<Item = (&'static str, &'static str, Self)> {
        [
            ("live UDP blocks, twice the link", "default", Kind::Live, 50),
            ("live UDP blocks, 1.1 times the link", "default", Kind::Live, 90),
            ("live UDP blocks, twice the link, weighted", "weighted", Kind::Live, 50),
            ("live UDP blocks, half the link", "default", Kind::Live, 200),
            ("TCP blocks, 1.1 times the link", "default", Kind::Tcp, 90),
            ("TCP blocks, 1.1 times the link, weighted", "weighted", Kind::Tcp, 90),
            ("ordinary flows, 1.1 times the link", "default", Kind::Ordinary, 90),
        ]
        .into_iter()
        .map(move |(name, policy, kind, link)| (name, policy, Self::new(kind, link, sources)))
    }

    fn new(kind: Kind, link_percent: u64, sources: u32) -> Self {
        let (streams, hosts) = (sources / 10, sources / 20);
        let template = |source: u32| {
            let (stream, level) = (source % streams, (source / streams) as u8);
            let (layer, p_q) =
                ([level / 5, level % 5, 0], 1.0 - f64::from(level / 5 + level % 5) / 5.0);
            let length = PACKETS_PER_BLOCK * PAYLOAD as u32;
            let header = Header {
                expires: kind == Kind::Live,
                due_ms: 1000,
                p_t: 0.5,
                p_q,
                stream,
                layer,
                length,
                ..Header::default()
            };
            let frame = match kind {
                Kind::Live => {
                    frames::udp(source % hosts, stream as u16, &header.with_payload(PAYLOAD))
                }
                Kind::Ordinary => frames::udp(source % hosts, source as u16, &noise(source)),
                Kind::Tcp => frames::tcp(
                    source % hosts,
                    source as u16,
                    0,
                    0x10,
                    &Header { length: length - 32, ..header }.with_payload(PAYLOAD - 32),
                ),
            };
            frame[..KEPT].try_into().unwrap()
        };
        let spare = RefCell::new((0..20_000).map(|_| Box::new([0; KEPT])).collect());
        Self { kind, link_percent, templates: (0..sources).map(template).collect(), spare }
    }

    fn gap_nanos(&self) -> u64 {
        PERIOD_NANOS / self.templates.len() as u64
    }

    /// `policy` is the name of a built-in one, or the text of a file.
    pub fn start(&mut self, policy: &str) -> Run<'_> {
        let offered = (UDP_HEADERS + 32 + PAYLOAD) as u64 * 8 * 1_000_000_000 / self.gap_nanos();
        let mut config =
            Config::new(Rate::from_bits_per_second(offered * self.link_percent / 100).unwrap());
        config.policy = Policy::built_in(policy).or_else(|_| Policy::from_toml(policy)).unwrap();
        Run {
            router: Router::new(config),
            load: self,
            sent: 0,
            batch: Vec::with_capacity(BATCH as usize),
        }
    }
}

impl Run<'_> {
    /// Puts so many packets through, and gives the time spent in the router.
    pub fn push(&mut self, packets: u64) -> Duration {
        let (mut busy, gap) = (Duration::ZERO, self.load.gap_nanos());
        for _ in 0..packets / BATCH {
            self.make_batch();
            let start = Instant::now();
            self.router.prefetch(&self.batch);
            for packet in self.batch.drain(..) {
                let now = Duration::from_nanos(self.sent * gap);
                self.router.enqueue(now, packet);
                while let Some(packet) = self.router.dequeue(now) {
                    std::hint::black_box(packet);
                }
                self.sent += 1;
            }
            busy += start.elapsed();
        }
        busy
    }

    fn make_batch(&mut self) {
        let sources = self.load.templates.len() as u64;
        for n in self.sent..self.sent + BATCH {
            let (source, turn) = ((n % sources) as u32, (n / sources) as u32);
            let mut bytes = self.load.spare.borrow_mut().pop().unwrap();
            *bytes = self.load.templates[source as usize];
            let mut put =
                |at: usize, word: u32| bytes[at..at + 4].copy_from_slice(&word.to_be_bytes());
            // The streams start their blocks at different times.
            let step = turn + source % PACKETS_PER_BLOCK;
            match self.load.kind {
                Kind::Live => {
                    put(UDP_HEADERS + 12, step / PACKETS_PER_BLOCK);
                    put(UDP_HEADERS + 28, step % PACKETS_PER_BLOCK * PAYLOAD as u32);
                }
                Kind::Tcp => {
                    put(38, step * PAYLOAD as u32);
                    put(TCP_HEADERS + 12, step / PACKETS_PER_BLOCK);
                    if !step.is_multiple_of(PACKETS_PER_BLOCK) {
                        put(TCP_HEADERS, 0);
                    }
                }
                Kind::Ordinary => {}
            }
            self.batch.push(Pooled(Some(bytes), &self.load.spare));
        }
    }
}
