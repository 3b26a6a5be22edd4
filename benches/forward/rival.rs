//! What may stand between the inside and the outside host.

use crate::support::lab::{Lab, OUTSIDE};
use crate::support::program::Running;

/// A rate that nothing here reaches.
pub const UNREACHED: &str = "100gbit";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Rival {
    /// A bridge with HTB
    Kernel,
    BareXdp,
    Xdp,
    /// With two workers
    Xdp2,
    BarePacket,
    Packet,
    Packet2,
    /// A gateway with NAT, a firewall and HTB
    KernelNat,
    /// That gateway with the router in place of HTB
    Wan,
    Wan2,
}

/// A lab whose hosts reach each other through a rival.
pub struct Path {
    pub process: Option<Running>,
    pub lab: Lab,
}

impl Rival {
    pub const WITH_ONE_WORKER: [Self; 7] = {
        use Rival::*;
        [Kernel, BareXdp, Xdp, BarePacket, Packet, KernelNat, Wan]
    };
    pub const ROUTERS: [Self; 3] = [Self::Xdp, Self::Packet, Self::Wan];

    pub fn is_judged_by(self, other: Self) -> bool {
        use Rival::*;
        matches!(
            (self, other),
            (BareXdp | Xdp | BarePacket | Packet, Kernel)
                | (Xdp, BareXdp)
                | (Packet, BarePacket)
                | (Wan, KernelNat)
                | (Xdp2, Xdp)
                | (Packet2, Packet)
                | (Wan2, Wan)
        )
    }

    /// Shapes the way out to `rate`, unless it is bare. The links have so many `queues`.
    pub fn start(self, rate: &str, queues: u32) -> Path {
        use Rival::*;
        let lab = Lab::with_queues(queues);
        let lab = if matches!(self, KernelNat | Wan | Wan2) { lab.into_gateway() } else { lab };
        let workers = if matches!(self, Xdp2 | Packet2 | Wan2) { 2 } else { 1 };
        let flags = format!("--rate {rate} --workers {workers}");
        let process = match self {
            Kernel | KernelNat => {
                if self == Kernel {
                    bridge(&lab);
                }
                lab.router.run(&format!(
                    "tc qdisc add dev out root handle 1: htb default 1; tc class add dev out \
                     parent 1: classid 1:1 htb rate {rate} burst 1mb cburst 1mb quantum 60000"
                ));
                None
            }
            BareXdp => Some(bare(&lab, "xdp")),
            BarePacket => Some(bare(&lab, "packet")),
            Xdp | Xdp2 => Some(lab.route(&format!("--io xdp {flags}"))),
            Packet | Packet2 => Some(lab.route(&format!("--io packet {flags}"))),
            Wan | Wan2 => Some(lab.route_wan(&flags)),
        };
        lab.inside.run(&format!("ping -c1 -i0.05 -w10 {OUTSIDE}"));
        Path { process, lab }
    }
}

fn bridge(lab: &Lab) {
    lab.router.run(
        "ip link add bridge type bridge; ip link set dev in master bridge; \
         ip link set dev out master bridge; ip link set bridge up",
    );
    // A bridge that is there only to shape needs no firewall, and is faster without.
    let _ =
        lab.router.enter(|| std::fs::write("/proc/sys/net/bridge/bridge-nf-call-iptables", "0"));
}

fn bare(lab: &Lab, back_end: &str) -> Running {
    let mut command = lab.router.command("");
    command.arg(std::env::current_exe().unwrap()).args(["--bare", back_end]);
    let mut process = Running::start(&mut command);
    process.line_after("forwarding");
    process
}
