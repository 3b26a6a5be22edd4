//! A real link: a sender, the router and a receiver, each in a network namespace of its own.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};

use super::Datagram;
use crate::io::forward::{Board, forward};
use crate::io::namespace::Namespace;
use crate::io::port::{BackEnd, Ports};
use crate::io::stop::Stop;
use crate::router::Config;

const SENDER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const RECEIVER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
const POLL: Duration = Duration::from_millis(20);
/// Probes, one per `POLL`, before the link is given up on.
const PROBES: usize = 250;

pub(crate) struct LiveLink {
    sender: Namespace,
    router: Namespace,
    receiver: Namespace,
    /// The best that works here.
    pub back_end: BackEnd,
}

impl LiveLink {
    pub fn new() -> Result<Self> {
        let [sender, router, receiver] = [Namespace::new()?, Namespace::new()?, Namespace::new()?];
        for (port, host, address) in [("inside", &sender, SENDER), ("outside", &receiver, RECEIVER)]
        {
            router.link(port, host, "eth0")?;
            host.add_address("eth0", address, 24)?;
        }
        let back_end =
            router.run(|| Ok(Ports::open("inside", "outside", BackEnd::Auto, 1)?.back_end))?;
        Ok(Self { sender, router, receiver, back_end })
    }

    /// What arrives by `end` when `load` is sent, each stream from its own port.
    pub fn run(
        &self,
        config: Config,
        load: &[Datagram],
        end: Duration,
        stop: &Stop,
        progress: &dyn Fn(Duration),
    ) -> Result<Vec<Datagram>> {
        let receiver = self.receiver.run(|| Ok(UdpSocket::bind((RECEIVER, 0))?))?;
        receiver.set_read_timeout(Some(POLL))?;
        let streams = load.iter().map(|datagram| datagram.header.stream).max().unwrap_or(0);
        let senders = self.sender.run(|| {
            Ok((0..=streams)
                .map(|_| UdpSocket::bind((SENDER, 0)))
                .collect::<Result<Vec<_>, _>>()?)
        })?;
        senders.iter().try_for_each(|sender| sender.connect(receiver.local_addr()?))?;

        let (done, (opened, is_open)) = (Stop::new()?, mpsc::channel());
        thread::scope(|scope| {
            let router = scope.spawn(|| {
                self.router.run(|| {
                    let opened = opened;
                    let ports = Ports::open("inside", "outside", self.back_end, 1)?;
                    opened.send(())?;
                    forward(ports, [Some(config), None], &Board::default(), &done, drop)
                })
            });
            let measure = || {
                is_open.recv()?;
                probe(&senders[0], &receiver, stop)?;
                let (start, receiver, done) = (Instant::now(), &receiver, &done);
                let listener = scope.spawn(move || listen(receiver, start, done));
                for datagram in load {
                    stop.sleep_until(start + datagram.time)?;
                    senders[datagram.header.stream as usize].send(&datagram.to_bytes())?;
                    progress(datagram.time);
                }
                stop.sleep_until(start + end)?;
                Ok(listener)
            };
            let listener: Result<_> = measure();
            done.ask();
            router.join().map_err(|_| anyhow!("the router panicked"))??;
            listener?.join().map_err(|_| anyhow!("the receiver panicked"))
        })
    }
}

/// Waits until a datagram crosses, so that address resolution is not part of the measurement.
fn probe(sender: &UdpSocket, receiver: &UdpSocket, stop: &Stop) -> Result<()> {
    for _ in 0..PROBES {
        stop.check()?;
        if sender.send(b"probe").is_ok() && receiver.recv(&mut [0; 8]).is_ok() {
            return Ok(());
        }
    }
    bail!("nothing crosses the link between the namespaces")
}

fn listen(socket: &UdpSocket, start: Instant, done: &Stop) -> Vec<Datagram> {
    let (mut buffer, mut arrivals) = ([0; 2048], Vec::new());
    while !done.is_asked() {
        if let Ok(len) = socket.recv(&mut buffer) {
            arrivals.extend(Datagram::parse(start.elapsed(), &buffer[..len]));
        }
    }
    arrivals
}
