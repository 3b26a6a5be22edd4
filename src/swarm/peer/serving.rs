//! Whom a peer serves first. All peers of a video go by one rule, since it is their contract.

use std::cmp::Reverse;

use super::receivers::Receiver;
use super::wishes::{REPEAT_DELAY, Wish};
use crate::media::video::Video;
use crate::units::{Span, Time};

/// A newcomer has to be this much more urgent than the holder that it evicts, in milliseconds.
/// Without it, two stalled viewers would take a slot from each other for ever.
const EVICTION_MARGIN: u32 = 1000;
/// After this time one slot of a live source goes to a viewer that has nothing to play, in case the
/// holders pass nothing on.
const TENURE: Span = Span::from_millis(10_000);

/// The least goes first.
type Turn = (bool, u64, Reverse<u32>, Time);

pub(super) trait Serving: Sync {
    /// Among the wishes of one receiver.
    fn within(&self, wish: &Wish) -> Turn;

    /// Among the first wishes of all receivers.
    fn among(&self, wish: &Wish, receiver: &Receiver, is_urgent_turn: bool) -> Turn;

    /// When all slots are taken, that of the holder with the most of this is at stake.
    fn spareness(&self, holder: &Receiver) -> u64;

    /// Whether a newcomer gets that slot.
    fn evicts(&self, now: Time, newcomer: &Receiver, holder: &Receiver) -> bool;

    /// Brings a receiver's wishes up to date, before one is chosen.
    fn age(&self, _now: Time, _: &mut Vec<Wish>) {}

    /// Whether a wish is declined at once if it would be late.
    fn foresees(&self) -> bool {
        false
    }
}

pub(super) fn of(video: &Video, is_server: bool) -> &'static dyn Serving {
    match (video.is_live(), is_server) {
        (false, _) => &ByDeadline,
        (true, false) => &ByEntitlement { picks_receivers: false },
        (true, true) => &ByEntitlement { picks_receivers: true },
    }
}

/// On demand, after Abboud (2012, sections 4.1.3 and 4.2.3). Of urgent blocks the earliest deadline
/// goes first and then the lowest layer; of prefetched ones one that has begun, and then the highest score.
struct ByDeadline;

fn by_deadline(wish: &Wish, waits: bool, due: Time) -> Turn {
    match wish.score {
        // Requests for one piece differ by the time that they took to come.
        None => (waits, due.nanos() / 250_000_000, Reverse(wish.priorities.1.into()), wish.asked),
        Some(score) => {
            (waits, u64::from(wish.sent == 0), Reverse(score.max(0.0).to_bits()), wish.asked)
        }
    }
}

impl Serving for ByDeadline {
    /// Whichever queue has the turn, no receiver wants its own urgent blocks to wait.
    fn within(&self, wish: &Wish) -> Turn {
        by_deadline(wish, !wish.is_urgent(), wish.due)
    }

    fn among(&self, wish: &Wish, _: &Receiver, is_urgent_turn: bool) -> Turn {
        let due = if wish.is_repeat { wish.due + REPEAT_DELAY } else { wish.due };
        by_deadline(wish, wish.is_urgent() != is_urgent_turn, due)
    }

    fn spareness(&self, holder: &Receiver) -> u64 {
        holder.lead.into()
    }

    fn evicts(&self, _: Time, newcomer: &Receiver, holder: &Receiver) -> bool {
        holder.lead.saturating_sub(newcomer.lead) >= EVICTION_MARGIN
    }

    fn foresees(&self) -> bool {
        true
    }
}

/// Live, after Hu (2012, section 2.3.2). Entitled requests go first, with the receivers taking turns,
/// and then excess ones by their score. A repeat goes last, which is ours: the source's neighbours would
/// else spend all their upload on copies of the base layer, and the top layers would never leave them.
struct ByEntitlement {
    /// The source feeds those who can pass most on.
    picks_receivers: bool,
}

fn by_entitlement(wish: &Wish, time: Time) -> Turn {
    let score = Reverse(wish.score.unwrap_or(0.0).max(0.0).to_bits());
    (!wish.is_urgent() || wish.is_repeat, wish.is_repeat.into(), score, time)
}

impl Serving for ByEntitlement {
    /// A late block is of no use. After the first fifth of the viewer's window no copy is a repeat.
    fn age(&self, now: Time, wishes: &mut Vec<Wish>) {
        wishes.retain_mut(|wish| {
            wish.is_repeat &= wish.temporal_priority(now) < u16::MAX / 5;
            wish.due > now
        });
    }

    /// A block that has begun is finished, and entitled ones go in the order of asking.
    fn within(&self, wish: &Wish) -> Turn {
        let (waits, repeat, score, asked) = by_entitlement(wish, wish.asked);
        (waits, repeat + u64::from(wish.sent == 0), score, asked)
    }

    fn among(&self, wish: &Wish, receiver: &Receiver, _: bool) -> Turn {
        by_entitlement(wish, receiver.last_chunk.map(|(sent, _)| sent).unwrap_or_default())
    }

    fn spareness(&self, holder: &Receiver) -> u64 {
        u64::MAX - holder.upload.unwrap_or(0)
    }

    fn evicts(&self, now: Time, newcomer: &Receiver, holder: &Receiver) -> bool {
        let [more, less] = [newcomer, holder].map(|own| own.upload.unwrap_or(0));
        let is_starving = newcomer.lead == 0 && now - holder.came >= TENURE;
        self.picks_receivers && (more > less.saturating_add(less / 4) || is_starving)
    }
}
