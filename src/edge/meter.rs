//! Measures the rate and frame rate of each layer of a stream.

use std::collections::{BTreeMap, VecDeque};

use super::picture::{Outline, Picture};
use crate::media::quality::Measured;
use crate::units::{Span, Time};
use crate::wire::codec::Role;
use crate::wire::layer::Layer;

/// Long enough to hold a key frame or two, so that the rates do not jump with each.
const WINDOW: Span = Span::from_millis(4000);
const BUCKET: Span = Span::from_millis(100);
/// Nothing is said of a stream younger than this, and its first key frame is spread over at least
/// the second time.
const LEAST: Span = Span::from_millis(300);
const LEAST_FOR_KEYS: Span = Span::from_millis(2000);
/// A layer that has been silent this long, while others were not, has stopped.
const STOPPED: Span = Span::from_millis(1200);
const MAX_LAYERS: usize = 64;

#[derive(Default)]
struct Counts {
    /// Link bytes in other pictures, and in key pictures.
    bytes: BTreeMap<Layer, [usize; 2]>,
    /// By temporal layer.
    pictures: [u32; 8],
}

impl Counts {
    /// `part` must have been counted here too.
    fn take_off(&mut self, part: &Self) {
        self.bytes.retain(|layer, bytes| {
            let [other, key] = part.bytes.get(layer).copied().unwrap_or_default();
            *bytes = [bytes[0] - other, bytes[1] - key];
            *bytes != [0, 0]
        });
        self.pictures.iter_mut().zip(part.pictures).for_each(|(all, own)| *all -= own);
    }
}

#[derive(Default)]
pub(super) struct Meter {
    /// Each with its start.
    buckets: VecDeque<(Time, Counts)>,
    /// Of all buckets.
    total: Counts,
    /// When each layer was last seen.
    seen: BTreeMap<Layer, Time>,
    newest: Time,
    /// Whether spatial layers needed each other between key frames, once there has been a chance.
    layers_depend: Option<bool>,
}

impl Meter {
    pub fn add(&mut self, now: Time, picture: &Picture, outline: &Outline) {
        if outline.restarts {
            self.layers_depend = None;
        }
        if now - self.newest > STOPPED {
            // A pause is not a low rate.
            (self.buckets, self.total) = Default::default();
        }
        self.newest = now;
        self.seen.retain(|_, seen| now - *seen <= STOPPED);
        while let Some((_, old)) = self.buckets.pop_front_if(|(start, _)| now - *start > WINDOW) {
            self.total.take_off(&old);
        }
        let open = self.buckets.pop_back_if(|(start, _)| now - *start < BUCKET);
        let (start, mut bucket) = open.unwrap_or((now, Counts::default()));
        for packet in picture.packets() {
            let layer =
                if packet.reading.role == Role::Frame { packet.reading.layer } else { Layer::BASE };
            if self.seen.len() < MAX_LAYERS || self.seen.contains_key(&layer) {
                self.seen.insert(layer, now);
                for counts in [&mut bucket, &mut self.total] {
                    counts.bytes.entry(layer).or_default()[usize::from(outline.key)] +=
                        packet.link_len();
                }
            }
        }
        if let Some(temporal) = outline.temporal {
            for counts in [&mut bucket, &mut self.total] {
                counts.pictures[usize::from(temporal.min(7))] += 1;
            }
        }
        self.buckets.push_back((start, bucket));
        if !outline.key && outline.spatial_switch == 0 && outline.present.count_ones() > 1 {
            self.layers_depend = Some(self.layers_depend == Some(true) || outline.needs_lower != 0);
        }
    }

    /// The highest index in each dimension, of the layers that have not stopped.
    pub fn top(&self) -> Layer {
        self.seen.keys().copied().fold(Layer::BASE, Layer::join)
    }

    fn span(&self) -> Span {
        self.buckets.front().map_or(Span::ZERO, |(start, _)| self.newest - *start)
    }

    /// A receiver that leaves the lower layers out cannot go back to them without a key frame, so
    /// this says no until the rates are known.
    pub fn is_key_svc(&self) -> bool {
        self.layers_depend == Some(false) && self.span() > LEAST * 3
    }

    /// What a receiver gets for each choice of top layer. It is empty until there is enough to go by.
    pub fn measured(&self) -> Vec<Measured> {
        let per_second = |count: f64, span: Span| count * 1e9 / span.nanos() as f64;
        let own = Vec::from_iter(self.total.bytes.iter().map(|(&layer, &[other, key])| {
            let other = per_second(other as f64 * 8.0, self.span());
            (layer, [other, per_second(key as f64 * 8.0, self.span().max(LEAST_FOR_KEYS))])
        }));
        let measure = |&layer: &Layer| {
            let is_left_out =
                |lower: &Layer| self.layers_depend == Some(false) && lower.spatial < layer.spatial;
            let covered = own.iter().filter(|(lower, _)| layer.covers(*lower));
            let rate = covered
                .map(|(lower, [other, key])| key + if is_left_out(lower) { 0.0 } else { *other })
                .sum();
            let pictures: u32 = self.total.pictures[..=layer.temporal.min(7).into()].iter().sum();
            Measured { layer, rate, frame_rate: per_second(pictures.max(1).into(), self.span()) }
        };
        self.seen.keys().filter(|_| self.span() >= LEAST).map(measure).collect()
    }
}
