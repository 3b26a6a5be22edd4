//! Where each receiver's packets go, and each source's feedback.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;

use tokio::sync::Notify;

use super::rtsp::Writer;
use super::udp::{self, Pair};
use crate::edge::batch::Batch;
use crate::edge::ledger::QueueReport;
use crate::edge::{Sink, Track};

pub(super) enum Outlet {
    Udp(udp::Outlet),
    /// The channels of RTP and RTCP in an RTSP connection.
    Interleaved(Writer, [u8; 2]),
}

pub(super) enum Upstream {
    /// With the address from which the sender's RTCP comes, once that is known, and whether it
    /// comes to the RTP port.
    Udp(Pair, Option<(SocketAddr, bool)>),
    Interleaved(Writer, u8),
}

#[derive(Default)]
pub(super) struct Outlets {
    pub receivers: BTreeMap<(u64, Track), Outlet>,
    /// Each wakes a viewer on TCP.
    pub bells: BTreeMap<u64, Rc<Notify>>,
    pub sources: BTreeMap<usize, Upstream>,
}

impl Outlets {
    pub fn close(&mut self, receiver: u64) {
        self.bells.remove(&receiver);
        for track in [Track::Video, Track::Audio] {
            self.receivers.remove(&(receiver, track));
        }
    }

    /// Of each receiver whose link is measured.
    pub fn queue_reports(&mut self) -> Vec<(u64, QueueReport)> {
        let reports = self.receivers.iter_mut().filter_map(|(&(id, _), outlet)| match outlet {
            Outlet::Udp(outlet) => Some((id, outlet.queue_report()?)),
            Outlet::Interleaved(..) => None,
        });
        reports.collect()
    }
}

impl Sink for Outlets {
    fn media(&mut self, receiver: u64, track: Track, batch: &Batch) -> bool {
        match self.receivers.get_mut(&(receiver, track)) {
            Some(Outlet::Udp(outlet)) => outlet.send(batch),
            Some(Outlet::Interleaved(writer, [channel, _])) => {
                writer.send_data(*channel, batch.datagrams())
            }
            None => true,
        }
    }

    fn control(&mut self, receiver: u64, track: Track, packet: &[u8]) {
        match self.receivers.get(&(receiver, track)) {
            Some(Outlet::Udp(outlet)) => outlet.send_control(packet),
            Some(Outlet::Interleaved(writer, [_, channel])) => {
                writer.send_data(*channel, [packet]);
            }
            None => {}
        }
    }

    fn wake(&mut self, receiver: u64) {
        self.bells.get(&receiver).inspect(|bell| bell.notify_one());
    }

    fn upstream(&mut self, stream: usize, sender: SocketAddr, packet: &[u8]) {
        match self.sources.get(&stream) {
            Some(Upstream::Udp(pair, known)) => {
                // A sender that has sent no RTCP may listen for it on either of its ports.
                let guesses = [
                    (sender, true),
                    (udp::with_port(sender, sender.port().wrapping_add(1)), false),
                ];
                let known = known.filter(|(address, _)| address.ip() == sender.ip());
                for (address, is_shared) in known.map_or(guesses.into(), |known| vec![known]) {
                    let _ = pair[usize::from(!is_shared)].try_send_to(packet, address);
                }
            }
            Some(Upstream::Interleaved(writer, channel)) => {
                writer.send_data(*channel, [packet]);
            }
            None => {}
        }
    }
}
