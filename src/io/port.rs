//! One side of the router, and the choice of a back end for both.

use std::io;
use std::os::fd::AsFd;

use anyhow::{Context, Result, bail};

use super::bridge;
use super::buffer::Buffer;
use super::interface::{self, Interface};
use super::packet_socket::PacketSocket;
use super::wan::{Hosts, Wan};
use super::xdp::{Attachment, Mode, Prepared};

/// The most frames that one call moves.
pub(super) const BATCH: usize = 64;

/// A worker's share of one side. Its descriptor is readable while frames wait.
pub(super) trait Port: AsFd + Send {
    /// Adds a batch of waiting frames to `frames`.
    fn receive(&mut self, frames: &mut Vec<Buffer>) -> io::Result<()>;

    /// Sends at most a batch, and gives how many of them the interface refused. With no frames it
    /// only pushes on those that are still under way.
    fn send(&mut self, frames: &[Buffer]) -> u64;

    /// Whether frames are still under way and need another call of `send`.
    fn is_sending(&self) -> bool {
        false
    }

    /// Frames since the last call that the kernel could not hand over.
    fn newly_missed(&mut self) -> u64;
}

/// What one worker has to itself.
pub(super) struct Station {
    /// The inside and the outside port.
    pub ports: [Box<dyn Port>; 2],
    /// On a WAN.
    pub hosts: Option<Hosts>,
}

impl Station {
    pub fn pair_up<P: Port + 'static>([inside, outside]: [Vec<P>; 2]) -> Vec<Self> {
        let station = |(a, b)| Self { ports: [Box::new(a), Box::new(b)], hosts: None };
        inside.into_iter().zip(outside).map(station).collect()
    }
}

/// How frames get to and from the router.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum BackEnd {
    /// Native AF_XDP where it works, otherwise AF_PACKET
    #[default]
    Auto,
    /// AF_XDP in the driver: the most packets a second
    Xdp,
    /// AF_XDP without the driver's help; the hosts must not send super-packets
    XdpGeneric,
    /// AF_PACKET: works everywhere, and is the fastest for bulk TCP
    Packet,
    /// What `--wan` uses.
    #[value(skip)]
    Tun,
}

impl BackEnd {
    pub const NAMES: [(&str, Self); 4] = [
        ("auto", Self::Auto),
        ("xdp", Self::Xdp),
        ("xdp-generic", Self::XdpGeneric),
        ("packet", Self::Packet),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES.get(self as usize).map_or("tun", |(name, _)| name)
    }

    pub fn description(self) -> &'static str {
        match self {
            Self::Auto => "the best back end",
            Self::Xdp => "native AF_XDP",
            Self::XdpGeneric => "generic AF_XDP",
            Self::Packet => "AF_PACKET",
            Self::Tun => "TUN devices",
        }
    }
}

/// Where the ports get their frames.
pub(super) enum Site {
    Wire(Vec<Attachment>, Box<[Interface; 2]>),
    Wan(Box<Wan>),
}

impl Site {
    /// The interface of the inside port, 0, or of the outside one.
    pub fn name(&self, port: usize) -> &str {
        match self {
            Self::Wire(_, interfaces) => &interfaces[port].name,
            Self::Wan(wan) => wan.name(),
        }
    }

    /// Looks after the interfaces. The packet loop calls it a few times a second.
    pub fn tend(&mut self, note: &dyn Fn(String)) -> Result<()> {
        match self {
            Self::Wire(programs, interfaces) => match interfaces
                .iter()
                .find(|it| !it.still_exists())
            {
                Some(gone) => {
                    bail!("{} has been removed: start the router again when it is back", gone.name)
                }
                None => programs.iter().try_for_each(Attachment::check),
            },
            Self::Wan(wan) => wan.tend(note),
        }
    }
}

/// The inside and the outside ports of all workers.
pub(crate) struct Ports {
    pub(super) stations: Vec<Station>,
    pub(super) site: Site,
    /// Never `Auto`.
    pub back_end: BackEnd,
    /// Why a better back end was not taken, or what this one cannot do here.
    pub notes: Vec<String>,
}

impl Ports {
    /// Fails if another router has the interface.
    pub fn check_is_free(name: &str) -> Result<()> {
        interface::lock(Interface::find(name)?.index, name).map(drop)
    }

