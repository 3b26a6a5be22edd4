//! Deftpack's picker, as Gürler (2013, section 2.2.3) gives it: Tribler's windows, for layers. He does
//! not give its utility, so here a lower layer is worth more, and then an earlier chunk.

use super::tribler::{Tribler, WINDOWS};
use super::{Chunk, Outlook, Picker, before};

pub struct Deftpack;

impl Picker for Deftpack {
    fn order(
        &self,
        mut open: Vec<Chunk>,
        outlook: &Outlook,
        random: &mut fastrand::Rng,
    ) -> Vec<Chunk> {
        let first = before(&open, WINDOWS[0]);
        // A layer is sustained while the first window lacks none of it.
        let lacking = open[..first].iter().map(|chunk| chunk.rank).min().unwrap_or(usize::MAX);
        open.retain(|chunk| chunk.due < WINDOWS[0] || chunk.rank < lacking.max(1));
        let mut order = Tribler.order(open, outlook, random);
        order[..first].sort_by_key(|chunk| chunk.rank);
        order
    }
}
