//! The router's core through its public interface, in virtual time.

#[path = "../support/frames.rs"]
mod frames;
#[path = "../support/ladder.rs"]
mod ladder;

mod chaos;
mod link;
mod live_video;
mod ordinary;
mod tcp_blocks;
