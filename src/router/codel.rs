//! CoDel (Nichols and Jacobson, RFC 8289) on one flow's queue, with ECN.

use super::Packet;
use super::stats::DropReason;
use super::store::{Packets, Queue, Slot};
use crate::units::{Span, Time};
use crate::wire::frame::FULL_FRAME;

pub(super) const TARGET: Span = Span::from_millis(5);
const INTERVAL: Span = Span::from_millis(100);
/// No signal is given with this little behind the packet. TCP needs three later packets to notice
/// a loss without a timeout, and on a slow link so few packets are over the target by themselves.
const SHORT_QUEUE: u64 = 3 * FULL_FRAME as u64;

#[derive(Default)]
pub(super) struct Codel {
    /// When the delay will have been over the target for an interval.
    too_long_at: Option<Time>,
    signalling: bool,
    next_signal: Time,
    count: u32,
    count_at_start: u32,
}

pub(super) enum Verdict {
    Pass,
    /// A mark if the packet takes one, or else a drop.
    Signal,
    Drop,
}

impl Verdict {
    /// The packet, if it survives.
    #[inline(always)]
    pub fn carry_out<P: Packet>(self, slot: Slot, packets: &mut Packets<P>) -> Option<Slot> {
        match self {
            Self::Pass => Some(slot),
            Self::Signal if packets.mark(&slot) => Some(slot),
            Self::Signal | Self::Drop => {
                packets.discard(slot, DropReason::QueueDelay);
                None
            }
        }
    }
}

impl Codel {
    /// Takes the next packet that survives.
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
            let waited = now - packets.ticket(&slot).arrived;
            let verdict = self.judge(now, congested, patience, waited, queue.bytes);
            if let Some(slot) = verdict.carry_out(slot, packets) {
                return Some(slot);
            }
        }
    }

    /// Judges a packet that has so many bytes `behind` it. Under congestion, one that has waited
    /// longer than `patience`, or four times that in a short queue, is dropped: CoDel alone is too
    /// gentle for a sender that ignores it.
    #[inline(always)]
    pub fn judge(
        &mut self,
        now: Time,
        congested: bool,
        patience: Option<Span>,
        waited: Span,
        behind: u64,
    ) -> Verdict {
        let over = waited >= TARGET && behind >= SHORT_QUEUE;
        let limit = patience.map(|patience| if over { patience } else { patience * 4 });
        if congested && limit.is_some_and(|limit| waited > limit) {
            Verdict::Drop
        } else if self.signals(now, over, congested) {
            Verdict::Signal
        } else {
            Verdict::Pass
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
