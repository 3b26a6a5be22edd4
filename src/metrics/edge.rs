//! The metrics of a running edge proxy.

use std::time::Instant;

use super::Page;
use super::server::Dated;
use crate::io::edge::Report;

impl Dated for Report {
    fn made(&self) -> Option<Instant> {
        self.made
    }
}

pub(crate) fn page(report: &Report) -> Page {
    let mut page = Page::default();
    page.add("edge_players", "Sessions of RTSP and HTTP.", &[], report.players as f64);
    let help = "Players on TCP that were cut off because they had stopped reading.";
    page.add("edge_players_cut_off_total", help, &[], report.cut_off as f64);
    let airtime = report.receivers.iter().map(|(_, receiver)| receiver.airtime).sum();
    page.add("edge_airtime_ratio", "The share of the radio that all video takes.", &[], airtime);
    for (name, stream) in &report.streams {
        let labels = [("stream", name.as_str())];
        for (name, help, value) in [
            ("live", "1 while video is coming in.", stream.is_live.into()),
            ("packets_total", "Packets taken from the sender.", stream.packets),
            ("lost_packets_total", "Video packets that did not come in time.", stream.lost),
            (
                "refused_packets_total",
                "Packets that were not from the stream's sender.",
                stream.refused,
            ),
            (
                "unreadable_packets_total",
                "Packets that were not RTP in the stream's codec.",
                stream.unreadable,
            ),
            ("key_requests_total", "Requests for a key frame, after merging.", stream.key_requests),
        ] {
            page.add(&format!("edge_stream_{name}"), help, &labels, value as f64);
        }
        for point in &stream.points {
            let [spatial, temporal, quality] =
                [point.layer.spatial, point.layer.temporal, point.layer.quality]
                    .map(|index| index.to_string());
            let labels =
                [labels[0], ("spatial", &spatial), ("temporal", &temporal), ("quality", &quality)];
            page.add(
                "edge_stream_layer_bytes_per_second",
                "The measured rate of a layer with all that it needs.",
                &labels,
                point.rate / 8.0,
            );
        }
    }
    for (name, origin) in &report.origins {
        let labels = [("stream", name.as_str())];
        for (name, help, value) in [
            ("requests_total", "Requests for chunks.", origin.requests as f64),
            (
                "failed_requests_total",
                "Those that brought an error or wrong bytes.",
                origin.failures as f64,
            ),
            ("timeouts_total", "Those that were overdue.", origin.timeouts as f64),
            ("received_bytes_total", "Bytes of chunks, used or not.", origin.bytes as f64),
            (
                "lost_segments_total",
                "Segments whose base layer was not to be had.",
                origin.lost_segments as f64,
            ),
            (
                "stalled_seconds_total",
                "Time spent waiting for a base layer.",
                origin.stalled.seconds(),
            ),
            ("level", "The level that is playing, from 0.", origin.level as f64),
            (
                "buffer_seconds",
                "Video that has been fetched and not played.",
                origin.buffered.seconds(),
            ),
        ] {
            page.add(&format!("edge_fetch_{name}"), help, &labels, value);
        }
    }
    for (name, receiver) in &report.receivers {
        let labels = [("stream", report.streams[receiver.stream].0.as_str()), ("receiver", name)];
        let [spatial, temporal, quality] = receiver.layer.map_or([-1.0; 3], |layer| {
            [layer.spatial, layer.temporal, layer.quality].map(f64::from)
        });
        for (name, help, value) in [
            ("spatial_layer", "The top spatial layer sent, or -1 for none.", spatial),
            ("temporal_layer", "The top temporal layer sent, or -1 for none.", temporal),
            ("quality_layer", "The top quality layer sent, or -1 for none.", quality),
            ("rate_bytes_per_second", "The rate of the layers sent.", receiver.rate / 8.0),
            ("quality_ratio", "The quality of the layers sent, from 0 to 1.", receiver.quality),
            ("airtime_ratio", "The share of the radio that the receiver takes.", receiver.airtime),
            (
                "link_bytes_per_second",
                "The link's throughput, given or measured.",
                receiver.link_rate / 8.0,
            ),
            (
                "loss_ratio",
                "The share of packets lost, by the receiver's last feedback.",
                receiver.loss,
            ),
            ("sent_packets_total", "Video packets sent.", receiver.packets as f64),
            ("sent_bytes_total", "Video bytes sent, headers included.", receiver.bytes as f64),
            ("resent_packets_total", "Packets sent again after a NACK.", receiver.resent as f64),
        ] {
            page.add(&format!("edge_receiver_{name}"), help, &labels, value);
        }
        if let Some(lag) = receiver.lag {
            page.add(
                "edge_receiver_lag_seconds",
                "How far a player on TCP is behind its stream.",
                &labels,
                lag,
            );
        }
    }
    page
}
