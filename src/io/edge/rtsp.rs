//! An RTSP connection (RFC 2326), for cameras and players alike. Its buffers are bounded both ways.

use std::cell::Cell;
use std::io;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use rtsp_types::{HeaderName, ParseError};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{Notify, mpsc};

use super::Task;
use super::viewer::{self, Line};
use crate::edge::batch;
use crate::edge::tcp::{Pipe, WRITE};
use crate::io::short_socket;
use crate::units::Span;
use crate::wire::be16;

pub(super) type Message = rtsp_types::Message<Vec<u8>>;

/// Audio and reports are refused beyond the first number of unsent bytes, and anything beyond the second.
const MEDIA_BACKLOG: usize = 384 << 10;
const MAX_BACKLOG: usize = 512 << 10;

pub(super) struct Reader {
    half: OwnedReadHalf,
    buffer: Vec<u8>,
    limit: usize,
    _writer: Task,
}

#[derive(Clone)]
pub(super) struct Writer {
    queue: mpsc::UnboundedSender<Vec<u8>>,
    half: Weak<OwnedWriteHalf>,
    progress: Rc<Progress>,
}

struct Progress {
    /// Bytes that the socket has yet to take.
    backlog: Cell<usize>,
    written: Cell<Instant>,
    emptied: Notify,
}

/// A message may have `limit` bytes. The connection ends when the reader is dropped.
pub(super) fn split(stream: TcpStream, limit: usize) -> (Reader, Writer) {
    let _ = short_socket::prepare(&stream);
    let ((half, out), (queue, mut queued)) =
        (stream.into_split(), mpsc::unbounded_channel::<Vec<u8>>());
    let (out, progress) = (Rc::new(out), Progress::new());
    let writer = Writer { queue, half: Rc::downgrade(&out), progress: progress.clone() };
    let _writer = Task::spawn(async move {
        while let Some(bytes) = queued.recv().await
            && progress.write((*out).as_ref(), &bytes).await.is_ok()
        {}
    });
    (Reader { half, buffer: Vec::new(), limit, _writer }, writer)
}

impl Progress {
    fn new() -> Rc<Self> {
        Rc::new(Self {
            backlog: Cell::new(0),
            written: Instant::now().into(),
            emptied: Notify::new(),
        })
    }

    async fn write(&self, stream: &TcpStream, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            stream.writable().await?;
            if let count @ 1.. = viewer::try_write(stream, bytes)? {
                bytes = &bytes[count..];
                self.backlog.set(self.backlog.get() - count);
                self.written.set(Instant::now());
            }
        }
        if self.backlog.get() == 0 {
            self.emptied.notify_waiters();
        }
        Ok(())
    }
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
        Self { queue: mpsc::unbounded_channel().0, half: Weak::new(), progress: Progress::new() }
    }

    pub fn send(&self, message: impl Into<Message>) -> bool {
        let mut bytes = Vec::new();
        message.into().write(&mut bytes).is_ok() && self.put(bytes, MAX_BACKLOG)
    }

    /// Sends interleaved packets, all or none.
    pub fn send_data<'a>(&self, channel: u8, packets: impl IntoIterator<Item = &'a [u8]>) -> bool {
        let mut bytes = Vec::new();
        batch::interleave(channel, packets, &mut bytes);
        self.put(bytes, MEDIA_BACKLOG)
    }

    pub fn is_closed(&self) -> bool {
        self.queue.is_closed()
    }

    /// Whether bytes wait, and the peer has long taken none.
    pub fn is_stalled(&self) -> bool {
        self.progress.backlog.get() > 0 && self.progress.written.get().elapsed() >= viewer::STALL
    }

    /// Waits a moment for a last answer to go out.
    pub async fn linger(&self) {
        for _ in (0..100).take_while(|_| self.progress.backlog.get() > 0) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    fn put(&self, bytes: Vec<u8>, limit: usize) -> bool {
        if self.progress.backlog.get() == 0 {
            self.progress.written.set(Instant::now());
        }
        let backlog = self.progress.backlog.get() + bytes.len();
        let is_taken = backlog <= limit && self.queue.send(bytes).is_ok();
        self.progress.backlog.set(if is_taken { backlog } else { self.progress.backlog.get() });
        is_taken
    }
}

/// It is given interleaved packets, and takes only whole ones, so that other messages can go between.
impl Pipe for Writer {
    fn write(&mut self, bytes: &[u8]) -> usize {
        let mut len = 0;
        while let Some(own) = be16(bytes, len + 2).filter(|_| len < WRITE) {
            len += 4 + usize::from(own);
        }
        let is_taken =
            self.progress.backlog.get() == 0 && self.put(bytes[..len].into(), MAX_BACKLOG);
        if is_taken { len } else { 0 }
    }

    fn window(&self) -> Option<(usize, Span)> {
        short_socket::window(AsRef::<TcpStream>::as_ref(&*self.half.upgrade()?))
    }
}

impl Line for Writer {
    async fn room(&self) -> bool {
        if self.is_open() && self.progress.backlog.get() > 0 {
            self.progress.emptied.notified().await;
        }
        self.is_open()
    }

    fn is_open(&self) -> bool {
        !self.is_closed()
    }

    fn written(&self) -> Instant {
        self.progress.written.get()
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
