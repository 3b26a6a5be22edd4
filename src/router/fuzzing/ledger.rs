//! Follows each packet through a router, and holds the router to what its documentation promises.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use super::traffic::{Meaning, Traffic, VIDEOS};
use crate::fuzzing::RateCheck;
use crate::router::stats::{Count, Stats};
use crate::router::{Config, Packet, Policy};
use crate::units::{Rate, Span, Time};
use crate::wire::block::BlockHeader;
use crate::wire::frame::{Frame, Framing, Transport};
use crate::wire::fuzzing::video::Decoder;
use crate::wire::layer::Layer;

/// What an idle link saves up, and what is made up after a stall.
const BURST: Span = Span::from_micros(500);
const CATCH_UP: Span = Span::from_millis(20);
/// A dropped block is remembered this long after its last packet came.
const MEMORY: Span = Span::from_millis(2000);
/// So long after a loss, a stream of RTP may be let through damaged.
const DARKNESS: Span = Span::from_millis(15_000);

/// A packet that says when it is dropped.
pub(super) struct Probe {
    number: usize,
    bytes: Vec<u8>,
    memory: usize,
    dropped: Option<Rc<RefCell<Vec<usize>>>>,
}

impl Packet for Probe {
    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    fn memory(&self) -> usize {
        self.memory.max(self.bytes.len())
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.dropped.iter().for_each(|dropped| dropped.borrow_mut().push(self.number));
    }
}

struct Entry {
    bytes: Vec<u8>,
    meaning: Meaning,
    came: Time,
    /// Without congestion it may have been passed at once, though it is still on its way out.
    may_be_passed: bool,
}

/// A block of which a packet was dropped.
struct Loss {
    layer: Layer,
    came: Time,
    /// How many packets had entered by then.
    entered: usize,
}

/// The circuit, the addresses and the ports.
type Connection = (u64, u128, u128, Option<(u16, u16)>);

pub(super) struct Ledger {
    entries: Vec<Entry>,
    dropped: Rc<RefCell<Vec<usize>>>,
    /// Sent, and dropped.
    counts: [Count; 2],
    rate: RateCheck,
    burst: Span,
    writes_signals: bool,
    last_of: BTreeMap<Connection, usize>,
    /// Since which packet the policy has shed by layer.
    sheds_from: Option<usize>,
    /// By stream and stretch.
    losses: BTreeMap<(u32, u32), Vec<Loss>>,
    /// Each with the time until which it must get nothing that it cannot decode.
    decoders: [(Decoder, Time); VIDEOS],
}

impl Ledger {
    pub fn new(config: &Config, sheds: bool) -> Self {
        let until = if sheds { Time::NEVER } else { Time::default() };
        Self {
            entries: Vec::new(),
            dropped: Rc::default(),
            counts: Default::default(),
            rate: RateCheck::new(config.rate.bits_per_second() as f64),
            burst: BURST,
            writes_signals: config.policy.write_dscp || config.policy.scone,
            last_of: BTreeMap::new(),
            sheds_from: sheds.then_some(0),
            losses: BTreeMap::new(),
            decoders: std::array::from_fn(|_| (Decoder::default(), until)),
        }
    }

    pub fn set_rate(&mut self, rate: Rate) {
        self.rate = RateCheck::new(rate.bits_per_second() as f64);
    }

    /// A reload may forget what was dropped.
    pub fn set_policy(&mut self, policy: &Policy, sheds: bool) {
        self.writes_signals |= policy.write_dscp || policy.scone;
        self.sheds_from = sheds.then_some(self.entries.len());
        self.losses.clear();
        self.decoders.iter_mut().for_each(|(_, until)| *until = Time::default());
    }

    pub fn stall(&mut self) {
        self.burst = CATCH_UP;
    }

    pub fn enter(&mut self, came: Time, bytes: Vec<u8>, meaning: Meaning, memory: usize) -> Probe {
        self.entries.push(Entry { bytes: bytes.clone(), meaning, came, may_be_passed: true });
        Probe { number: self.entries.len() - 1, bytes, memory, dropped: Some(self.dropped.clone()) }
    }

