//! Follows the headers and chunks in one TCP byte stream, as its segments go by in any order.

use std::sync::LazyLock;

use memchr::memmem::Finder;

use crate::wire::block::{BlockHeader, CHUNK, HeaderError, MAGIC};

/// With no header in this many bytes, a connection is not carrying blocks. It is sixteen chunks.
pub(super) const SEARCH_LIMIT: u32 = 16 * (CHUNK + BlockHeader::LEN as u32);

static MAGIC_FINDER: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(&MAGIC));

pub(super) struct Segment<'a> {
    pub sequence: u32,
    /// Its data, or the start of that in a frame captured in part.
    pub bytes: &'a [u8],
    pub len: u32,
}

impl Segment<'_> {
    /// The sequence number of the first whole, valid header in the segment.
    pub fn find_header(&self) -> Option<u32> {
        let is_header = |&at: &usize| BlockHeader::parse(&self.bytes[at..]).is_ok();
        let at = MAGIC_FINDER.find_iter(self.bytes).find(is_header)?;
        Some(self.sequence.wrapping_add(at as u32))
    }
}

/// The stream no longer looks like blocks.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Lost {
    /// Something else stood where a header had to be.
    Malformed(HeaderError),
    /// A header never came by, and no later one was found.
    NoHeader,
}

pub(super) struct Chunks {
    /// The sequence number of the next header.
    next: u32,
    header: [u8; BlockHeader::LEN],
    /// A bit for each byte of that header which has come by.
    have: u32,
}

impl Chunks {
    pub fn starting_at(next: u32) -> Self {
        Self { next, header: [0; BlockHeader::LEN], have: 0 }
    }

    /// Whether the segment starts with bytes from before the next header.
    #[inline]
    pub fn continues(&self, segment: &Segment) -> bool {
        self.ahead(segment) != 0
    }

    /// How far the next header lies ahead of the segment's start. Sequence numbers wrap.
    #[inline]
    fn ahead(&self, segment: &Segment) -> i64 {
        i64::from(self.next.wrapping_sub(segment.sequence) as i32)
    }

    /// Gives the next header that this segment completes. Call it until it gives none.
    #[inline]
    pub fn next_header(&mut self, segment: &Segment) -> Result<Option<BlockHeader>, Lost> {
        const LEN: i64 = BlockHeader::LEN as i64;
        let mut ahead = self.ahead(segment);
        if ahead >= segment.bytes.len() as i64 {
            return Ok(None);
        }
        if ahead <= -LEN {
            // The header is late or went another way. Go on from a later one, if one comes first.
            match segment.find_header() {
                Some(next) => *self = Self::starting_at(next),
                None if -ahead > SEARCH_LIMIT.into() => return Err(Lost::NoHeader),
                None => return Ok(None),
            }
            ahead = self.ahead(segment);
        }
        let (skip, from) = ((-ahead).max(0) as usize, ahead.max(0) as usize);
        let part = &segment.bytes[from..];
        let len = part.len().min(BlockHeader::LEN - skip);
        self.header[skip..skip + len].copy_from_slice(&part[..len]);
        self.have |= (((1u64 << len) - 1) << skip) as u32;
        if self.have != u32::MAX {
            return Ok(None);
        }
        let header = BlockHeader::parse(&self.header).map_err(Lost::Malformed)?;
        let step = BlockHeader::LEN + header.chunk_len();
        *self = Self::starting_at(self.next.wrapping_add(step as u32));
        Ok(Some(header))
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::wire::layer::Layer;

    const START: u32 = u32::MAX - 150;

    /// Blocks 0 to 3, each 32 + 100 bytes.
    fn stream() -> Vec<u8> {
        let block = |index| {
            [&BlockHeader::new(1, index, Layer::BASE, 100).to_bytes()[..], &[7; 100]].concat()
        };
        (0..4).flat_map(block).collect()
    }

    fn follow(stream: &[u8], parts: &[Range<usize>]) -> Result<Vec<u32>, Lost> {
        let mut chunks = Chunks::starting_at(START);
        let mut found = Vec::new();
        for part in parts {
            let sequence = START.wrapping_add(part.start as u32);
            let segment =
                Segment { sequence, bytes: &stream[part.clone()], len: part.len() as u32 };
            while let Some(header) = chunks.next_header(&segment)? {
                found.push(header.index);
            }
        }
        Ok(found)
    }

    #[test]
    fn headers_are_read_wherever_segments_are_cut() {
        let stream = stream();
        for cut in 0..stream.len() {
            assert_eq!(follow(&stream, &[0..cut, cut..stream.len()]), Ok(vec![0, 1, 2, 3]));
        }
        let bytes: Vec<_> = (0..stream.len()).map(|at| at..at + 1).collect();
        assert_eq!(follow(&stream, &bytes), Ok(vec![0, 1, 2, 3]));
    }

    #[test]
    fn the_halves_of_a_header_may_come_in_either_order_and_twice() {
        let parts = [0..100, 150..200, 150..200, 100..150, 0..200, 200..528];
        assert_eq!(follow(&stream(), &parts), Ok(vec![0, 1, 2, 3]));
    }

    #[test]
    fn after_a_missing_header_the_next_one_is_found() {
        assert_eq!(follow(&stream(), &[0..100, 200..250, 250..528, 100..200]), Ok(vec![0, 2, 3]));
    }

    #[test]
    fn other_bytes_in_the_place_of_a_header_end_the_following() {
        let mut stream = stream();
        stream[132 + 4] = 9;
        let lost = follow(&stream, &[0..100, 100..528]);
        assert_eq!(lost, Err(Lost::Malformed(HeaderError::Unknown)));
    }
}
