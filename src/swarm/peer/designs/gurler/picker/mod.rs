//! In which order chunks are asked for: Gürler's own picker, and the two that he compares it with.

mod deftpack;
mod tribler;
mod two_window;

use crate::files::Family;
use crate::units::Span;

pub(super) const USUAL: &dyn Picker = &two_window::TwoWindow;

/// A block that is neither here nor asked for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Chunk {
    pub block: u32,
    pub due: Span,
    /// That of its rung.
    pub rank: usize,
    /// How many senders have it.
    pub replicas: u16,
}

#[derive(Default)]
pub(crate) struct Outlook {
    /// How far all active rungs reach with no hole.
    pub buffer: Span,
    /// The marks of the layer switch.
    pub low: Span,
    pub high: Span,
    /// The rank of the last active rung.
    pub last: usize,
    /// Bytes a second.
    pub rate: f64,
    pub chunk_bytes: f64,
    pub in_flight: usize,
}

pub(crate) trait Picker: Sync {
    /// `open` comes by deadline, and then by rank. What is left out is not asked for.
    fn order(&self, open: Vec<Chunk>, outlook: &Outlook, random: &mut fastrand::Rng) -> Vec<Chunk>;

    /// Whether the layer switch and the second request for an urgent chunk go with it.
    fn switches(&self) -> bool {
        false
    }

    /// Whether a server that owes so many chunks is not asked for this one. `can_wait` says that a
    /// peer has it, and that there is time.
    fn spares(&self, _: &Chunk, _can_wait: bool, _owed: usize) -> bool {
        false
    }
}

impl Family for dyn Picker {
    const ALL: &[(&str, &Self)] =
        &[("two-window", USUAL), ("tribler", &tribler::Tribler), ("deftpack", &deftpack::Deftpack)];
}

/// How many of these chunks are due before a time.
fn before(chunks: &[Chunk], due: Span) -> usize {
    chunks.partition_point(|chunk| chunk.due < due)
}

/// Equally rare ones come in random order.
fn rarest_first(chunks: &mut [Chunk], random: &mut fastrand::Rng) {
    random.shuffle(chunks);
    chunks.sort_by_key(|chunk| chunk.replicas);
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A minute of two layers in chunks of 1 s. Those due at 30 s and at 55 s are rare.
    fn order(picker: &dyn Picker, outlook: &Outlook, from: u32) -> Vec<u32> {
        let chunk = |block: u32| Chunk {
            block,
            due: Span::from_millis(u64::from(block / 2) * 1000),
            rank: block as usize % 2,
            replicas: if [60, 110].contains(&block) { 1 } else { 5 },
        };
        let order = picker.order(
            (from..120).map(chunk).collect(),
            outlook,
            &mut fastrand::Rng::with_seed(1),
        );
        order.iter().map(|chunk| chunk.block).collect()
    }

    #[test]
    fn his_window_has_16_chunks_for_4_s_at_250_kb_a_second_and_1_with_no_buffer() {
        let outlook = Outlook { rate: 250_000.0, chunk_bytes: 62_500.0, ..Outlook::default() };
        assert_eq!(
            order(USUAL, &Outlook { high: Span::from_millis(4000), ..outlook }, 0),
            Vec::from_iter(0..40)
        );
        let mut all = order(USUAL, &Outlook { buffer: Span::from_millis(4000), ..outlook }, 8);
        assert!(!all[..16].is_sorted() && all[16..32] == Vec::from_iter(24..40));
        all[..16].sort_unstable();
        all[32..34].sort_unstable();
        assert_eq!((&all[..16], &all[32..34]), (&Vec::from_iter(8..24)[..], &[60, 110][..]));
    }

    #[test]
    fn tribler_takes_10_s_in_order_then_the_rarest_of_40_s_then_of_the_rest() {
        let all = order(&tribler::Tribler, &Outlook::default(), 0);
        assert_eq!((&all[..20], all[20], all[100]), (&Vec::from_iter(0..20)[..], 60, 110));
    }

    #[test]
    fn deftpack_takes_the_base_first_and_beyond_10_s_only_the_layers_that_it_sustains() {
        let all = order(&deftpack::Deftpack, &Outlook::default(), 0);
        assert_eq!(all[..20], Vec::from_iter((0..20).step_by(2).chain((1..20).step_by(2))));
        assert!(all[20] == 60 && all[20..].iter().all(|block| block % 2 == 0));
        assert_eq!(order(&deftpack::Deftpack, &Outlook::default(), 20).len(), 100);
    }
}
