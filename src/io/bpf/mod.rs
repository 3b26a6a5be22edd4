//! The calls of bpf(2) that put a program on an interface. Each object goes with its
//! descriptor, so a router that dies leaves nothing behind.
#![allow(unsafe_code)]

pub(super) mod code;

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use self::code::Instruction;
use super::sys::check;

const MAP_CREATE: libc::c_int = 0;
const MAP_LOOKUP_ELEM: libc::c_int = 1;
const MAP_UPDATE_ELEM: libc::c_int = 2;
const PROG_LOAD: libc::c_int = 5;
const LINK_CREATE: libc::c_int = 28;
const MAP_TYPE_ARRAY: u32 = 2;
const MAP_TYPE_XSKMAP: u32 = 17;
const PROG_TYPE_SCHED_CLS: u32 = 3;
const PROG_TYPE_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;
const ATTACH_TCX_INGRESS: u32 = 46;
const ATTACH_TCX_EGRESS: u32 = 47;
const F_BEFORE: u32 = 1 << 3;
const F_XDP_DEV_BOUND_ONLY: u32 = 1 << 6;
const XDP_FLAGS_SKB_MODE: u32 = 1 << 1;
const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;

// The starts of the members of `union bpf_attr`. The kernel takes what is left out as zero.

#[repr(C)]
struct MapElement {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
}

#[derive(Default)]
#[repr(C)]
struct ProgramLoad {
    program_type: u32,
    count: u32,
    instructions: u64,
    licence: u64,
    log: [u32; 4],
    kernel_version: u32,
    flags: u32,
    name: [u8; 16],
    interface: u32,
    attach_type: u32,
}

/// # Safety
///
/// `attributes` must be those of `command`, and what they point to must be alive.
unsafe fn bpf<T>(command: libc::c_int, attributes: &T) -> io::Result<RawFd> {
    // SAFETY: the caller's promise. None of the commands that come here writes to its attributes:
    // `ProgramLoad` ends before `log_true_size`, which is the one field that the kernel would set.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, std::ptr::from_ref(attributes), size_of::<T>())
    };
    check(result).map(|fd| fd as RawFd)
}

/// # Safety
///
/// As for [`bpf`], and `command` must return a descriptor.
unsafe fn create<T>(command: libc::c_int, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the caller's promise. The descriptor is new, so nothing else owns it.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(command, attributes)?)) }
}

/// A map from queue numbers to sockets.
pub(super) fn socket_map(queues: u32) -> io::Result<OwnedFd> {
    // SAFETY: the type, key size, value size and number of entries. There are no pointers.
    unsafe { create(MAP_CREATE, &[MAP_TYPE_XSKMAP, 4, 4, queues]) }
}

pub(super) fn set_socket(map: &OwnedFd, queue: u32, socket: RawFd) -> io::Result<()> {
    // SAFETY: the map's values are four bytes.
    unsafe { update(map, queue, &socket.to_ne_bytes()) }
}

/// `N` bytes that are shared with programs, at first all zero.
pub(super) struct Variable<const N: usize>(OwnedFd);

impl<const N: usize> Variable<N> {
    pub fn new() -> io::Result<Self> {
        // SAFETY: as for `socket_map`.
        unsafe { create(MAP_CREATE, &[MAP_TYPE_ARRAY, 4, N as u32, 1]) }.map(Self)
    }

    pub fn set(&self, value: &[u8; N]) -> io::Result<()> {
        // SAFETY: the map's value is `N` bytes.
        unsafe { update(&self.0, 0, value) }
    }

    pub fn get(&self) -> io::Result<[u8; N]> {
        let (key, mut bytes) = (0u32, [0; N]);
        let (key, value) = (&raw const key as u64, bytes.as_mut_ptr() as u64);
        let lookup = MapElement { map: self.0.as_raw_fd() as u32, padding: 0, key, value };
        // SAFETY: the kernel reads the four bytes of the key, and writes the `N` of the value.
        unsafe { bpf(MAP_LOOKUP_ELEM, &lookup) }.map(|_| bytes)
    }

    /// Loads its address into a register.
    pub fn address_into(&self, register: u8) -> [Instruction; 2] {
        [code::op(code::LOAD_WIDE, register, code::IS_MAP_VALUE, 0, self.0.as_raw_fd()), [0; 8]]
    }
}

/// # Safety
///
/// The map's keys must be four bytes, and its values as long as `value`.
unsafe fn update(map: &OwnedFd, key: u32, value: &[u8]) -> io::Result<()> {
    let (key, value) = (&raw const key as u64, value.as_ptr() as u64);
    let update = MapElement { map: map.as_raw_fd() as u32, padding: 0, key, value };
    // SAFETY: the caller's promise. The key and the value outlive the call.
    unsafe { bpf(MAP_UPDATE_ELEM, &update) }.map(drop)
}

/// A program that asks the driver about a frame must be bound to its interface.
pub(super) fn load_xdp(program: &[Instruction], bound_to: Option<u32>) -> io::Result<OwnedFd> {
    let attributes = ProgramLoad {
        program_type: PROG_TYPE_XDP,
        flags: bound_to.map_or(0, |_| F_XDP_DEV_BOUND_ONLY),
        interface: bound_to.unwrap_or(0),
        attach_type: ATTACH_XDP,
        ..ProgramLoad::default()
    };
    load(program, attributes)
}

pub(super) fn load_tc(program: &[Instruction]) -> io::Result<OwnedFd> {
    load(program, ProgramLoad { program_type: PROG_TYPE_SCHED_CLS, ..ProgramLoad::default() })
}

fn load(program: &[Instruction], attributes: ProgramLoad) -> io::Result<OwnedFd> {
    let attributes = ProgramLoad {
        count: program.len() as u32,
        instructions: program.as_ptr() as u64,
        // Only a program that may be used under the GPL may call a kernel function.
        licence: c"Dual MIT/GPL".as_ptr() as u64,
        name: *b"layergate\0\0\0\0\0\0\0",
        ..attributes
    };
    // SAFETY: the instructions are as many as stated, the licence ends in a zero, and there is no log.
    unsafe { create(PROG_LOAD, &attributes) }
}

/// Where on an interface a program runs. On a tc hook it goes before all others.
#[derive(Clone, Copy)]
pub(super) enum Hook {
    XdpNative,
    XdpGeneric,
    Ingress,
    Egress,
}

pub(super) fn attach(program: &OwnedFd, interface: u32, hook: Hook) -> io::Result<OwnedFd> {
    let (attach_type, flags) = match hook {
        Hook::XdpNative => (ATTACH_XDP, XDP_FLAGS_DRV_MODE),
        Hook::XdpGeneric => (ATTACH_XDP, XDP_FLAGS_SKB_MODE),
        Hook::Ingress => (ATTACH_TCX_INGRESS, F_BEFORE),
        Hook::Egress => (ATTACH_TCX_EGRESS, F_BEFORE),
    };
    // SAFETY: the program, its target, the attach type and the flags. There are no pointers.
    unsafe { create(LINK_CREATE, &[program.as_raw_fd() as u32, interface, attach_type, flags]) }
}
