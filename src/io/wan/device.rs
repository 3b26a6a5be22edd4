//! A TUN device that carries Ethernet frames with their offloads, as a port of the router.

use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use anyhow::Result;
use rtnetlink::LinkUnspec;

use crate::io::buffer::{Buffer, MAX_FRAME};
use crate::io::dropped::{Dropped, Way};
use crate::io::port::{BATCH, Port};
use crate::io::{netlink, sys, tun};
use crate::wire::offload::Offload;

/// Frames that can wait for the router.
const QUEUE: u32 = 4096;
/// Without UDP's segmentation: each datagram has a block header, so the kernel may as well cut.
const OFFLOADS: libc::c_uint =
    libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;

/// One queue of it.
pub(super) struct Device {
    pub name: String,
    pub index: u32,
    file: File,
    /// Empty between calls.
    slot: Buffer,
    /// Frames read since the queue was last empty. Only after a queue's worth can any be missing.
    streak: u32,
    may_have_missed: bool,
    dropped: Arc<Dropped>,
}

impl Device {
    /// Gives its queues, among which the kernel shares out the flows. It is still down. A `%d` in
    /// the name stands for the first free number.
    pub fn create(name: &str, queues: usize) -> Result<Vec<Self>> {
        let several = if queues > 1 { libc::IFF_MULTI_QUEUE } else { 0 };
        let open = |name: &str| tun::open(name, libc::IFF_TAP | libc::IFF_VNET_HDR | several);
        let (first, name) = open(name)?;
        sys::set_tun_offloads(first.as_fd(), OFFLOADS)?;
        let index = nix::net::if_::if_nametoindex(name.as_str())?;
        let dropped = Arc::new(Dropped::from_now_on(&name, Way::Sending));
        let queue = |file| Self {
            name: name.clone(),
            index,
            file,
            slot: Buffer::with_room(MAX_FRAME),
            streak: 0,
            may_have_missed: false,
            dropped: dropped.clone(),
        };
        let others = (1..queues).map(|_| Ok(queue(open(&name)?.0)));
        [Ok(queue(first))].into_iter().chain(others).collect()
    }
}

pub(super) fn bring_up(index: u32) -> Result<()> {
    netlink::configure(async |handle| {
        let queue = LinkUnspec::new_with_index(index).txqueuelen(QUEUE);
        handle.link().set(queue.build()).execute().await?;
        netlink::bring_up_silent(&handle, index).await
    })
}

impl AsFd for Device {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Port for Device {
    fn receive(&mut self, frames: &mut Vec<Buffer>) -> io::Result<()> {
        for _ in 0..BATCH {
            let mut header = [0; Offload::LEN];
            match sys::read_with_header(self.file.as_fd(), &mut header, &mut self.slot.bytes) {
                Ok(()) => {
                    frames.push(self.slot.take_frame(Offload::parse(&header)));
                    self.streak = self.streak.saturating_add(1);
                    self.may_have_missed |= self.streak >= QUEUE;
                }
                Err(error) => match error.raw_os_error() {
                    Some(libc::EAGAIN) => {
                        self.streak = 0;
                        break;
                    }
                    // A frame whose offload has no virtio name. The kernel has dropped it.
                    Some(libc::EINVAL | libc::EINTR) => {}
                    Some(libc::EBADFD) => {
                        return Err(io::Error::other(format!(
                            "its TUN device {} has been removed",
                            self.name
                        )));
                    }
                    _ => return Err(error),
                },
            }
        }
        Ok(())
    }

    fn send(&mut self, frames: &[Buffer]) -> u64 {
        let is_refused = |frame: &&Buffer| {
            let header = frame.offload.to_bytes();
            (&self.file)
                .write_vectored(&[IoSlice::new(&header), IoSlice::new(&frame.bytes)])
                .is_err()
        };
        frames.iter().filter(is_refused).count() as u64
    }

    fn newly_missed(&mut self) -> u64 {
        if std::mem::take(&mut self.may_have_missed) { self.dropped.newly() } else { 0 }
    }
}
