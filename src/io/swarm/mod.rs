//! What the swarm's nodes need of a real machine: TCP, files of blocks, the feed of a live stream, and
//! an outlet for the video.

pub(crate) mod block_file;
pub(crate) mod feed;
pub(crate) mod outlet;
pub(crate) mod sockets;
