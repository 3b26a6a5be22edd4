//! A picture that waits for a viewer on TCP. All viewers of a live stream share it.

use std::sync::OnceLock;

use crate::edge::picture::{Item, Outline, Picture};
use crate::edge::selector::Choice;
use crate::media::reel::Unit;
use crate::wire::codec::unpack::{self, AV1_DELIMITER};
use crate::wire::codec::{Codec, Reading, Role};
use crate::wire::layer::Layer;

pub(in crate::edge) struct Shot {
    /// Empty if it comes from a file.
    pub picture: Picture,
    pub outline: Outline,
    /// The highest layer of its stream.
    pub top: Layer,
    /// In units of RTP's clock.
    pub timestamp: u32,
    /// The bytes of each layer, and whether they are of H.264's scalable extension.
    sizes: Vec<(Layer, bool, usize)>,
    content: OnceLock<Content>,
}

#[derive(Default)]
struct Content {
    units: Vec<Unit>,
    /// What is missing, with `None` where it may be of any layer.
    losses: Vec<Option<Reading>>,
}

impl Shot {
    pub fn of_packets(picture: Picture, outline: Outline, top: Layer) -> Self {
        let all = picture.packets().map(|packet| (&packet.reading, packet.payload.len()));
        let sizes = sizes(&outline, all);
        let timestamp = picture.packets().next().map_or(0, |first| first.timestamp);
        Self { picture, outline, top, timestamp, sizes, content: OnceLock::new() }
    }

    /// `top` is the highest layer before it.
    pub fn of_units(units: Vec<Unit>, timestamp: u32, top: Layer) -> Self {
        let outline = Outline::of(units.iter().map(|unit| &unit.reading));
        let sizes = sizes(&outline, units.iter().map(|unit| (&unit.reading, unit.bytes.len())));
        let top = sizes.iter().fold(top, |top, size| top.join(size.0));
        let content = Content { units, losses: Vec::new() }.into();
        Self { picture: Picture::default(), outline, top, timestamp, sizes, content }
    }

    pub fn sizes(&self, plain: bool) -> impl Iterator<Item = (Layer, usize)> {
        self.sizes.iter().filter(move |size| !(plain && size.1)).map(|size| (size.0, size.2))
    }

    pub fn len(&self) -> usize {
        self.sizes(false).map(|(_, bytes)| bytes).sum()
    }

    /// The units that `choice` takes, or `None` if one of them may be missing or broken.
    pub fn units(&self, codec: Codec, choice: Choice) -> Option<impl Iterator<Item = &Unit>> {
        let Content { units, losses } = self.content.get_or_init(|| unpack(codec, &self.picture));
        let is_whole = losses.iter().all(|loss| loss.is_some_and(|loss| !choice.takes(&loss)));
        is_whole.then(|| units.iter().filter(move |unit| choice.takes(&unit.reading)))
    }
}

/// The lowest layer whose viewers get a unit of this picture.
pub(super) fn layer_of(outline: &Outline, reading: &Reading) -> Layer {
    match reading.role {
        Role::Frame => reading.layer,
        Role::Companion => Layer::new(0, outline.temporal.unwrap_or(0), 0),
        Role::ParameterSet(..) => Layer::BASE,
    }
}

fn sizes<'a>(
    outline: &Outline,
    units: impl Iterator<Item = (&'a Reading, usize)>,
) -> Vec<(Layer, bool, usize)> {
    let mut sizes: Vec<(Layer, bool, usize)> = Vec::new();
    for (reading, len) in units {
        let kind = (layer_of(outline, reading), reading.is_extension);
        match sizes.last_mut() {
            Some(last) if (last.0, last.1) == kind => last.2 += len,
            _ => sizes.push((kind.0, kind.1, len)),
        }
    }
    sizes
}

fn unpack(codec: Codec, picture: &Picture) -> Content {
    let Content { mut units, mut losses } = Content::default();
    // The last packet, whether its unit has more to come, and whether packets were lost since.
    let (mut before, mut is_open, mut has_gap) = (None::<Reading>, false, false);
    for item in &picture.items {
        let Item::Packet(packet) = item else {
            has_gap = true;
            continue;
        };
        let reading = packet.reading;
        let begins_key = before.is_none() && picture.packets().any(|packet| packet.reading.key);
        if std::mem::take(&mut has_gap) && !begins_key {
            let is_inside = |before: &Reading| before.layer == reading.layer;
            losses.push(before.filter(|before| is_inside(before) && before.role == Role::Frame));
        }
        let parts = codec.parts(&packet.payload);
        losses.extend(parts.is_none().then_some(Some(reading)));
        for part in parts.into_iter().flatten() {
            match (part.head, units.last_mut()) {
                (Some(head), _) => {
                    losses.extend(is_open.then_some(before));
                    units.push(Unit { reading, bytes: [&head, part.data].concat() });
                }
                (None, Some(unit)) if is_open || codec == Codec::Vp8 => {
                    unit.bytes.extend(part.data)
                }
                (None, _) => losses.push(Some(reading)),
            }
            is_open = part.is_open;
        }
        before = Some(reading);
    }
    losses.extend(has_gap.then_some(None).into_iter().chain(is_open.then_some(before)));
    if codec == Codec::Av1 {
        for unit in &mut units {
            let sized = unpack::av1_sized(&unit.bytes);
            losses.extend(sized.is_none().then_some(Some(unit.reading)));
            unit.bytes = sized.unwrap_or_default();
        }
        let reading = Reading { role: Role::Companion, ..Reading::default() };
        units.insert(0, Unit { reading, bytes: AV1_DELIMITER.into() });
    }
    Content { units, losses }
}
