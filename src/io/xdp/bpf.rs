//! The four calls of bpf(2) that put a program on an interface. Each object goes with its
//! descriptor, so a router that dies leaves nothing behind.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use super::Mode;
use super::program::Instruction;
use crate::io::sys::check;

const MAP_CREATE: libc::c_int = 0;
const MAP_UPDATE_ELEM: libc::c_int = 2;
const PROG_LOAD: libc::c_int = 5;
const LINK_CREATE: libc::c_int = 28;
const MAP_TYPE_XSKMAP: u32 = 17;
const PROG_TYPE_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;
const F_XDP_DEV_BOUND_ONLY: u32 = 1 << 6;
const XDP_FLAGS_SKB_MODE: u32 = 1 << 1;
const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;

// The starts of the members of `union bpf_attr`. The kernel takes what is left out as zero.

#[repr(C)]
struct MapUpdate {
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
    // SAFETY: the caller's promise. None of the four commands writes to its attributes.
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
    let (key, value) = (&raw const queue as u64, &raw const socket as u64);
    let update = MapUpdate { map: map.as_raw_fd() as u32, padding: 0, key, value };
    // SAFETY: the key and the value are four bytes each, as the map has them, and outlive the call.
    unsafe { bpf(MAP_UPDATE_ELEM, &update) }.map(drop)
}

/// A program that asks the driver about a frame must be bound to its interface.
pub(super) fn load(program: &[Instruction], bound_to: Option<u32>) -> io::Result<OwnedFd> {
    let attributes = ProgramLoad {
        program_type: PROG_TYPE_XDP,
        count: program.len() as u32,
        instructions: program.as_ptr() as u64,
        // Only a program that may be used under the GPL may call a kernel function.
        licence: c"Dual MIT/GPL".as_ptr() as u64,
        flags: bound_to.map_or(0, |_| F_XDP_DEV_BOUND_ONLY),
        name: *b"layergate\0\0\0\0\0\0\0",
        interface: bound_to.unwrap_or(0),
        attach_type: ATTACH_XDP,
        ..ProgramLoad::default()
    };
    // SAFETY: the instructions are as many as stated, the licence ends in a zero, and there is no log.
    unsafe { create(PROG_LOAD, &attributes) }
}

pub(super) fn attach(program: &OwnedFd, interface: u32, mode: Mode) -> io::Result<OwnedFd> {
    let flags = if mode == Mode::Native { XDP_FLAGS_DRV_MODE } else { XDP_FLAGS_SKB_MODE };
    // SAFETY: the program, its target, the attach type and the flags. There are no pointers.
    unsafe { create(LINK_CREATE, &[program.as_raw_fd() as u32, interface, ATTACH_XDP, flags]) }
}
