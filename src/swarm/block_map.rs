//! A set of a video's blocks.

use std::ops::Range;

use crate::media::video::Window;

#[derive(Clone, Debug)]
pub(super) struct BlockMap {
    words: Window<u64>,
    /// The blocks that exist.
    range: Range<u32>,
}

impl BlockMap {
    /// None of these blocks.
    pub fn new(range: Range<u32>) -> Self {
        let mut map = Self { words: Window::default(), range: 0..0 };
        map.slide(range);
        map
    }

    pub fn of(range: Range<u32>, has: impl Fn(u32) -> bool) -> Self {
        let mut map = Self::new(range.clone());
        range.filter(|&block| has(block)).for_each(|block| _ = map.insert(block));
        map
    }

    /// Block 0 is the lowest bit of the first byte.
    pub fn from_bytes(range: Range<u32>, bytes: &[u8]) -> Self {
        Self::of(range, |at| {
            bytes.get(at as usize / 8).is_some_and(|byte| byte >> (at % 8) & 1 == 1)
        })
    }

    /// For a video that begins at block 0.
    pub fn to_bytes(&self) -> Vec<u8> {
        let bytes = self.words.items().iter().flat_map(|word| word.to_le_bytes());
        bytes.take(self.range.end.div_ceil(8) as usize).collect()
    }

    /// Follows the window of a live stream.
    pub fn slide(&mut self, range: Range<u32>) {
        (range.start / 64 * 64..range.start).for_each(|block| self.remove(block));
        self.words.slide(range.start as usize / 64..range.end.div_ceil(64) as usize, 0);
        self.range = range;
    }

    pub fn has(&self, block: u32) -> bool {
        self.words.get(block as usize / 64).is_some_and(|word| word >> (block % 64) & 1 == 1)
    }

    /// Gives whether the block exists and is new.
    pub fn insert(&mut self, block: u32) -> bool {
        let is_new = self.range.contains(&block) && !self.has(block);
        if is_new {
            self.words[block as usize / 64] |= 1 << (block % 64);
        }
        is_new
    }

    pub fn remove(&mut self, block: u32) {
        if self.has(block) {
            self.words[block as usize / 64] &= !(1 << (block % 64));
        }
    }

    /// The blocks from `first` on that both sets have, in order.
    pub fn shared<'a>(&'a self, other: &'a Self, first: u32) -> impl Iterator<Item = u32> + 'a {
        let ones = |at: usize| {
            let some = |word: u64| (word != 0).then_some(word);
            let both = self.words[at] & other.words.get(at).unwrap_or(&0);
            let rests = std::iter::successors(some(both), move |word| some(word & (word - 1)));
            rests.map(move |word| at as u32 * 64 + word.trailing_zeros())
        };
        let words = first.max(self.range.start) as usize / 64..self.words.end();
        words.flat_map(ones).skip_while(move |&block| block < first)
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        self.shared(self, 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sets_meet_where_plain_filters_do() {
        let [threes, fives] = [3, 5].map(|step| BlockMap::of(0..200, |block| block % step == 0));
        assert!(threes.shared(&fives, 61).eq((75..200).step_by(15)));
        assert_eq!(threes.to_bytes()[..2], [0b0100_1001, 0b1001_0010]);
        assert!(BlockMap::from_bytes(0..200, &threes.to_bytes()).iter().eq(threes.iter()));
    }

    #[test]
    fn blocks_beyond_the_video_are_never_in_a_set() {
        let mut map = BlockMap::from_bytes(0..3, &[0xff; 100]);
        assert!(!map.insert(3) && !map.insert(u32::MAX) && map.iter().eq(0..3));
    }

    #[test]
    fn blocks_that_a_window_has_left_are_in_no_set() {
        let mut map = BlockMap::of(0..200, |block| block % 10 == 0);
        map.slide(135..300);
        assert!(
            map.insert(299)
                && !map.insert(130)
                && map.iter().eq((140..200).step_by(10).chain([299]))
        );
        map.slide(5000..5001);
        assert!(map.insert(5000) && map.iter().eq([5000]));
    }
}
