//! The edge proxy on loopback.

// Each test program uses its own part of the support code.
#[allow(dead_code)]
#[path = "../support"]
mod support {
    pub mod corpus;
    pub mod decoding;
    pub mod program;
    pub mod proxy;
    pub mod viewer;
}

mod fetch;
mod http;
mod http_players;
mod nginx;
mod players;
mod recordings;
mod reload;
mod rtsp;
