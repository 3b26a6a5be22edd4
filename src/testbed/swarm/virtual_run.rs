//! The swarm in virtual time, with smoltcp as every host's TCP.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;

use anyhow::Result;

use super::Plan;
use super::cast::{self, Actor, Member, PORT, Record};
use super::network::Network;
use crate::swarm::tracker::Tracker;
use crate::swarm::{Event, Link, Net, Node, UNSENT};
use crate::testbed::experiment::Run;
use crate::testbed::tcp::{self, Host};
use crate::units::{Span, Time};

/// For the blocks on a connection, at each end.
const SOCKET_BUFFER: usize = 128 << 10;
const PROGRESS: Span = Span::from_millis(1000);

/// A host's TCP at one moment.
struct Stack<'a>(&'a mut Host, Time);

impl Net for Stack<'_> {
    fn connect(&mut self, to: SocketAddr) -> Link {
        let SocketAddr::V4(to) = to else { unreachable!("every host here has an IPv4 address") };
        self.0.connect(self.1, to)
    }

    fn is_ready(&mut self, link: Link) -> bool {
        self.0.unsent(link) < UNSENT
    }

    fn write(&mut self, link: Link, bytes: &[u8]) -> usize {
        self.0.write(self.1, link, bytes)
    }

    fn close(&mut self, link: Link) {
        self.0.close(self.1, link);
    }
}

enum Program<'a> {
    Tracker(Tracker),
    Coming(&'a Member<'a>),
    Peer(Box<Actor<'a>>),
    Gone,
}

struct Machine<'a> {
    host: Host,
    program: Program<'a>,
    /// Its first entry among the wake-ups.
    wake: Time,
}

impl Machine<'_> {
    /// Lets the program come, work and go. Gives a viewer's record when it leaves.
    fn run(&mut self, now: Time, buffer: &mut Vec<u8>) -> Option<Record> {
        self.host.advance(now);
        if let Program::Coming(member) = self.program
            && now >= member.arrives
        {
            self.host.listen(PORT);
            self.program = Program::Peer(member.join(now).into());
        }
        let node: &mut dyn Node = match &mut self.program {
            Program::Tracker(tracker) => tracker,
            Program::Peer(actor) => {
                actor.act(now);
                &mut actor.peer
            }
            Program::Coming(_) | Program::Gone => return None,
        };
        let is_due = now >= node.next_wake();
        if is_due {
            node.advance(now, &mut Stack(&mut self.host, now));
        }
        while let Some(event) = self.host.next_event() {
            let event = match event {
                tcp::Event::Accepted(link, from) => Event::Accepted(link, from.into()),
                tcp::Event::Writable(link) => Event::Writable(link),
                tcp::Event::Closed(link) => Event::Closed(link),
                tcp::Event::Readable(link) => {
                    buffer.clear();
                    self.host.read(now, link, buffer);
                    Event::Data(link, buffer)
                }
            };
            node.handle(now, event, &mut Stack(&mut self.host, now));
        }
        let is_leaving =
            is_due && matches!(&self.program, Program::Peer(actor) if actor.is_leaving(now));
        is_leaving.then(|| self.leave(now)).flatten()
    }

    fn leave(&mut self, now: Time) -> Option<Record> {
        self.host.shut_down(now);
        match std::mem::replace(&mut self.program, Program::Gone) {
            Program::Peer(actor) => actor.record(now),
            _ => None,
        }
    }

    fn next_wake(&self) -> Time {
        self.host.next_wake().min(match &self.program {
            Program::Tracker(tracker) => tracker.next_wake(),
            Program::Coming(member) => member.arrives,
            Program::Peer(actor) => actor.peer.next_wake(),
            Program::Gone => Time::NEVER,
        })
    }
}

pub(super) fn run(plan: &Plan, run: &Run) -> Result<Vec<Record>> {
    let members = cast::members(plan, run.seed);
    let mut network = Network::new(plan, &members, run.seed);
    let programs = [Program::Tracker(Tracker::new(run.seed))]
        .into_iter()
        .chain(members.iter().map(Program::Coming));
    let machine = |(at, program)| {
        let host =
            Host::new(*cast::address(at).ip(), SOCKET_BUFFER, run.seed.wrapping_add(at as u64));
        Machine { host, program, wake: Time::default() }
    };
    let mut machines: Vec<Machine> = programs.enumerate().map(machine).collect();
    machines[0].host.listen(PORT);
    let mut wakes: BinaryHeap<_> =
        (0..machines.len()).map(|at| Reverse((Time::default(), at))).collect();

    let (mut records, mut buffer, mut watching) =
        (Vec::new(), Vec::new(), members.iter().filter(|member| member.is_viewer()).count());
    let (end, mut reported) = (Time::default() + plan.duration, Time::default());
    while watching > 0 {
        let Reverse((wake, sleeper)) = *wakes.peek().expect("the tracker always has a wake-up");
        let now = wake.min(network.next_wake());
        if now >= end {
            break;
        }
        if now - reported >= PROGRESS {
            reported = now;
            (run.progress)(now - Time::default());
            run.stop.check()?;
        }
        let at = if let Some((at, packet)) = network.deliver(now) {
            machines[at].host.take_in(now, packet);
            at
        } else if wake == now && wakes.pop().is_some() && machines[sleeper].wake == now {
            machines[sleeper].wake = Time::NEVER;
            sleeper
        } else {
            continue;
        };
        let machine = &mut machines[at];
        if let Some(record) = machine.run(now, &mut buffer) {
            watching -= 1;
            records.push(record);
        }
        while let Some(packet) = machine.host.next_packet() {
            network.send(now, at, packet);
        }
        if machine.next_wake() < machine.wake {
            machine.wake = machine.next_wake().max(now);
            wakes.push(Reverse((machine.wake, at)));
        }
    }
    records.extend(machines.iter_mut().filter_map(|machine| machine.leave(end)));
    Ok(records)
}
