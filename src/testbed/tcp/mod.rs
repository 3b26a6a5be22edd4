//! A host with real TCP (smoltcp, CUBIC) in virtual time: IPv4 packets and the time go in; packets,
//! events and the next wake-up come out.
//!
//! smoltcp has no SACK and no ECN, and its least retransmission timeout is 1 s.

#[cfg(test)]
mod tests;
mod wire;

use std::collections::{BTreeMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddrV4};

use smoltcp::iface::{Config, Interface, PollResult, SocketHandle, SocketSet};
use smoltcp::socket::tcp::{CongestionControl, Socket, SocketBuffer, State};
use smoltcp::time::{Duration, Instant};
use smoltcp::wire::{HardwareAddress, IpCidr, Ipv4Packet, TcpPacket, TcpSeqNumber};

use self::wire::{MTU, Wire};
use crate::units::Time;

const SEGMENT: usize = MTU - 40;
/// The buffers of the way back, for requests. They are most of a large swarm's memory otherwise.
const REQUEST_BUFFER: usize = 8 << 10;
const FIRST_PORT: u16 = 32_768;
/// How long a connection that was closed here may take to send what it has.
const LINGER: Duration = Duration::from_secs(30);
/// Linux's least.
const ACK_DELAY: Duration = Duration::from_millis(40);

/// Names a connection of one host. No name is used twice.
pub(crate) type Id = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Accepted(Id, SocketAddrV4),
    Readable(Id),
    /// Something was sent or acknowledged, or the connection is now open.
    Writable(Id),
    /// The other side has closed or refused it. It is gone.
    Closed(Id),
}

pub(crate) struct Host {
    interface: Interface,
    wire: Wire,
    buffer: usize,
    listening: Vec<u16>,
    connections: BTreeMap<Id, Box<Connection>>,
    by_ends: BTreeMap<Ends, Id>,
    opened: Id,
    events: VecDeque<Event>,
    /// At or before the first timer of any connection.
    wake: Time,
}

/// The local port and the remote address.
type Ends = (u16, SocketAddrV4);

struct Connection {
    /// Only this one, since smoltcp goes through the whole set for every packet.
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    ends: Ends,
    /// The sequence number after the highest that has been sent.
    sent_to: Option<TcpSeqNumber>,
    unsent: usize,
    is_closed_here: bool,
    wake: Time,
}

impl Connection {
    fn socket(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    fn count_sent(&mut self, packet: &[u8]) {
        let Some((_, segment)) = parse(packet) else { return };
        let end = segment.seq_number() + segment.segment_len();
        let before = *self.sent_to.get_or_insert(end);
        if end > before {
            (self.sent_to, self.unsent) = (Some(end), self.unsent.saturating_sub(end - before));
        }
    }
}

fn parse(packet: &[u8]) -> Option<(Ipv4Addr, TcpPacket<&[u8]>)> {
    let ip = Ipv4Packet::new_checked(packet).ok()?;
    Some((ip.src_addr(), TcpPacket::new_checked(ip.payload()).ok()?))
}

fn instant(now: Time) -> Instant {
    Instant::from_micros((now.nanos() / 1000) as i64)
}

impl Host {
    /// Data goes to the end that connects, with `buffer` as its largest window.
    pub fn new(address: Ipv4Addr, buffer: usize, seed: u64) -> Self {
        let (mut config, mut wire) = (Config::new(HardwareAddress::Ip), Wire::default());
        config.random_seed = seed;
        let mut interface = Interface::new(config, &mut wire, Instant::ZERO);
        interface.update_ip_addrs(|all| all.extend([IpCidr::new(address.into(), 0)]));
        Self {
            interface,
            wire,
            buffer,
            listening: Vec::new(),
            connections: BTreeMap::new(),
            by_ends: BTreeMap::new(),
            opened: 0,
            events: VecDeque::new(),
            wake: Time::NEVER,
        }
    }

    pub fn listen(&mut self, port: u16) {
        self.listening.push(port);
    }

    pub fn connect(&mut self, now: Time, to: SocketAddrV4) -> Id {
        let port = FIRST_PORT + (self.opened % u64::from(FIRST_PORT)) as u16;
        let id = self.open((port, to), [self.buffer, REQUEST_BUFFER]);
        if let Some(connection) = self.connections.get_mut(&id) {
            // One that cannot be made stays closed, and is reported so.
            let _ = connection.socket().connect(self.interface.context(), to, port);
        }
        self.serve(now, id);
        id
    }

    fn open(&mut self, ends: Ends, buffers: [usize; 2]) -> Id {
        let [incoming, outgoing] = buffers.map(|len| SocketBuffer::new(vec![0; len]));
        let (mut socket, mut sockets) = (Socket::new(incoming, outgoing), SocketSet::new(vec![]));
        socket.set_congestion_control(CongestionControl::Cubic);
        socket.set_ack_delay(Some(ACK_DELAY));
        let handle = sockets.add(socket);
        let (sent_to, unsent, is_closed_here, wake) = (None, 0, false, Time::NEVER);
        self.opened += 1;
        self.by_ends.insert(ends, self.opened);
        let connection =
            Connection { sockets, handle, ends, sent_to, unsent, is_closed_here, wake };
        self.connections.insert(self.opened, Box::new(connection));
        self.opened
    }

