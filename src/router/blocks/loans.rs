//! The claims of the packets in a TCP connection's queue. An urgent block has to wait for those
//! ahead of it, so it lends them its claim.

use crate::router::claim::Claim;

/// Further claims, each lower than the one before, travel under the last of these.
const MAX: usize = 4;

/// Runs of packets from the front of the queue, each with the best claim at or behind it.
#[derive(Default)]
#[repr(C)]
pub(super) struct Loans {
    len: usize,
    runs: [(Claim, u32); MAX],
}

impl Loans {
    /// Adds packets. Without a claim, as a bare acknowledgement is, they just follow.
    #[inline]
    pub fn push(
        &mut self,
        claim: Option<Claim>,
        mut packets: u32,
        prefers: impl Fn(&Claim, &Claim) -> bool,
    ) {
        while let (Some(claim), Some(last)) = (&claim, self.runs[..self.len].last())
            && last.0 != *claim
            && !prefers(&last.0, claim)
        {
            packets += last.1;
            self.len -= 1;
        }
        let is_full = self.len == MAX;
        match (claim, self.runs[..self.len].last_mut()) {
            (_, Some(last)) if is_full || claim.is_none_or(|claim| claim == last.0) => {
                last.1 += packets
            }
            (claim, _) => {
                self.runs[self.len] = (claim.unwrap_or_default(), packets);
                self.len += 1;
            }
        }
    }

    /// Takes packets from the front.
    #[inline]
    pub fn pop(&mut self, mut packets: u32) {
        while self.len > 0 && packets >= self.runs[0].1 {
            packets -= self.runs[0].1;
            self.runs.copy_within(1..self.len, 0);
            self.len -= 1;
        }
        self.runs[0].1 = self.runs[0].1.saturating_sub(packets);
    }

    /// The claim under which the front packet leaves.
    #[inline]
    pub fn front(&self) -> Option<&Claim> {
        self.runs[..self.len].first().map(|run| &run.0)
    }
}
