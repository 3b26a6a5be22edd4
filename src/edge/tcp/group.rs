//! Groups of pictures, which are what a rate control decides on, and a file as such groups.

use std::collections::VecDeque;
use std::io::BufRead;
use std::sync::Arc;

use super::shot::Shot;
use crate::edge::intake::VIDEO_CLOCK;
use crate::media::annex_b::BitstreamError;
use crate::media::playout::gap_between;
use crate::media::reel::{Reel, Unit};
use crate::units::Span;
use crate::wire::layer::Layer;

/// A group goes on past key pictures until it is this long: half a second, less rounding and jitter.
const SHORTEST: Span = Span::from_millis(480);
/// With no key picture by then, it ends before a picture of the lowest frame rate.
const LONGEST: Span = Span::from_millis(4000);
/// It ends before any picture once it has so much. This is what a viewer of a file holds in memory.
const MAX_BYTES: usize = 640 << 10;
const MAX_PICTURES: usize = 4096;

#[derive(Clone, Default)]
pub(crate) struct Group {
    pub(super) shots: VecDeque<Arc<Shot>>,
    /// Of all pictures that were added.
    pub bytes: usize,
    pub length: Span,
    /// The video ends with it.
    pub is_last: bool,
}

impl Group {
    /// These pictures, however many they are.
    pub fn new(pictures: impl Iterator<Item = Vec<Unit>>, length: Span) -> Self {
        let mut group = Self { length, ..Self::default() };
        for units in pictures {
            let top = group.shots.back().map_or(Layer::BASE, |last| last.top);
            group.add(Shot::of_units(units, 0, top).into());
        }
        group
    }

    pub(super) fn add(&mut self, shot: Arc<Shot>) {
        self.bytes += shot.len();
        self.shots.push_back(shot);
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES || self.shots.len() >= MAX_PICTURES
    }

    pub(super) fn ends_before(&self, next: &Shot) -> bool {
        (next.outline.key && self.length >= SHORTEST)
            || (next.outline.temporal == Some(0) && self.length >= LONGEST)
            || self.is_full()
    }
}

/// A file that one viewer watches from its beginning.
pub(crate) struct Recording<R> {
    reel: Reel<R>,
    /// The first picture of the next group, and its time in the file.
    ahead: Option<(f64, Shot)>,
    /// How long the pictures before that one last, and the last of them.
    played: f64,
    gap: f64,
}

impl<R: BufRead> Recording<R> {
    pub fn new(mut reel: Reel<R>) -> Result<Self, BitstreamError> {
        let first = reel.next_picture()?;
        let ahead = first.map(|(time, units)| (time, Shot::of_units(units, 0, Layer::BASE)));
        Ok(Self { gap: 1.0 / reel.frame_rate, reel, ahead, played: 0.0 })
    }

    pub fn next_group(&mut self) -> Result<Group, BitstreamError> {
        let mut group = Group::default();
        while let Some((time, shot)) = self.ahead.take_if(|(_, next)| !group.ends_before(next)) {
            let next = self.reel.next_picture()?;
            self.gap = next.as_ref().map_or(self.gap, |next| gap_between(time, next.0));
            self.played += self.gap;
            let timestamp = (self.played * f64::from(VIDEO_CLOCK)).round() as u64 as u32;
            self.ahead =
                next.map(|(time, units)| (time, Shot::of_units(units, timestamp, shot.top)));
            group.length = group.length + Span::from_seconds(self.gap);
            group.add(shot.into());
        }
        group.is_last = self.ahead.is_none();
        Ok(group)
    }
}
