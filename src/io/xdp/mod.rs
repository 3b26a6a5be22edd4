//! The AF_XDP back end. Frames are copied out of its memory at once, so a long queue in the router
//! never leaves the driver without buffers.

pub(super) mod btf;
mod port;
mod program;
mod queue;

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use xdp::umem::FrameSize;

use self::port::XdpPort;
use self::queue::{Layout, Queue};
use super::bpf::{self, Hook, Variable};
use super::dropped::{Dropped, Way};
use super::interface::Interface;

/// The Ethernet header and two VLAN tags.
const LINK_HEADERS: u32 = 22;
/// What the kernel keeps free at the start of a frame's memory.
const HEADROOM: u32 = 256;
const MAX_MTU: u32 = 4096 - HEADROOM - LINK_HEADERS;
/// Intel's cards round the rest down to whole KB, and the frame check sequence must fit too.
const MAX_ZERO_COPY_MTU: u32 = 3072 - LINK_HEADERS - 4;
/// Frames that can wait for one worker, over all its queues, and the least for one queue.
const RECEIVING: u32 = 2048;
const LEAST_RECEIVING: u32 = 256;
const MAX_QUEUES: u32 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    Native,
    Generic,
}

/// A program that is loaded and not yet attached.
pub(super) struct Prepared {
    map: OwnedFd,
    stray: Variable<4>,
    program: OwnedFd,
    frame_size: FrameSize,
    tries_zero_copy: bool,
    mode: Mode,
    restores_vlan_tags: bool,
}

/// The program on its interface, for as long as this lives.
pub(super) struct Attachment {
    _link: OwnedFd,
    name: String,
    queues: u32,
    stray: Variable<4>,
    pub is_zero_copy: bool,
}

/// The size of a frame's memory, and whether the card may write to that itself.
fn frames_for(mtu: u32, offers_zero_copy: bool) -> Result<(FrameSize, bool)> {
    ensure!(mtu <= MAX_MTU, "the MTU of {mtu} is over its limit of {MAX_MTU}");
    let is_zero_copy = offers_zero_copy && mtu <= MAX_ZERO_COPY_MTU;
    let is_small = !is_zero_copy && mtu <= 2048 - HEADROOM - LINK_HEADERS;
    Ok((if is_small { FrameSize::TwoK } else { FrameSize::FourK }, is_zero_copy))
}

impl Prepared {
    /// Does all that can be done without changing how the interface works.
    pub fn new(interface: &Interface, mtu: u32, mode: Mode) -> Result<Self> {
        let driver = xdp::nic::NicIndex::new(interface.index).query_capabilities();
        let driver = driver.ok().filter(|_| mode == Mode::Native);
        let offers_zero_copy = driver.as_ref().is_some_and(|it| it.zero_copy.is_available());
        let (frame_size, tries_zero_copy) = frames_for(mtu, offers_zero_copy)?;
        let map = bpf::socket_map(MAX_QUEUES).map_err(explain)?;
        let stray = Variable::new().map_err(explain)?;
        let load = |vlan_function: Option<u32>| {
            let code = program::assemble(map.as_raw_fd(), &stray, vlan_function);
            bpf::load_xdp(&code, vlan_function.and(Some(interface.index)))
        };
        let reports_tags = driver.filter(|it| it.rx_metadata.vlan_tag());
        let restoring = reports_tags.and_then(|_| load(Some(vlan_function()?)).ok());
        let restores_vlan_tags = restoring.is_some();
        let program = restoring.map_or_else(|| load(None), Ok).map_err(explain)?;
        Ok(Self { map, stray, program, frame_size, tries_zero_copy, mode, restores_vlan_tags })
    }

    pub fn restores_vlan_tags(&self) -> bool {
        self.restores_vlan_tags
    }

