//! Moves a receiver from the layer that it has towards the one that it should have, but only where
//! the codec allows.

use super::picture::Outline;
use crate::wire::codec::{Codec, Reading, Role};
use crate::wire::layer::Layer;

/// Every layer that a stream has or may come to have.
pub(super) const ALL: Layer = Layer::new(63, 7, 15);

/// What to send of one picture.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Choice {
    /// A bit for each spatial layer. With none, the picture is left out.
    spatial: u64,
    top: Layer,
    plain: bool,
}

impl Choice {
    #[inline]
    pub fn takes(&self, reading: &Reading) -> bool {
        let Layer { spatial, temporal, quality } = reading.layer;
        match reading.role {
            _ if self.plain && reading.is_extension => false,
            Role::ParameterSet(..) => true,
            Role::Companion => self.has_picture(),
            // A higher spatial layer builds on all the quality of the lower.
            Role::Frame => {
                self.spatial >> spatial.min(63) & 1 != 0
                    && temporal <= self.top.temporal
                    && (quality <= self.top.quality || spatial < self.top.spatial)
            }
        }
    }

    pub fn has_picture(&self) -> bool {
        self.spatial != 0
    }
}

pub(super) struct Selector {
    codec: Codec,
    /// The receiver decodes H.264 without its scalable extension.
    plain: bool,
    /// `None` while the receiver is paused.
    pub wanted: Option<Layer>,
    /// `None` until a key picture.
    current: Option<Layer>,
    /// The one in force just before the last key picture, which its leading pictures refer past.
    before_key: Option<Layer>,
    /// The spatial layers of which the receiver has all that later pictures refer to.
    intact: u64,
    /// The highest layer of which anything has been seen.
    top_seen: Layer,
}

fn up_to(spatial: u8) -> u64 {
    u64::MAX >> (63 - spatial.min(63))
}

impl Selector {
    pub fn new(codec: Codec, plain: bool) -> Self {
        Self {
            codec,
            plain: plain && codec == Codec::H264,
            wanted: Some(ALL),
            current: None,
            before_key: None,
            intact: 0,
            top_seen: Layer::BASE,
        }
    }

    /// The layer in force, as far as the stream has it.
    pub fn current(&self) -> Option<Layer> {
        self.current.map(|layer| layer.meet(self.top_seen))
    }

    /// Something was left out that later pictures need.
    pub fn start_over(&mut self) {
        self.current = None;
    }

    /// Whether it has nothing to show until a key picture comes.
    pub fn is_dark(&self) -> bool {
        self.wanted.is_some() && self.current.is_none()
    }

    pub fn is_switch_pending(&self) -> bool {
        self.wanted.map(|layer| layer.meet(self.top_seen)) != self.current()
    }

    /// `top` is the highest layer of the stream. `hurry` leaves out all that can be resumed cheaply.
    pub fn choose(&mut self, picture: &Outline, top: Layer, hurry: bool) -> Choice {
        self.top_seen = if self.plain { Layer::new(0, top.temporal, 0) } else { top };
        if picture.restarts || self.wanted.is_none() {
            self.current = None;
        }
        let (Some(mut wanted), Some(temporal)) = (self.wanted, picture.temporal) else {
            return Choice { plain: self.plain, ..Choice::default() };
        };
        if picture.is_leading && self.before_key.is_none_or(|before| temporal > before.temporal) {
            return Choice { plain: self.plain, ..Choice::default() };
        }
        if hurry {
            (wanted.temporal, wanted.quality) = (0, 0);
        }
        if picture.key {
            // In H.264 and H.265 a higher layer need not begin afresh where the base does.
            let kept = if self.current.is_some() { self.intact } else { 0 };
            let fresh = if self.is_single_loop() {
                kept | 1 | picture.spatial_switch | !picture.present
            } else {
                u64::MAX
            };
            (self.before_key, self.intact) = (self.current.replace(wanted), fresh);
        }
        // In K-SVC the layers that are left when the sender stops ours are of no use.
        self.current = self
            .current
            .filter(|current| self.intact & up_to(current.spatial.min(self.top_seen.spatial)) != 0);
        let Some(mut current) = self.current else {
            return Choice { plain: self.plain, ..Choice::default() };
        };
        current.temporal = current.temporal.min(wanted.temporal);
        if wanted.quality < current.quality || temporal == 0 {
            current.quality = wanted.quality;
        }
        let is_sent = temporal <= current.temporal;
        if is_sent {
            current.spatial = self.spatial_step(current.spatial, wanted.spatial, picture);
        }
        let frames = self.frames(current.spatial, picture);
        if temporal == current.temporal + 1
            && temporal <= wanted.temporal
            && frames & !picture.switch_to_this == 0
            && frames != 0
        {
            current.temporal = temporal;
        }
        let choice = Choice {
            spatial: if temporal <= current.temporal { frames } else { 0 },
            top: current,
            plain: self.plain,
        };
        if temporal <= current.temporal {
            self.intact = self.intact & (choice.spatial | !picture.present)
                | choice.spatial & picture.spatial_switch;
        }
        if choice.has_picture() && frames & !picture.switch_after == 0 {
            current.temporal = wanted.temporal;
        }
        self.current = Some(current);
        choice
    }

    /// Whether a decoder keeps the pictures of its top layer only.
    fn is_single_loop(&self) -> bool {
        matches!(self.codec, Codec::H264 | Codec::H265)
    }

    fn spatial_step(&mut self, mut current: u8, wanted: u8, picture: &Outline) -> u8 {
        if wanted < current {
            let has_lower = !self.is_single_loop() && self.intact >> wanted & 1 != 0;
            let changes_nothing = wanted >= self.top_seen.spatial
                && self.intact >> self.top_seen.spatial.min(63) & 1 != 0;
            return if has_lower || changes_nothing { wanted } else { current };
        }
        while current < wanted
            && (picture.spatial_switch >> (current + 1) & 1 != 0
                || current >= self.top_seen.spatial)
        {
            current += 1;
            self.intact |= picture.spatial_switch & 1 << current;
        }
        current
    }

    /// The frames of the picture that a receiver of `spatial` needs and can decode.
    fn frames(&self, spatial: u8, picture: &Outline) -> u64 {
        let usable = picture.present & up_to(spatial) & (self.intact | picture.spatial_switch);
        let Some(top) = usable.checked_ilog2() else { return 0 };
        // In K-SVC the layers below the top are needed only where that refers to them.
        let own_is_here = top == u32::from(spatial.min(self.top_seen.spatial));
        match picture.is_key_svc && picture.needs_lower >> top & 1 == 0 && !picture.key {
            true if own_is_here => 1 << top,
            _ => usable,
        }
    }
}
