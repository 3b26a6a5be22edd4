//! An RTSP connection (RFC 2326), for cameras and players alike. Its buffers are bounded both ways.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use rtsp_types::{HeaderName, ParseError};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedReadHalf;
use tokio::sync::mpsc;

use super::Task;

pub(super) type Message = rtsp_types::Message<Vec<u8>>;

/// Media is refused beyond the first number of unsent bytes, and anything beyond the second.
const MEDIA_BACKLOG: usize = 384 << 10;
const MAX_BACKLOG: usize = 512 << 10;
/// What the kernel may hold unsent. Nothing there can be left out any more.
const UNSENT: u32 = 64 << 10;
/// A peer that takes no byte for this long is cut off.
const STALL: Duration = Duration::from_secs(20);

pub(super) struct Reader {
    half: OwnedReadHalf,
    buffer: Vec<u8>,
    limit: usize,
    _writer: Task,
}

#[derive(Clone)]
pub(super) struct Writer {
    queue: mpsc::UnboundedSender<Vec<u8>>,
    backlog: Rc<Cell<usize>>,
}

/// A message may have `limit` bytes. The connection ends when the reader is dropped.
pub(super) fn split(stream: TcpStream, limit: usize) -> (Reader, Writer) {
    let _ =
        (stream.set_nodelay(true), socket2::SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT));
    let ((half, mut out), (queue, mut queued)) =
        (stream.into_split(), mpsc::unbounded_channel::<Vec<u8>>());
    let writer = Writer { queue, backlog: Rc::default() };
    let backlog = writer.backlog.clone();
    let _writer = Task::spawn(async move {
        while let Some(bytes) = queued.recv().await
            && let Ok(Ok(())) = tokio::time::timeout(STALL, out.write_all(&bytes)).await
        {
            backlog.set(backlog.get() - bytes.len());
        }
    });
    (Reader { half, buffer: Vec::new(), limit, _writer }, writer)
}

impl Reader {
    /// It may be cancelled without losing a byte.
    pub async fn next(&mut self) -> io::Result<Message> {
        loop {
            match Message::parse(&self.buffer) {
                Ok((message, len)) => {
                    self.buffer.drain(..len);
                    return Ok(message);
                }
                Err(ParseError::Incomplete(_)) if self.buffer.len() < self.limit => {}
                Err(ParseError::Incomplete(_)) => {
                    return Err(io::Error::other("a message is too long"));
                }
                Err(ParseError::Error) => return Err(io::Error::other("it does not speak RTSP")),
            }
            self.buffer.reserve(4096);
            if self.half.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::Error::other("it closed the connection"));
            }
        }
    }
}

impl Writer {
    #[cfg(any(test, fuzzing))]
    pub fn closed() -> Self {
        Self { queue: mpsc::unbounded_channel().0, backlog: Rc::default() }
    }

    pub fn send(&self, message: impl Into<Message>) -> bool {
        let mut bytes = Vec::new();
        message.into().write(&mut bytes).is_ok() && self.put(bytes, MAX_BACKLOG)
    }

    /// Sends interleaved packets, all or none.
    pub fn send_data<'a>(&self, channel: u8, packets: impl IntoIterator<Item = &'a [u8]>) -> bool {
        let mut bytes = Vec::new();
        for packet in packets {
            bytes.extend([b'$', channel]);
            bytes.extend((packet.len() as u16).to_be_bytes());
            bytes.extend(packet);
        }
        self.put(bytes, MEDIA_BACKLOG)
    }

    pub fn is_closed(&self) -> bool {
        self.queue.is_closed()
    }

    /// Waits a moment for a last answer to go out.
    pub async fn linger(&self) {
        for _ in (0..100).take_while(|_| self.backlog.get() > 0) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    fn put(&self, bytes: Vec<u8>, limit: usize) -> bool {
        let backlog = self.backlog.get() + bytes.len();
        let is_taken = backlog <= limit && self.queue.send(bytes).is_ok();
        self.backlog.set(if is_taken { backlog } else { self.backlog.get() });
        is_taken
    }
}

pub(super) fn header<'a>(
    headers: &'a impl AsRef<rtsp_types::Headers>,
    name: &HeaderName,
) -> &'a str {
    headers.as_ref().get(name).map_or("", |value| value.as_str().trim())
}

/// The two numbers of a parameter of a Transport header, like `client_port=5000-5001`.
pub(super) fn range(transport: &str, name: &str) -> Option<[u16; 2]> {
    let value =
        transport.split(';').find_map(|part| part.trim().strip_prefix(name)?.strip_prefix('='))?;
    let mut numbers = value.split('-').map(|number| number.trim().parse::<u16>().ok());
    let first = numbers.next()??;
    Some([first, numbers.next().unwrap_or(first.checked_add(1))?])
}
