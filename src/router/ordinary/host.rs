//! How a host's turns are shared between its RTP, its protected calls and its other flows.

use super::Flow;
use super::round::{Round, Turn};
use crate::router::split::Balance;
use crate::router::store::{Id, Links};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    /// Streams that are shed by layer, and their audio.
    Rtp,
    Calls,
    Others,
}

#[derive(Default)]
pub(super) struct Host {
    others: Round<Flow>,
    calls: Round<Flow>,
    pub turn: Turn,
    pub flows: u32,
    pub memory: u32,
    /// Its RTP has packets waiting, unless they have been dropped since.
    pub has_rtp: bool,
    /// Between its RTP and all its flows, and between its calls and its other flows.
    rtp_balance: Balance,
    call_balance: Balance,
}

impl Host {
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.memory > 0 || self.has_rtp
    }

    #[inline]
    pub fn round(&mut self, is_call: bool) -> &mut Round<Flow> {
        if is_call { &mut self.calls } else { &mut self.others }
    }

    /// The flows in its rounds.
    pub fn members<'a>(&self, links: &'a Links<Flow>) -> impl Iterator<Item = Id<Flow>> + use<'a> {
        self.others.iter(links).chain(self.calls.iter(links))
    }

    /// A round may turn out to have only empty flows. They leave it then, and it is not chosen again.
    #[inline]
    pub fn next_class(&self) -> Class {
        if self.has_rtp && (self.memory == 0 || !self.rtp_balance.is_ordinary_turn()) {
            Class::Rtp
        } else if self.calls.members() > 0
            && (self.others.members() == 0 || !self.call_balance.is_ordinary_turn())
        {
            Class::Calls
        } else {
            Class::Others
        }
    }

    #[inline]
    pub fn charge(&mut self, class: Class, len: u32, media_share: f64) {
        if self.has_rtp || class == Class::Rtp {
            self.rtp_balance.charge(class != Class::Rtp, len, media_share);
        }
        if self.calls.members() > 0 && class != Class::Rtp {
            // Calls never get less than they would as flows among the others.
            let [calls, others] =
                [&self.calls, &self.others].map(|round| f64::from(round.members()));
            let share = media_share.max(calls / (calls + others.max(1.0)));
            self.call_balance.charge(class == Class::Others, len, share);
        }
    }
}
