//! Holds each IPv4 packet that a namespace sends until it is let go (netfilter's NFQUEUE). To its
//! socket the packet is then still in the send queue, and the kernel stamps it only when it leaves.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, setsockopt, socket,
    sockopt,
};

use super::nfnetlink::{self, HEADERS, Request};
use crate::wire::be32;

const MAX_HELD: u32 = 16_384;
const BUFFER: usize = 8 << 20;
/// Of the table and of its chain.
const NAME: &[u8] = b"hold\0";

// The attributes of linux/netfilter/nf_tables.h and nf_tables_compat.h.
const TABLE: i32 = 1;
const CHAIN_NAME: i32 = 3;
const CHAIN_HOOK: i32 = 4;
const HOOK_NUMBER: i32 = 1;
const HOOK_PRIORITY: i32 = 2;
const RULE_CHAIN: i32 = 2;
const RULE_EXPRESSIONS: i32 = 4;
const LIST_ELEMENT: i32 = 1;
const EXPRESSION_NAME: i32 = 1;
const EXPRESSION_DATA: i32 = 2;
const TARGET_NAME: i32 = 1;
const TARGET_REVISION: i32 = 2;
const TARGET_INFO: i32 = 3;

pub(crate) struct HeldPackets(OwnedFd);

fn to_queue(kind: i32, flags: i32) -> Request {
    let mut request = Request::default();
    request.message(libc::NFPROTO_IPV4, libc::NFNL_SUBSYS_QUEUE << 8 | kind, flags, 0);
    request
}

/// One rule, as `iptables -A OUTPUT -j NFQUEUE` makes it. Only the rule is acknowledged.
fn rule() -> Request {
    const TABLES: i32 = libc::NFNL_SUBSYS_NFTABLES;
    fn new(batch: &mut Request, kind: i32, flags: i32) -> &mut Request {
        let flags = libc::NLM_F_CREATE | flags;
        batch.message(libc::NFPROTO_IPV4, TABLES << 8 | kind, flags, 0).put(TABLE, NAME)
    }
    fn target(expression: &mut Request) -> &mut Request {
        expression.put(EXPRESSION_NAME, b"target\0").nest(EXPRESSION_DATA, |data| {
            data.put(TARGET_NAME, b"NFQUEUE\0")
                .put(TARGET_REVISION, &[0; 4])
                .put(TARGET_INFO, &[0; 8])
        })
    }
    let mut batch = Request::default();
    batch.message(libc::NFPROTO_IPV4, libc::NFNL_MSG_BATCH_BEGIN, 0, TABLES);
    new(&mut batch, libc::NFT_MSG_NEWTABLE, 0);
    new(&mut batch, libc::NFT_MSG_NEWCHAIN, 0).put(CHAIN_NAME, NAME).nest(CHAIN_HOOK, |hook| {
        hook.put(HOOK_NUMBER, &libc::NF_INET_LOCAL_OUT.to_be_bytes()).put(HOOK_PRIORITY, &[0; 4])
    });
    new(&mut batch, libc::NFT_MSG_NEWRULE, libc::NLM_F_ACK)
        .put(RULE_CHAIN, NAME)
        .nest(RULE_EXPRESSIONS, |list| list.nest(LIST_ELEMENT, target));
    batch.message(libc::NFPROTO_IPV4, libc::NFNL_MSG_BATCH_END, 0, TABLES);
    batch
}

impl HeldPackets {
    /// In this thread's namespace, which must be a private one: the rule stays as long as that does.
    pub fn open() -> io::Result<Self> {
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let protocol = SockProtocol::NetlinkNetFilter;
        let held = Self(socket(AddressFamily::Netlink, SockType::Raw, flags, protocol)?);
        setsockopt(&held.0, sockopt::RcvBufForce, &BUFFER)
            .or_else(|_| setsockopt(&held.0, sockopt::RcvBuf, &BUFFER))?;
        held.ask(
            to_queue(libc::NFQNL_MSG_CONFIG, libc::NLM_F_ACK)
                .put(libc::NFQA_CFG_CMD, &[libc::NFQNL_CFG_CMD_BIND as u8, 0, 0, 0])
                .put(libc::NFQA_CFG_PARAMS, &[0, 0, 0xff, 0xff, libc::NFQNL_COPY_PACKET as u8])
                .put(libc::NFQA_CFG_QUEUE_MAXLEN, &MAX_HELD.to_be_bytes()),
        )?;
        held.ask(&rule())?;
        Ok(held)
    }

    /// The kernel has answered by the time that the request is sent.
    fn ask(&self, request: &Request) -> io::Result<()> {
        let mut answer = [0; 1024];
        send(self.0.as_raw_fd(), request.bytes(), MsgFlags::empty())?;
        recv(self.0.as_raw_fd(), &mut answer, MsgFlags::empty())?;
        nfnetlink::check(&answer)
    }

    /// The number and a copy of the next packet that is held, if there is one.
    pub fn next(&self, buffer: &mut [u8]) -> Option<(u32, Vec<u8>)> {
        let len = recv(self.0.as_raw_fd(), buffer, MsgFlags::empty()).ok()?;
        let find = |kind| nfnetlink::find(buffer.get(HEADERS..len)?, kind);
        Some((be32(find(libc::NFQA_PACKET_HDR)?, 0)?, find(libc::NFQA_PAYLOAD)?.into()))
    }

    /// Lets a packet go on to its device, or drops it.
    pub fn release(&self, number: u32, goes_on: bool) -> io::Result<()> {
        let verdict = if goes_on { libc::NF_ACCEPT } else { libc::NF_DROP };
        let mut request = to_queue(libc::NFQNL_MSG_VERDICT, 0);
        let header = [verdict.to_be_bytes(), number.to_be_bytes()];
        request.put(libc::NFQA_VERDICT_HDR, header.as_flattened());
        send(self.0.as_raw_fd(), request.bytes(), MsgFlags::empty())?;
        Ok(())
    }
}

impl AsFd for HeldPackets {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
