//! The settings of one router.

use super::Policy;
use crate::units::Rate;

/// Which way the packets of a [`Router`](crate::Router) travel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Direction {
    /// From inside to outside. Fairness is between the senders.
    #[default]
    Up,
    /// From outside to inside. Fairness is between the receivers, and priorities count only
    /// within the share of the host that receives them.
    Down,
}

/// The settings of a [`Router`](crate::Router).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The rate to shape to.
    pub rate: Rate,
    /// How priorities become bandwidth.
    pub policy: Policy,
    /// Which way the packets travel.
    pub direction: Direction,
    /// Seeds the hash that tells flows apart. One seed gives one result for one input. On a live
    /// link choose it at random, so that no sender can aim at another's queue.
    pub seed: u64,
}

impl Config {
    /// The default policy at `rate`, from inside to outside.
    pub fn new(rate: Rate) -> Self {
        Self { rate, policy: Policy::default(), direction: Direction::Up, seed: 0 }
    }

    /// How many times their least size the tables may grow to: once for each Gbit/s, up to 16.
    pub(super) fn room(&self) -> usize {
        (self.rate.bits_per_second() / 1_000_000_000).clamp(1, 16) as usize
    }

    /// The most that a host gets, by its priorities, for each byte that another gets.
    pub(super) fn host_gain(&self) -> f64 {
        match self.direction {
            Direction::Up => self.policy.max_host_gain,
            Direction::Down => 1.0,
        }
    }
}
