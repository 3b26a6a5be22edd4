//! The keys that a packet will be looked up by, read without any change of state.

use super::{Classifier, flow_key};
use crate::router::Packet;
use crate::router::store::Key;
use crate::wire::block::BlockHeader;
use crate::wire::frame::{self, Frame, Transport};

#[derive(Clone, Copy)]
pub(in crate::router) enum Hint {
    None,
    Flow(Key),
    /// A datagram of a block. The `first` of them also has the keys of its stream and stretch.
    Block {
        key: Key,
        first: Option<(Key, Key)>,
    },
    Segment(Key),
}

#[inline]
pub(in crate::router) fn block_key(flow: Key, header: &BlockHeader) -> Key {
    flow.and_all(header.name())
}

#[inline]
pub(in crate::router) fn stream_and_stretch(flow: Key, header: &BlockHeader) -> (Key, Key) {
    let stream = flow.and(header.stream);
    (stream, stream.and_all([header.index, header.view.into(), 0]))
}

impl Classifier {
    #[inline(always)]
    pub fn hint(&self, packet: &impl Packet) -> Hint {
        match Frame::parse_plain(packet.bytes(), packet.framing()) {
            Some(frame) => self.hint_from(packet, frame),
            None => self.hint_any(packet),
        }
    }

    #[inline(never)]
    fn hint_any(&self, packet: &impl Packet) -> Hint {
        self.hint_from(packet, Frame::parse(packet.bytes(), packet.framing()))
    }

    #[inline(always)]
    fn hint_from(&self, packet: &impl Packet, frame: Frame) -> Hint {
        let (bytes, frame) = (packet.bytes(), self.behind_nat(frame, packet));
        let Some(ip) = &frame.ip else { return Hint::None };
        let flow = flow_key(self.ends(&frame).2, ip, bytes);
        match ip.transport(bytes).filter(|_| self.reads_blocks) {
            Some(Transport::Tcp { .. }) => Hint::Segment(flow),
            Some(Transport::Udp { data, .. }) => BlockHeader::parse(frame::present(bytes, &data))
                .map_or(Hint::Flow(flow), |header| {
                    let first = (header.offset == 0).then(|| stream_and_stretch(flow, &header));
                    Hint::Block { key: block_key(flow, &header), first }
                }),
            None => Hint::Flow(flow),
        }
    }

    /// Begins to fetch one link of what following a TCP connection will need.
    #[inline(always)]
    pub fn prefetch(&self, link: u8, flow: Key) {
        self.connections.prefetch(link, flow);
    }
}
