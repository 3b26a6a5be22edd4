//! Has the allocator share the airtime, and tells each receiver its layer.

use super::Edge;
use super::allocation::{Cell, Demand};
use crate::media::order;
use crate::units::{Span, Time};

/// A switch that has waited this long for its chance asks for a key picture, and again as often.
const SWITCH_PATIENCE: Span = Span::from_millis(1000);

impl Edge {
    pub(super) fn share(&mut self, now: Time, elapsed: Span) {
        for stream in &mut self.streams {
            let mut measured = stream.meter.measured();
            if !measured.is_empty() {
                stream.points = order::points(&measured, &stream.quality);
                measured.retain(|point| point.layer.spatial == 0 && point.layer.quality == 0);
                stream.plain_points = order::points(&measured, &stream.quality);
            }
            let audio =
                std::mem::take(&mut stream.audio_bytes) as f64 * 8e9 / elapsed.nanos() as f64;
            stream.audio_rate += (audio - stream.audio_rate) * 0.05;
        }
        let (mut demands, mut background) = (Vec::new(), self.radio.background);
        self.receivers.values_mut().for_each(|receiver| receiver.measure(now));
        for (&id, receiver) in self.receivers.iter().filter(|(_, receiver)| receiver.is_allocated())
        {
            let (stream, (link_rate, limit)) =
                (&self.streams[receiver.settings.stream], receiver.link(now, self.airtime.share));
            let points = stream.points_for(receiver.settings.plain);
            if stream.is_live(now) && !points.is_empty() {
                let points = &points[..points
                    .partition_point(|point| point.rate + stream.audio_rate <= limit)
                    .max(1)];
                let current = receiver
                    .point
                    .and_then(|own| points.iter().position(|point| point.layer == own.layer));
                background += stream.audio_rate / link_rate;
                demands.push(Demand {
                    id,
                    link_rate,
                    weight: receiver.settings.weight,
                    points,
                    current,
                });
            }
        }
        // Nobody gains by pausing the only receiver, and its packets tell when the link is back.
        if let [only] = &mut demands[..]
            && let receiver = &self.receivers[&only.id]
            && let budget = self.radio.airtime - self.radio.background
            && receiver.outbox.room.is_some()
            && budget > 0.0
        {
            let audio = self.streams[receiver.settings.stream].audio_rate;
            let just_enough = (only.points[0].rate + audio) / budget * 1.001;
            only.link_rate = only.link_rate.max(just_enough);
            background = self.radio.background + audio / only.link_rate;
        }
        let cell = Cell {
            airtime: self.radio.airtime,
            background,
            equal_quality: self.radio.equal_quality,
            demands: &demands,
        };
        for (demand, chosen) in demands.iter().zip(self.allocator.allocate(elapsed.into(), &cell)) {
            let Some(receiver) = self.receivers.get_mut(&demand.id) else { continue };
            let all =
                self.streams[receiver.settings.stream].points_for(receiver.settings.plain).len();
            // Who has the best on a link without a known limit also gets layers that are yet to appear.
            let wants_all =
                chosen.is_some_and(|at| at + 1 == all) && demand.link_rate.is_infinite();
            receiver.give(now, chosen.map(|at| demand.points[at]), wants_all, self.airtime.share);
        }
        for receiver in self.receivers.values_mut() {
            self.next_send = self.next_send.min(receiver.outbox.next_wake());
            let stream = &mut self.streams[receiver.settings.stream];
            receiver.pending_since = receiver
                .selector
                .is_switch_pending()
                .then(|| receiver.pending_since.unwrap_or(now));
            // Key pictures cost everybody, so a viewer that has stopped reading asks for none.
            if receiver.viewer.as_ref().is_some_and(|viewer| !viewer.is_taking(now)) {
                continue;
            }
            let has_waited =
                |since: Option<Time>| since.is_none_or(|since| now - since > SWITCH_PATIENCE);
            stream.wants_key |= receiver.selector.is_dark()
                || (receiver.pending_since.is_some()
                    && has_waited(receiver.pending_since)
                    && has_waited(stream.key_requested));
        }
    }
}
