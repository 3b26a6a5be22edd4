//! The commands as a user runs them, on files that the tests write and on loopback.

// Each test program uses its own part of the support code.
#[allow(dead_code)]
#[path = "../support"]
mod support {
    pub mod bitstream;
    pub mod capture;
    pub mod corpus;
    pub mod decoding;
    pub mod floods;
    pub mod folder;
    pub mod frames;
    pub mod ladder;
    pub mod program;
    pub mod proxy;
}

mod allocate;
mod captures;
mod demo;
mod deploy;
mod floods;
mod public_data;
mod rtp;
mod rtp_pictures;
mod settings;
mod streams;
mod swarm;
mod swarm_designs;

use support::folder::Folder;
