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
struct Bucket {
    start: Time,
    /// Link bytes in other pictures, and in key pictures.
    bytes: BTreeMap<Layer, [usize; 2]>,
    /// By temporal layer.
    pictures: [u32; 8],
}

#[derive(Default)]
pub(super) struct Meter {
    buckets: VecDeque<Bucket>,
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
            self.buckets.clear();
        }
        self.newest = now;
        self.seen.retain(|_, seen| now - *seen <= STOPPED);
        while self.buckets.pop_front_if(|bucket| now - bucket.start > WINDOW).is_some() {}
        let mut bucket = self
            .buckets
            .pop_back_if(|bucket| now - bucket.start < BUCKET)
            .unwrap_or(Bucket { start: now, ..Bucket::default() });
        for packet in picture.packets() {
            let layer =
                if packet.reading.role == Role::Frame { packet.reading.layer } else { Layer::BASE };
            if self.seen.len() < MAX_LAYERS || self.seen.contains_key(&layer) {
                self.seen.insert(layer, now);
                bucket.bytes.entry(layer).or_default()[usize::from(outline.key)] +=
                    packet.link_len();
            }
        }
        if let Some(temporal) = outline.temporal {
            bucket.pictures[usize::from(temporal.min(7))] += 1;
        }
        self.buckets.push_back(bucket);
        if !outline.key && outline.spatial_switch == 0 && outline.present.count_ones() > 1 {
            self.layers_depend = Some(self.layers_depend == Some(true) || outline.needs_lower != 0);
        }
    }

    /// The highest index in each dimension, of the layers that have not stopped.
    pub fn top(&self) -> Layer {
        self.seen.keys().copied().fold(Layer::BASE, Layer::join)
    }

    fn span(&self) -> Span {
        self.buckets.front().map_or(Span::ZERO, |first| self.newest - first.start)
    }

    /// A receiver that leaves the lower layers out cannot go back to them without a key frame, so
    /// this says no until the rates are known.
    pub fn is_key_svc(&self) -> bool {
        self.layers_depend == Some(false) && self.span() > LEAST * 3
    }

    /// What a receiver gets for each choice of top layer. It is empty until there is enough to go by.
    pub fn measured(&self) -> Vec<Measured> {
        let per_second = |count: f64, span: Span| count * 1e9 / span.nanos() as f64;
        let mut own: BTreeMap<Layer, [f64; 2]> = BTreeMap::new();
        for (layer, [other, key]) in self.buckets.iter().flat_map(|bucket| &bucket.bytes) {
            let rates = own.entry(*layer).or_default();
            rates[0] += per_second(*other as f64 * 8.0, self.span());
            rates[1] += per_second(*key as f64 * 8.0, self.span().max(LEAST_FOR_KEYS));
        }
        let measure = |&layer: &Layer| {
            let is_left_out =
                |lower: &Layer| self.layers_depend == Some(false) && lower.spatial < layer.spatial;
            let covered = own.iter().filter(|(lower, _)| layer.covers(**lower));
            let rate = covered
                .map(|(lower, [other, key])| key + if is_left_out(lower) { 0.0 } else { *other })
                .sum();
            let pictures = self
                .buckets
                .iter()
                .flat_map(|bucket| &bucket.pictures[..=layer.temporal.min(7).into()])
                .sum::<u32>();
            Measured { layer, rate, frame_rate: per_second(pictures.max(1).into(), self.span()) }
        };
        self.seen.keys().filter(|_| self.span() >= LEAST).map(measure).collect()
    }
}
