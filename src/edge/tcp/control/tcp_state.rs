//! Kuschnig's TCP-BE (2012, 5.2.2): the throughput is TCP's congestion window over its round trip.

use super::gain::Budget;
use super::{Allowance, RateControl, Sent, Slot};
use crate::units::Time;

#[derive(Default)]
pub(super) struct TcpState(Budget);

impl RateControl for TcpState {
    fn allow(&mut self, _: Time, _: Slot) -> Allowance {
        self.0.allowance()
    }

    fn learn(&mut self, sent: &Sent) {
        if let Some((window, round_trip)) = sent.window {
            self.0.add(window as f64 * 8.0 / round_trip.seconds(), sent);
        }
    }
}
