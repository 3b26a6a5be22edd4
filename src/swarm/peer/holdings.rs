//! What both halves of a peer work on: the video, and the blocks that it has of that.

use std::ops::Range;
use std::sync::Arc;

use crate::media::video::{Block, Flaw, Video};
use crate::swarm::block_map::BlockMap;
use crate::swarm::session::Played;
use crate::wire::swarm::Signed;

/// Where a peer keeps its blocks. One that fails notes that for its owner, and reads zeros.
pub(crate) trait Store {
    /// Appends some of a block's bytes.
    fn read(&mut self, block: &Block, range: Range<u32>, out: &mut Vec<u8>);
    fn write(&mut self, block: &Block, bytes: &[u8]);
    /// A live stream has left the row behind up to here.
    fn forget(&mut self, _before: u64) {}
}

/// Bytes of blocks, and what went wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
pub(crate) struct Counts {
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub bytes_from_servers: u64,
    /// What came late, twice or only in part, or was not played with its piece.
    pub bytes_wasted: u64,
    pub requests: u64,
    /// Blocks that came with the wrong hash, and seals with the wrong signature.
    pub wrong_blocks: u64,
}

pub(super) struct Holdings {
    pub video: Arc<Video>,
    pub have: BlockMap,
    /// Blocks that the receivers have not been told of.
    pub news: Vec<u32>,
    pub store: Box<dyn Store>,
    pub random: fastrand::Rng,
    pub counts: Counts,
    /// The bytes of the blocks that came in time, less those that were then passed over.
    pub useful: u64,
}

impl Holdings {
    pub fn new(video: Arc<Video>, has_all: bool, store: Box<dyn Store>, seed: u64) -> Self {
        let (have, random) =
            (BlockMap::of(video.block_range(), |_| has_all), fastrand::Rng::with_seed(seed));
        Self { video, have, news: Vec::new(), store, random, counts: Counts::default(), useful: 0 }
    }

    pub fn keep(&mut self, block: u32, bytes: &[u8]) {
        self.store.write(self.video.block(block), bytes);
        self.have.insert(block);
        self.news.push(block);
    }

    /// Counts what it holds of a piece that has just begun, and did not play.
    pub fn judge(&mut self, played: &Played) {
        let blocks =
            self.video.pieces[played.piece].blocks.clone().filter(|&block| self.have.has(block));
        let unused =
            blocks.map(|block| self.video.block(block)).filter(|block| !block.is_in(played.rungs));
        self.useful = self.useful.saturating_sub(unused.map(|block| u64::from(block.len)).sum());
    }

    /// `under_way` are the bytes of blocks that have yet to be whole.
    pub fn counts_without(&self, under_way: u64) -> Counts {
        let bytes_wasted = self.counts.bytes_received.saturating_sub(self.useful + under_way);
        Counts { bytes_wasted, ..self.counts }
    }

    /// Adds pieces to a live stream, up to the first that is not its own. Gives whether any was new.
    pub fn extend(&mut self, seals: &[Signed], may_skip: bool) -> Result<bool, Flaw> {
        let (video, mut is_new) = (Arc::make_mut(&mut self.video), false);
        let result = seals.iter().try_for_each(|signed| {
            is_new |= video.extend(signed, may_skip && !is_new)?;
            Ok(())
        });
        self.have.slide(video.block_range());
        if is_new {
            self.store.forget(video.row().start);
        }
        result.map(|()| is_new)
    }
}
