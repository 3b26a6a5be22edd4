//! The AF_PACKET back end (packet(7)). It moves batches with `recvmmsg` and `sendmmsg`, and a
//! virtio header on each frame carries the hosts' offloads across.
//!
//! It has no receive ring on purpose. When `tpacket_rcv` meets an offload that has no virtio name,
//! it drops the frame and keeps the slot claimed, so one such frame would stop the ring for good.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::{io, mem, ptr};

use anyhow::{Context, Result};
use libc::{SOL_PACKET, SOL_SOCKET, iovec, mmsghdr};
use socket2::{SockFilter, Socket};

use super::buffer::{Buffer, MAX_FRAME};
use super::interface::{Interface, packet_socket};
use super::port::{BATCH, Port};
use super::sys::{check, get_option, set_option, set_receive_buffer};
use crate::wire::frame::ether_type;
use crate::wire::offload::Offload;

/// The kernel's buffer in each direction.
const SOCKET_BUFFER: libc::c_int = 4 << 20;
const VLAN_TAG: usize = 4;
const MACS: usize = 12;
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
    /// Empty between calls.
    slots: [Buffer; SLOTS],
    missed: u64,
}

impl PacketSocket {
    /// One for each worker. They share out the interface's receive queues.
    pub fn open(interface: &Interface, workers: usize) -> Result<Vec<Self>> {
        let sockets = (0..workers).map(|_| packet_socket()).collect::<Result<Vec<_>>>()?;
        match &sockets[..] {
            [only] => Self::set_up(only, interface.index),
            group => Self::set_up_group(group, interface.index),
        }
        .with_context(|| format!("cannot set up a packet socket on {}", interface.name))?;
        let slots = || std::array::from_fn(|_| Buffer::with_room(MAX_FRAME));
        Ok(sockets.into_iter().map(|socket| Self { socket, slots: slots(), missed: 0 }).collect())
    }

    fn set_up_group(sockets: &[Socket], index: u32) -> io::Result<()> {
        use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
        let keep = |bytes| SockFilter::new(BPF_RET as u16, 0, 0, bytes);
        let by_queue = libc::PACKET_FANOUT_QM << 16;
        let mut group = by_queue | libc::PACKET_FANOUT_FLAG_UNIQUEID << 16;
        for socket in sockets {
            // Until it has joined, a socket would get its own copy of every frame.
            socket.attach_filter(&[keep(0)])?;
            Self::set_up(socket, index)?;
            set_option(socket, SOL_PACKET, libc::PACKET_FANOUT, [group])?;
            let [joined]: [u32; 1] = get_option(socket, SOL_PACKET, libc::PACKET_FANOUT)?;
            group = by_queue | joined & 0xffff;
        }
        // A group does not heed `PACKET_IGNORE_OUTGOING`.
        let kind = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32;
        let only_arrivals = [
            SockFilter::new((BPF_LD | BPF_B | BPF_ABS) as u16, 0, 0, kind),
            SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, libc::PACKET_OUTGOING.into()),
            keep(0),
            keep(u32::MAX),
        ];
        sockets.iter().try_for_each(|socket| socket.attach_filter(&only_arrivals))
    }

    fn set_up(socket: &Socket, index: u32) -> io::Result<()> {
        for option in [libc::PACKET_VNET_HDR, libc::PACKET_AUXDATA, libc::PACKET_IGNORE_OUTGOING] {
            set_option(socket, SOL_PACKET, option, 1)?;
        }
        // Only the real root may go past the system's limits.
        set_receive_buffer(socket, SOCKET_BUFFER)?;
        set_option(socket, SOL_SOCKET, libc::SO_SNDBUFFORCE, SOCKET_BUFFER)
            .or_else(|_| set_option(socket, SOL_SOCKET, libc::SO_SNDBUF, SOCKET_BUFFER))?;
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

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Port for PacketSocket {
    fn receive(&mut self, frames: &mut Vec<Buffer>) -> io::Result<()> {
        // SAFETY: these are integers and pointers, for all of which zero is valid.
        let (mut messages, mut parts, mut controls): (
            [mmsghdr; SLOTS],
            [[iovec; 2]; SLOTS],
            [Control; SLOTS],
        ) = unsafe { mem::zeroed() };
        let mut headers = [[0u8; Offload::LEN]; SLOTS];
        let places = self.slots.iter_mut().zip(&mut headers).zip(&mut parts).zip(&mut controls);
        for (message, (((slot, header), parts), control)) in messages.iter_mut().zip(places) {
            // A tag must still fit.
            let room = slot.bytes.capacity() - VLAN_TAG;
            *parts = [
                iovec { iov_base: header.as_mut_ptr().cast(), iov_len: Offload::LEN },
                iovec { iov_base: slot.bytes.as_mut_ptr().cast(), iov_len: room },
            ];
            message.msg_hdr.msg_iov = parts.as_mut_ptr();
            message.msg_hdr.msg_iovlen = 2;
            message.msg_hdr.msg_control = ptr::from_mut(control).cast();
            message.msg_hdr.msg_controllen = size_of::<Control>() as _;
        }
        let fd = self.socket.as_raw_fd();
        // SAFETY: each message points to a header, a slot and a control block of the stated sizes,
        // which nothing else uses during the call.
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
            Err(_) => return result.map(drop),
        };
        for (n, slot) in self.slots[..count].iter_mut().enumerate() {
            let len = (messages[n].msg_len as usize).saturating_sub(Offload::LEN);
            if messages[n].msg_hdr.msg_flags & libc::MSG_TRUNC != 0 || len < MACS {
                self.missed += 1;
                continue;
            }
            // SAFETY: the frame was not cut short, so the kernel has written all `len` bytes of it
            // within the slot's capacity.
            unsafe { slot.bytes.set_len(len) };
            let mut offload = Offload::parse(&headers[n]);
            if let Some(tag) = stripped_tag(&controls[n].data) {
                slot.bytes.splice(MACS..MACS, tag);
                offload = offload.shifted(VLAN_TAG as u16);
            }
            frames.push(slot.take_frame(offload));
        }
        Ok(())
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

    fn newly_missed(&mut self) -> u64 {
        // Reading the counters resets them.
        let counters: io::Result<[u32; 2]> =
            get_option(&self.socket, SOL_PACKET, libc::PACKET_STATISTICS);
        mem::take(&mut self.missed) + counters.map_or(0, |[_, dropped]| u64::from(dropped))
    }
}

/// The kernel takes the outer VLAN tag off every frame before a packet socket sees it.
fn stripped_tag(data: &libc::tpacket_auxdata) -> Option<[u8; VLAN_TAG]> {
    let has_type = data.tp_status & libc::TP_STATUS_VLAN_TPID_VALID != 0;
    let tag_type = if has_type { data.tp_vlan_tpid } else { ether_type::VLAN };
    let tag = u32::from(tag_type) << 16 | u32::from(data.tp_vlan_tci);
    (data.tp_status & libc::TP_STATUS_VLAN_VALID != 0).then_some(tag.to_be_bytes())
}
