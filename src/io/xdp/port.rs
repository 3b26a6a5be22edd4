//! A worker's queues of one interface. It sends on the first.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

use super::queue::Queue;
use crate::io::buffer::Buffer;
use crate::io::dropped::Dropped;
use crate::io::port::Port;
use crate::wire::offload;

pub(in crate::io) struct XdpPort {
    queues: Vec<Queue>,
    /// Stands for several queues. To poll a zero-copy socket itself interrupts its queue.
    any: Option<Epoll>,
    /// In zero-copy it is the card that drops a frame for which there is no room.
    dropped_by_card: Option<Arc<Dropped>>,
    losses: [u64; 2],
}

impl XdpPort {
    pub(super) fn new(queues: Vec<Queue>, dropped: &Arc<Dropped>) -> io::Result<Self> {
        let any = (queues.len() > 1).then(|| Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC));
        let any = any.transpose()?;
        if let Some(any) = &any {
            queues
                .iter()
                .try_for_each(|it| any.add(it, EpollEvent::new(EpollFlags::EPOLLIN, 0)))?;
        }
        let dropped_by_card = queues.iter().any(|it| it.is_zero_copy).then(|| dropped.clone());
        Ok(Self { queues, any, dropped_by_card, losses: [0; 2] })
    }

    pub(super) fn is_zero_copy(&self) -> bool {
        self.dropped_by_card.is_some()
    }
}

impl AsFd for XdpPort {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.any.as_ref().map_or(self.queues[0].as_fd(), |any| any.0.as_fd())
    }
}

impl Port for XdpPort {
    fn receive(&mut self, frames: &mut Vec<Buffer>) -> io::Result<()> {
        for queue in &mut self.queues {
            queue.receive(|bytes| {
                let mut frame = Buffer::copy_of(bytes);
                offload::finish_unmarked_checksum(&mut frame.bytes);
                frames.push(frame);
            });
        }
        Ok(())
    }

    fn send(&mut self, frames: &[Buffer]) -> u64 {
        self.queues[0].send(frames)
    }

    fn is_sending(&self) -> bool {
        self.queues[0].needs_push
    }

    fn newly_missed(&mut self) -> u64 {
        let add = |[a, b]: [u64; 2], [c, d]: [u64; 2]| [a + c, b + d];
        let [dropped, starved] = self.queues.iter().map(Queue::losses).fold([0; 2], add);
        let [told, was_starved] = std::mem::replace(&mut self.losses, [dropped, starved]);
        let by_card = self.dropped_by_card.as_ref().filter(|_| starved > was_starved);
        dropped.saturating_sub(told) + by_card.map_or(0, |dropped| dropped.newly())
    }
}