    /// Also gives a port for each worker. They take the queues in turn.
    pub fn attach(
        self,
        interface: &Interface,
        workers: usize,
    ) -> Result<(Vec<XdpPort>, Attachment)> {
        let name = &interface.name;
        // The program comes first: some drivers take sockets only while they have one, and
        // virtio_net adds queues for it.
        let hook = if self.mode == Mode::Native { Hook::XdpNative } else { Hook::XdpGeneric };
        let _link =
            bpf::attach(&self.program, interface.index, hook).map_err(|error| {
                match error.raw_os_error() {
                    Some(libc::EOPNOTSUPP) => anyhow!("the driver of {name} has no XDP"),
                    Some(libc::EBUSY | libc::EEXIST) => anyhow!("{name} has another XDP program"),
                    _ => explain(error).context(format!("cannot attach an XDP program to {name}")),
                }
            })?;
        let queues = interface.queues().receiving;
        ensure!(queues as usize >= workers, "{name} has lost queues: give fewer workers");
        let dropped = Arc::new(Dropped::from_now_on(name, Way::Receiving));
        let port = |worker: u32| -> Result<XdpPort> {
            let numbers = (worker..queues).step_by(workers);
            let layout = |number| Layout {
                frame_size: self.frame_size,
                receiving: LEAST_RECEIVING
                    .max(RECEIVING / numbers.len().next_power_of_two() as u32),
                sends: number == worker,
                tries_zero_copy: self.tries_zero_copy,
            };
            let open = |number| self.open_queue(interface, number, layout(number));
            Ok(XdpPort::new(numbers.clone().map(open).collect::<Result<_>>()?, &dropped)?)
        };
        let ports = (0..workers as u32).map(port).collect::<Result<Vec<_>>>();
        let ports = ports.with_context(|| format!("cannot open an AF_XDP socket on {name}"))?;
        let is_zero_copy = ports.iter().any(XdpPort::is_zero_copy);
        let (name, stray) = (name.clone(), self.stray);
        Ok((ports, Attachment { _link, name, queues, stray, is_zero_copy }))
    }

    /// The kernel frees the queue of a closed socket a little later, so a restart has to wait.
    fn open_queue(&self, interface: &Interface, number: u32, layout: Layout) -> Result<Queue> {
        let is_busy = |error: &anyhow::Error| {
            error
                .downcast_ref()
                .is_some_and(|e: &io::Error| e.kind() == io::ErrorKind::ResourceBusy)
        };
        let mut tries = 0..100;
        let queue = loop {
            match Queue::open(interface.index, number, layout) {
                Err(error) if is_busy(&error) && tries.next().is_some() => {
                    std::thread::sleep(Duration::from_millis(20));
                }
                result => break result?,
            }
        };
        bpf::set_socket(&self.map, number, queue.as_fd().as_raw_fd())?;
        Ok(queue)
    }
}

impl Attachment {
    /// Fails if a frame has come on a queue that was added since. The program is asked, since the
    /// driver would take the kernel's one lock on all network configuration.
    pub fn check(&self) -> Result<()> {
        if self.stray.get().is_ok_and(|queue| u32::from_ne_bytes(queue) >= self.queues) {
            bail!("{} has more queues than at the start: start the router again", self.name);
        }
        Ok(())
    }
}

fn vlan_function() -> Option<u32> {
    btf::function_id(&std::fs::read("/sys/kernel/btf/vmlinux").ok()?, program::VLAN_FUNCTION)
}

fn explain(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::PermissionDenied => anyhow!("it takes root, or CAP_BPF and CAP_NET_ADMIN"),
        _ => error.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_frame_fits_the_whole_kilobytes_that_a_card_uses_in_zero_copy() {
        for mtu in 68..=MAX_MTU {
            let (size, is_zero_copy) = frames_for(mtu, true).unwrap();
            let room = u32::try_from(size).unwrap() - 256;
            assert!(if is_zero_copy { mtu + 26 <= room / 1024 * 1024 } else { mtu + 22 <= room });
        }
        assert!(frames_for(1500, true).unwrap().1);
        assert!(matches!(frames_for(1500, false), Ok((FrameSize::TwoK, false))));
    }
}
