//! On AF_XDP: both sockets have the same memory, so a frame is sent from where it was received.

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, send};
use xdp::slab::{HeapSlab, Slab};
use xdp::socket::{XdpSocket, XdpSocketBuilder};
use xdp::umem::{FrameSize, UmemCfgBuilder};
use xdp::{RingConfigBuilder, Rings, Umem};

use crate::bpf::code::*;
use crate::bpf::{self, Hook};

const BATCH: usize = 64;
/// Frames that can wait at each port.
const WAITING: usize = 2048;

fn open(interface: u32, memory: &mut Umem) -> (Rings, XdpSocket, OwnedFd) {
    const HELPER_REDIRECT_MAP: i32 = 51;
    let map = bpf::socket_map(1).unwrap();
    let redirect = [
        op(LOAD_WIDE, 1, IS_MAP, 0, map.as_raw_fd()),
        op(0, 0, 0, 0, 0),
        op(MOVE_CONSTANT, 2, 0, 0, 0),
        op(MOVE_CONSTANT, 3, 0, 0, 0),
        op(CALL, 0, 0, 0, HELPER_REDIRECT_MAP),
        op(EXIT, 0, 0, 0, 0),
    ];
    let program = bpf::load_xdp(&redirect, None).unwrap();
    let link = bpf::attach(&program, interface, Hook::XdpNative).unwrap();
    let sizes = RingConfigBuilder { fill_count: 2 * WAITING as u32, ..Default::default() };
    let mut builder = XdpSocketBuilder::new().unwrap();
    let (mut rings, flags) = builder.build_rings(memory, sizes.build().unwrap()).unwrap();
    // SAFETY: the memory stays until the process ends.
    unsafe { rings.fill_ring.enqueue(memory, WAITING) };
    let socket = builder.bind(xdp::nic::NicIndex::new(interface), 0, flags).unwrap();
    bpf::set_socket(&map, 0, socket.raw_fd()).unwrap();
    (rings, socket, link)
}

pub fn run(interfaces: [u32; 2]) -> ! {
    let (frame_size, frame_count) = (FrameSize::TwoK, 2 * WAITING as u32 + 512);
    let layout = UmemCfgBuilder { frame_size, frame_count, ..Default::default() };
    let mut memory = Umem::map(layout.build().unwrap()).unwrap();
    let mut ports = interfaces.map(|interface| open(interface, &mut memory));
    let descriptors = ports.each_ref().map(|port| port.1.raw_fd());
    let [mut came, mut going] = [(); 2].map(|()| HeapSlab::with_capacity(BATCH));
    // SAFETY: the sockets and the memory stay until the process ends, and all frames are from that
    // memory.
    unsafe {
        super::forward(descriptors.map(|fd| BorrowedFd::borrow_raw(fd)), |from| {
            let count = ports[from].0.rx_ring.as_mut().unwrap().recv(&memory, &mut came);
            if count == 0 {
                return 0;
            }
            while let Some(mut frame) = came.pop_back() {
                finish_checksum(&mut frame);
                going.push_front(frame);
            }
            let (rings, socket, _) = &mut ports[1 - from];
            assert_eq!(rings.tx_ring.as_mut().unwrap().send(&mut going), count);
            let push = || send(socket.raw_fd(), &[], MsgFlags::MSG_DONTWAIT);
            while let Err(Errno::EAGAIN | Errno::EBUSY) = push() {}
            rings.completion_ring.dequeue(&mut memory, WAITING);
            ports[from].0.fill_ring.enqueue(&mut memory, count);
            count
        })
    }
}

/// A veth leaves only the pseudo-header's sum in TCP and UDP. This knows just IPv4 without options.
fn finish_checksum(frame: &mut [u8]) {
    let field = match frame.get(12..24) {
        Some([8, 0, .., 6]) => 34 + 16,
        Some([8, 0, .., 17]) => 34 + 6,
        _ => return,
    };
    let (words, rest) = frame[34..].as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let word = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    let sum = words.iter().map(word).sum::<u64>() + word(&last);
    frame[field..field + 2].copy_from_slice(&(!((sum % 0xffff) as u16)).to_ne_bytes());
}
