//! What the proxy is doing, for its metrics.

use super::Edge;
use crate::media::order::Point;
use crate::units::Time;
use crate::wire::layer::Layer;

#[derive(Clone, Debug)]
pub(crate) struct ReceiverStatus {
    pub id: u64,
    pub stream: usize,
    /// The layer that it is being sent, and the rate and quality of the best point within that.
    pub layer: Option<Layer>,
    pub rate: f64,
    pub quality: f64,
    /// Infinite while no limit is known.
    pub link_rate: f64,
    pub airtime: f64,
    pub loss: f64,
    pub packets: u64,
    pub bytes: u64,
    pub resent: u64,
    /// On TCP, by how many seconds it is behind its stream.
    pub lag: Option<f64>,
}

#[derive(Clone, Debug)]
pub(crate) struct StreamStatus {
    pub is_live: bool,
    pub points: Vec<Point>,
    pub packets: u64,
    pub lost: u64,
    pub refused: u64,
    pub unreadable: u64,
    pub key_requests: u64,
}

impl Edge {
    pub fn receiver_status(&self, now: Time) -> Vec<ReceiverStatus> {
        let status = self.receivers.iter().map(|(&id, receiver)| {
            let (stream, layer, (link_rate, limit)) = (
                receiver.settings.stream,
                receiver.layer(),
                receiver.link(now, self.airtime.share),
            );
            let point = self.streams[stream]
                .points_for(receiver.settings.plain)
                .iter()
                .rfind(|point| layer.is_some_and(|layer| layer.covers(point.layer)));
            let (rate, quality) = point.map_or((0.0, 0.0), |point| (point.rate, point.quality));
            let (outbox, loss) = (&receiver.outbox, receiver.feedback.loss);
            let viewer = receiver.viewer.as_ref();
            let (bytes, limit) = viewer
                .map_or((outbox.link_bytes, limit), |viewer| (viewer.bytes, viewer.throughput()));
            ReceiverStatus {
                id,
                stream,
                layer,
                rate,
                quality,
                link_rate: link_rate.min(limit),
                airtime: rate / link_rate,
                loss,
                packets: outbox.packets,
                bytes,
                resent: outbox.resent,
                lag: viewer.map(|viewer| viewer.lag(now).seconds()),
            }
        });
        status.collect()
    }

    pub fn stream_status(&self, now: Time) -> Vec<StreamStatus> {
        let status = self.streams.iter().map(|stream| StreamStatus {
            is_live: stream.is_live(now),
            points: stream.points.clone(),
            packets: stream.packets,
            lost: stream.intake.lost,
            refused: stream.refused,
            unreadable: stream.intake.unreadable,
            key_requests: stream.key_requests,
        });
        status.collect()
    }
}
