//! A stretch of path with a delay. Not every kernel has netem.

use std::sync::mpsc;
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use pnet::datalink::{self, Channel, Config, DataLinkReceiver, DataLinkSender};

use crate::support::lab::{Lab, Namespace, OUTSIDE};

/// Moves the outside host behind `delay`, each way. Gives the namespace that is now between.
pub fn insert(lab: &mut Lab, delay: Duration) -> Namespace {
    let path = std::mem::replace(&mut lab.outside, Namespace::new("far"));
    path.run(&format!(
        "ip address flush dev eth0; ip link add name far type veth peer name eth0 netns {}; \
         ip link set far up",
        lab.outside.name()
    ));
    lab.outside.run(&format!("ip link set eth0 up; ip address add {OUTSIDE}/24 dev eth0"));
    // These plain sockets would lose the note that a checksum is unfinished.
    for host in [&lab.inside, &lab.outside] {
        host.run("ethtool -K eth0 tx off");
    }
    let [near, far] = ["eth0", "far"].map(|name| path.enter(|| open(name)));
    carry(near.1, far.0, delay);
    carry(far.1, near.0, delay);
    path
}

fn open(name: &str) -> (Box<dyn DataLinkSender>, Box<dyn DataLinkReceiver>) {
    let interface = datalink::interfaces().into_iter().find(|each| each.name == name).unwrap();
    match datalink::channel(&interface, Config::default()).unwrap() {
        Channel::Ethernet(sender, receiver) => (sender, receiver),
        _ => panic!("{name} is not Ethernet"),
    }
}

/// The threads end when the link is deleted.
fn carry(mut from: Box<dyn DataLinkReceiver>, mut to: Box<dyn DataLinkSender>, delay: Duration) {
    let (line, end) = mpsc::channel();
    spawn(move || {
        while let Ok(frame) = from.next()
            && line.send((Instant::now() + delay, frame.to_vec())).is_ok()
        {}
    });
    spawn(move || {
        for (due, frame) in end {
            sleep(due.saturating_duration_since(Instant::now()));
            to.send_to(&frame, None);
        }
    });
}
