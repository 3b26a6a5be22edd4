//! A TCP socket that holds little beyond what is in flight, since nothing in it can be left out any more.

use std::io;
use std::mem::offset_of;
use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::SockRef;

use super::sys;
use crate::edge::tcp::{UNSENT, WRITE};
use crate::units::Span;

pub(crate) fn prepare(socket: &impl AsFd) -> io::Result<()> {
    let socket = SockRef::from(socket);
    socket.set_tcp_nodelay(true)?;
    // Linux calls it writable below half of the mark.
    socket.set_tcp_notsent_lowat(2 * UNSENT as u32)
}

/// A send heeds the mark only when it begins a new buffer, which may have 64 KiB. So this asks first.
/// Asking also has the kernel signal when there is room again, as a refused send would.
pub(crate) fn write(socket: &impl AsFd, bytes: &[u8]) -> io::Result<usize> {
    if poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO) == Ok(0) {
        return Err(io::ErrorKind::WouldBlock.into());
    }
    SockRef::from(socket).send_with_flags(&bytes[..bytes.len().min(WRITE)], libc::MSG_NOSIGNAL)
}

/// The congestion window in bytes, and the round trip (TCP_INFO).
pub(crate) fn window(socket: &impl AsFd) -> Option<(usize, Span)> {
    let info: [u32; 24] = sys::get_option(socket, libc::IPPROTO_TCP, libc::TCP_INFO).ok()?;
    let segments = info[offset_of!(libc::tcp_info, tcpi_snd_cwnd) / 4] as usize;
    let segment = info[offset_of!(libc::tcp_info, tcpi_snd_mss) / 4] as usize;
    let micros = info[offset_of!(libc::tcp_info, tcpi_rtt) / 4];
    Some((segments * segment, Span::from_micros(micros.into())))
}
