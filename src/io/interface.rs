//! Finds an interface, checks that the router can use it, and claims it.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use anyhow::{Context, Result, anyhow, bail};
use socket2::{Domain, Socket, Type};

use super::sys::{self, Query};

/// An Ethernet interface, promiscuous and closed to other routers for as long as this lives.
pub(super) struct Interface {
    pub name: String,
    pub index: u32,
    pub mtu: u32,
    /// An address under which this machine itself is reached.
    pub address: Option<IpAddr>,
    control: UnixDatagram,
    _promiscuous: Socket,
}

pub(super) struct Queues {
    pub receiving: u32,
    pub both_ways: u32,
}

impl Interface {
    /// Checks that there is such an interface. It takes no privilege.
    pub fn find(name: &str) -> Result<pnet::datalink::NetworkInterface> {
        let all = pnet::datalink::interfaces();
        let names: Vec<&str> =
            all.iter().map(|interface| interface.name.as_str()).take(20).collect();
        let found = all.iter().find(|interface| interface.name == name).cloned();
        found.ok_or_else(|| {
            anyhow!("there is no interface {name:?}: choose one of {}", names.join(", "))
        })
    }

    pub fn claim(found: &pnet::datalink::NetworkInterface) -> Result<Self> {
        let (name, index) = (found.name.clone(), found.index);
        let control = lock(index, &name)?;
        if sys::query(control.as_fd(), &name, Query::LinkType)? != u32::from(libc::ARPHRD_ETHER) {
            bail!(
                "{name} is not an Ethernet interface: give a network card or one end of a veth pair"
            );
        }
        if !found.is_up() {
            bail!("{name} is down: bring it up with `ip link set {name} up`");
        }
        let promiscuous = packet_socket()?;
        let membership = libc::packet_mreq {
            mr_ifindex: index as libc::c_int,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        sys::set_option(&promiscuous, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, membership)
            .with_context(|| format!("cannot make {name} promiscuous"))?;
        let is_reachable =
            |address: &IpAddr| !matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local());
        Ok(Self {
            mtu: sys::query(control.as_fd(), &name, Query::Mtu)?,
            address: found.ips.iter().map(|network| network.ip()).find(is_reachable),
            name,
            index,
            control,
            _promiscuous: promiscuous,
        })
    }

    /// A driver that cannot say has one.
    pub fn queues(&self) -> Queues {
        let count = |query| sys::query(self.control.as_fd(), &self.name, query).unwrap_or(1).max(1);
        let receiving = count(Query::ReceiveQueues);
        Queues { receiving, both_ways: receiving.min(count(Query::SendQueues)) }
    }

    pub fn strips_vlan_tags(&self) -> bool {
        sys::query(self.control.as_fd(), &self.name, Query::StripsVlanTags).is_ok_and(|on| on == 1)
    }

    pub fn still_exists(&self) -> bool {
        xdp::nic::NicIndex::new(self.index).name().is_ok()
    }
}

/// Keeps other routers off the interface `name`, which `key` stands for, while the socket is open.
pub(super) fn lock(key: impl std::fmt::Display, name: &str) -> Result<UnixDatagram> {
    // Abstract names belong to the network namespace and go with the process.
    let lock = SocketAddr::from_abstract_name(format!("layergate/{key}"))?;
    UnixDatagram::bind_addr(&lock).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => {
            anyhow!("another layergate is running on {name}: stop it first")
        }
        _ => error.into(),
    })
}

/// A packet socket that receives nothing until it is bound.
pub(super) fn packet_socket() -> Result<Socket> {
    Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => anyhow!(
            "no permission to read and write frames: run it with sudo, or give the program \
             CAP_NET_RAW, and for AF_XDP also CAP_NET_ADMIN, CAP_BPF and CAP_IPC_LOCK"
        ),
        _ => anyhow!(error).context("cannot open a packet socket"),
    })
}
