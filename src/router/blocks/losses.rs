//! Remembers which frames of an RTP stream the router has dropped, and so which it must drop.
//!
//! Where a stream lists each frame's references, they decide. Otherwise a frame is taken to need
//! all earlier ones at or below its layer, back to where its codec says that it does not.

use crate::router::piece::Outline;
use crate::units::{Span, Time};
use crate::wire::codec::TemporalSwitch;
use crate::wire::layer::Layer;

/// As far back as a dependency descriptor can refer.
const FRAMES: u16 = 4096;
/// Some senders heal the picture without key frames. After this long with none, a damaged picture
/// is better than none for ever.
const LONGEST_DARKNESS: Span = Span::from_millis(15_000);

pub(super) struct Losses {
    /// The last frame to be sent or dropped.
    latest: Option<Outline>,
    /// A bit for each of the frames up to that one.
    dropped: [u64; FRAMES as usize / 64],
    /// For each spatial and quality layer, a bit for each temporal layer with a hole.
    broken: [[u8; 16]; 8],
    /// For each spatial layer, the temporal layers with a hole that only leading pictures reach.
    behind_key: [u8; 8],
    /// The spatial layers with a hole in the latest picture.
    in_picture: u8,
    dark_since: Option<Time>,
}

impl Default for Losses {
    fn default() -> Self {
        let (dropped, broken) = ([0; _], [[0; _]; _]);
        Self { latest: None, dropped, broken, behind_key: [0; _], in_picture: 0, dark_since: None }
    }
}

fn indices(layer: Layer) -> (usize, usize, u8) {
    (layer.spatial.min(7).into(), layer.quality.min(15).into(), layer.temporal.min(7))
}

/// The bits from 0 to `top`.
fn up_to(top: u8) -> u8 {
    u8::MAX >> (7 - top)
}

impl Losses {
    pub fn has(&self, number: u16) -> bool {
        self.latest.is_some_and(|latest| latest.number.wrapping_sub(number) < FRAMES)
            && self.dropped[usize::from(number % FRAMES / 64)] >> (number % 64) & 1 != 0
    }

    /// Whether the frame before this one is of the same picture, and was sent.
    pub fn continues_picture(&self, frame: &Outline) -> bool {
        self.latest.is_some_and(|last| last.timestamp == frame.timestamp && !self.has(last.number))
    }

    /// Whether the next frame needs one that was dropped.
    pub fn spoil(&mut self, now: Time, frame: &Outline) -> bool {
        if self.dark_since.is_some_and(|since| now - since > LONGEST_DARKNESS) {
            *self = Self::default();
        }
        if let Some(references) = frame.references {
            return references.distances().any(|back| self.has(frame.number.wrapping_sub(back)));
        }
        let (spatial, quality, temporal) = indices(frame.layer);
        let is_same_picture = self.latest.is_some_and(|last| last.timestamp == frame.timestamp);
        let below =
            (u8::from(frame.needs_lower) << spatial >> 1) | u8::from(quality > 0) << spatial;
        let earlier = match frame.switch {
            _ if begins_afresh(frame) => 0,
            _ if frame.needs_only_base => 1,
            TemporalSwitch::ToThis => up_to(temporal) >> 1 | 1,
            _ => up_to(temporal),
        };
        (is_same_picture && self.in_picture & below != 0)
            || self.broken[spatial][quality] & earlier != 0
            || (frame.is_leading && self.behind_key[spatial] & earlier != 0)
    }

    /// Notes that the next frame has begun to leave.
    pub fn send(&mut self, frame: &Outline) {
        self.advance(frame);
        let (spatial, quality, temporal) = indices(frame.layer);
        if frame.afresh {
            self.behind_key[spatial] = self.broken[spatial][quality];
        }
        self.broken[spatial][quality] &= match frame.switch {
            _ if begins_afresh(frame) => 0,
            // A hole in this layer stays open if nothing can refer to the frame that would close it.
            TemporalSwitch::ToThis if !frame.discardable => !(1 << temporal),
            TemporalSwitch::After => up_to(temporal),
            _ => u8::MAX,
        };
        if frame.layer == Layer::BASE {
            self.dark_since = None;
        }
    }

    /// Notes that the next frame is dropped.
    pub fn lose(&mut self, now: Time, frame: &Outline) {
        self.advance(frame);
        self.lose_rest(now, frame.number);
    }

    /// Notes that a further packet of a frame is dropped.
    pub fn lose_rest(&mut self, now: Time, number: u16) {
        let Some(frame) = self.latest.filter(|latest| latest.number == number) else { return };
        let (spatial, quality, temporal) = indices(frame.layer);
        self.dropped[usize::from(number % FRAMES / 64)] |= 1 << (number % 64);
        self.in_picture |= 1 << spatial;
        if frame.is_leading {
            self.behind_key[spatial] |= 1 << temporal;
        } else if !frame.discardable {
            self.broken[spatial][quality] |= 1 << temporal;
            self.dark_since = self.dark_since.or((frame.layer == Layer::BASE).then_some(now));
        }
    }

    fn advance(&mut self, frame: &Outline) {
        let Some(last) = self.latest.replace(*frame) else { return };
        if last.timestamp != frame.timestamp {
            self.in_picture = 0;
        }
        match frame.number.wrapping_sub(last.number) {
            steps @ 1..=256 => {
                for number in (1..=steps).map(|step| last.number.wrapping_add(step)) {
                    self.dropped[usize::from(number % FRAMES / 64)] &= !(1 << (number % 64));
                }
            }
            // The sender counts anew.
            _ => self.dropped.fill(0),
        }
    }
}

/// A quality layer of H.264 SVC is taken up again at any picture of the lowest frame rate.
fn begins_afresh(frame: &Outline) -> bool {
    frame.afresh || (frame.layer.quality > 0 && frame.layer.temporal == 0)
}

#[test]
fn leading_pictures_need_what_came_before_their_key_picture_and_no_others_need_them() {
    // K is a key picture, L leads one, and P is any other. A small letter finds no room.
    let sent = |pictures: &str| {
        let (mut losses, now) = (Losses::default(), Time::default());
        let step = |(number, kind): (u16, char)| {
            let (afresh, is_leading) = (kind == 'K', kind.eq_ignore_ascii_case(&'L'));
            let frame = Outline {
                number,
                timestamp: number.into(),
                afresh,
                is_leading,
                ..Outline::default()
            };
            if losses.spoil(now, &frame) || kind.is_lowercase() {
                losses.lose(now, &frame);
                return '-';
            }
            losses.send(&frame);
            kind
        };
        String::from_iter((0..).zip(pictures.chars()).map(step))
    };
    assert_eq!(sent("KpPKLLPKLLP"), "K--K--PKLLP");
    assert_eq!(sent("KPKlLPKLP"), "KPK--PKLP");
}
