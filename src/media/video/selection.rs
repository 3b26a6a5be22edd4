//! A set of a video's rungs.

use std::ops::{BitAnd, BitOr};

/// Each rung by its place in the video, which is below 128.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Selection(u128);

impl Selection {
    pub const NONE: Self = Self(0);

    pub fn of(rung: usize) -> Self {
        Self(1 << rung)
    }

    pub fn has(self, rung: usize) -> bool {
        self.0 >> rung & 1 == 1
    }

    pub fn contains(self, other: Self) -> bool {
        self & other == other
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        (0..(u128::BITS - self.0.leading_zeros()) as usize).filter(move |&rung| self.has(rung))
    }
}

impl BitAnd for Selection {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for Selection {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl FromIterator<usize> for Selection {
    fn from_iter<I: IntoIterator<Item = usize>>(rungs: I) -> Self {
        rungs.into_iter().map(Self::of).fold(Self::NONE, BitOr::bitor)
    }
}
