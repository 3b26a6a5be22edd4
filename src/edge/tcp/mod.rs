//! Viewers on TCP, where nothing can be left out once it is written. So pictures wait here, and their
//! layer is chosen just before the socket takes them.
//!
//! A viewer's `backlog` holds each `shot` in a `group`. A rate `control` gives the group its allowance,
//! and its `turn` spends that, at the speed that the `gauge` has seen. The result goes out in a
//! `container`, as RTP, or as `blocks` in priority order.

mod backlog;
mod blocks;
mod container;
pub(crate) mod control;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod gauge;
pub(crate) mod group;
pub(super) mod shot;
#[cfg(test)]
mod tests;
mod turn;
pub(super) mod viewer;

use self::control::{Buffering, Method};
use self::group::Group;
use self::viewer::{Parts, Viewer};
use super::Edge;
use crate::units::{Span, Time};

/// A socket takes no more while it has this many bytes that it has never sent.
pub(crate) const UNSENT: usize = 8 << 10;
/// The most that it takes in one write.
pub(crate) const WRITE: usize = 16 << 10;

/// A viewer's connection, real or virtual.
pub(crate) trait Pipe {
    /// Gives how many of the bytes it has taken.
    fn write(&mut self, bytes: &[u8]) -> usize;
    /// TCP's congestion window in bytes, and its round trip.
    fn window(&self) -> Option<(usize, Span)>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// Annex B or IVF, in HTTP's chunks if that is set.
    Container { is_chunked: bool },
    /// RTP on this channel of an RTSP connection.
    Interleaved(u8),
    /// Priority order, for H.264 and H.265.
    Blocks,
}

#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub control: Method,
    pub buffering: Buffering,
    pub form: Form,
    /// It is given groups of its own, instead of the stream's pictures.
    pub is_recorded: bool,
}

/// What a viewer needs before it can go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    /// In its socket.
    Room,
    Until(Time),
    /// The sink is told when they have come.
    Pictures,
    /// The next of its recording.
    Group,
    /// Its recording is all written.
    Done,
    /// Its stream has been removed, or has another codec.
    Gone,
}

impl Edge {
    /// Makes a receiver a viewer on TCP, which from now on is sent video only by `serve`.
    pub fn put_on_tcp(&mut self, id: u64, terms: Terms) {
        if let Some(receiver) = self.receivers.get_mut(&id) {
            let codec = self.streams[receiver.settings.stream].codec;
            receiver.viewer = Some(Viewer::new(terms, codec, receiver.settings.plain).into());
        }
    }

    pub fn give_group(&mut self, now: Time, id: u64, group: Group) {
        if let Some(viewer) = self.receivers.get_mut(&id).and_then(|own| own.viewer.as_mut()) {
            viewer.take_group(now, group);
        }
    }

    /// Writes all that a viewer may have now.
    pub fn serve(&mut self, now: Time, id: u64, pipe: &mut dyn Pipe) -> Wait {
        let Some(receiver) = self.receivers.get_mut(&id) else { return Wait::Gone };
        let Some(viewer) = &mut receiver.viewer else { return Wait::Gone };
        let mut parts = Parts {
            ladder: self.streams[receiver.settings.stream].points_for(receiver.settings.plain),
            selector: &mut receiver.selector,
            outbox: &mut receiver.outbox,
            batch: &mut self.batch,
        };
        viewer.serve(now, &mut parts, pipe)
    }
}
