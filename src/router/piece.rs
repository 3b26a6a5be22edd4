//! What the router knows of a packet in a flow of RTP.

use super::claim::Claim;
use super::names::Format;
use super::store::Key;
use crate::media::priority;
use crate::units::{Span, Time};
use crate::wire::codec::{References, TemporalSwitch};
use crate::wire::layer::Layer;

/// How long a frame of the top layer may wait under congestion, and one of the base layer. The
/// layers between them are spread evenly in ratio.
const TOP_LIFE: Span = Span::from_millis(100);
pub(super) const BASE_LIFE: Span = Span::from_millis(1000);
/// The same for a key picture, and for the rest of a frame that has begun to leave.
pub(super) const LONGEST_LIFE: Span = Span::from_millis(2000);

#[derive(Clone, Copy)]
pub(super) struct Piece {
    pub queue: Key,
    pub part: Part,
    /// `None` if it belongs to no frame.
    pub layer: Option<Layer>,
    /// P_Q.
    pub quality: u16,
    /// The stream of video, how it is read, and whether the operator has named it.
    pub ssrc: u32,
    pub format: Option<Format>,
    pub is_named: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Part {
    /// Audio, RTCP, STUN or DTLS.
    Urgent,
    /// It keeps its place in its stream and is never shed by layer, like a parameter set.
    Kept,
    /// The first packet seen of a frame.
    First(Outline),
    /// It shares the fate of the frame with this number.
    More(u16),
    /// It is late, resent or padding. It never passes if this frame was dropped, and otherwise
    /// has a life of its own.
    Again(Option<u16>),
}

/// A frame, which is one layer of one picture, and what it needs.
#[derive(Clone, Copy, Default)]
pub(super) struct Outline {
    /// It counts up, and wraps.
    pub number: u16,
    pub timestamp: u32,
    pub layer: Layer,
    /// It is in a key picture.
    pub key: bool,
    /// Its layer needs no earlier picture from here on.
    pub afresh: bool,
    pub needs_lower: bool,
    pub needs_only_base: bool,
    pub discardable: bool,
    pub is_leading: bool,
    pub switch: TemporalSwitch,
    /// Where the stream lists them, they stand for all the hints above.
    pub references: Option<References>,
}

impl Piece {
    pub fn bare(queue: Key, part: Part) -> Self {
        Self { queue, part, layer: None, quality: u16::MAX, ssrc: 0, format: None, is_named: false }
    }

    pub fn claim(&self, now: Time) -> Claim {
        let (life, quality) = match self.part {
            // Due at once, so that it goes before the base layer, whose P is the same.
            Part::Urgent => return Claim::live(now, Time::default(), u16::MAX),
            Part::Kept => (BASE_LIFE, u16::MAX),
            Part::First(frame) if frame.key => (LONGEST_LIFE, self.quality),
            Part::First(_) | Part::More(_) | Part::Again(_) => {
                let ratio = BASE_LIFE.seconds() / TOP_LIFE.seconds();
                let factor = ratio.powf(priority::fraction(self.quality).into());
                (Span::from_seconds(TOP_LIFE.seconds() * factor), self.quality)
            }
        };
        Claim::live(now, now + life, quality)
    }
}
