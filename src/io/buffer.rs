//! Buffers for frames on the live path. A dropped one goes to the pool of the thread that drops it.

use std::cell::RefCell;
use std::net::IpAddr;

use crate::router::Packet;
use crate::wire::offload::Offload;

/// The largest frame: a super-packet of 64 KiB with its link headers.
pub(super) const MAX_FRAME: usize = 65_536 + 64;
const SIZES: [usize; 6] = [256, 1536, 4096, 9728, 24_576, MAX_FRAME];
/// Spare bytes kept of each size: a batch of the largest. The rest goes back to the allocator.
const KEPT: usize = 2 << 20;

thread_local! {
    static POOL: RefCell<[Vec<Vec<u8>>; SIZES.len()]> =
        const { RefCell::new([const { Vec::new() }; SIZES.len()]) };
}

pub(super) struct Buffer {
    pub bytes: Vec<u8>,
    pub offload: Offload,
    /// The bytes that it takes on the link; for a super-packet, those of all its frames.
    pub wire_len: usize,
    pub inside_host: Option<IpAddr>,
    /// The worker that received it, through whose port it leaves.
    pub worker: u8,
    /// The frame has been sent already, and this is only for the shaper to count.
    pub is_copy: bool,
}

#[inline]
fn class_for(len: usize) -> usize {
    SIZES.iter().position(|&size| size >= len).unwrap_or(SIZES.len() - 1)
}

impl Buffer {
    /// An empty buffer with room for `len` bytes.
    #[inline]
    pub fn with_room(len: usize) -> Self {
        let class = class_for(len);
        let spare = POOL.with_borrow_mut(|pool| pool[class].pop());
        Self {
            bytes: spare.unwrap_or_else(|| Vec::with_capacity(SIZES[class])),
            offload: Offload::default(),
            wire_len: 0,
            inside_host: None,
            worker: 0,
            is_copy: false,
        }
    }

    #[inline]
    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut buffer = Self::with_room(bytes.len());
        buffer.bytes.extend_from_slice(bytes);
        buffer
    }

    /// Takes the frame out of a buffer of the largest size, and leaves that empty. A small frame is
    /// copied to a buffer that fits it, and a large one keeps its memory.
    #[inline]
    pub fn take_frame(&mut self, offload: Offload) -> Self {
        let mut frame = Self::with_room(self.bytes.len());
        if frame.bytes.capacity() == self.bytes.capacity() {
            std::mem::swap(&mut frame.bytes, &mut self.bytes);
        } else {
            frame.bytes.append(&mut self.bytes);
        }
        frame.offload = offload;
        frame
    }
}

impl Drop for Buffer {
    #[inline]
    fn drop(&mut self) {
        let Some(class) = SIZES.iter().position(|&size| size == self.bytes.capacity()) else {
            return;
        };
        POOL.with_borrow_mut(|pool| {
            if pool[class].len() * SIZES[class] < KEPT {
                self.bytes.clear();
                pool[class].push(std::mem::take(&mut self.bytes));
            }
        });
    }
}

impl Packet for Buffer {
    #[inline]
    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    #[inline]
    fn wire_len(&self) -> usize {
        self.wire_len
    }

    #[inline]
    fn inside_host(&self) -> Option<IpAddr> {
        self.inside_host
    }

    #[inline]
    fn memory(&self) -> usize {
        self.bytes.capacity()
    }
}
