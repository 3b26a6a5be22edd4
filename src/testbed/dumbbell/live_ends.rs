//! The kernel's TCP, in two namespaces on TUN devices. One thread is the network, and both ends of
//! every connection.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::AsFd;
use std::time::Instant;

use anyhow::Result;
use socket2::{Domain, Socket, Type};

use super::{Buffer, Ends, Flow, Packet, Side, Tcp};
use crate::io::namespace::Namespace;
use crate::io::short_socket;
use crate::testbed::experiment::Run;
use crate::units::{Span, Time};

/// By side.
const ADDRESSES: [Ipv4Addr; 2] = [Ipv4Addr::new(192, 0, 2, 1), Ipv4Addr::new(192, 0, 2, 2)];
/// How often the sockets are filled and emptied.
const SERVE: Span = Span::from_millis(4);

struct Connection {
    /// By side. The server's comes once it has accepted.
    sockets: [Option<Socket>; 2],
    client: Option<SocketAddr>,
    buffer: Buffer,
}

pub(super) struct LiveEnds {
    hosts: [Namespace; 2],
    devices: [File; 2],
    listener: Socket,
    connections: BTreeMap<Flow, Connection>,
    opened: Flow,
    start: Instant,
    served: Time,
}

fn socket() -> Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
    // As in virtual time, whatever this machine prefers.
    socket.set_tcp_congestion(b"cubic").or_else(|_| socket.set_tcp_congestion(b"reno"))?;
    socket.set_tcp_nodelay(true)?;
    Ok(socket)
}

impl LiveEnds {
    pub fn new() -> Result<Self> {
        let hosts = [Namespace::new()?, Namespace::new()?];
        let devices = [hosts[0].attach(ADDRESSES[0])?, hosts[1].attach(ADDRESSES[1])?];
        let listener = hosts[0].run(socket)?;
        listener.bind(&SocketAddr::from((ADDRESSES[0], 0)).into())?;
        listener.listen(128)?;
        let (connections, served) = Default::default();
        Ok(Self { hosts, devices, listener, connections, opened: 0, start: Instant::now(), served })
    }

    fn accept(&mut self) -> Option<()> {
        let (socket, peer) = self.listener.accept().ok()?;
        let connection =
            self.connections.values_mut().find(|own| own.client == peer.as_socket())?;
        match connection.buffer {
            Buffer::Usual => Ok(()),
            Buffer::Short => short_socket::prepare(&socket),
            // Linux doubles it, for its bookkeeping.
            Buffer::Fixed(size) => socket.set_send_buffer_size(size / 2),
        }
        .and_then(|()| socket.set_nonblocking(true))
        .ok()?;
        connection.sockets[Side::Server as usize] = Some(socket);
        Some(())
    }

    fn socket(&self, flow: Flow, side: Side) -> Option<&Socket> {
        self.connections.get(&flow)?.sockets[side as usize].as_ref()
    }
}

impl Tcp for LiveEnds {
    fn open(&mut self, _: Time, buffer: Buffer) -> Result<Flow> {
        let socket = self.hosts[Side::Client as usize].run(socket)?;
        socket.set_linger(Some(Default::default()))?;
        if let Err(error) = socket.connect(&self.listener.local_addr()?)
            && error.raw_os_error() != Some(libc::EINPROGRESS)
        {
            return Err(error.into());
        }
        let client = socket.local_addr()?.as_socket();
        self.opened += 1;
        self.connections
            .insert(self.opened, Connection { sockets: [None, Some(socket)], client, buffer });
        Ok(self.opened)
    }

    fn close(&mut self, flow: Flow) {
        self.connections.remove(&flow);
    }

    fn write(&mut self, _: Time, flow: Flow, side: Side, bytes: &[u8]) -> usize {
        let Some(socket) = self.socket(flow, side) else { return 0 };
        match self.connections[&flow].buffer {
            Buffer::Short if side == Side::Server => short_socket::write(socket, bytes),
            _ => socket.send_with_flags(bytes, libc::MSG_NOSIGNAL),
        }
        .unwrap_or(0)
    }

    fn read(&mut self, flow: Flow, side: Side) -> Vec<u8> {
        let mut bytes = Vec::new();
        // It ends in an error when there is no more for now.
        let _ = self.socket(flow, side).map(|mut socket| socket.read_to_end(&mut bytes));
        bytes
    }

    fn window(&self, flow: Flow) -> Option<(usize, Span)> {
        short_socket::window(self.socket(flow, Side::Server)?)
    }
}

impl Ends for LiveEnds {
    type Body = Vec<u8>;

    fn take(&mut self, _: Time, to: Side, packet: Vec<u8>) {
        // One that the kernel refuses is lost, as on any link.
        let _ = (&self.devices[to as usize]).write(&packet);
    }

    fn advance(&mut self, now: Time) -> Vec<Flow> {
        if now < self.served + SERVE {
            return Vec::new();
        }
        self.served = now;
        while self.accept().is_some() {}
        self.connections.keys().copied().collect()
    }

    fn next_packet(&mut self) -> Option<Packet<Vec<u8>>> {
        let mut buffer = [0; 2048];
        for (mut device, to) in self.devices.iter().zip([Side::Client, Side::Server]) {
            while let Ok(len @ 1..) = device.read(&mut buffer) {
                if buffer[0] >> 4 == 4 {
                    return Some(Packet { to, len, body: buffer[..len].into() });
                }
            }
        }
        None
    }

    fn wait(&mut self, until: Time, run: &Run) -> Time {
        let wait = until.min(self.served + SERVE) - Time::from(self.start.elapsed());
        run.stop.wait(self.devices.iter().map(AsFd::as_fd), wait.into());
        self.start.elapsed().into()
    }
}
