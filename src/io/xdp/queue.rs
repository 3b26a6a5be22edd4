//! An AF_XDP socket on one queue of an interface, with its rings and frame memory.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, BorrowedFd};
use std::{io, ptr};

use anyhow::{Result, anyhow};
use xdp::slab::{HeapSlab, Slab};
use xdp::socket::{SocketError, XdpSocket, XdpSocketBuilder};
use xdp::umem::{FrameSize, UmemCfgBuilder};
use xdp::{RingConfigBuilder, Umem, WakableRings};

use crate::io::buffer::Buffer;
use crate::io::port::BATCH;
use crate::io::sys::{check, get_option};

/// Frames that may be on their way out.
const SENDING: u32 = 512;

#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub frame_size: FrameSize,
    /// Frames that can wait for the router: a power of two.
    pub receiving: u32,
    pub sends: bool,
    /// The kernel falls back on copying if the driver then refuses.
    pub tries_zero_copy: bool,
}

pub(super) struct Queue {
    // Fields drop in this order. The memory must outlive everything that points into it.
    batch: HeapSlab,
    rings: WakableRings,
    socket: XdpSocket,
    memory: Umem,
    pub is_zero_copy: bool,
    /// Frames received and not yet back in the fill ring.
    owed: usize,
    /// Frames sent and not yet completed.
    in_flight: usize,
    pub needs_push: bool,
}

// SAFETY: only `batch` keeps it from being `Send`. That is empty between calls, and would point only
// into `memory`, which moves along and belongs to no thread.
unsafe impl Send for Queue {}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the socket is open for as long as `self` is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.socket.raw_fd()) }
    }
}

impl Queue {
    pub fn open(interface: u32, number: u32, layout: Layout) -> Result<Self> {
        let Layout { frame_size, receiving, sends, tries_zero_copy } = layout;
        let frame_count = receiving + if sends { SENDING } else { 0 };
        let mut memory =
            Umem::map(UmemCfgBuilder { frame_size, frame_count, ..Default::default() }.build()?)?;
        let sizes = RingConfigBuilder {
            rx_count: receiving,
            fill_count: receiving,
            tx_count: SENDING,
            completion_count: SENDING,
        };
        let mut builder = XdpSocketBuilder::new().map_err(cause)?;
        // With other rings, a driver that has fewer frames than it would like polls without end.
        let (mut rings, mut flags) =
            builder.build_wakable_rings(&memory, sizes.build()?).map_err(cause)?;
        if !tries_zero_copy {
            flags.force_copy();
        }
        // SAFETY: this is the memory that the rings were built for, and it outlives them.
        unsafe { rings.fill_ring.enqueue(&mut memory, receiving as usize, false) }?;
        let socket =
            builder.bind(xdp::nic::NicIndex::new(interface), number, flags).map_err(cause)?;
        let mut queue = Self {
            batch: HeapSlab::with_capacity(BATCH),
            rings,
            socket,
            memory,
            is_zero_copy: false,
            owed: 0,
            in_flight: 0,
            needs_push: false,
        };
        let [options]: [u32; 1] = get_option(&queue, libc::SOL_XDP, libc::XDP_OPTIONS)?;
        queue.is_zero_copy = options & libc::XDP_OPTIONS_ZEROCOPY != 0;
        Ok(queue)
    }

    #[inline]
    pub fn receive(&mut self, mut each: impl FnMut(&[u8])) {
        let Some(ring) = &mut self.rings.rx_ring else { return };
        // SAFETY: every frame goes back to the memory below, before this returns.
        self.owed += unsafe { ring.recv(&self.memory, &mut self.batch) };
        while let Some(frame) = self.batch.pop_back() {
            each(&frame);
            self.memory.free_packet(frame);
        }
        // The kernel shows a frame before it frees its place in the fill ring, so that may be full.
        // SAFETY: as in `open`.
        let filled = unsafe { self.rings.fill_ring.enqueue(&mut self.memory, self.owed, false) };
        let filled = filled.unwrap_or(0);
        self.owed -= filled;
        if filled > 0 && self.is_zero_copy {
            // A driver that has run out of frames waits for this.
            let flags = nix::sys::socket::MsgFlags::MSG_DONTWAIT;
            let _ = nix::sys::socket::recv(self.socket.raw_fd(), &mut [], flags);
        }
    }

    /// Gives how many frames there was no room for, or the interface dropped.
    pub fn send(&mut self, frames: &[Buffer]) -> u64 {
        self.in_flight -= self.rings.completion_ring.dequeue(&mut self.memory, SENDING as usize);
        let Some(ring) = &mut self.rings.tx_ring else { return frames.len() as u64 };
        for frame in frames.iter().take(SENDING as usize - self.in_flight) {
            // SAFETY: the frame goes to the ring or back to the memory, before this returns.
            let Some(mut slot) = (unsafe { self.memory.alloc() }) else { break };
            let unsent = match slot.append(&frame.bytes) {
                Ok(()) => self.batch.push_front(slot),
                Err(_) => Some(slot),
            };
            unsent.into_iter().for_each(|slot| self.memory.free_packet(slot));
        }
        // SAFETY: the frames are from this socket's memory, which outlives it.
        let queued = unsafe { ring.send(&mut self.batch, false) }.unwrap_or(0);
        while let Some(slot) = self.batch.pop_back() {
            self.memory.free_packet(slot);
        }
        self.in_flight += queued;
        (frames.len() - queued) as u64 + self.push()
    }

    /// Has the kernel send what is in the ring, and gives how many frames the interface dropped.
    fn push(&mut self) -> u64 {
        let mut dropped = 0;
        for _ in 0..BATCH {
            // SAFETY: no buffer and no address are passed.
            let result = unsafe {
                libc::sendto(
                    self.socket.raw_fd(),
                    ptr::null(),
                    0,
                    libc::MSG_DONTWAIT,
                    ptr::null(),
                    0,
                )
            };
            // When it copies, the kernel stops after 32 frames, and at each frame that is dropped.
            let error = check(result).err().and_then(|error| error.raw_os_error());
            dropped += u64::from(error == Some(libc::EBUSY));
            self.needs_push = matches!(error, Some(libc::EAGAIN | libc::EBUSY | libc::ENOBUFS));
            if !self.needs_push {
                break;
            }
        }
        dropped
    }

    /// The frames so far that the socket has dropped, and the times that the driver found no frame.
    pub fn losses(&self) -> [u64; 2] {
        let counters = self.socket.statistics();
        counters.map_or([0; 2], |it| [it.rx_dropped + it.rx_ring_full, it.rx_fill_ring_empty_descs])
    }
}

/// The system's error, which is what tells a busy queue from a missing privilege.
fn cause(error: SocketError) -> anyhow::Error {
    let source =
        std::error::Error::source(&error).and_then(|source| source.downcast_ref::<io::Error>());
    match source.and_then(io::Error::raw_os_error) {
        Some(code) => io::Error::from_raw_os_error(code).into(),
        None => anyhow!("{error}"),
    }
}
