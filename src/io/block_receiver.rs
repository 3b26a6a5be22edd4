//! Listens on UDP and TCP for one stream of blocks: the first that comes.

use std::io::{self, ErrorKind, Read};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result, bail};

use super::sys;
use crate::wire::block::{BlockHeader, HeaderError};
use crate::wire::chunk_stream::ChunkStream;

const BUFFER: usize = 1 << 16;
const SOCKET_BUFFER: libc::c_int = 4 << 20;
/// Datagrams or reads in one call, so that a flood cannot keep the caller from its other work.
const BATCH: usize = 256;
/// Connections that have not sent a header yet. A newcomer pushes the oldest out.
const MAX_CANDIDATES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Source {
    pub address: SocketAddr,
    pub is_tcp: bool,
    stream: u32,
    view: u8,
}

struct Connection {
    stream: TcpStream,
    peer: SocketAddr,
    chunks: ChunkStream,
}

pub(crate) struct BlockReceiver {
    udp: UdpSocket,
    listener: TcpListener,
    connections: Vec<Connection>,
    buffer: Vec<u8>,
    choice: Choice,
    /// The stream came over TCP, and its sender has closed the connection.
    pub is_closed: bool,
    /// What the user should know about this machine.
    pub note: Option<String>,
}

#[derive(Default)]
struct Choice {
    source: Option<Source>,
    ignored: u64,
}

impl Choice {
    fn takes(&mut self, address: SocketAddr, is_tcp: bool, header: &BlockHeader) -> bool {
        let source = Source { address, is_tcp, stream: header.stream, view: header.view };
        let taken = !header.is_message() && *self.source.get_or_insert(source) == source;
        self.ignored += u64::from(!taken);
        taken
    }
}

impl BlockReceiver {
    pub fn listen(address: SocketAddr) -> Result<Self> {
        let bind = || -> io::Result<(UdpSocket, TcpListener, Option<String>)> {
            let listener = TcpListener::bind(address)?;
            let udp = UdpSocket::bind(listener.local_addr()?)?;
            let note = sys::set_receive_buffer(&udp, SOCKET_BUFFER)?;
            udp.set_nonblocking(true)?;
            listener.set_nonblocking(true)?;
            Ok((udp, listener, note))
        };
        let (udp, listener, note) = bind().with_context(|| {
            format!("cannot listen on {address}; give an address of this machine and a free port")
        })?;
        Ok(Self {
            udp,
            listener,
            connections: Vec::new(),
            buffer: vec![0; BUFFER],
            choice: Choice::default(),
            is_closed: false,
            note,
        })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.udp.local_addr()
    }

    pub fn source(&self) -> Option<Source> {
        self.choice.source
    }

    /// Datagrams and pieces of chunks that were not of the stream.
    pub fn ignored(&self) -> u64 {
        self.choice.ignored
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        let connections = self.connections.iter().map(|connection| connection.stream.as_fd());
        [self.udp.as_fd(), self.listener.as_fd()].into_iter().chain(connections)
    }

    /// Hands over pieces of blocks that are waiting.
    pub fn receive(&mut self, mut each: impl FnMut(&BlockHeader, &[u8])) -> Result<()> {
        for _ in 0..BATCH {
            let Ok((len, from)) = self.udp.recv_from(&mut self.buffer) else { break };
            match BlockHeader::parse_datagram(&self.buffer[..len], len) {
                Ok(header) if self.choice.takes(from, false, &header) => {
                    each(&header, &self.buffer[BlockHeader::LEN..len])
                }
                Ok(_) => {}
                Err(_) => self.choice.ignored += 1,
            }
        }
        if let Ok((stream, peer)) = self.listener.accept()
            && self.choice.source.is_none()
        {
            stream.set_nonblocking(true)?;
            if self.connections.len() == MAX_CANDIDATES {
                self.connections.remove(0);
            }
            self.connections.push(Connection { stream, peer, chunks: ChunkStream::default() });
        }
        for mut connection in std::mem::take(&mut self.connections) {
            let is_open = connection.read(&mut self.buffer, &mut self.choice, &mut each);
            let is_chosen = self
                .choice
                .source
                .is_some_and(|source| source.is_tcp && source.address == connection.peer);
            match is_open {
                Ok(true) if is_chosen || self.choice.source.is_none() => {
                    self.connections.push(connection)
                }
                Err(error) if is_chosen => bail!(
                    "{} stopped sending blocks ({error}): send with `layergate send --tcp`",
                    connection.peer
                ),
                _ => self.is_closed |= is_chosen,
            }
        }
        Ok(())
    }
}

impl Connection {
    /// Gives whether the connection is still open.
    fn read(
        &mut self,
        buffer: &mut [u8],
        choice: &mut Choice,
        each: &mut impl FnMut(&BlockHeader, &[u8]),
    ) -> Result<bool, HeaderError> {
        let mut input = match self.stream.read(buffer) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                return Ok(true);
            }
            Ok(0) | Err(_) => return Ok(false),
            Ok(len) => &buffer[..len],
        };
        while let Some((header, piece)) = self.chunks.next(&mut input)? {
            if choice.takes(self.peer, true, &header) {
                each(&header, piece);
            }
        }
        Ok(true)
    }
}
