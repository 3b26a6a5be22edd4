//! The swarm in real time. Each host is a namespace with the kernel's TCP and a thread for its
//! program. All their packets cross the network here, from one TUN device to another.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use super::Plan;
use super::cast::{self, Member, Record};
use super::network::Network;
use crate::io::namespace::Namespace;
use crate::io::stop::Stop;
use crate::io::swarm::sockets::Sockets;
use crate::swarm::tracker::Tracker;
use crate::testbed::experiment::Run;
use crate::units::Time;

/// Each takes three file descriptors before its first connection, and two threads.
const MAX_HOSTS: usize = 300;
const LONGEST_WAIT: Duration = Duration::from_millis(100);

pub(super) fn run(plan: &Plan, run: &Run) -> Result<Vec<Record>> {
    let members = cast::members(plan, run.seed);
    ensure!(members.len() <= MAX_HOSTS, "a live run has {MAX_HOSTS} hosts at most: add --virtual");
    let (mut namespaces, mut devices) = (Vec::new(), Vec::new());
    for host in 0..=members.len() {
        run.stop.check()?;
        let namespace = Namespace::new()?;
        devices.push(namespace.attach(*cast::address(host).ip())?);
        namespaces.push(namespace);
    }
    let (start, done) = (Instant::now(), &Stop::new()?);
    let watching = &AtomicUsize::new(members.iter().filter(|member| member.is_viewer()).count());
    let listen = move |host| {
        let mut sockets = Sockets::listen(cast::address(host).into(), start)?;
        // As in virtual time, whatever this machine prefers.
        sockets.congestion = Some("cubic");
        anyhow::Ok(sockets)
    };
    let program = |host: usize| {
        let Some(member) = host.checked_sub(1).map(|at| &members[at]) else {
            let (mut sockets, mut tracker) = (listen(host)?, Tracker::new(run.seed));
            while !done.is_asked() {
                sockets.turn(&mut tracker)?;
            }
            return Ok(None);
        };
        if done.sleep_until(start + member.arrives.into()).is_err() {
            return Ok(None);
        }
        let record = take_part(member, listen(host)?, done)?;
        watching.fetch_sub(usize::from(member.is_viewer()), Ordering::Relaxed);
        Ok(record)
    };
    thread::scope(|scope| {
        let (program, namespaces) = (&program, &namespaces);
        let work =
            move |host: usize| namespaces[host].run(|| program(host)).inspect_err(|_| done.ask());
        let threads =
            Vec::from_iter((0..namespaces.len()).map(|host| scope.spawn(move || work(host))));
        let mut network = Network::new(plan, &members, run.seed);
        let is_over =
            || done.is_asked() || run.stop.is_asked() || watching.load(Ordering::Relaxed) == 0;
        while start.elapsed() < plan.duration.into() && !is_over() {
            carry(&mut network, &devices, start, run);
        }
        done.ask();
        let records = threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| anyhow!("a peer panicked"))?);
        let records = records.collect::<Result<Vec<_>>>()?;
        run.stop.check()?;
        Ok(records.into_iter().flatten().collect())
    })
}

fn take_part(member: &Member, mut sockets: Sockets, done: &Stop) -> Result<Option<Record>> {
    let mut actor = member.join(sockets.now());
    while !done.is_asked() && !actor.is_leaving(sockets.now()) {
        actor.act(sockets.now());
        sockets.turn(&mut actor.peer)?;
    }
    Ok(actor.record(sockets.now()))
}

/// Moves the packets that are due, and waits for the next.
fn carry(network: &mut Network, devices: &[File], start: Instant, run: &Run) {
    let (now, mut buffer) = (Time::from(start.elapsed()), [0; 2048]);
    while let Some((host, packet)) = network.deliver(now) {
        // One that the kernel refuses is lost, as on any link.
        let _ = (&devices[host]).write(&packet);
    }
    for (host, mut device) in devices.iter().enumerate() {
        while let Ok(len @ 1..) = device.read(&mut buffer) {
            network.send(now, host, buffer[..len].to_vec());
        }
    }
    (run.progress)(now - Time::default());
    let wait = Duration::from(network.next_wake() - Time::from(start.elapsed()));
    run.stop.wait(devices.iter().map(File::as_fd), wait.min(LONGEST_WAIT));
}
