//! A model of Linux's TCP, for virtual time: a `sender` under `cubic`, and a `receiver`.
//!
//! The other scenarios run smoltcp, which waits a second whenever a window loses two segments. These
//! measure TCP itself, behind a tail-drop queue, where that would decide every figure.

mod cubic;
mod receiver;
mod sender;

use std::collections::{BTreeMap, VecDeque};

use anyhow::Result;

use self::receiver::{Ack, Receiver};
use self::sender::{Data, Sender};
use super::{Buffer, Ends, Flow, Packet, Side, Tcp};
use crate::edge::tcp::{UNSENT, WRITE};
use crate::testbed::experiment::Run;
use crate::units::{Span, Time};

/// IPv4, and TCP with timestamps.
const HEADERS: usize = 52;
/// Linux's largest send buffer.
const USUAL_BUFFER: usize = 4 << 20;
/// Each direction begins with a byte that stands for its SYN.
const SYN: u64 = 1;

pub(super) struct Segment(Flow, Content);

enum Content {
    Data(Data),
    Ack(Ack),
}

/// One direction of a connection.
#[derive(Default)]
struct Way {
    sender: Sender,
    receiver: Receiver,
    /// Written and not yet read. Segments carry only their places.
    bytes: VecDeque<u8>,
}

struct Connection {
    /// By the side that sends.
    ways: [Way; 2],
    buffer: Buffer,
    wake: Time,
}

#[derive(Default)]
pub(super) struct Model {
    connections: BTreeMap<Flow, Connection>,
    opened: Flow,
    stirred: Vec<Flow>,
    leaving: VecDeque<Packet<Segment>>,
}

impl Model {
    /// Sends all that a connection may.
    fn serve(&mut self, now: Time, flow: Flow) {
        let Some(Connection { ways, wake, .. }) = self.connections.get_mut(&flow) else { return };
        // The server answers the client's SYN, and neither sends more before it has the other's.
        let has_syn = ways.each_ref().map(|way| way.receiver.up_to >= SYN);
        let limits =
            [if has_syn[1] { u64::MAX } else { 0 }, if has_syn[0] { u64::MAX } else { SYN }];
        for ((way, most), from) in ways.iter_mut().zip(limits).zip([Side::Server, Side::Client]) {
            let mut send = |to, len, content| {
                self.leaving.push_back(Packet {
                    to,
                    len: HEADERS + len,
                    body: Segment(flow, content),
                })
            };
            way.receiver.next(now).into_iter().for_each(|ack| send(from, 0, Content::Ack(ack)));
            while let Some(data) = way.sender.next(now, most) {
                send(
                    from.other(),
                    (data.bytes.end - data.bytes.start) as usize,
                    Content::Data(data),
                );
            }
        }
        let wakes = ways.iter().map(|way| way.sender.next_wake().min(way.receiver.next_wake()));
        *wake = wakes.fold(Time::NEVER, Time::min);
    }
}

impl Tcp for Model {
    fn open(&mut self, now: Time, buffer: Buffer) -> Result<Flow> {
        let mut ways = <[Way; 2]>::default();
        ways.iter_mut().for_each(|way| way.sender.written = SYN);
        self.opened += 1;
        self.connections.insert(self.opened, Connection { ways, buffer, wake: now });
        Ok(self.opened)
    }

    /// As by a reset that arrives at once.
    fn close(&mut self, flow: Flow) {
        self.connections.remove(&flow);
    }

    fn write(&mut self, now: Time, flow: Flow, side: Side, bytes: &[u8]) -> usize {
        let Some(Connection { ways, buffer, .. }) = self.connections.get_mut(&flow) else {
            return 0;
        };
        let Way { sender, bytes: held, .. } = &mut ways[side as usize];
        let [unsent, queued] =
            [sender.sent, sender.acknowledged].map(|end| (sender.written - end) as usize);
        let room = match *buffer {
            Buffer::Short if side == Side::Server => WRITE * usize::from(unsent < UNSENT),
            Buffer::Fixed(size) if side == Side::Server => size.saturating_sub(queued),
            // More than this would only take memory.
            _ => USUAL_BUFFER.saturating_sub(queued) * usize::from(unsent < 16 * WRITE),
        };
        let taken = room.min(bytes.len());
        if taken > 0 {
            held.extend(&bytes[..taken]);
            sender.written += taken as u64;
            self.serve(now, flow);
        }
        taken
    }

    fn read(&mut self, flow: Flow, side: Side) -> Vec<u8> {
        let Some(connection) = self.connections.get_mut(&flow) else { return Vec::new() };
        let Way { sender, receiver, bytes } = &mut connection.ways[side.other() as usize];
        let mut own = vec![0; bytes.len() - (sender.written - receiver.up_to.max(SYN)) as usize];
        let _ = std::io::Read::read_exact(bytes, &mut own);
        own
    }

    fn window(&self, flow: Flow) -> Option<(usize, Span)> {
        self.connections.get(&flow)?.ways[Side::Server as usize].sender.window()
    }
}

impl Ends for Model {
    type Body = Segment;

    fn take(&mut self, now: Time, to: Side, Segment(flow, content): Segment) {
        let Some(Connection { ways, .. }) = self.connections.get_mut(&flow) else { return };
        match content {
            Content::Data(data) => ways[to.other() as usize].receiver.take(now, data),
            Content::Ack(ack) => ways[to as usize].sender.hear(now, &ack),
        }
        self.stirred.extend((!self.stirred.contains(&flow)).then_some(flow));
        self.serve(now, flow);
    }

    fn advance(&mut self, now: Time) -> Vec<Flow> {
        let due = self.connections.iter().filter(|(_, own)| own.wake <= now).map(|(flow, _)| *flow);
        for flow in Vec::from_iter(due) {
            self.serve(now, flow);
        }
        std::mem::take(&mut self.stirred)
    }

    fn next_packet(&mut self) -> Option<Packet<Segment>> {
        self.leaving.pop_front()
    }

    fn wait(&mut self, until: Time, _: &Run) -> Time {
        self.connections.values().map(|own| own.wake).fold(until, Time::min)
    }
}
