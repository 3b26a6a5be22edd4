//! Petrocco's controller (2008, sections 3.3.4 and 4.2.3). It knows no throughput, only which pieces
//! are whole. It chooses a piece's rendition late, rises one step at a time, and falls to the lowest.

use crate::units::Span;

/// Which renditions are fetched, beside the lowest, which always is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Set {
    /// One step up with each of the first pieces.
    Initial,
    /// The present one.
    Steady,
    /// That and the next.
    Probe,
    /// Only the next few pieces of the lowest.
    ForceLow,
}

pub(super) struct Controller {
    /// His B and P, and P times R.
    pub commit: Span,
    pub pre_buffer: Span,
    pub probe_buffer: Span,
    pub top: usize,
    /// The first piece that has not been given to the player.
    pub cursor: usize,
    pub rendition: usize,
    pub set: Set,
}

pub(super) struct Buffer<'a> {
    /// How far the player gets with what it has been given.
    pub lead: Span,
    /// How much of the present rendition is whole after that, with no hole.
    pub safe: Span,
    pub has_started: bool,
    /// Of a piece and a rendition.
    pub is_whole: &'a dyn Fn(usize, usize) -> bool,
}

impl Controller {
    /// Applies the first rule that holds. Gives the rendition if the piece at the cursor is committed.
    pub fn step(&mut self, buffer: &Buffer) -> Option<usize> {
        let (&Buffer { lead, safe, has_started, is_whole }, piece, own) =
            (buffer, self.cursor, self.rendition);
        let may_rise = own < self.top && safe >= self.pre_buffer;
        let chosen = if lead <= self.commit {
            let chosen = [own, 0].into_iter().find(|&rendition| is_whole(piece, rendition));
            self.rendition = chosen.unwrap_or(0);
            let is_short = chosen.is_none() || (chosen == Some(0) && !is_whole(piece + 1, 0));
            // Nothing can be whole before the first request, which says nothing of the link.
            if has_started || self.set != Set::Initial {
                self.set = if is_short { Set::ForceLow } else { Set::Steady };
            }
            chosen
        } else if may_rise && is_whole(piece, own + 1) {
            (self.rendition, self.set) = (own + 1, Set::Steady);
            Some(own + 1)
        } else if own < self.top && safe >= self.probe_buffer && has_started {
            self.set = Set::Probe;
            None
        } else {
            None
        };
        self.cursor += usize::from(chosen.is_some());
        chosen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From piece 5 of the medium rendition, with these of pieces 5 and 6 whole.
    fn step(lead: u64, safe: u64, whole: &[(usize, usize)]) -> (Option<usize>, usize, Set) {
        let [commit, pre_buffer, probe_buffer, lead, safe] =
            [3, 3, 6, lead, safe].map(|s| Span::from_millis(1000 * s));
        let mut controller = Controller {
            commit,
            pre_buffer,
            probe_buffer,
            top: 2,
            cursor: 5,
            rendition: 1,
            set: Set::Steady,
        };
        let is_whole = &|piece, rendition| whole.contains(&(piece, rendition));
        let chosen = controller.step(&Buffer { lead, safe, has_started: true, is_whole });
        assert_eq!(controller.cursor, 5 + usize::from(chosen.is_some()));
        (chosen, controller.rendition, controller.set)
    }

    #[test]
    fn each_of_his_rules_gives_its_result() {
        assert_eq!(step(3, 3, &[(5, 0), (5, 1), (5, 2)]), (Some(1), 1, Set::Steady));
        assert_eq!(step(3, 0, &[(5, 0), (6, 0)]), (Some(0), 0, Set::Steady));
        assert_eq!(step(3, 0, &[(5, 0)]), (Some(0), 0, Set::ForceLow));
        assert_eq!(step(0, 0, &[(5, 2)]), (None, 0, Set::ForceLow));
        assert_eq!(step(5, 3, &[(5, 1), (5, 2)]), (Some(2), 2, Set::Steady));
        assert_eq!(step(5, 6, &[(5, 1), (6, 1)]), (None, 1, Set::Probe));
        assert_eq!(step(5, 3, &[(5, 1)]), (None, 1, Set::Steady));
    }
}
