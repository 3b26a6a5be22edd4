//! The connections of one node. They check all that it writes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use super::shows::{Show, content};
use crate::fuzzing::RateCheck;
use crate::swarm::channel::{Channel, Incoming};
use crate::swarm::{Link, Net};
use crate::units::{Span, Time};
use crate::wire::swarm::Message;

/// An uploader may run ahead of its rate by one turn.
const BURST: Span = Span::from_millis(4);

/// The other end of a connection.
pub(super) struct End {
    /// `None` if the node has accepted it.
    pub to: Option<SocketAddr>,
    channel: Channel,
    /// How many more bytes it takes.
    pub room: usize,
    /// What the node has said, and nobody has answered.
    pub heard: Vec<Message>,
    /// The blocks that it has asked the node for.
    pub asked: BTreeSet<u32>,
}

pub(super) struct Ends {
    pub show: &'static Show,
    pub now: Time,
    pub open: BTreeMap<Link, End>,
    opened: Link,
    pub upload: Option<RateCheck>,
    pub video_bytes: usize,
    /// The node has named a peer.
    pub has_introduced: bool,
}

impl Ends {
    pub fn new(show: &'static Show) -> Self {
        let (now, open, opened, upload, video_bytes, has_introduced) = Default::default();
        Self { show, now, open, opened, upload, video_bytes, has_introduced }
    }

    pub fn add(&mut self, to: Option<SocketAddr>) -> Link {
        self.opened += 1;
        let (channel, heard, asked) = (Channel::new(self.opened), Vec::new(), BTreeSet::new());
        self.open.insert(self.opened, End { to, channel, room: usize::MAX, heard, asked });
        self.opened
    }
}

impl Net for Ends {
    fn connect(&mut self, to: SocketAddr) -> Link {
        self.add(Some(to))
    }

    fn is_ready(&mut self, link: Link) -> bool {
        self.open[&link].room > 0
    }

    fn write(&mut self, link: Link, bytes: &[u8]) -> usize {
        let end = self.open.get_mut(&link).expect("it writes to a closed connection");
        let (taken, mut video_bytes) = (bytes.len().min(end.room), 0);
        let mut input = &bytes[..taken];
        end.room -= taken;
        while let Some(incoming) = end.channel.next(&mut input).expect("it breaks the protocol") {
            match incoming {
                Incoming::Message(message) => {
                    self.has_introduced |=
                        matches!(&message, Message::Peers(all) if !all.is_empty());
                    end.heard.push(message);
                }
                Incoming::Bytes(header, bytes) => {
                    let video = &self.show.whole;
                    let mut asked = end.asked.iter().filter(|&&block| block < video.block_count());
                    let block = asked.find(|&&block| video.header(block).name() == header.name());
                    let block = video.block(*block.expect("it sends what was not asked for"));
                    assert!(header.length == block.len);
                    assert!(bytes.iter().all(|&byte| byte == content(block)));
                    video_bytes += bytes.len();
                }
            }
        }
        if let Some(upload) = self.upload.as_mut().filter(|_| video_bytes > 0) {
            upload.send(self.now, video_bytes, BURST);
        }
        self.video_bytes += video_bytes;
        taken
    }

    fn close(&mut self, link: Link) {
        self.open.remove(&link);
    }
}
