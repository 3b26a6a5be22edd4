//! `layergate testbed` as a user runs it.

// Each test program uses its own part of the support code.
#[allow(dead_code)]
#[path = "../support"]
mod support {
    pub mod program;
}

mod autorate;
mod mininet;
mod report;
mod runs;
mod scenarios;
mod swarm;
mod swarm_designs;
mod tcp;
mod wireless;
