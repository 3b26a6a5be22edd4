//! The messages and attributes of netfilter's netlink (linux/netfilter/nfnetlink.h).

use std::io;

use crate::wire::array;

/// `nlmsghdr`, and `nfgenmsg` after it.
const NETLINK_HEADER: usize = 16;
pub(super) const HEADERS: usize = NETLINK_HEADER + 4;

/// Messages to send at once. When it is cleared and written again, it allocates nothing.
#[derive(Default)]
pub(super) struct Request {
    bytes: Vec<u8>,
    /// Where the last message starts.
    last: usize,
}

impl Request {
    pub fn clear(&mut self) -> &mut Self {
        self.bytes.clear();
        self
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Starts a message. `resource` is a queue's number, or the subsystem of a batch.
    pub fn message(&mut self, family: i32, kind: i32, flags: i32, resource: i32) -> &mut Self {
        self.last = self.bytes.len();
        self.bytes.extend((HEADERS as u32).to_ne_bytes());
        self.bytes.extend((kind as u16).to_ne_bytes());
        self.bytes.extend(((flags | libc::NLM_F_REQUEST) as u16).to_ne_bytes());
        self.bytes.resize(self.last + NETLINK_HEADER, 0);
        self.bytes.extend([family as u8, 0]);
        self.bytes.extend((resource as u16).to_be_bytes());
        self
    }

    /// Adds an attribute to the last message.
    pub fn put(&mut self, kind: i32, value: &[u8]) -> &mut Self {
        self.attribute(kind, |request| request.bytes.extend(value))
    }

    /// Adds an attribute that holds those which `inner` adds.
    pub fn nest(&mut self, kind: i32, inner: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        self.attribute(kind | libc::NLA_F_NESTED, |request| _ = inner(request))
    }

    fn attribute(&mut self, kind: i32, write_value: impl FnOnce(&mut Self)) -> &mut Self {
        let start = self.bytes.len();
        self.bytes.extend([0, kind as u16].map(u16::to_ne_bytes).as_flattened());
        write_value(self);
        let (bytes, last) = (&mut self.bytes, self.last);
        let unpadded = (bytes.len() - start) as u16;
        bytes[start..][..2].copy_from_slice(&unpadded.to_ne_bytes());
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        let whole = (bytes.len() - last) as u32;
        bytes[last..][..4].copy_from_slice(&whole.to_ne_bytes());
        self
    }
}

/// Fails if the answer is an error.
pub(super) fn check(answer: &[u8]) -> io::Result<()> {
    let is_error = array(answer, 4).map(u16::from_ne_bytes) == Some(libc::NLMSG_ERROR as u16);
    match array(answer, NETLINK_HEADER).map(i32::from_ne_bytes).filter(|_| is_error) {
        None | Some(0) => Ok(()),
        Some(code) => Err(io::Error::from_raw_os_error(code.saturating_neg())),
    }
}

pub(super) fn find(mut attributes: &[u8], kind: i32) -> Option<&[u8]> {
    loop {
        let [len, found] = [array(attributes, 0)?, array(attributes, 2)?].map(u16::from_ne_bytes);
        let value = attributes.get(4..len.into())?;
        if i32::from(found) & libc::NLA_TYPE_MASK == kind {
            return Some(value);
        }
        attributes = attributes.get(usize::from(len).next_multiple_of(4)..)?;
    }
}
