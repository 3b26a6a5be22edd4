//! Says which inside host a frame on the WAN belongs to, and remembers that for its connection.

use std::hash::{BuildHasher, Hash};
use std::net::IpAddr;
use std::time::Duration;

use super::conntrack::{Conntrack, Detail, Tuple};
use crate::router::Direction;
use crate::wire::be16;
use crate::wire::frame::{self, Frame, Framing, Ip, protocol};

/// A cache: a connection that is pushed out is only asked for again.
const SLOTS: usize = 32_768;
/// How long an answer holds. NAT may then have given the port to another host.
const KNOWN: Duration = Duration::from_secs(1);
/// A connection from outside is tracked only once its first packet has left our queue.
const UNKNOWN: Duration = Duration::from_millis(20);
/// The types of an echo request and of its reply.
const ECHOES: [(u8, [u8; 2]); 2] = [(protocol::ICMP, [8, 0]), (protocol::ICMPV6, [128, 129])];

#[derive(Clone, Copy, Default)]
struct Entry {
    key: u64,
    until: Duration,
    host: Option<IpAddr>,
}

pub(in crate::io) struct Hosts {
    conntrack: Conntrack,
    hasher: foldhash::quality::FixedState,
    entries: Vec<Entry>,
}

impl Hosts {
    pub(super) fn new(conntrack: Conntrack) -> Self {
        let hasher = foldhash::quality::FixedState::with_seed(crate::io::random());
        Self { conntrack, hasher, entries: vec![Entry::default(); SLOTS] }
    }

    /// `None` for a frame that conntrack does not know.
    pub fn find(&mut self, now: Duration, direction: Direction, bytes: &[u8]) -> Option<IpAddr> {
        let frame = Frame::parse(bytes, Framing::Ethernet);
        let ip = frame.ip.as_ref()?;
        let datagram = ip.fragment.map(|fragment| (frame.source, frame.destination, fragment.id));
        if ip.is_later_fragment() {
            let (key, entry) = self.slot(datagram);
            return entry.host.filter(|_| entry.key == key && now < entry.until);
        }
        let tuple = tuple(&frame, ip, bytes, direction)?;
        let (key, &mut mut entry) = self.slot(tuple);
        if entry.key != key || now >= entry.until {
            let host = self.conntrack.inside_host(&tuple).ok();
            entry = Entry { key, host, until: now + host.map_or(UNKNOWN, |_| KNOWN) };
            *self.slot(tuple).1 = entry;
        }
        if datagram.is_some() {
            let (key, first) = self.slot(datagram);
            *first = Entry { key, host: entry.host, until: now + KNOWN };
        }
        entry.host
    }

    fn slot(&mut self, name: impl Hash) -> (u64, &mut Entry) {
        let key = self.hasher.hash_one(name);
        (key, &mut self.entries[key as usize % SLOTS])
    }
}

pub(crate) fn tuple(frame: &Frame, ip: &Ip, bytes: &[u8], direction: Direction) -> Option<Tuple> {
    let is_up = direction == Direction::Up;
    let detail = match (ip.ports(bytes), ECHOES.iter().find(|echo| echo.0 == ip.protocol)) {
        (Some((local, remote)), _) if is_up => Detail::Ports { remote, local },
        (Some((remote, local)), _) => Detail::Ports { remote, local },
        (None, Some((_, kinds))) => {
            let kind = kinds.iter().position(|kind| Some(kind) == bytes.get(ip.payload.start))?;
            Detail::Echo {
                kind: kinds[kind ^ usize::from(is_up)],
                id: be16(bytes, ip.payload.start + 4)?,
            }
        }
        (None, None) => Detail::None,
    };
    let [source, destination] = [frame.source, frame.destination].map(frame::ip_address);
    let (remote, local) = if is_up { (destination, source) } else { (source, destination) };
    // An IPv6 packet may claim addresses that stand for IPv4 ones.
    (remote.is_ipv6() == ip.is_v6 && local.is_ipv6() == ip.is_v6).then_some(Tuple {
        remote,
        local,
        protocol: ip.protocol,
        detail,
    })
}
