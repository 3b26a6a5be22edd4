//! Experiments: a load goes through the router, on a live link or in virtual time, and is judged.

mod autorate;
mod dumbbell;
pub(crate) mod experiment;
pub(crate) mod ladder;
#[allow(dead_code)]
pub(crate) mod link;
pub(crate) mod live_link;
pub(crate) mod report;
pub(crate) mod results;
pub(crate) mod runner;
pub(crate) mod scenario;
pub(crate) mod score;
mod statistics;
mod swarm;
pub(crate) mod tcp;
pub(crate) mod trace;
pub(crate) mod virtual_link;
pub(crate) mod wireless;

use std::time::Duration;

use crate::wire::block::BlockHeader;

/// A UDP datagram of a block, and when it is sent or arrives. Its other bytes mean nothing.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Datagram {
    pub time: Duration,
    pub header: BlockHeader,
    /// Bytes of the block.
    pub payload: usize,
}

impl Datagram {
    fn to_bytes(self) -> Vec<u8> {
        let mut bytes = self.header.to_bytes().to_vec();
        bytes.resize(BlockHeader::LEN + self.payload, 0);
        bytes
    }

    fn parse(time: Duration, bytes: &[u8]) -> Option<Self> {
        Some(Self {
            time,
            header: BlockHeader::parse(bytes).ok()?,
            payload: bytes.len() - BlockHeader::LEN,
        })
    }
}
