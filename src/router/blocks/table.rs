//! The bounded table of block transfers, with the streams and hosts that they belong to.

use super::cap::Usage;
use super::loans::Loans;
use super::plan::Lane;
use super::ranking::{Member, Order};
use super::rtp::Frames;
use crate::router::claim::Claim;
use crate::router::codel::Codel;
use crate::router::rule::Rank;
use crate::router::stats::DropReason;
use crate::router::store::{Heap, Id, Index, Key, Queue, Rings, Table};
use crate::units::Time;
use crate::wire::block::Place;

const TRANSFERS: Quota = Quota { open: 49_152, total: 57_344, for_each_host: 1024 };
const STREAMS: Quota = Quota { open: 12_288, total: 14_336, for_each_host: 64 };
/// Blocks of one stretch and view. Each new one is checked against all the others.
const MAX_STRETCH: usize = 256;

/// Past `open`, only hosts that hold little get in, so one host cannot lock the others out.
struct Quota {
    open: usize,
    total: usize,
    for_each_host: u32,
}

impl Quota {
    fn admits(&self, room: usize, in_use: usize, by_host: u32) -> bool {
        in_use < room * self.open || (in_use < room * self.total && by_host < self.for_each_host)
    }
}

/// A block on UDP, or the blocks that follow each other on one TCP connection or RTP stream.
///
/// It fills two cache lines, and would straddle three if it were not aligned.
#[repr(align(64))]
pub(in crate::router) struct Transfer {
    pub(super) stream: Id<Stream>,
    /// The stream's host, so that a packet on UDP need not touch the stream.
    pub(super) host: Id<Host>,
    pub(super) queue: Queue,
    pub(super) claim: Claim,
    /// P, when it was last ranked.
    pub(super) priority: f32,
    /// It is ranked, in the tier of base blocks at stake.
    pub(super) at_stake: bool,
    pub(super) last_seen: Time,
    pub(super) state: State,
    pub(super) in_round: bool,
    pub(super) is_rtp: bool,
    /// `None` on TCP and RTP.
    pub(super) block: Option<Block>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// It competes by its rank.
    Waiting,
    /// The link is promised to it, for so many more bytes.
    Planned { reserved: u32, lane: Lane },
    /// The router has dropped it, and drops what more comes of it.
    Lost(DropReason),
}

#[derive(Clone, Copy)]
pub(super) struct Block {
    pub place: Place,
    pub length: u32,
    /// Bytes of the block that have come in.
    pub arrived: u32,
    /// Bytes of the block in its largest packet, and the headers that go with them.
    pub per_packet: u16,
    pub overhead: u16,
    /// It has been planned, or another that needs it has.
    pub begun: bool,
    /// Only a block that expires has one.
    pub stretch: Option<Key>,
}

/// A stream of blocks on UDP or of frames in RTP, or a TCP connection.
pub(super) struct Stream {
    pub host: Id<Host>,
    transfers: u32,
    pub waiting: Heap<Rank, Transfer>,
    pub member: Member,
    /// When its base blocks so far would finish on a fair share of the link.
    pub base_clock: Time,
    /// Link bytes of its latest base block.
    pub last_base: u64,
    pub connection: Option<Box<Connection>>,
    pub frames: Option<Box<Frames>>,
}

/// In this order, what every packet touches lies together.
#[derive(Default)]
#[repr(C)]
pub(super) struct Connection {
    /// It is a flow without blocks, to which a rule of the policy gives its claim.
    pub is_ruled: bool,
    pub codel: Codel,
    pub loans: Loans,
}

#[derive(Default)]
pub(super) struct Host {
    pub streams: u32,
    /// It has a host's RTP and nothing else, and is not ranked among the hosts.
    pub is_rtp: bool,
    transfers: u32,
    pub memory: u32,
    pub waiting: Heap<Order, Stream>,
    pub member: Member,
    /// The turn being served among its streams.
    pub turn: u64,
    pub usage: Usage,
}

#[derive(Default)]
pub(super) struct Tables {
    pub transfers: Table<Transfer>,
    pub streams: Table<Stream>,
    pub hosts: Table<Host>,
    pub rtp_hosts: usize,
    /// The factor on the quotas.
    pub room: usize,
    /// One block of each stretch.
    pub stretches: Index<Transfer>,
    /// The blocks of each stretch. Any other transfer is alone in its ring.
    rings: Rings<Transfer>,
}

impl Stream {
    fn new(host: Id<Host>) -> Self {
        let (waiting, member, base_clock) = Default::default();
        Self {
            host,
            transfers: 0,
            waiting,
            member,
            base_clock,
            last_base: 0,
            connection: None,
            frames: None,
        }
    }
}

impl Transfer {
    /// Link bytes of the packets that have yet to come in.
    #[inline]
    pub fn unarrived(&self) -> u64 {
        self.block.as_ref().filter(|block| block.arrived < block.length).map_or(0, |block| {
            let left = block.length - block.arrived;
            // The first packets may be short ones, such as parameter sets.
            let per_packet = block.per_packet.max(if block.arrived < 2048 { 512 } else { 1 });
            u64::from(left)
                + u64::from(left.div_ceil(per_packet.into())) * u64::from(block.overhead)
        })
    }

    /// Link bytes that it still needs.
    #[inline]
    pub fn need(&self) -> u64 {
        self.queue.bytes + self.unarrived()
    }

