//! Shares the link between ordinary traffic and media. What one leaves goes to the other.

use super::Config;
use crate::units::{Span, Time};

/// How far back the ordinary traffic's use of the link is remembered.
const MEMORY: Span = Span::from_millis(100);
/// Ordinary traffic is expected to want this much more than it has just used.
const HEADROOM: f64 = 1.25;

pub(super) struct Split {
    /// The link's rate in bytes a nanosecond.
    link: f64,
    host_gain: f64,
    most_for_media: f64,
    media_share: f64,
    balance: Balance,
    /// Ordinary bytes sent, fading with time.
    recent: f64,
    reviewed: Time,
}

/// Whose turn it is between ordinary traffic and media, on the link or within one host's part.
#[derive(Clone, Copy, Default)]
pub(super) struct Balance(f64);

impl Balance {
    #[inline]
    pub fn is_ordinary_turn(self) -> bool {
        self.0 >= 0.0
    }

    /// A class that sends out of turn does so because the other has nothing, and owes nothing for it.
    #[inline]
    pub fn charge(&mut self, is_ordinary: bool, len: u32, media_share: f64) {
        if is_ordinary == self.is_ordinary_turn() {
            self.0 += f64::from(len) * if is_ordinary { -media_share } else { 1.0 - media_share };
        }
    }
}

/// What media has of the link, in bytes a nanosecond.
#[derive(Clone, Copy)]
pub(super) struct MediaRate {
    pub sure: f64,
    /// With what ordinary traffic looks like leaving.
    pub likely: f64,
    /// What it would be sure of if every host that has had blocks lately were waiting.
    pub for_all_hosts: f64,
}

impl Split {
    pub fn new(config: &Config) -> Self {
        let most_for_media = 1.0 - config.policy.ordinary_share;
        Self {
            link: config.rate.bytes_per_nano(),
            host_gain: config.host_gain(),
            most_for_media,
            media_share: most_for_media,
            balance: Balance::default(),
            recent: 0.0,
            reviewed: Time::default(),
        }
    }

    /// Takes new settings. The shares follow at the next review.
    pub fn retune(&mut self, config: &Config) {
        let Self { media_share, balance, recent, reviewed, .. } = *self;
        *self = Self { media_share, balance, recent, reviewed, ..Self::new(config) };
    }

    /// Sets the shares anew. Marking traffic as media is a claim too, so the hosts that are `waiting` with blocks
    /// gain no more than the cap over `rivals`, the hosts that wait with ordinary traffic or RTP.
    pub fn review(&mut self, now: Time, [waiting, all]: [usize; 2], rivals: usize) -> MediaRate {
        let share = |hosts: usize| {
            let weight = self.host_gain * hosts.max(1) as f64;
            self.most_for_media.min(1.0 / (1.0 + rivals as f64 / weight))
        };
        let for_all_hosts = self.link * share(all);
        self.media_share = share(waiting);
        let memory = MEMORY.nanos() as f64;
        self.recent *= (-((now - self.reviewed).nanos() as f64) / memory).exp();
        self.reviewed = now;
        let sure = self.link * self.media_share;
        MediaRate {
            sure,
            likely: sure.max(self.link - HEADROOM * self.recent / memory),
            for_all_hosts,
        }
    }

    #[inline]
    pub fn is_ordinary_turn(&self) -> bool {
        self.balance.is_ordinary_turn()
    }

    #[inline]
    pub fn charge(&mut self, is_ordinary: bool, len: u32) {
        if is_ordinary {
            self.recent += f64::from(len);
        }
        self.balance.charge(is_ordinary, len, self.media_share);
    }
}
