//! The least that a program must do to join the lab's two ports: no queue, no clock, no counters,
//! and no copy of a frame but the kernel's own.
#![allow(unsafe_code)]

mod packet;
mod xdp;

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// As long as the router spins.
const SPIN: Duration = Duration::from_micros(30);

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum BackEnd {
    Xdp,
    Packet,
}

pub fn run(back_end: BackEnd) -> ! {
    let interfaces = ["in", "out"].map(|name| nix::net::if_::if_nametoindex(name).unwrap());
    match back_end {
        BackEnd::Xdp => xdp::run(interfaces),
        BackEnd::Packet => packet::run(interfaces),
    }
}

/// `step` moves a batch from one port to the other, and gives its size.
fn forward(sockets: [BorrowedFd; 2], mut step: impl FnMut(usize) -> usize) -> ! {
    eprintln!("forwarding");
    let mut last_frame = Instant::now();
    loop {
        if step(0) + step(1) > 0 {
            last_frame = Instant::now();
        } else if last_frame.elapsed() > SPIN {
            poll(&mut sockets.map(|fd| PollFd::new(fd, PollFlags::POLLIN)), PollTimeout::NONE)
                .unwrap();
        }
    }
}