    /// Whether it has packets or a promise. If not, the caller must take it out of the round.
    #[inline]
    pub fn stays_in_round(&mut self) -> bool {
        self.in_round = !self.queue.is_empty() || matches!(self.state, State::Planned { .. });
        self.in_round
    }

    pub fn is_lost(&self) -> bool {
        matches!(self.state, State::Lost(_))
    }

    pub fn place(&self) -> Place {
        self.block.map(|block| block.place).unwrap_or_default()
    }
}

impl Tables {
    pub fn new(room: usize) -> Self {
        Self { room, ..Self::default() }
    }

    #[inline]
    pub fn host_of(&self, id: Id<Transfer>) -> Id<Host> {
        self.transfers[id].host
    }

    /// The first in the host's own ranking.
    #[inline]
    pub fn best_of(&self, host: Id<Host>) -> Option<Id<Transfer>> {
        let (_, stream) = self.hosts[host].waiting.first()?;
        Some(self.streams[stream].waiting.first()?.1)
    }

    /// Enters a transfer under `key`, in the stream `stream_key`, unless there is no room.
    pub fn enter(
        &mut self,
        host_key: Key,
        (key, stream_key): (Key, Key),
        claim: Claim,
        block: Option<Block>,
    ) -> Option<Id<Transfer>> {
        let stream = self.streams.find(stream_key);
        let host = stream.map(|id| self.streams[id].host).or_else(|| self.hosts.find(host_key));
        let (streams, transfers) =
            host.map_or((0, 0), |id| (self.hosts[id].streams, self.hosts[id].transfers));
        let stretch = block.and_then(|block| block.stretch);
        let sibling = stretch.and_then(|stretch| self.stretches.get(stretch));
        // A stretch is no larger than its stream, which spares nearly every block the count.
        let may_be_full =
            stream.is_some_and(|id| self.streams[id].transfers as usize >= MAX_STRETCH);
        if !TRANSFERS.admits(self.room, self.transfers.len(), transfers)
            || (stream.is_none() && !STREAMS.admits(self.room, self.streams.len(), streams))
            || sibling.is_some_and(|id| may_be_full && self.siblings(id).count() + 1 >= MAX_STRETCH)
        {
            return None;
        }
        let host = host.unwrap_or_else(|| self.hosts.insert(host_key, Host::default()));
        let stream = stream.unwrap_or_else(|| {
            self.hosts[host].streams += 1;
            self.streams.insert(stream_key, Stream::new(host))
        });
        self.hosts[host].transfers += 1;
        self.streams[stream].transfers += 1;
        let (queue, state) = (Queue::default(), State::Waiting);
        let transfer = Transfer {
            stream,
            host,
            queue,
            claim,
            priority: 1.0,
            at_stake: false,
            last_seen: claim.seen,
            state,
            in_round: false,
            is_rtp: false,
            block,
        };
        let id = self.transfers.insert(key, transfer);
        self.rings.join(id, sibling);
        if let (Some(stretch), None) = (stretch, sibling) {
            self.stretches.insert(stretch, id);
        }
        Some(id)
    }

    /// Says of a transfer just entered, alone in its stream, that it is one of RTP.
    pub fn make_rtp(&mut self, id: Id<Transfer>) {
        self.transfers[id].is_rtp = true;
        let host = &mut self.hosts[self.transfers[id].host];
        self.rtp_hosts += usize::from(!std::mem::replace(&mut host.is_rtp, true));
    }

    /// Begins to fetch what `forget` will touch.
    #[inline]
    pub fn prefetch_forget(&self, id: Id<Transfer>) {
        let transfer = &self.transfers[id];
        self.transfers.prefetch(0, self.transfers.key(id));
        self.streams.prefetch_item(transfer.stream);
        if let Some(stretch) = transfer.block.and_then(|block| block.stretch) {
            self.stretches.prefetch(stretch);
        }
    }

    /// Removes a transfer that holds no packet and is neither ranked nor planned.
    pub fn forget(&mut self, id: Id<Transfer>) {
        if let Some(stretch) = self.transfers[id].block.and_then(|block| block.stretch) {
            match self.rings.leave(id) {
                Some(next) => self.stretches.insert(stretch, next),
                None => drop(self.stretches.remove(stretch)),
            }
        }
        let (stream_id, host_id) = (self.transfers[id].stream, self.host_of(id));
        self.transfers.remove(id);
        let (stream, host) = (&mut self.streams[stream_id], &mut self.hosts[host_id]);
        stream.transfers -= 1;
        host.transfers -= 1;
        stream.waiting.trim(stream.transfers as usize);
        if stream.transfers == 0 {
            stream.frames = None;
            host.streams -= 1;
            host.waiting.trim(host.streams as usize);
            self.streams.remove(stream_id);
        }
        if host.streams == 0 {
            self.rtp_hosts -= usize::from(host.is_rtp);
            self.hosts.remove(host_id);
        }
    }

    /// The other blocks of the same stream, stretch and view.
    #[inline]
    pub fn siblings(&self, id: Id<Transfer>) -> impl Iterator<Item = Id<Transfer>> {
        self.rings.others(id)
    }

    #[inline]
    pub fn next_in_ring(&self, id: Id<Transfer>) -> Id<Transfer> {
        self.rings.next(id)
    }
}
