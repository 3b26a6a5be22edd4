//! Files, sockets and interfaces. All unsafe code is in here.

pub(crate) mod block_receiver;
pub(crate) mod block_sender;
mod buffer;
pub(crate) mod capture;
pub(crate) mod forward;
mod interface;
pub(crate) mod namespace;
pub(crate) mod output;
mod packet_socket;
pub(crate) mod port;
pub(crate) mod stop;
mod sys;
mod xdp;
