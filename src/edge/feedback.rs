//! Finds from a receiver's RTCP how much gets through to it.

use crate::units::{Span, Time};

/// Less loss than this is taken for the radio's own, and not for congestion.
const LOSS: f64 = 0.08;
/// So is a queue shorter than this.
const QUEUE: Span = Span::from_millis(200);
/// Reports are added up until they cover this much time and so many packets.
const LEAST_TIME: Span = Span::from_millis(200);
const LEAST_PACKETS: u64 = 8;
/// After congestion the limit is this much of what got through, and stays there for `HOLD`.
const USE: f64 = 0.85;
const HOLD: Span = Span::from_millis(1000);
/// Then each good report raises it, by this factor a second but no more in one step.
const GROWTH: f64 = 2.0;
const LEAST_LIMIT: f64 = 16_000.0;
/// A limit that nothing has confirmed for this long is forgotten.
const STALE: Span = Span::from_millis(15_000);

/// What had been sent, and lost, at some point.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tally {
    pub time: Time,
    pub packets: u64,
    pub bytes: u64,
    pub lost: i64,
}

pub(super) struct Feedback {
    /// The tallies at the last report, and at the last look at the NACKs.
    reported: Option<Tally>,
    nacked: Option<Tally>,
    shortest_lag: Span,
    limit: f64,
    congested_at: Time,
    estimate: Option<(Time, f64)>,
    /// The share of packets lost in the last period.
    pub loss: f64,
}

impl Default for Feedback {
    fn default() -> Self {
        let (shortest_lag, congested_at) = (Span::from_nanos(u64::MAX), Time::default());
        Self {
            reported: None,
            nacked: None,
            shortest_lag,
            limit: f64::INFINITY,
            congested_at,
            estimate: None,
            loss: 0.0,
        }
    }
}

/// The time, the share lost and the bits a second delivered since `earlier`, if that is enough to go by.
fn period(earlier: &mut Option<Tally>, now: Tally) -> Option<(Span, f64, f64)> {
    let before = *earlier.get_or_insert(now);
    let (span, packets) = (now.time - before.time, now.packets.saturating_sub(before.packets));
    if span < LEAST_TIME || packets < LEAST_PACKETS {
        return None;
    }
    *earlier = Some(now);
    let loss = ((now.lost - before.lost) as f64 / packets as f64).clamp(0.0, 1.0);
    Some((
        span,
        loss,
        now.bytes.saturating_sub(before.bytes) as f64 * (1.0 - loss) * 8e9 / span.nanos() as f64,
    ))
}

impl Feedback {
    /// Takes a receiver report: the tally up to its highest packet, which was sent `lag` ago.
    pub fn report(&mut self, tally: Tally, lag: Span) {
        self.shortest_lag = self.shortest_lag.min(lag);
        let Some((span, loss, delivered)) = period(&mut self.reported, tally) else { return };
        self.loss = loss;
        if loss > LOSS || lag - self.shortest_lag > QUEUE {
            self.congest(tally.time, delivered);
        } else if tally.time - self.congested_at > HOLD {
            self.limit *= GROWTH.powf((span.nanos() as f64 / 1e9).min(1.0));
        }
    }

    /// Takes the tally of all packets sent, with those asked for again as lost.
    pub fn count_nacks(&mut self, tally: Tally) {
        if let Some((_, loss, delivered)) =
            period(&mut self.nacked, tally).filter(|period| period.1 > 2.0 * LOSS)
        {
            self.loss = loss;
            self.congest(tally.time, delivered);
        }
    }

    pub fn estimate(&mut self, now: Time, bits_per_second: u64) {
        self.estimate = Some((now, bits_per_second as f64));
    }

    fn congest(&mut self, now: Time, delivered: f64) {
        // Just after a cut, less gets through because less is sent.
        let floor = if now - self.congested_at < HOLD && self.limit.is_finite() {
            self.limit * USE
        } else {
            0.0
        };
        (self.limit, self.congested_at) = ((delivered * USE).max(floor).max(LEAST_LIMIT), now);
    }

    /// The most bits a second that the receiver should be sent.
    pub fn limit(&self, now: Time) -> f64 {
        let heard =
            self.reported.map_or(self.congested_at, |tally| tally.time.max(self.congested_at));
        let estimate = self.estimate.map(|(time, rate)| (time, rate.max(LEAST_LIMIT)));
        let fresh = [Some((heard, self.limit)), estimate]
            .into_iter()
            .flatten()
            .filter(|(time, _)| now - *time < STALE);
        fresh.fold(f64::INFINITY, |least, (_, rate)| least.min(rate))
    }
}
