//! Keeps a viewer on TCP going: it waits for whatever `Edge::serve` asks for.

use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Proxy;
use super::file_source::Reader;
use crate::edge::tcp::{Pipe, Wait};
use crate::io::short_socket;

/// A peer that takes no byte for this long is cut off.
pub(super) const STALL: Duration = Duration::from_secs(20);
/// A viewer that waits is looked after this often, in case it or its stream has gone.
const LOOK: Duration = Duration::from_secs(1);

pub(super) trait Line: Pipe {
    /// Waits until it may take more. Gives `false` if it is broken.
    async fn room(&self) -> bool;
    /// Whether anybody is still there, for when there is nothing to write.
    fn is_open(&self) -> bool;
    /// When it last took a byte.
    fn written(&self) -> Instant;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    /// Its file is all written.
    Done,
    Stalled,
    Broken,
}

pub(super) fn try_write(stream: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    match stream.try_io(Interest::WRITABLE, || short_socket::write(stream, bytes)) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(0),
        result => result,
    }
}

pub(super) async fn run(
    proxy: &Proxy,
    id: u64,
    line: &mut impl Line,
    mut file: Option<Reader>,
) -> End {
    let bell = Rc::new(Notify::new());
    proxy.hub.borrow_mut().outlets.bells.insert(id, bell.clone());
    let (mut was_free, mut looked) = (Instant::now(), Instant::now());
    loop {
        let wait = proxy.hub.borrow_mut().edge.serve(proxy.now(), id, line);
        match wait {
            Wait::Room if line.written().max(was_free).elapsed() >= STALL => {
                proxy.hub.borrow_mut().cut_off += 1;
                return End::Stalled;
            }
            Wait::Room => match timeout(LOOK, line.room()).await {
                Ok(false) => return End::Broken,
                _ => continue,
            },
            Wait::Until(time) => sleep(LOOK.min((time - proxy.now()).into())).await,
            Wait::Pictures => drop(timeout(LOOK, bell.notified()).await),
            Wait::Group => {
                let Some(reader) = file.take() else { return End::Broken };
                let Some((reader, group)) = reader.next_group(proxy).await else {
                    return End::Broken;
                };
                proxy.hub.borrow_mut().edge.give_group(proxy.now(), id, group);
                file = Some(reader);
            }
            Wait::Done => return End::Done,
            Wait::Gone => return End::Broken,
        }
        // Pictures may keep coming of which it can be sent none, so no write would tell.
        if file.is_none() && line.written().max(looked).elapsed() >= LOOK {
            if !line.is_open() {
                return End::Broken;
            }
            looked = Instant::now();
        }
        was_free = Instant::now();
    }
}
