//! Harnesses for the wire formats, and layered video for those of the router and the proxy.

pub(crate) mod frames;
pub(crate) mod http;
pub(crate) mod rtp;
pub(crate) mod video;