    /// Gives how many of the bytes fit in the send buffer.
    pub fn write(&mut self, now: Time, id: Id, bytes: &[u8]) -> usize {
        let Some(connection) = self.connections.get_mut(&id) else { return 0 };
        let taken = connection.socket().send_slice(bytes).unwrap_or(0);
        connection.unsent += taken;
        self.serve(now, id);
        taken
    }

    /// Bytes that were written and have never been sent.
    pub fn unsent(&self, id: Id) -> usize {
        self.connections.get(&id).map_or(0, |connection| connection.unsent)
    }

    /// Appends all that has arrived.
    pub fn read(&mut self, now: Time, id: Id, bytes: &mut Vec<u8>) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        let socket = connection.socket();
        while socket.can_recv() {
            let _ = socket.recv(|more| (more.len(), bytes.extend_from_slice(more)));
        }
        self.serve(now, id);
    }

    /// What was written is still sent. No more events come for it.
    pub fn close(&mut self, now: Time, id: Id) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        connection.is_closed_here = true;
        connection.socket().set_timeout(Some(LINGER));
        connection.socket().close();
        self.serve(now, id);
    }

    /// Closes every connection, and takes no more.
    pub fn shut_down(&mut self, now: Time) {
        self.listening.clear();
        Vec::from_iter(self.connections.keys().copied())
            .into_iter()
            .for_each(|id| self.close(now, id));
        self.events.clear();
    }

    pub fn take_in(&mut self, now: Time, packet: Vec<u8>) {
        let Some((source, segment)) = parse(&packet) else { return };
        let ends = (segment.dst_port(), SocketAddrV4::new(source, segment.src_port()));
        let mut id = self.by_ends.get(&ends).copied();
        if id.is_none() && segment.syn() && !segment.ack() && self.listening.contains(&ends.0) {
            let new = *id.insert(self.open(ends, [REQUEST_BUFFER, self.buffer]));
            self.events.push_back(Event::Accepted(new, ends.1));
            if let Some(connection) = self.connections.get_mut(&new) {
                let _ = connection.socket().listen(ends.0);
            }
        }
        self.wire.arrived = Some(packet);
        let Some((id, connection)) = id.and_then(|id| Some((id, self.connections.get_mut(&id)?)))
        else {
            // With no socket to take it, smoltcp answers with a reset.
            let nobody = &mut SocketSet::new(vec![]);
            self.interface.poll_ingress_single(instant(now), &mut self.wire, nobody);
            return;
        };
        let before = (connection.socket().state(), connection.socket().send_queue());
        self.interface.poll_ingress_single(instant(now), &mut self.wire, &mut connection.sockets);
        let is_closed_here = connection.is_closed_here;
        let socket = connection.socket();
        if is_closed_here {
            // As Linux does, when nobody is left to read.
            if socket.can_recv() {
                socket.abort();
            }
        } else {
            if before != (socket.state(), socket.send_queue()) {
                self.events.push_back(Event::Writable(id));
            }
            // Reading goes on from there, so that the window in the acknowledgement stays the same.
            if socket.can_recv() {
                return self.events.push_back(Event::Readable(id));
            }
        }
        self.serve(now, id);
    }

    /// Runs the timers that are due.
    pub fn advance(&mut self, now: Time) {
        if now < self.wake {
            return;
        }
        let due = self.connections.iter().filter(|(_, connection)| connection.wake <= now);
        for id in due.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.serve(now, id);
        }
        self.wake = self.connections.values().map(|c| c.wake).min().unwrap_or(Time::NEVER);
    }

    /// Sends what a connection may send, and forgets it if it has ended.
    fn serve(&mut self, now: Time, id: Id) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        let socket = connection.socket();
        if socket.state() == State::CloseWait && !socket.can_recv() {
            socket.close();
            connection.is_closed_here = true;
            connection.socket().set_timeout(Some(LINGER));
            self.events.push_back(Event::Closed(id));
        }
        let wake = loop {
            // smoltcp would fill each scrap of window with a tiny segment. Linux waits for room for
            // a full one, even with TCP_NODELAY, unless that is all there is.
            let has_full_segment = connection.unsent >= SEGMENT;
            connection.socket().set_nagle_enabled(has_full_segment);
            let wake = self.interface.poll_at(instant(now), &connection.sockets);
            let (at, sockets) = (instant(now), &mut connection.sockets);
            if wake.is_none_or(|wake| wake > at) {
                break wake;
            }
            if self.interface.poll_egress(at, &mut self.wire, sockets) == PollResult::None {
                let wake = self.interface.poll_at(at, sockets);
                break wake.map(|wake| wake.max(at + Duration::from_millis(1)));
            }
            if let Some(packet) = self.wire.leaving.back() {
                connection.count_sent(packet);
            }
        };
        connection.wake =
            wake.map_or(Time::NEVER, |at| Time::from_nanos(at.total_micros() as u64 * 1000));
        self.wake = self.wake.min(connection.wake);
        // A reset of a half-open connection leaves its socket listening.
        if matches!(connection.socket().state(), State::Closed | State::TimeWait | State::Listen) {
            self.events.extend((!connection.is_closed_here).then_some(Event::Closed(id)));
            self.by_ends.remove(&connection.ends);
            self.connections.remove(&id);
        }
    }

    pub fn next_wake(&self) -> Time {
        self.wake
    }

    /// A `Readable` must be answered with `read`.
    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Its checksums are not filled in.
    pub fn next_packet(&mut self) -> Option<Vec<u8>> {
        self.wire.leaving.pop_front()
    }
}
