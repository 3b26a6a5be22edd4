//! CoDel (Nichols and Jacobson, RFC 8289) on one flow's queue, with ECN.

use super::Packet;
use super::stats::DropReason;
use super::store::{Packets, Queue, Slot, Ticket};
use crate::units::{Span, Time};
use crate::wire::frame::FULL_FRAME;

pub(super) const TARGET: Span = Span::from_millis(5);
const INTERVAL: Span = Span::from_millis(100);
/// No signal is given with this little behind the packet. TCP needs three later packets to notice
/// a loss without a timeout, and on a slow link so few packets are over the target by themselves.
const SHORT_QUEUE: u64 = 3 * FULL_FRAME as u64;

/// What a packet of a protected call is spared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Spared {
    Nothing,
    /// Drops as signals. A browser slows its video when the delay grows, and a loss only freezes it.
    Signals,
    /// It may also wait four times as long, so that it outlasts the video around it.
    Patience,
}

#[derive(Default)]
pub(super) struct Codel {
    /// When the delay will have been over the target for an interval.
    too_long_at: Option<Time>,
    signalling: bool,
    next_signal: Time,
    count: u32,
    count_at_start: u32,
}

impl Codel {
    /// Takes the next packet that survives. Under congestion, one that has waited longer than
    /// `patience`, or four times that in a short queue, does not: CoDel alone
    /// is too gentle for a sender that ignores it.
    #[inline(always)]
    pub fn pop<P: Packet>(
        &mut self,
        now: Time,
        congested: bool,
        patience: Option<Span>,
        queue: &mut Queue,
        packets: &mut Packets<P>,
    ) -> Option<Slot> {
        loop {
            let slot = packets.pop(queue)?;
            let &Ticket { arrived, spared, .. } = packets.ticket(&slot);
            let waited = now - arrived;
            let over = waited >= TARGET && queue.bytes >= SHORT_QUEUE;
            let is_strict = over && spared != Spared::Patience;
            let limit = patience.map(|patience| if is_strict { patience } else { patience * 4 });
            let overdue = congested && limit.is_some_and(|limit| waited > limit);
            if !overdue
                && (!self.signals(now, over, congested)
                    || packets.mark(&slot)
                    || spared != Spared::Nothing)
            {
                return Some(slot);
            }
            packets.discard(slot, DropReason::QueueDelay);
        }
    }

    #[inline]
    fn signals(&mut self, now: Time, over: bool, congested: bool) -> bool {
        if !over {
            self.too_long_at = None;
        }
        if !over || now < *self.too_long_at.get_or_insert(now + INTERVAL) || !congested {
            self.signalling = false;
            return false;
        }
        if !self.signalling {
            // Back soon after the last spell: go on at the pace that worked then.
            let recent = now - self.next_signal < INTERVAL * 16;
            self.count = if recent { (self.count - self.count_at_start).max(1) } else { 1 };
            (self.signalling, self.count_at_start, self.next_signal) = (true, self.count, now);
        } else if now >= self.next_signal {
            self.count = self.count.saturating_add(1);
        } else {
            return false;
        }
        let gap = INTERVAL.nanos() as f64 / f64::from(self.count).sqrt();
        self.next_signal = self.next_signal + Span::from_nanos(gap as u64);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signals_come_at_the_interval_over_the_root_of_their_count() {
        let mut codel = Codel::default();
        let at = |millis| Time::default() + Span::from_millis(millis);
        let times: Vec<u64> = (0..400).filter(|&ms| codel.signals(at(ms), true, true)).collect();
        // 100, then + 100, + 70.7, + 57.7, + 50.
        assert_eq!(times, [100, 200, 271, 329, 379]);
    }
}
