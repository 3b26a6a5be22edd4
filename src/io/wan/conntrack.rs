//! Asks the kernel's connection tracking who is behind a connection, over ctnetlink. The numbers
//! are those of linux/netfilter/nfnetlink_conntrack.h.

use std::io::{self, Read};
use std::net::IpAddr;

use socket2::{Domain, Socket, Type};

use crate::io::nfnetlink::{self, HEADERS, Request, find};
use crate::wire::array;
use crate::wire::frame::protocol;

const GET: i32 = libc::NFNL_SUBSYS_CTNETLINK << 8 | 1;
const TUPLE_ORIGINAL: i32 = 1;
const TUPLE_REPLY: i32 = 2;
const TUPLE_IP: i32 = 1;
const TUPLE_PROTOCOL: i32 = 2;
/// Each is followed by its destination.
const V4_SOURCE: i32 = 1;
const V6_SOURCE: i32 = 3;
const PROTOCOL_NUMBER: i32 = 1;
const SOURCE_PORT: i32 = 2;
/// Each is followed by its type and code.
const ICMP_ID: i32 = 4;
const ICMPV6_ID: i32 = 7;

/// A connection, as its packets arrive from the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Tuple {
    pub remote: IpAddr,
    pub local: IpAddr,
    pub protocol: u8,
    pub detail: Detail,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Detail {
    None,
    Ports { remote: u16, local: u16 },
    Echo { kind: u8, id: u16 },
}

pub(super) struct Conntrack {
    socket: Socket,
    question: Request,
}

impl Conntrack {
    pub fn open() -> io::Result<Self> {
        let (domain, protocol) = (Domain::from(libc::AF_NETLINK), libc::NETLINK_NETFILTER.into());
        let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))?;
        let mut conntrack = Self { socket, question: Request::default() };
        let nobody = IpAddr::from([0; 4]);
        let detail = Detail::Ports { remote: 0, local: 0 };
        match conntrack.inside_host(&Tuple {
            remote: nobody,
            local: nobody,
            protocol: protocol::UDP,
            detail,
        }) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(conntrack),
        }
    }

    /// The kernel has answered by the time that the question is sent, so this never waits.
    pub fn inside_host(&mut self, tuple: &Tuple) -> io::Result<IpAddr> {
        write_question(self.question.clear(), tuple);
        self.socket.send(self.question.bytes())?;
        let mut buffer = [0; 2048];
        let len = self.socket.read(&mut buffer)?;
        let answer = &buffer[..len];
        nfnetlink::check(answer)?;
        // Whichever side began the connection, the source that is not the remote one is inside.
        let mut sources =
            [TUPLE_ORIGINAL, TUPLE_REPLY].into_iter().filter_map(|it| source(answer, it));
        sources.find(|&source| source != tuple.remote).ok_or(io::ErrorKind::InvalidData.into())
    }
}

fn write_question(request: &mut Request, tuple: &Tuple) {
    let family = if tuple.remote.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    // The kernel finds a connection by either of its tuples, whichever this is called.
    request.message(family, GET, 0, 0).nest(TUPLE_ORIGINAL, |both| {
        both.nest(TUPLE_IP, |ip| put_address(put_address(ip, 0, tuple.remote), 1, tuple.local))
            .nest(TUPLE_PROTOCOL, |fields| put_protocol(fields, tuple))
    });
}

fn put_address(request: &mut Request, step: i32, address: IpAddr) -> &mut Request {
    match address {
        IpAddr::V4(v4) => request.put(V4_SOURCE + step, &v4.octets()),
        IpAddr::V6(v6) => request.put(V6_SOURCE + step, &v6.octets()),
    }
}

fn put_protocol<'a>(request: &'a mut Request, tuple: &Tuple) -> &'a mut Request {
    request.put(PROTOCOL_NUMBER, &[tuple.protocol]);
    match tuple.detail {
        Detail::None => request,
        Detail::Ports { remote, local } => request
            .put(SOURCE_PORT, &remote.to_be_bytes())
            .put(SOURCE_PORT + 1, &local.to_be_bytes()),
        Detail::Echo { kind, id } => {
            let first = if tuple.protocol == protocol::ICMP { ICMP_ID } else { ICMPV6_ID };
            request.put(first, &id.to_be_bytes()).put(first + 1, &[kind]).put(first + 2, &[0])
        }
    }
}

pub(crate) fn source(answer: &[u8], tuple: i32) -> Option<IpAddr> {
    let addresses = find(find(answer.get(HEADERS..)?, tuple)?, TUPLE_IP)?;
    match find(addresses, V4_SOURCE) {
        Some(v4) => array::<4>(v4, 0).map(IpAddr::from),
        None => array::<16>(find(addresses, V6_SOURCE)?, 0).map(IpAddr::from),
    }
}
