//! The router on the WAN interface of a machine that routes by itself.
//!
//! A `program` on each of the WAN's tc hooks turns frames aside into a TUN `device`, and brings
//! them back to the same hook. Routing and the firewall so see nothing of it. All of this belongs
//! to descriptors and goes with the process. The programs also hold a lease that the packet loop
//! must renew, so a loop that hangs lets traffic pass as well.

pub(super) mod conntrack;
mod device;
pub(super) mod hosts;
mod program;
mod removal;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use nix::net::if_::if_nametoindex;
use nix::time::{ClockId, clock_gettime};

use self::conntrack::Conntrack;
use self::device::Device;
pub(super) use self::hosts::Hosts;
use self::program::State;
use self::removal::Removal;
use super::bpf::{self, Hook};
use super::interface::{self, Interface};
use super::port::Station;
use super::sys::{self, Query};

const LEASE: Duration = Duration::from_millis(750);
/// Raw IP, as on mobile modems (linux/if_arp.h).
const ARPHRD_RAWIP: u16 = 519;

pub(super) struct Wan {
    name: String,
    /// It holds the name against other routers, also while there is no such interface.
    control: UnixDatagram,
    state: State,
    lease: Option<Duration>,
    /// For the WAN's egress and ingress.
    programs: [OwnedFd; 2],
    devices: [(String, u32); 2],
    _device_links: Vec<OwnedFd>,
    hold: Option<Hold>,
    /// The last reason given for having no hold.
    complaint: String,
}

/// The programs on the interface that has the WAN's name at present.
struct Hold {
    index: u32,
    is_bare: bool,
    removal: Removal,
    _links: [OwnedFd; 2],
    _lock: UnixDatagram,
}

