//! Sends the blocks of one stretch after another, over UDP or TCP.

use std::cmp::Reverse;
use std::io::{self, ErrorKind, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::ops::Range;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};

use super::stop::Stop;
use crate::media::packing;
use crate::wire::block::BlockHeader;

const CONNECT_LIMIT: Duration = Duration::from_secs(10);
/// A connection that takes no byte for this long is dead, and so is a route that is gone.
const STALL_LIMIT: Duration = Duration::from_secs(60);
/// Bytes that may wait unsent in the kernel.
const UNSENT: u32 = 2048;
/// A live block is given up when it is due within this time.
const ON_THE_WAY: Duration = Duration::from_millis(5);
const ROOM_MILLIS: u16 = 1000;
const POLL: Duration = Duration::from_millis(200);

pub(crate) struct Block {
    pub header: BlockHeader,
    pub bytes: Vec<u8>,
}

/// When a stretch plays at the sender, and when it is due at the receiver.
pub(crate) struct Window {
    pub from: Instant,
    pub until: Instant,
    pub due: Instant,
}

enum Socket {
    Udp(UdpSocket),
    Tcp(TcpStream),
}

pub(crate) struct BlockSender<'a> {
    socket: Socket,
    stop: &'a Stop,
    /// On TCP: blocks with bytes left to send from their offset on, oldest first, and when each is due.
    backlog: Vec<(Block, Instant)>,
    pub blocks: u64,
    pub abandoned: u64,
    pub bytes: u64,
    /// A datagram met a closed port.
    pub was_refused: bool,
    /// Datagrams that had no route, as while a link is down.
    pub unroutable: u64,
    cut_off_since: Option<Instant>,
}

impl<'a> BlockSender<'a> {
    pub fn connect(to: SocketAddr, tcp: bool, stop: &'a Stop) -> Result<Self> {
        let open = || -> io::Result<Socket> {
            if tcp {
                let stream = TcpStream::connect_timeout(&to, CONNECT_LIMIT)?;
                stream.set_nodelay(true)?;
                stream.set_write_timeout(Some(POLL))?;
                // What is in the kernel's buffer can no longer be overtaken or abandoned.
                socket2::SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT)?;
                return Ok(Socket::Tcp(stream));
            }
            let any = if to.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            let socket = UdpSocket::bind(SocketAddr::new(any, 0))?;
            socket.connect(to)?;
            Ok(Socket::Udp(socket))
        };
        let socket = open().with_context(|| {
            format!("cannot reach {to}; check the address, and start `layergate receive` there")
        })?;
        Ok(Self {
            socket,
            stop,
            backlog: Vec::new(),
            blocks: 0,
            abandoned: 0,
            bytes: 0,
            was_refused: false,
            unroutable: 0,
            cut_off_since: None,
        })
    }

    /// No block may come before one that it needs.
    pub fn send(&mut self, mut blocks: Vec<Block>, window: &Window) -> io::Result<()> {
        blocks.sort_by_key(|block| Reverse(block.header.quality_priority));
        match self.socket {
            Socket::Udp(_) => self.send_interleaved(&blocks, window),
            Socket::Tcp(_) => {
                self.stop.sleep_until(window.from)?;
                // Blocks that do not expire would pile up, so those go before the next stretch.
                let is_live = blocks.iter().all(|block| block.header.expires);
                self.backlog.extend(blocks.into_iter().map(|block| (block, window.due)));
                self.send_by_priority(is_live.then_some(window.until))
            }
        }
    }

    fn send_interleaved(&mut self, blocks: &[Block], window: &Window) -> io::Result<()> {
        let parts = packing::interleave(blocks.iter().map(|block| block.bytes.len()));
        let gap = (window.until - window.from) / parts.len().max(1) as u32;
        for (nth, (block, range)) in (0..).zip(parts) {
            self.stop.sleep_until(window.from + gap * nth)?;
            self.put(&blocks[block], range, window.due)?;
        }
        self.blocks += blocks.len() as u64;
        Ok(())
    }

    /// Sends what is left of earlier stretches.
    pub fn finish(&mut self) -> io::Result<()> {
        self.send_by_priority(None)
    }

    /// Sends chunks until none is left or the time is up, always of the block with the highest P_Q.
    /// So a new stretch's base layer overtakes an old one's top layers.
    fn send_by_priority(&mut self, until: Option<Instant>) -> io::Result<()> {
        loop {
            self.wait_for_room();
            let (now, before) = (Instant::now(), self.backlog.len());
            self.backlog.retain(|(block, due)| !block.header.expires || *due > now + ON_THE_WAY);
            self.abandoned += (before - self.backlog.len()) as u64;
            let best = (0..self.backlog.len())
                .min_by_key(|&at| Reverse(self.backlog[at].0.header.quality_priority));
            let Some(at) = best.filter(|_| until.is_none_or(|until| now < until)) else {
                return Ok(());
            };
            let (mut block, due) = self.backlog.remove(at);
            let start = block.header.offset as usize;
            self.put(&block, start..start + block.header.chunk_len(), due)?;
            block.header.offset += block.header.chunk_len() as u32;
            if block.header.offset < block.header.length {
                self.backlog.insert(at, (block, due));
            } else {
                self.blocks += 1;
            }
        }
    }

    /// A write ignores TCP_NOTSENT_LOWAT while the kernel's last buffer has room, which can be
    /// 64 KB; a poll heeds it. Whatever keeps the connection full for longer is for the write to find.
    fn wait_for_room(&self) {
        if let Socket::Tcp(stream) = &self.socket {
            let _ = poll(&mut [PollFd::new(stream.as_fd(), PollFlags::POLLOUT)], ROOM_MILLIS);
        }
    }

    fn put(&mut self, block: &Block, range: Range<usize>, due: Instant) -> io::Result<()> {
        // 0 would say that there is no deadline.
        let due_ms =
            due.saturating_duration_since(Instant::now()).as_millis().clamp(1, u16::MAX.into())
                as u16;
        let header = BlockHeader { due_ms, offset: range.start as u32, ..block.header };
        self.bytes += range.len() as u64;
        let bytes = [&header.to_bytes(), &block.bytes[range]].concat();
        let (mut rest, mut progress) = (&bytes[..], Instant::now());
        while !rest.is_empty() {
            self.stop.check()?;
            let (result, is_udp) = match &mut self.socket {
                Socket::Udp(socket) => (socket.send(rest), true),
                Socket::Tcp(stream) => (stream.write(rest), false),
            };
            match result {
                Ok(len) => (rest, progress) = (&rest[len..], Instant::now()),
                // It is an earlier datagram that was refused. This one has not been sent yet.
                Err(error) if is_udp && error.kind() == ErrorKind::ConnectionRefused => {
                    self.was_refused = true
                }
                Err(error) if is_udp && is_cut_off(&error) => {
                    self.unroutable += 1;
                    let since = self.cut_off_since.get_or_insert_with(Instant::now);
                    return if since.elapsed() > STALL_LIMIT { Err(error) } else { Ok(()) };
                }
                Err(error)
                    if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    return Err(error);
                }
                Err(_) if progress.elapsed() > STALL_LIMIT => {
                    return Err(ErrorKind::TimedOut.into());
                }
                Err(_) => {}
            }
        }
        self.cut_off_since = None;
        Ok(())
    }
}

fn is_cut_off(error: &io::Error) -> bool {
    use ErrorKind::{HostUnreachable, NetworkDown, NetworkUnreachable};
    matches!(error.kind(), NetworkUnreachable | HostUnreachable | NetworkDown)
}
