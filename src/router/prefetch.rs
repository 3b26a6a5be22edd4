//! Has the processor fetch the table entries that a batch of packets will need, all at once.
//!
//! A lookup is a chain of cache misses. Taken link by link over the whole batch, they overlap.

use super::classify::Hint;
use super::{Packet, Router};

const BATCH: usize = 64;
/// Tables with fewer entries stay in the cache, and reading each packet twice would only cost.
const CACHED: usize = 8192;

impl<P: Packet> Router<P> {
    /// Says which packets are about to be [enqueued](Self::enqueue). That changes no result, and
    /// saves time once there are many thousands of transfers. A few dozen at a time is best.
    pub fn prefetch(&self, packets: &[P]) {
        if self.blocks.transfers() + self.ordinary.flows() < CACHED {
            return;
        }
        for batch in packets.chunks(BATCH) {
            let mut hints = [Hint::None; BATCH];
            let hints = &mut hints[..batch.len()];
            for (hint, packet) in hints.iter_mut().zip(batch) {
                *hint = self.classifier.hint(packet);
                self.prefetch_link::<0>(hint);
            }
            hints.iter().for_each(|hint| self.prefetch_link::<1>(hint));
            hints.iter().for_each(|hint| self.prefetch_link::<2>(hint));
            hints.iter().for_each(|hint| self.prefetch_link::<3>(hint));
        }
    }

    #[inline(always)]
    fn prefetch_link<const LINK: u8>(&self, hint: &Hint) {
        match *hint {
            Hint::None => {}
            Hint::Flow(flow) => self.ordinary.prefetch(LINK, flow),
            Hint::Block { key, first } => self.blocks.prefetch_block(LINK, key, first),
            Hint::Segment(flow) => {
                self.classifier.prefetch(LINK, flow);
                self.blocks.prefetch_connection(LINK, flow);
                self.ordinary.prefetch(LINK, flow);
            }
        }
    }
}