impl Wan {
    pub fn open(
        name: &str,
        workers: usize,
        notes: &mut Vec<String>,
    ) -> Result<(Self, Vec<Station>)> {
        Interface::find(name)?;
        let control = interface::lock(format_args!("wan/{name}"), name)?;
        let state = State::new().map_err(explain)?;
        let load = |code: Vec<_>| bpf::load_tc(&code).map_err(explain);
        let guard = load(program::guard())?;
        // The inside port reads what is about to leave, and writes what has arrived.
        let queues = [Device::create("lgup%d", workers)?, Device::create("lgdown%d", workers)?];
        let devices = [&queues[0][0], &queues[1][0]];
        let mut links = Vec::new();
        for (device, writes_arrivals) in devices.iter().zip([true, false]) {
            let back = load(program::bring_back(&state, writes_arrivals))?;
            links.push(bpf::attach(&back, device.index, Hook::Ingress).map_err(explain)?);
            links.push(bpf::attach(&guard, device.index, Hook::Egress).map_err(explain)?);
            device::bring_up(device.index)
                .with_context(|| format!("cannot bring up {}", device.name))?;
        }
        let turn_aside = |nth: usize, spares_decrypted| {
            load(program::turn_aside(&state, devices[nth].index, spares_decrypted))
        };
        let programs =
            [turn_aside(0, false)?, turn_aside(1, true).or_else(|_| turn_aside(1, false))?];
        let hosts = (0..workers).map(|_| Conntrack::open().map(Hosts::new));
        let hosts = hosts.collect::<io::Result<Vec<_>>>().inspect_err(|error| {
            notes.push(format!(
                "conntrack cannot be asked ({error}), so all hosts behind NAT count as one: \
                 run `modprobe nf_conntrack_netlink`"
            ))
        });
        let mut wan = Self {
            name: name.into(),
            control,
            programs,
            state,
            lease: None,
            devices: devices.map(|device| (device.name.clone(), device.index)),
            _device_links: links,
            hold: None,
            complaint: String::new(),
        };
        wan.hold = Some(wan.take_hold()?);
        wan.renew()?;
        let mut stations = Station::pair_up(queues);
        for (station, hosts) in stations.iter_mut().zip(hosts.unwrap_or_default()) {
            station.hosts = Some(hosts);
        }
        Ok((wan, stations))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    fn take_hold(&self) -> Result<Hold> {
        let name = &self.name;
        // From the list: asked for a name that is missing, the kernel would run modprobe each time.
        let index = Interface::find(name).ok().with_context(|| format!("{name} has gone"))?.index;
        let is_bare = match sys::query(self.control.as_fd(), name, Query::LinkType)? as u16 {
            libc::ARPHRD_ETHER => false,
            libc::ARPHRD_PPP | libc::ARPHRD_NONE | ARPHRD_RAWIP => true,
            _ => bail!(
                "{name} is neither Ethernet nor bare IP: give the interface of the default route"
            ),
        };
        let _lock = interface::lock(index, name)?;
        // The programs must know the kind of link before their first frame.
        self.state.set(&program::state(0, index, is_bare))?;
        let attach =
            |nth: usize, hook| bpf::attach(&self.programs[nth], index, hook).map_err(explain);
        Ok(Hold {
            index,
            is_bare,
            removal: Removal::watch(index).with_context(|| format!("cannot watch {name}"))?,
            _links: [attach(0, Hook::Egress)?, attach(1, Hook::Ingress)?],
            _lock,
        })
    }

    /// Follows the name to a new interface, and renews the lease.
    pub fn tend(&mut self, note: &dyn Fn(String)) -> Result<()> {
        let is_current = |hold: &Hold| {
            !hold.removal.has_come() && if_nametoindex(self.name.as_str()) == Ok(hold.index)
        };
        if !self.hold.as_ref().is_some_and(is_current) {
            self.hold = None;
            match self.take_hold() {
                Ok(hold) => {
                    (self.hold, self.complaint) = (Some(hold), String::new());
                    self.renew()?;
                    note(format!("note: {} is back, and is shaped again", self.name));
                }
                Err(error) if error.to_string() == self.complaint => {}
                Err(error) => {
                    self.complaint = error.to_string();
                    note(format!("warning: {error:#}; waiting for it"));
                }
            }
        }
        for (name, index) in &self.devices {
            let flags = sys::query(self.control.as_fd(), name, Query::Flags);
            if flags.is_ok_and(|flags| flags & libc::IFF_UP as u32 == 0) {
                device::bring_up(*index).with_context(|| format!("cannot bring up {name}"))?;
                note(format!("warning: {name} was set down, which stops traffic; it is up again"));
            }
        }
        if self.renew()? {
            note("warning: the router stood still, and traffic passed unshaped meanwhile".into());
        }
        Ok(())
    }

    /// Says whether the lease had run out.
    fn renew(&mut self) -> Result<bool> {
        let now = Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?);
        self.set_lease(now + LEASE).context("cannot keep hold of the WAN")?;
        Ok(self.lease.replace(now + LEASE).is_some_and(|lease| lease < now))
    }

    /// From now on frames pass the router by. Those that it still sends arrive.
    pub fn let_go(&self) {
        // The lease runs out by itself otherwise.
        let _ = self.set_lease(Duration::ZERO);
    }

    fn set_lease(&self, until: Duration) -> io::Result<()> {
        let (index, is_bare) =
            self.hold.as_ref().map_or((0, false), |hold| (hold.index, hold.is_bare));
        self.state.set(&program::state(until.as_nanos() as u64, index, is_bare))
    }
}

fn explain(error: io::Error) -> anyhow::Error {
    match error.raw_os_error() {
        Some(libc::EPERM) => anyhow!(
            "no permission to steer the WAN's traffic: run it with sudo, or give the program \
             CAP_NET_ADMIN and CAP_BPF; a user namespace is not enough"
        ),
        Some(libc::EINVAL | libc::ENOSYS) => {
            anyhow!("this kernel has no tcx hooks for BPF: --wan needs Linux 6.6 or later")
        }
        _ => anyhow!(error).context("cannot put a BPF program on the WAN"),
    }
}