    /// There are fewer `workers` if an interface has fewer queues.
    pub fn open(inside: &str, outside: &str, wanted: BackEnd, workers: usize) -> Result<Self> {
        let found = [Interface::find(inside)?, Interface::find(outside)?];
        let interfaces = [Interface::claim(&found[0])?, Interface::claim(&found[1])?];
        let mut notes = Vec::new();
        let workers = interfaces.iter().fold(workers, |workers, interface| {
            let (name, queues) = (&interface.name, interface.queues().both_ways as usize);
            if queues < workers {
                notes.push(format!(
                    "workers is lowered to {queues}, the number of queues on {name}: see `ethtool -l {name}`"
                ));
            }
            workers.min(queues)
        });
        let (back_end, (stations, programs)) = match wanted {
            BackEnd::Auto => match open_xdp(&interfaces, Mode::Native, workers, None) {
                Ok(opened) => (BackEnd::Xdp, opened),
                Err(reason) => {
                    notes.push(format!("native AF_XDP is not used: {reason:#}"));
                    (BackEnd::Packet, open_packet(&interfaces, workers)?)
                }
            },
            BackEnd::Packet | BackEnd::Tun => (BackEnd::Packet, open_packet(&interfaces, workers)?),
            BackEnd::Xdp | BackEnd::XdpGeneric => {
                let mode = if wanted == BackEnd::Xdp { Mode::Native } else { Mode::Generic };
                let opened =
                    open_xdp(&interfaces, mode, workers, Some(&mut notes)).with_context(|| {
                        format!(
                            "cannot use {} (--io packet works everywhere)",
                            wanted.description()
                        )
                    })?;
                (wanted, opened)
            }
        };
        if back_end == BackEnd::XdpGeneric {
            notes.push(
                "generic AF_XDP drops super-packets, which stalls TCP: switch off tso and gso on \
                 hosts behind a veth, and gro on network cards"
                    .into(),
            );
        }
        let without_copies = programs.iter().zip(&interfaces).filter(|(it, _)| it.is_zero_copy);
        notes.extend(without_copies.map(|(_, it)| format!("{} is in zero-copy mode", it.name)));
        // Last, so that a start that fails leaves the bridge in place.
        let bridges = bridge::remove(&found)?;
        notes.extend(bridges.iter().map(|name| format!("the bypass bridge {name} is removed")));
        Ok(Self { stations, site: Site::Wire(programs, interfaces.into()), back_end, notes })
    }

    pub fn workers(&self) -> usize {
        self.stations.len()
    }

    /// The two sides of a WAN interface: this machine, and the link.
    pub fn open_wan(name: &str, workers: usize) -> Result<Self> {
        let mut notes = Vec::new();
        let (wan, stations) = Wan::open(name, workers, &mut notes)?;
        Ok(Self { stations, site: Site::Wan(wan.into()), back_end: BackEnd::Tun, notes })
    }
}

type Opened = (Vec<Station>, Vec<Attachment>);

fn open_packet([inside, outside]: &[Interface; 2], workers: usize) -> Result<Opened> {
    let ports = [PacketSocket::open(inside, workers)?, PacketSocket::open(outside, workers)?];
    Ok((Station::pair_up(ports), Vec::new()))
}

/// What AF_XDP would get wrong on these interfaces goes to `drawbacks`. Without them it is an error.
fn open_xdp(
    [inside, outside]: &[Interface; 2],
    mode: Mode,
    workers: usize,
    mut drawbacks: Option<&mut Vec<String>>,
) -> Result<Opened> {
    let mut accept = |drawback: String| match &mut drawbacks {
        Some(drawbacks) => {
            drawbacks.push(drawback);
            Ok(())
        }
        None => bail!(drawback),
    };
    let mtu = inside.mtu.max(outside.mtu);
    let ports = [Prepared::new(inside, mtu, mode)?, Prepared::new(outside, mtu, mode)?];
    for (interface, port) in [inside, outside].into_iter().zip(&ports) {
        let name = &interface.name;
        if let Some(address) = interface.address {
            accept(format!("AF_XDP cuts this machine off from its address {address} on {name}"))?;
        }
        if interface.strips_vlan_tags() && !port.restores_vlan_tags() {
            accept(format!(
                "AF_XDP loses the VLAN tags that {name} strips: see `ethtool -K {name} rxvlan off`, \
                 and on a veth also `txvlan off` for its peer"
            ))?;
        }
    }
    let [first, second] = ports;
    let (first, second) = (first.attach(inside, workers)?, second.attach(outside, workers)?);
    Ok((Station::pair_up([first.0, second.0]), vec![first.1, second.1]))
}
