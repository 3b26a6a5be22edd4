//! An encoder of H.264 with intra refresh or open groups sends one IDR picture, and then only recovery points.

use crate::units::{Span, Time};
use crate::wire::codec::{Codec, Reading, Role, h264};

/// With no IDR picture for this long, a picture with a recovery point counts as a key picture.
const IDR_PATIENCE: Span = Span::from_millis(5000);

#[derive(Default)]
pub(crate) struct Recovery {
    last_key: Option<Time>,
    /// A recovery point has come, and its picture has not.
    is_announced: bool,
}

impl Recovery {
    /// Takes each unit of a stream in turn, and gives whether a viewer can begin with it.
    pub fn is_key(&mut self, now: Time, codec: Codec, reading: &Reading, unit: &[u8]) -> bool {
        self.last_key = if reading.key { Some(now) } else { self.last_key };
        self.is_announced |= codec == Codec::H264 && h264::has_recovery_point(unit);
        let recovers = reading.role == Role::Frame && std::mem::take(&mut self.is_announced);
        reading.key || (recovers && self.last_key.is_none_or(|last| now - last > IDR_PATIENCE))
    }
}
