//! An AF_XDP socket on one queue of an interface, with its rings and frame memory.
#![allow(unsafe_code)]

use std::os::fd::BorrowedFd;
use std::{io, ptr};

use anyhow::{Result, anyhow};
use xdp::slab::{HeapSlab, Slab};
use xdp::socket::{SocketError, XdpSocket, XdpSocketBuilder};
use xdp::umem::{FrameSize, UmemCfgBuilder};
use xdp::{RingConfigBuilder, Rings, Umem};

use crate::io::buffer::Buffer;
use crate::io::port::BATCH;
use crate::io::sys::check;

/// Frames that may be on their way out.
const SENDING: u32 = 512;

pub(super) struct Queue {
    // Fields drop in this order. The memory must outlive everything that points into it.
    batch: HeapSlab,
    rings: Rings,
    socket: XdpSocket,
    memory: Umem,
    /// Frames sent and not yet completed.
    in_flight: usize,
    pub needs_push: bool,
}

impl Queue {
    /// `receiving` is a power of two. Only queue 0 sends.
    pub fn open(
        interface: u32,
        number: u32,
        frame_size: FrameSize,
        receiving: u32,
        copy: bool,
    ) -> Result<Self> {
        let frame_count = receiving + if number == 0 { SENDING } else { 0 };
        let mut memory =
            Umem::map(UmemCfgBuilder { frame_size, frame_count, ..Default::default() }.build()?)?;
        let sizes = RingConfigBuilder {
            rx_count: receiving,
            fill_count: receiving,
            tx_count: SENDING,
            completion_count: SENDING,
        };
        let mut builder = XdpSocketBuilder::new().map_err(cause)?;
        let (mut rings, mut flags) = builder.build_rings(&memory, sizes.build()?).map_err(cause)?;
        if copy {
            flags.force_copy();
        }
        // SAFETY: the memory outlives the socket.
        unsafe { rings.fill_ring.enqueue(&mut memory, receiving as usize) };
        let socket =
            builder.bind(xdp::nic::NicIndex::new(interface), number, flags).map_err(cause)?;
        Ok(Self {
            batch: HeapSlab::with_capacity(BATCH),
            rings,
            socket,
            memory,
            in_flight: 0,
            needs_push: false,
        })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        // SAFETY: the socket is open for as long as `self` is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.socket.raw_fd()) }
    }

    #[inline]
    pub fn receive(&mut self, mut each: impl FnMut(&mut [u8])) -> usize {
        let Some(ring) = &mut self.rings.rx_ring else { return 0 };
        // SAFETY: every frame goes back to the memory below, before this returns.
        let count = unsafe { ring.recv(&self.memory, &mut self.batch) };
        while let Some(mut frame) = self.batch.pop_back() {
            each(&mut frame);
            self.memory.free_packet(frame);
        }
        // SAFETY: the memory outlives the socket. The ring has room, since these frames came from it.
        unsafe { self.rings.fill_ring.enqueue(&mut self.memory, count) };
        count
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
        let queued = unsafe { ring.send(&mut self.batch) };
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

    pub fn missed(&self) -> u64 {
        self.socket.statistics().map_or(0, |counters| counters.rx_dropped + counters.rx_ring_full)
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
