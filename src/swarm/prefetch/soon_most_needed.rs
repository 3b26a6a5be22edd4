//! A block that the neighbours will need soon and that few have, drawn with a chance in proportion
//! to its votes times its scarcity (equations 4.3 to 4.6). With no such block, the rarest.

use super::rarest_first::RarestFirst;
use super::{Neighbourhood, Prefetch};
use crate::swarm::lottery;

/// For how many blocks a viewer votes: Abboud's m.
pub(in crate::swarm) const BALLOT: usize = 32;

pub struct SoonMostNeeded;

/// A viewer's votes. `coming` are the blocks that it will play, in order, and whether it has each.
pub(in crate::swarm) fn votes(coming: impl Iterator<Item = (u32, bool)>) -> Vec<(u32, f32)> {
    let missing = coming.enumerate().filter(|(_, (_, is_here))| !is_here);
    let vote = |((ahead, (block, _)), weight): ((usize, (u32, bool)), usize)| {
        (block, weight as f32 / ahead.max(1) as f32)
    };
    missing.zip((1..=BALLOT).rev()).map(vote).collect()
}

impl Prefetch for SoonMostNeeded {
    fn pick(
        &self,
        candidates: &[u32],
        around: &Neighbourhood,
        random: &mut fastrand::Rng,
    ) -> Option<(u32, f32)> {
        let scarcity =
            |block: u32| 1.0 - f32::from(around.replicas[block as usize]) / around.senders as f32;
        let voted =
            around.votes.iter().filter(|(block, _)| candidates.binary_search(block).is_ok());
        let scored = voted.map(|(&block, vote)| (block, vote * scarcity(block)));
        let entries = scored.filter(|(_, score)| *score > 0.0).map(|own| (own, own.1.into()));
        lottery::draw(entries, random.f32().into())
            .or_else(|| RarestFirst.pick(candidates, around, random))
    }

    fn takes_votes(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn a_vote_falls_with_the_distance_from_the_first_gap_and_from_the_player() {
        // Playing block 100, and with all up to 104: (32 - i + 105) / (i - 100).
        let votes = votes((100..).map(|block| (block, block < 105)));
        assert_eq!(votes[..2], [(105, 32.0 / 5.0), (106, 31.0 / 6.0)]);
        assert_eq!(votes[31..], [(136, 1.0 / 36.0)]);
        assert_eq!(super::votes([(0, false)].into_iter()), [(0, 32.0)]);
    }

    #[test]
    fn blocks_are_drawn_by_votes_times_scarcity_and_else_by_rarity() {
        let votes = BTreeMap::from([(0, 4.0), (1, 4.0), (2, 100.0), (4, 100.0)]);
        let around = Neighbourhood { replicas: &[1, 3, 4, 2, 1], senders: 4, votes: &votes };
        let random = &mut fastrand::Rng::with_seed(1);
        let mut counts = [0; 5];
        for _ in 0..4000 {
            counts[SoonMostNeeded.pick(&[0, 1, 2, 3], &around, random).unwrap().0 as usize] += 1;
        }
        assert!((2900..3100).contains(&counts[0]) && counts[0] + counts[1] == 4000, "{counts:?}");
        assert_eq!(SoonMostNeeded.pick(&[2, 3], &around, random), Some((3, 0.0)));
    }
}
