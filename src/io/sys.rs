//! The system calls that no crate here wraps.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use libc::c_int;

/// Turns the -1 of a failed call into its error.
pub(super) fn check<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// A C type with no padding, for which any bytes are a valid value.
pub(super) trait Plain: Sized {}

impl Plain for c_int {}
impl Plain for libc::packet_mreq {}
impl<const N: usize> Plain for [u32; N] {}

pub(super) fn set_option<T: Plain>(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
    value: T,
) -> io::Result<()> {
    let (fd, len) = (socket.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads `len` bytes, and `value` has that many.
    check(unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), len) }).map(drop)
}

pub(super) fn get_option<T: Plain + Default>(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
) -> io::Result<T> {
    let (mut value, mut len) = (T::default(), size_of::<T>() as libc::socklen_t);
    let fd = socket.as_fd().as_raw_fd();
    // SAFETY: the kernel writes at most `len` bytes, and any bytes are a valid `T`.
    check(unsafe { libc::getsockopt(fd, level, name, (&raw mut value).cast(), &mut len) })?;
    Ok(value)
}

/// Sets `SO_RCVBUF`. Without `CAP_NET_ADMIN` the kernel quietly holds that to a limit, which long
/// was 208 KB. Gives a note for the user if it did.
pub(super) fn set_receive_buffer(socket: impl AsFd, bytes: c_int) -> io::Result<Option<String>> {
    let set = |name| set_option(&socket, libc::SOL_SOCKET, name, bytes);
    set(libc::SO_RCVBUFFORCE).or_else(|_| set(libc::SO_RCVBUF))?;
    // The kernel doubles it, for its bookkeeping.
    let granted = get_option::<c_int>(&socket, libc::SOL_SOCKET, libc::SO_RCVBUF)? / 2;
    Ok((granted < bytes).then(|| {
        format!(
            "a socket may hold only {} KB, so a burst can be lost: run `sysctl net.core.rmem_max={bytes}`",
            granted / 1024
        )
    }))
}

/// The memory of a socket's packets that have not left the machine yet (SIOCOUTQ).
pub(super) fn unsent_bytes(socket: BorrowedFd) -> io::Result<c_int> {
    queued_bytes(socket, libc::TIOCOUTQ)
}

/// The bytes that a TCP socket has taken and never sent (SIOCOUTQNSD).
pub(super) fn never_sent_bytes(socket: BorrowedFd) -> io::Result<c_int> {
    queued_bytes(socket, libc::SIOCOUTQNSD as _)
}

fn queued_bytes(socket: BorrowedFd, request: libc::Ioctl) -> io::Result<c_int> {
    let mut bytes: c_int = 0;
    // SAFETY: both requests that come here write one int.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), request, &mut bytes) })?;
    Ok(bytes)
}

/// Reads one message: its start into `header`, and the rest into the spare room of `bytes`.
pub(super) fn read_with_header(
    file: BorrowedFd,
    header: &mut [u8],
    bytes: &mut Vec<u8>,
) -> io::Result<()> {
    let room = bytes.spare_capacity_mut();
    let parts = [
        libc::iovec { iov_base: header.as_mut_ptr().cast(), iov_len: header.len() },
        libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() },
    ];
    // SAFETY: both parts are borrowed mutably, with their own lengths.
    let len = check(unsafe { libc::readv(file.as_raw_fd(), parts.as_ptr(), 2) })? as usize;
    // SAFETY: the kernel fills the parts in order, and has written `len` bytes.
    unsafe { bytes.set_len(bytes.len() + len.saturating_sub(header.len()).min(parts[1].iov_len)) };
    Ok(())
}

fn request_for(name: &str) -> libc::ifreq {
    // SAFETY: `ifreq` is integers and a pointer, for all of which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *to = from as libc::c_char;
    }
    request
}

/// Makes an open `/dev/net/tun` the device `name`, with `IFF_*` flags. Gives the name, in which
/// the kernel has replaced a `%d` by the first free number.
pub(super) fn attach_tun(file: BorrowedFd, name: &str, flags: c_int) -> io::Result<String> {
    let mut request = request_for(name);
    request.ifr_ifru.ifru_flags = flags as libc::c_short;
    // SAFETY: the request reads and writes one `ifreq`.
    check(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request) })?;
    let name = request.ifr_name.iter().take_while(|&&letter| letter != 0);
    Ok(name.map(|&letter| char::from(letter as u8)).collect())
}

/// Says which work the reader of a TUN device takes over, with `TUN_F_*` flags.
pub(super) fn set_tun_offloads(file: BorrowedFd, flags: libc::c_uint) -> io::Result<()> {
    let flags = libc::c_ulong::from(flags);
    // SAFETY: the request takes a number.
    check(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETOFFLOAD, flags) }).map(drop)
}

/// What to ask of an interface.
#[derive(Clone, Copy)]
pub(super) enum Query {
    Mtu,
    /// Its `IFF_*` flags.
    Flags,
    /// Its `ARPHRD_*` link type.
    LinkType,
    /// Its queues that receive, and those that send. Most do both.
    ReceiveQueues,
    SendQueues,
    /// 1 if it takes VLAN tags out of the frames that it receives.
    StripsVlanTags,
}

pub(super) fn query(socket: BorrowedFd, name: &str, query: Query) -> io::Result<u32> {
    const ETHTOOL_GFLAGS: u32 = 0x25;
    const ETHTOOL_GCHANNELS: u32 = 0x3c;
    const ETH_FLAG_RXVLAN: u32 = 1 << 8;

    let mut request = request_for(name);
    // `ethtool_channels` is nine words and `ethtool_value` two. The first is the command.
    let mut ethtool = [0u32; 9];
    let code = match query {
        Query::Mtu => libc::SIOCGIFMTU,
        Query::Flags => libc::SIOCGIFFLAGS,
        Query::LinkType => libc::SIOCGIFHWADDR,
        Query::ReceiveQueues | Query::SendQueues | Query::StripsVlanTags => {
            let is_flags = matches!(query, Query::StripsVlanTags);
            ethtool[0] = if is_flags { ETHTOOL_GFLAGS } else { ETHTOOL_GCHANNELS };
            request.ifr_ifru.ifru_data = ethtool.as_mut_ptr().cast();
            libc::SIOCETHTOOL
        }
    };
    // SAFETY: each of these requests writes only into `request`, or into `ethtool`, which is as
    // large as its command needs. The union is read as the member that the request has filled.
    unsafe {
        check(libc::ioctl(socket.as_raw_fd(), code as _, &mut request))?;
        Ok(match query {
            Query::Mtu => request.ifr_ifru.ifru_mtu as u32,
            Query::Flags => (request.ifr_ifru.ifru_flags as u16).into(),
            Query::LinkType => request.ifr_ifru.ifru_hwaddr.sa_family.into(),
            Query::ReceiveQueues => ethtool[5] + ethtool[8],
            Query::SendQueues => ethtool[6] + ethtool[8],
            Query::StripsVlanTags => (ethtool[1] & ETH_FLAG_RXVLAN != 0).into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receive_buffer_that_the_kernel_cuts_short_is_noted() {
        let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        assert_eq!(set_receive_buffer(&socket, 8192).unwrap(), None);
        // Even root gets only half of this.
        let note = set_receive_buffer(&socket, c_int::MAX).unwrap().unwrap();
        assert!(note.contains("net.core.rmem_max=2147483647"), "{note}");
    }
}
