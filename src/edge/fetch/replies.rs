//! Takes what a server answers, and lets nothing in that is not exactly what was asked for.

use super::catalog::file_name;
use super::requests::Key;
use super::settings::LEAST_CHUNK;
use super::{Event, Fetcher, MAX_PART, MAX_SEGMENT};
use crate::units::Time;

/// How often a chunk of the base layer may fail, which takes 24 s, and one of another layer.
const TRIES: [u32; 2] = [8, 3];

pub(crate) struct Reply {
    /// Where its bytes lie in the file.
    pub start: u64,
    pub bytes: Vec<u8>,
    /// Of the file.
    pub size: Option<u64>,
    /// Differs once the file has been replaced, if the server tells.
    pub edition: u64,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Failure {
    #[error("{0}")]
    Passing(String),
    /// Asking again would not help.
    #[error("{0}")]
    Lasting(String),
}

impl Fetcher {
    /// Some bytes of a reply have come.
    pub fn progress(&mut self, now: Time, connection: usize, bytes: u64) {
        self.requests.progress(now, connection, bytes);
        self.tally.bytes += bytes;
    }

    pub fn finish(&mut self, now: Time, connection: usize, reply: Result<Reply, Failure>) {
        let Some((key, len)) = self.requests.end(now, connection, reply.is_ok()) else { return };
        let Some(at) = self.open.iter().position(|own| own.number == key.segment) else { return };
        let Err(failure) = reply.and_then(|reply| self.take(now, at, (key, len), reply)) else {
            return;
        };
        self.tally.failures += 1;
        let tries = TRIES[usize::from(key.part >= self.open[at].base_parts())];
        let goes_on =
            matches!(failure, Failure::Passing(_)) && self.requests.retry(now, key) < tries;
        self.name(at, key.part, &failure, goes_on);
        if !goes_on {
            self.give_up(now, at, key.part);
        }
    }

    fn name(&mut self, at: usize, part: usize, failure: &Failure, goes_on: bool) {
        let own = &self.open[at];
        let file = file_name(&self.catalog.segments[own.segment].parts[part].place.file);
        let outcome = match goes_on {
            true => "trying again",
            false if part < own.base_parts() => "skipping the segment",
            false => "playing the layers below",
        };
        self.events.push(Event::Trouble(format!("{file}: {failure}; {outcome}")));
    }

    pub(super) fn refuse_what_is_too_large(&mut self, now: Time, at: usize) {
        let mut sum = 0u64;
        let first =
            self.open[at].parts.iter().map(|part| part.size.unwrap_or(0)).position(|size| {
                sum = sum.saturating_add(size);
                size > MAX_PART || sum > MAX_SEGMENT
            });
        if let Some(part) = first {
            let why = "a segment may have 32 MiB, and 16 MiB in one layer".into();
            self.name(at, part, &Failure::Lasting(why), false);
            self.give_up(now, at, part);
        }
    }

    fn take(
        &mut self,
        now: Time,
        at: usize,
        (key, len): (Key, u64),
        reply: Reply,
    ) -> Result<(), Failure> {
        let (catalog, mut offset) = (self.catalog.clone(), key.offset);
        let part = &catalog.segments[self.open[at].segment].parts[key.part];
        // Its ranges and its initialization segment belong to the files of that time.
        if let Some(size) = reply.size.filter(|_| catalog.packed.is_none())
            && *self.sizes.entry(part.place.file.clone()).or_insert(size) != size
        {
            self.events.push(Event::GiveUp("the video has been replaced"));
            return Err(Failure::Lasting("it has changed on the server".into()));
        }
        let (gathered, got) = (&mut self.open[at].parts[key.part], reply.bytes.len() as u64);
        let all = Key { offset: 0, ..key }..=Key { offset: u64::MAX, ..key };
        let is_first = gathered.size.is_none();
        let (start, size) = match (&part.place.range, reply.size) {
            (Some(range), _) => (range.start, range.end - range.start),
            (None, Some(size)) => (0, size),
            (None, None) => {
                return Err(Failure::Lasting("the server does not say its size".into()));
            }
        };
        let is_all = part.place.range.is_none() && (reply.start, got) == (0, size);
        // A packed video has hashes, which hold even where mirrors give a file different dates.
        let is_replaced = catalog.packed.is_none()
            && *gathered.edition.get_or_insert(reply.edition) != reply.edition;
        let asked = len.min(size.saturating_sub(offset));
        // RFC 9110, 15.3.7: a server may send only the start of a range.
        let is_usable =
            reply.start == start + offset && (asked.min(LEAST_CHUNK)..=asked).contains(&got);
        if is_all {
            (offset, gathered.chunks) = (0, Default::default());
        } else if is_replaced || gathered.size.is_some_and(|known| known != size) {
            return Err(Failure::Lasting("it has changed on the server".into()));
        } else if !is_usable {
            return Err(Failure::Passing("the server sent other bytes than were asked for".into()));
        }
        gathered.size = Some(size);
        self.requests.forget(now, if is_all { all } else { key..=key });
        match gathered.add(offset, reply.bytes) {
            Some(whole) if catalog.is_genuine(part, &whole) => gathered.whole = Some(whole),
            Some(_) => {
                let why = "its bytes are not those of the manifest".to_string();
                if std::mem::replace(&mut gathered.was_damaged, true) {
                    return Err(Failure::Lasting(why));
                }
                self.requests.want(key.segment, key.part, 0..size);
                return Err(Failure::Passing(why));
            }
            None => {}
        }
        self.refuse_what_is_too_large(now, at);
        if !is_all && key.part < self.open[at].parts.len() {
            let end = if is_first { size } else { offset + asked };
            self.requests.want(key.segment, key.part, offset + got..end);
        }
        Ok(())
    }
}
