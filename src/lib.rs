//! A traffic shaper that sheds the upper layers of video under congestion.
//!
//! The library is the core of the `layergate` program: a [`Router`] that shapes one direction of a
//! link, and the [`BlockHeader`] with which senders mark their video for it. The router does no
//! I/O, so it runs on a live link, on a capture or in virtual time alike. `examples/shape.rs` sends
//! two layers through a link that has room for one.

// The fuzzer leaves the program out, and with it all code that no harness reaches.
#![cfg_attr(fuzzing, allow(dead_code, unused_imports))]
// A test build also gets the crates that only other targets use.
#![cfg_attr(not(any(test, fuzzing)), warn(unused_crate_dependencies))]

mod cli;
mod edge;
mod files;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod io;
mod media;
mod metrics;
mod router;
mod swarm;
mod testbed;
mod units;
mod wire;

// Only for the binary: no part of the interface.
#[doc(hidden)]
#[cfg(not(fuzzing))]
pub use cli::run_program;
pub use router::stats::{Count, DropReason, Stats, Traffic};
pub use router::{Config, Direction, Packet, Policy, PolicyError, Router};
pub use units::{Rate, RateError};
pub use wire::block::{BlockHeader, HeaderError};
pub use wire::frame::Framing;
pub use wire::layer::Layer;
