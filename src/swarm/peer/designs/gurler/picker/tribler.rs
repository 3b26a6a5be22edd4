//! Tribler's picker, as Gürler (2013, section 2.2.3) gives it. It knows nothing of layers.

use super::{Chunk, Outlook, Picker, before, rarest_first};
use crate::units::Span;

/// Where the window that goes in order ends, and the first that goes rarest first.
pub(super) const WINDOWS: [Span; 2] = [Span::from_millis(10_000), Span::from_millis(50_000)];

pub struct Tribler;

impl Picker for Tribler {
    fn order(&self, mut open: Vec<Chunk>, _: &Outlook, random: &mut fastrand::Rng) -> Vec<Chunk> {
        let [first, second] = WINDOWS.map(|end| before(&open, end));
        rarest_first(&mut open[first..second], random);
        rarest_first(&mut open[second..], random);
        open
    }
}
