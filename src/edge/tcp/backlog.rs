//! The groups that wait for one viewer, each with its slot.

use std::collections::VecDeque;
use std::sync::Arc;

use super::control::Slot;
use super::group::Group;
use super::shot::Shot;
use crate::units::{Span, Time};

/// Live pictures that go out as they come are counted in groups of this length.
const LIVE_GROUP: Span = Span::from_millis(1000);
/// A source that has sent no picture for longer has paused.
const PAUSE: Span = Span::from_millis(1000);
/// Of a live stream no more waits than this. Its viewers share these bytes.
const MAX_BYTES: usize = 16 << 20;
const MAX_GROUPS: usize = 256;

#[derive(Default)]
pub(super) struct Backlog {
    pub groups: VecDeque<(Slot, Group)>,
    /// Where the slot of the next whole group begins.
    next_start: Option<Time>,
    /// Live pictures that are not a whole group yet, and when the last came.
    gathering: Option<(Time, Group)>,
}

impl Backlog {
    /// Gives the group the slot after the last, or one from `earliest` on.
    pub fn add_group(&mut self, now: Time, earliest: Time, group: Group) {
        let start = self.next_start.unwrap_or(now).max(earliest);
        let slot = Slot { start, length: group.length.max(Span::from_millis(1)) };
        self.next_start = Some(slot.end());
        self.groups.push_back((slot, group));
    }

    /// Holds a live picture back until its group is whole.
    pub fn gather(&mut self, now: Time, shot: Arc<Shot>) {
        let (last, group) = self.gathering.get_or_insert_with(|| (now, Group::default()));
        let gap = now - std::mem::replace(last, now);
        group.length = group.length + gap.min(PAUSE);
        if group.ends_before(&shot) {
            let whole = std::mem::take(group);
            self.add_group(now, now, whole);
        }
        if gap > PAUSE {
            self.next_start = None;
        }
        self.gathering.iter_mut().for_each(|(_, group)| group.add(shot.clone()));
    }

    /// Lets a live picture go as soon as it can. Gives whether it is in the first group.
    pub fn add_live(&mut self, now: Time, shot: Arc<Shot>) -> bool {
        if self.groups.back().is_none_or(|(slot, _)| now >= slot.end()) {
            self.groups.push_back((Slot { start: now, length: LIVE_GROUP }, Group::default()));
        }
        self.groups.back_mut().into_iter().for_each(|(_, group)| group.add(shot.clone()));
        self.groups.len() == 1
    }

    /// Whether the first group of a live stream has to go: it is too late to be shown, or too much waits.
    pub fn is_stale(&self, now: Time, delay: Span) -> bool {
        let is_late = |(slot, _): &(Slot, Group)| now > slot.end() + slot.length + delay;
        let bytes: usize = self.groups.iter().map(|(_, group)| group.bytes).sum();
        self.groups.front().is_some_and(is_late)
            || bytes > MAX_BYTES
            || self.groups.len() > MAX_GROUPS
    }
}
