//! The AF_PACKET back end (packet(7)). It moves batches with `recvmmsg` and `sendmmsg`, and a
//! virtio header on each frame carries the hosts' offloads across.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::{io, mem, ptr};

use anyhow::{Context, Result};
use libc::{SOL_PACKET, SOL_SOCKET, iovec, mmsghdr};
use socket2::Socket;

use super::buffer::{Buffer, MAX_FRAME};
use super::interface::{Interface, packet_socket};
use super::port::{BATCH, Port};
use super::sys::{check, get_option, set_option};
use crate::wire::frame::ether_type;
use crate::wire::offload::Offload;

/// The kernel's buffer in each direction.
const SOCKET_BUFFER: libc::c_int = 4 << 20;
const VLAN_TAG: usize = 4;
const MACS: usize = 12;
/// A slot holds the virtio header and then the frame. A VLAN tag is put back over the header's end.
const SLOT: usize = (Offload::LEN + MAX_FRAME).next_multiple_of(64);
/// Half a batch, since a slot takes its full size in memory once a super-packet has been in it.
const SLOTS: usize = BATCH / 2;

#[derive(Clone, Copy)]
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

pub(super) struct PacketSocket {
    socket: Socket,
    slots: Vec<u8>,
    missed: u64,
}

impl PacketSocket {
    pub fn open(interface: &Interface) -> Result<Self> {
        let socket = packet_socket()?;
        Self::set_up(&socket, interface.index)
            .with_context(|| format!("cannot set up a packet socket on {}", interface.name))?;
        Ok(Self { socket, slots: vec![0; SLOTS * SLOT], missed: 0 })
    }

    fn set_up(socket: &Socket, index: u32) -> io::Result<()> {
        for option in [libc::PACKET_VNET_HDR, libc::PACKET_AUXDATA, libc::PACKET_IGNORE_OUTGOING] {
            set_option(socket, SOL_PACKET, option, 1)?;
        }
        // Only the real root may go past the system's limit.
        for (forced, plain) in
            [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)]
        {
            set_option(socket, SOL_SOCKET, forced, SOCKET_BUFFER)
                .or_else(|_| set_option(socket, SOL_SOCKET, plain, SOCKET_BUFFER))?;
        }
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: index as libc::c_int,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let len = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the kernel reads `len` bytes of `address`.
        check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len) }).map(drop)
    }
}

impl Port for PacketSocket {
    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.socket.as_fd()]
    }

    fn receive(&mut self, each: &mut dyn FnMut(&[u8], Offload)) -> io::Result<usize> {
        // SAFETY: these are integers and pointers, for all of which zero is valid.
        let (mut messages, mut parts, mut controls): (
            [mmsghdr; SLOTS],
            [iovec; SLOTS],
            [Control; SLOTS],
        ) = unsafe { mem::zeroed() };
        let places = self.slots.chunks_exact_mut(SLOT).zip(&mut parts).zip(&mut controls);
        for (message, ((slot, part), control)) in messages.iter_mut().zip(places) {
            *part = iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: Offload::LEN + MAX_FRAME };
            message.msg_hdr.msg_iov = part;
            message.msg_hdr.msg_iovlen = 1;
            message.msg_hdr.msg_control = ptr::from_mut(control).cast();
            message.msg_hdr.msg_controllen = size_of::<Control>() as _;
        }
        let fd = self.socket.as_raw_fd();
        // SAFETY: each message points to a slot and a control block of the stated sizes, which
        // nothing else uses during the call.
        let result = check(unsafe {
            libc::recvmmsg(fd, messages.as_mut_ptr(), SLOTS as _, 0, ptr::null_mut())
        });
        let count = match result.as_ref().map_err(io::Error::raw_os_error) {
            Ok(&count) => count as usize,
            // ENETDOWN comes once when the link goes down. The socket resumes when it is back.
            Err(Some(libc::EAGAIN | libc::EINTR | libc::ENETDOWN)) => 0,
            // A frame whose offload has no virtio name. The kernel has dropped it.
            Err(Some(libc::EINVAL)) => {
                self.missed += 1;
                0
            }
            Err(_) => return result.map(|_| 0),
        };
        for ((message, slot), control) in
            messages[..count].iter().zip(self.slots.chunks_exact_mut(SLOT)).zip(&controls)
        {
            let frame = &mut slot[..message.msg_len as usize];
            let is_whole = message.msg_hdr.msg_flags & libc::MSG_TRUNC == 0;
            match frame.first_chunk().map(Offload::parse) {
                Some(offload) if is_whole && frame.len() >= Offload::LEN + MACS => {
                    match stripped_tag(&control.data) {
                        Some(tag) => each(with_tag(frame, tag), offload.shifted(VLAN_TAG as u16)),
                        None => each(&frame[Offload::LEN..], offload),
                    }
                }
                _ => self.missed += 1,
            }
        }
        Ok(count)
    }

    fn send(&mut self, frames: &[Buffer]) -> u64 {
        // SAFETY: these are integers and pointers, for all of which zero is valid.
        let (mut messages, mut parts): ([mmsghdr; BATCH], [[iovec; 2]; BATCH]) =
            unsafe { mem::zeroed() };
        let mut headers = [[0; Offload::LEN]; BATCH];
        let part = |bytes: &[u8]| iovec {
            iov_base: bytes.as_ptr().cast_mut().cast(),
            iov_len: bytes.len(),
        };
        for (frame, ((message, parts), header)) in
            frames.iter().zip(messages.iter_mut().zip(&mut parts).zip(&mut headers))
        {
            *header = frame.offload.to_bytes();
            *parts = [part(header), part(&frame.bytes)];
            message.msg_hdr.msg_iov = parts.as_mut_ptr();
            message.msg_hdr.msg_iovlen = 2;
        }
        let (mut rest, mut refused) = (&mut messages[..frames.len()], 0);
        while !rest.is_empty() {
            // SAFETY: each message points to a header and a frame that outlive the call.
            let sent = unsafe {
                libc::sendmmsg(self.socket.as_raw_fd(), rest.as_mut_ptr(), rest.len() as _, 0)
            };
            // An error is about the first frame alone: too long, the link down, or the queue full.
            refused += u64::from(sent <= 0);
            rest = &mut rest[sent.max(1) as usize..];
        }
        refused
    }

    fn missed(&mut self) -> u64 {
        // Reading the counters resets them.
        let counters: io::Result<[u32; 2]> =
            get_option(&self.socket, SOL_PACKET, libc::PACKET_STATISTICS);
        self.missed += counters.map_or(0, |[_, dropped]| u64::from(dropped));
        self.missed
    }
}

/// The kernel takes the outer VLAN tag off every frame before a packet socket sees it.
fn stripped_tag(data: &libc::tpacket_auxdata) -> Option<[u8; VLAN_TAG]> {
    let has_type = data.tp_status & libc::TP_STATUS_VLAN_TPID_VALID != 0;
    let tag_type = if has_type { data.tp_vlan_tpid } else { ether_type::VLAN };
    let tag = u32::from(tag_type) << 16 | u32::from(data.tp_vlan_tci);
    (data.tp_status & libc::TP_STATUS_VLAN_VALID != 0).then_some(tag.to_be_bytes())
}

/// The frame in `slot` with `tag` put back.
fn with_tag(slot: &mut [u8], tag: [u8; VLAN_TAG]) -> &[u8] {
    let frame = &mut slot[Offload::LEN - VLAN_TAG..];
    frame.copy_within(VLAN_TAG..VLAN_TAG + MACS, 0);
    frame[MACS..MACS + VLAN_TAG].copy_from_slice(&tag);
    frame
}
