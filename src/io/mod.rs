//! Files, sockets and interfaces. All unsafe code is in here.

pub(crate) mod block_puller;
pub(crate) mod block_receiver;
pub(crate) mod block_sender;
mod bpf;
pub(crate) mod bridge;
mod buffer;
pub(crate) mod capture;
mod dial;
mod dropped;
pub(crate) mod edge;
pub(crate) mod forward;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
pub(crate) mod held_packets;
mod interface;
pub(crate) mod mailbox;
pub(crate) mod namespace;
mod netlink;
mod nfnetlink;
pub(crate) mod output;
mod packet_socket;
pub(crate) mod port;
pub(crate) mod privilege;
mod probe_pass;
pub(crate) mod prober;
pub(crate) mod scrape;
pub(crate) mod service;
pub(crate) mod short_socket;
pub(crate) mod stop;
pub(crate) mod swarm;
mod sys;
pub(crate) mod tun;
mod wan;
pub(crate) mod web;
mod xdp;

/// A number that nobody can guess. The standard library keys its hasher from the system's random source.
pub(crate) fn random() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ())
}
