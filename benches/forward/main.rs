//! The router beside the kernel's shaper and beside bare forwarders, on veth pairs. As root, with
//! iproute2, ethtool and nftables:
//!
//!     cargo bench --bench forward
//!     cargo bench --bench forward -- packets tcp --only kernel,xdp --rounds 3

#[allow(dead_code)]
#[path = "../../tests/support"]
mod support {
    pub mod flood;
    pub mod frames;
    pub mod gateway;
    pub mod lab;
    pub mod program;
}

// The bare forwarders load their program and set their options with these.
#[allow(dead_code)]
#[path = "../../src/io/bpf/mod.rs"]
mod bpf;
#[allow(dead_code, unused_imports)]
#[path = "../../src/io/sys.rs"]
mod sys;

mod accuracy;
mod bare;
mod contest;
mod idle;
mod memory;
mod processor;
mod rival;
mod throughput;

use clap::{Parser, ValueEnum};

use self::contest::Contest;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// UDP packets a second from one ordinary sender
    Packets,
    /// The same from a far cheaper sender, to find what a core can carry
    Capacity,
    /// One bulk TCP flow
    Tcp,
    /// One worker and two, on two queues
    Workers,
    /// The delay of an idle link, and processor time with no traffic
    Idle,
    /// How closely the rate is held
    Rate,
    /// Memory, idle and flooded
    Memory,
}

#[derive(Parser)]
struct Arguments {
    /// What to measure [default: all]
    parts: Vec<Part>,
    #[command(flatten)]
    contest: Contest,
    /// Be a bare forwarder
    #[arg(long, hide = true)]
    bare: Option<bare::BackEnd>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    let Arguments { parts, contest, bare, .. } = Arguments::parse();
    if let Some(back_end) = bare {
        bare::run(back_end);
    }
    for part in if parts.is_empty() { Part::value_variants() } else { &parts } {
        match part {
            Part::Packets => throughput::packets(&contest),
            Part::Capacity => throughput::capacity(&contest),
            Part::Tcp => throughput::tcp(&contest),
            Part::Workers => throughput::workers(&contest),
            Part::Idle => idle::run(&contest),
            Part::Rate => accuracy::run(&contest),
            Part::Memory => memory::run(&contest),
        }
    }
}
