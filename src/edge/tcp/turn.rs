//! The sending of one group: what is left of its allowance, and which layer that pays for.

use std::collections::BTreeMap;

use super::control::{Allowance, Sent, Slot};
use super::shot::Shot;
use crate::edge::selector::ALL;
use crate::media::order::Point;
use crate::units::{Span, Time};
use crate::wire::layer::Layer;

/// What has been begun may overrun the allowance by half a group, and by this at most. The next
/// group pays for it.
const GRACE: Span = Span::from_millis(500);
/// A group that is late already gets this share of its length, which on a fast link is enough for all.
const LEAST_SHARE: f64 = 0.2;
/// A group that is sent while it comes in cannot be done before its slot is. It gets this much more.
const LIVE_SLACK: Span = Span::from_millis(500);

pub(super) struct Turn {
    allowance: Allowance,
    pub sent: Sent,
    /// The bytes of each layer in the pictures that wait.
    ahead: BTreeMap<Layer, usize>,
    /// The step of the ladder that the rest of the group is meant to get whole.
    floor: usize,
}

/// In bytes.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub left: f64,
    pub with_grace: f64,
}

impl Turn {
    pub fn new(now: Time, slot: Slot, allowance: Allowance, is_arriving: bool) -> Self {
        let least = now + Span::from_seconds(LEAST_SHARE * slot.length.seconds());
        let least = if is_arriving { least.max(slot.end() + LIVE_SLACK) } else { least };
        let allowance = match allowance {
            Allowance::Until(end) => Allowance::Until(end.max(least)),
            rate => rate,
        };
        let sent = Sent {
            slot,
            bytes: 0,
            was_cut: false,
            blocked: Span::ZERO,
            finished: now,
            window: None,
        };
        Self { allowance, sent, ahead: BTreeMap::new(), floor: 0 }
    }

    pub fn expect(&mut self, shot: &Shot, plain: bool) {
        shot.sizes(plain).for_each(|(layer, bytes)| *self.ahead.entry(layer).or_default() += bytes);
    }

    /// `throughput` is the socket's, in bits a second, and `held` the bytes that it has yet to be given.
    pub fn room(&self, now: Time, throughput: f64, held: usize) -> Room {
        let length = self.sent.slot.length;
        let within = |grace: Span| match self.allowance {
            Allowance::Rate(rate) => rate / 8.0 * (length + grace).seconds() - self.sent.bytes as f64,
            Allowance::Until(end) if now >= end + grace => 0.0,
            Allowance::Until(end) => throughput / 8.0 * (end + grace - now).seconds(),
        } - held as f64;
        Room { left: within(Span::ZERO), with_grace: within(GRACE.min(length / 2)) }
    }

    /// The layer for the next picture, in decoding order. It gives what sending in priority order
    /// would: the highest step that fits for all of the group, and the next for its first pictures.
    ///
    /// `unseen` is how much of the group has yet to come in.
    pub fn cut(
        &mut self,
        (shot, plain): (&Shot, bool),
        (ladder, ceiling): (&[Point], Layer),
        room: Room,
        unseen: Span,
    ) -> Layer {
        // One step above the ladder is everything.
        let top = ladder.len();
        let layer = |step: usize| ladder.get(step).map_or(ALL, |point| point.layer).meet(ceiling);
        let need = |step: usize| {
            let covered = self.ahead.iter().filter(|(own, _)| layer(step).covers(**own));
            let rate = ladder.get(step).or(ladder.last()).map_or(0.0, |point| point.rate);
            covered.map(|(_, bytes)| *bytes as f64).sum::<f64>() + rate / 8.0 * unseen.seconds()
        };
        let fit =
            |most: usize, room: f64| (0..=most).rfind(|&step| need(step) <= room).unwrap_or(0);
        let floor = fit(top, room.left).max(fit(self.floor.min(top), room.with_grace));
        let (whole, next) = (layer(floor), layer(floor + 1));
        let added = shot.sizes(plain).filter(|(own, _)| next.covers(*own) && !whole.covers(*own));
        let added: usize = added.map(|(_, bytes)| bytes).sum();
        // A larger picture cannot be given up in the middle of a group.
        let has_spare =
            next.spatial == whole.spatial && room.left - need(floor) > added as f64 / 2.0;
        for (own, bytes) in shot.sizes(plain) {
            self.ahead.entry(own).and_modify(|ahead| *ahead = ahead.saturating_sub(bytes));
        }
        self.floor = floor;
        self.sent.was_cut |= whole != ceiling;
        if has_spare { next } else { whole }
    }
}
