//! On AF_PACKET: a batch is sent from where it was received, with its virtio headers.

use std::os::fd::{AsFd, AsRawFd};
use std::{mem, ptr};

use libc::{SOL_PACKET, SOL_SOCKET, iovec, mmsghdr};
use socket2::{Domain, Socket, Type};

use crate::sys::set_option;

const BATCH: usize = 32;
const SLOT: usize = 65_536 + 128;

fn open(interface: u32) -> Socket {
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None).unwrap();
    for (level, name, value) in [
        (SOL_PACKET, libc::PACKET_VNET_HDR, 1),
        (SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1),
        (SOL_SOCKET, libc::SO_RCVBUFFORCE, 4 << 20),
        (SOL_SOCKET, libc::SO_SNDBUFFORCE, 4 << 20),
    ] {
        set_option::<libc::c_int>(&socket, level, name, value).unwrap();
    }
    // SAFETY: it is all integers.
    let mut address: libc::sockaddr_ll = unsafe { mem::zeroed() };
    address.sll_family = libc::AF_PACKET as u16;
    address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
    address.sll_ifindex = interface as libc::c_int;
    let len = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the kernel reads `len` bytes of `address`.
    assert_eq!(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len) }, 0);
    socket
}

pub fn run(interfaces: [u32; 2]) -> ! {
    let (sockets, mut slots) = (interfaces.map(open), vec![0u8; BATCH * SLOT]);
    let part = |slot: &mut [u8]| iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: SLOT };
    let mut parts: Vec<iovec> = slots.chunks_exact_mut(SLOT).map(part).collect();
    // SAFETY: these are integers and pointers, for all of which zero is valid.
    let mut messages: [mmsghdr; BATCH] = unsafe { mem::zeroed() };
    for (message, part) in messages.iter_mut().zip(&mut parts) {
        (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (part, 1);
    }
    super::forward(sockets.each_ref().map(AsFd::as_fd), |from| {
        let [from, to] = [from, 1 - from].map(|n| sockets[n].as_raw_fd());
        // SAFETY: each message points to a part, and that to a slot of `SLOT` bytes. Both outlive
        // the loop, and no length that the kernel gives is greater.
        unsafe {
            let count = libc::recvmmsg(from, messages.as_mut_ptr(), BATCH as _, 0, ptr::null_mut());
            let batch = &mut messages[..count.max(0) as usize];
            batch.iter().for_each(|it| (*it.msg_hdr.msg_iov).iov_len = it.msg_len as usize);
            if !batch.is_empty() {
                libc::sendmmsg(to, batch.as_mut_ptr(), batch.len() as _, 0);
            }
            batch.iter().for_each(|it| (*it.msg_hdr.msg_iov).iov_len = SLOT);
            batch.len()
        }
    })
}
