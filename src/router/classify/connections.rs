//! Finds the TCP connections that carry blocks, and the block that each segment belongs to.

use super::Mark;
use super::chunks::{Chunks, Lost, SEARCH_LIMIT, Segment};
use crate::router::claim::Appraiser;
use crate::router::stats::Stats;
use crate::router::store::{Id, Key, Links, List, Table};
use crate::units::{Span, Time};
use crate::wire::block::{BlockHeader, HeaderError, MAGIC};

/// Beyond `room` times this the longest silent connection is forgotten. It is found again at its next header.
const CONNECTIONS: usize = 12_288;
const IDLE: Span = Span::from_millis(120_000);
/// Silence is measured only this finely, which spares most packets the work.
const COARSE: Span = Span::from_millis(500);
const SEARCH_SLOTS: usize = 16_384;
/// How many interleaved blocks of one connection keep the claim that they were first seen with.
const INTERLEAVED: usize = 4;

/// In this order, most segments touch only its first two cache lines.
#[repr(C, align(64))]
struct Connection {
    last_seen: Time,
    chunks: Chunks,
    /// The newest first.
    blocks: [Option<(Key, Mark)>; INTERLEAVED],
}

/// How far the search for a first header has come in some other connection.
#[derive(Clone, Copy)]
enum Search {
    /// Its SYN came by, so the header is at this sequence number or nowhere.
    At(u32),
    /// It began before the router did. So many more bytes are searched.
    Within(u32),
}

pub(super) struct Connections {
    pub appraiser: Appraiser,
    pub room: usize,
    table: Table<Connection>,
    by_silence: List<Connection>,
    links: Links<Connection>,
    /// A cache: a connection that is pushed out is only searched again.
    searches: Vec<(Key, Search)>,
}

impl Connections {
    pub fn new(appraiser: Appraiser, room: usize) -> Self {
        Self {
            appraiser,
            room,
            table: Table::default(),
            by_silence: List::default(),
            links: Links::default(),
            searches: vec![(Key::default(), Search::Within(0)); SEARCH_SLOTS],
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, link: u8, flow: Key) {
        self.table.prefetch(link, flow);
    }

    /// The most urgent block that the segment has a part of.
    #[inline]
    pub fn read(
        &mut self,
        now: Time,
        flow: Key,
        segment: &Segment,
        syn: bool,
        stats: &mut Stats,
    ) -> Option<Mark> {
        if syn {
            if let Some(earlier) = self.table.find(flow) {
                self.forget(earlier);
            }
            *self.search(flow) = Search::At(segment.sequence);
        }
        if segment.len == 0 {
            return None;
        }
        let id = match self.table.find(flow) {
            Some(id) => id,
            None => self.discover(now, flow, segment)?,
        };
        let connection = &mut self.table[id];
        if now - connection.last_seen > COARSE {
            connection.last_seen = now;
            self.by_silence.move_to_back(&mut self.links, id);
        }
        match connection.read(now, segment, &self.appraiser) {
            Ok(mark) => mark,
            Err(lost) => {
                let was_blocks = connection.blocks[0].is_some();
                stats.malformed += u64::from(match lost {
                    Lost::Malformed(error) => was_blocks || error != HeaderError::Absent,
                    Lost::NoHeader => false,
                });
                self.forget(id);
                *self.search(flow) = Search::Within(if was_blocks { SEARCH_LIMIT } else { 0 });
                None
            }
        }
    }

    #[inline]
    fn search(&mut self, flow: Key) -> &mut Search {
        let slot = &mut self.searches[flow.0 as usize % SEARCH_SLOTS];
        if slot.0 != flow {
            *slot = (flow, Search::Within(SEARCH_LIMIT));
        }
        &mut slot.1
    }

    #[inline]
    fn discover(&mut self, now: Time, flow: Key, segment: &Segment) -> Option<Id<Connection>> {
        let search = self.search(flow);
        let next = match *search {
            Search::Within(0) => return None,
            Search::At(start) if start == segment.sequence => {
                *search = Search::Within(0);
                let shared = segment.bytes.len().min(MAGIC.len());
                (shared > 0 && segment.bytes[..shared] == MAGIC[..shared]).then_some(start)?
            }
            // The first segment is late. If the rest has none, the follower gives up by itself.
            Search::At(start) => start,
            Search::Within(left) => {
                *search = Search::Within(left.saturating_sub(segment.len));
                segment.find_header()?
            }
        };
        // Should it be forgotten, it has to be found again.
        *search = Search::Within(SEARCH_LIMIT);
        while let Some(oldest) = self.by_silence.front()
            && (self.table.len() >= self.room * CONNECTIONS
                || now - self.table[oldest].last_seen > IDLE)
        {
            self.forget(oldest);
        }
        let chunks = Chunks::starting_at(next);
        let id = self
            .table
            .insert(flow, Connection { chunks, blocks: [None; INTERLEAVED], last_seen: now });
        self.by_silence.push(&mut self.links, id);
        Some(id)
    }

    fn forget(&mut self, id: Id<Connection>) {
        self.by_silence.remove(&mut self.links, id);
        self.table.remove(id);
    }
}

impl Connection {
    #[inline]
    fn read(
        &mut self,
        now: Time,
        segment: &Segment,
        appraiser: &Appraiser,
    ) -> Result<Option<Mark>, Lost> {
        let newest = self.blocks[0].map(|(_, mark)| mark);
        let mut best = newest.filter(|_| self.chunks.continues(segment));
        while let Some(header) = self.chunks.next_header(segment)? {
            let mark = self.enter(now, &header, appraiser);
            if best.is_none_or(|best| appraiser.prefers(now, &mark.claim, &best.claim)) {
                best = Some(mark);
            }
        }
        Ok(best.or(newest))
    }

    fn enter(&mut self, now: Time, header: &BlockHeader, appraiser: &Appraiser) -> Mark {
        let key = Key::default().and_all(header.name());
        let known = self.blocks.iter().position(|block| block.is_some_and(|block| block.0 == key));
        self.blocks[..=known.unwrap_or(INTERLEAVED - 1)].rotate_right(1);
        // At offset 0 the block starts afresh: messages and resent blocks use their names again.
        match self.blocks[0] {
            Some((_, mark)) if known.is_some() && header.offset > 0 => mark,
            _ => {
                let mark = Mark { claim: appraiser.claim(now, header), layer: header.layer };
                self.blocks[0] = Some((key, mark));
                mark
            }
        }
    }
}
