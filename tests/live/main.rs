//! The program on real links between network namespaces. Run with `--nocapture` to see the figures.

// Each test program uses its own part of the support code.
#[allow(dead_code)]
#[path = "../support"]
mod support {
    pub mod bitstream;
    pub mod corpus;
    pub mod decoding;
    pub mod flood;
    pub mod frames;
    pub mod gateway;
    pub mod lab;
    pub mod ladder;
    pub mod program;
    pub mod proxy;
    pub mod stream;
}

mod busy_site;
mod demo;
mod edge;
mod fail_open;
mod gateway;
mod http;
mod monitoring;
mod operation;
mod reload;
mod swarm;
mod swarm_designs;
mod tcp;
mod top;
mod transparency;
mod video;
mod workers;
