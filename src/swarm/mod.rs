//! Peer-to-peer video, live and on demand. Events and the time go in; bytes and the next wake-up
//! come out.
//!
//! A video is cut into blocks, as `media::video` describes. The `tracker` introduces peers, and
//! a `lookup` gets the description from one. A `peer` then serves blocks, and if it is a viewer
//! fetches what its `player` needs, as one of four published designs has it. Abboud's goes by
//! `adaptation` and `prefetch`, and Gürler's and Hu's by a `ranking`.

pub(crate) mod adaptation;
mod announcer;
mod bias;
mod block_map;
mod channel;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
pub(crate) mod lookup;
mod lottery;
pub(crate) mod packer;
pub(crate) mod peer;
pub(crate) mod player;
mod prefetch;
pub(crate) mod ranking;
mod reputation;
pub(crate) mod session;
pub(crate) mod settings;
pub(crate) mod source;
#[cfg(test)]
mod tests;
pub(crate) mod tracker;

use std::net::SocketAddr;

use crate::units::{Span, Time};

/// Names a connection of one node. No name is used twice.
pub(crate) type Link = u64;

/// A connection is ready for more while it has fewer unsent bytes than this. What is in its buffer
/// cannot be overtaken by a more urgent block.
pub(crate) const UNSENT: usize = 3000;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Event<'a> {
    Accepted(Link, SocketAddr),
    Data(Link, &'a [u8]),
    /// It may have become ready.
    Writable(Link),
    /// It has failed, or the other side has closed it. It is gone.
    Closed(Link),
}

/// TCP, real or virtual.
pub(crate) trait Net {
    /// A failure comes later, as `Closed`.
    fn connect(&mut self, to: SocketAddr) -> Link;
    /// Whether it has less than `UNSENT` to send. After a no, a `Writable` will come.
    fn is_ready(&mut self, link: Link) -> bool;
    /// Gives how many bytes it took. If that is not all, a `Writable` will come.
    fn write(&mut self, link: Link, bytes: &[u8]) -> usize;
    /// No more events come for it.
    fn close(&mut self, link: Link);
}

/// A tracker, a lookup or a peer.
pub(crate) trait Node {
    fn handle(&mut self, now: Time, event: Event, net: &mut dyn Net);
    /// Does what has become due.
    fn advance(&mut self, now: Time, net: &mut dyn Net);
    fn next_wake(&self) -> Time;
}

/// A length of time as messages give it.
fn millis(span: Span) -> u32 {
    (span.nanos() / 1_000_000).try_into().unwrap_or(u32::MAX)
}
