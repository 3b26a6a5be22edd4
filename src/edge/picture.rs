//! A stream's packets, gathered into the pictures that receivers choose from.

use std::sync::Arc;

use crate::wire::codec::{Reading, Role, TemporalSwitch};
use crate::wire::rtp;

/// Ethernet, IPv4 and UDP: a rate counts whole frames.
pub(super) const LINK_HEADERS: usize = 42;

/// A packet as all receivers share it.
#[derive(Debug)]
pub(crate) struct Packet {
    pub reading: Reading,
    pub payload_type: u8,
    pub timestamp: u32,
    /// The one header extension that is passed on.
    pub extension: Option<(u8, Box<[u8]>)>,
    pub payload: Box<[u8]>,
}

impl Packet {
    pub fn link_len(&self) -> usize {
        let extension =
            self.extension.as_ref().map_or(0, |(_, data)| (6 + data.len()).next_multiple_of(4));
        LINK_HEADERS + rtp::HEADER + extension + self.payload.len()
    }
}

pub(super) enum Item {
    Packet(Arc<Packet>),
    /// The source's packet with this number never came.
    Lost(i64),
}

impl Item {
    pub fn packet(&self) -> Option<&Packet> {
        if let Self::Packet(packet) = self { Some(packet) } else { None }
    }
}

#[derive(Default)]
pub(super) struct Picture {
    pub items: Vec<Item>,
    /// The stream began again here, so nothing earlier can be built on.
    pub restarts: bool,
}

impl Picture {
    pub fn packets(&self) -> impl Iterator<Item = &Packet> + Clone {
        self.items.iter().filter_map(Item::packet)
    }

    /// What a receiver needs to know to choose, worked out once for all.
    pub fn outline(&self) -> Outline {
        Outline {
            restarts: self.restarts,
            ..Outline::of(self.packets().map(|packet| &packet.reading))
        }
    }
}

/// The sets are of spatial layers, a bit for each.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outline {
    pub restarts: bool,
    pub key: bool,
    pub is_leading: bool,
    /// `None` if it holds no frame.
    pub temporal: Option<u8>,
    pub present: u64,
    pub needs_lower: u64,
    pub spatial_switch: u64,
    pub switch_to_this: u64,
    pub switch_after: u64,
    /// Between key frames the stream's spatial layers do not need each other (K-SVC).
    pub is_key_svc: bool,
}

impl Outline {
    pub fn of<'a>(readings: impl Iterator<Item = &'a Reading>) -> Self {
        let mut outline = Self::default();
        for frame in readings.filter(|reading| reading.role == Role::Frame) {
            let bit = 1 << frame.layer.spatial.min(63);
            outline.temporal = Some(outline.temporal.unwrap_or(u8::MAX).min(frame.layer.temporal));
            outline.key |= frame.key;
            outline.is_leading |= frame.is_leading;
            outline.present |= bit;
            outline.needs_lower |= if frame.needs_lower { bit } else { 0 };
            outline.spatial_switch |= if frame.spatial_switch { bit } else { 0 };
            outline.switch_to_this |=
                if frame.temporal_switch == TemporalSwitch::ToThis { bit } else { 0 };
            outline.switch_after |=
                if frame.temporal_switch == TemporalSwitch::After { bit } else { 0 };
        }
        outline
    }

    /// Whether it is a key picture in every spatial layer.
    pub fn begins_afresh(&self) -> bool {
        self.key && self.present & !(self.spatial_switch | 1) == 0
    }
}