    /// Whether the link was congested once the last packet had entered.
    pub fn note_congestion(&mut self, is_congested: bool) {
        self.entries.last_mut().unwrap().may_be_passed = !is_congested;
    }

    pub fn note_drops(&mut self) {
        for number in self.dropped.take() {
            let (Entry { bytes, meaning, came, .. }, entered) =
                (&self.entries[number], self.entries.len());
            self.counts[1].add(bytes.len() as u32);
            match meaning {
                Meaning::Block(header) if self.sheds_from.is_some_and(|from| number >= from) => {
                    let loss = Loss { layer: header.layer, came: *came, entered };
                    self.losses.entry((header.stream, header.index)).or_default().push(loss);
                }
                Meaning::Video(video) => {
                    let until = &mut self.decoders[*video].1;
                    *until = (*until).min(*came + DARKNESS);
                }
                _ => {}
            }
        }
    }

    pub fn leave(&mut self, now: Time, mut probe: Probe, traffic: &Traffic) {
        let (number, bytes) = (probe.number, std::mem::take(&mut probe.bytes));
        probe.dropped = None;
        self.counts[0].add(bytes.len() as u32);
        self.rate.send(now, bytes.len(), self.burst);

        let (entry, frame) = (&self.entries[number], Frame::parse(&bytes, Framing::Ethernet));
        assert_eq!(bytes.len(), entry.bytes.len());
        if bytes != entry.bytes && !self.writes_signals {
            // The ECN mark, and the checksum of IPv4.
            let mut changed = (0..bytes.len()).filter(|&at| bytes[at] != entry.bytes[at]);
            assert!(changed.all(|at| matches!(at - frame.ip.as_ref().unwrap().at, 1 | 10 | 11)));
        }
        if let Some(ip) = &frame.ip
            && let Some(Transport::Tcp { .. }) = ip.transport(&bytes)
        {
            let connection = (frame.circuit, frame.source, frame.destination, ip.ports(&bytes));
            let last = self.last_of.insert(connection, number);
            assert!(
                last < Some(number),
                "packet {last:?} has overtaken {number} on its connection"
            );
        }
        match entry.meaning {
            Meaning::Block(header) => self.check_block(number, &header),
            Meaning::Video(video) if now < self.decoders[video].1 => {
                self.decoders[video].0.take(&traffic.videos[video], &bytes)
            }
            _ => {}
        }
    }

    /// Once a packet of a block is dropped, none leaves of that block or of one that needs it.
    fn check_block(&self, number: usize, header: &BlockHeader) {
        let (entry, own) = (&self.entries[number], header.layer);
        let needs = |lower: Layer| {
            let is_alike = (own.spatial, own.quality) == (lower.spatial, lower.quality);
            let is_below = (0..3).all(|n| lower.indices()[n] <= own.indices()[n]);
            lower == own || (is_below && own.spatial != 255 && (is_alike || !header.independent))
        };
        for loss in self.losses.get(&(header.stream, header.index)).into_iter().flatten() {
            let is_excused = entry.came > loss.came + MEMORY
                || (entry.may_be_passed && number < loss.entered)
                || Some(number) < self.sheds_from;
            let lost = loss.layer;
            assert!(is_excused || !needs(lost), "packet {number} of {own} is sent without {lost}");
        }
    }

    /// The router is empty. Gives whether it has both sent and dropped.
    pub fn close(&self, stats: &Stats) -> bool {
        let mut entered = Count::default();
        self.entries.iter().for_each(|entry| entered.add(entry.bytes.len() as u32));
        let total = stats.total();
        assert_eq!([total.sent(), total.dropped()], self.counts);
        assert_eq!([total.received(), self.counts.into_iter().sum()], [entered; 2]);
        self.counts.iter().all(|count| count.packets > 0)
    }
}
