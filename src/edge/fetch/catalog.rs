//! What a web server has of a video: its segments, and the parts of each by level.

use std::ops::Range;
use std::sync::Arc;

use url::Url;

use crate::files;
use crate::media::manifest::Manifest;
use crate::media::order;
use crate::media::quality::{Measured, Quality};
use crate::media::video::{Kind, Rung, Video};
use crate::units::Span;

pub(crate) struct Catalog {
    /// Bits a second of each level, with all that it needs. There is at least one.
    pub rates: Vec<f64>,
    /// There is at least one.
    pub segments: Vec<Segment>,
    /// DASH's initialization segment.
    pub start: Option<Place>,
    /// If `swarm pack` wrote it.
    pub packed: Option<Video>,
}

pub(crate) struct Segment {
    pub length: Span,
    /// No part comes before one that it needs.
    pub parts: Vec<Part>,
}

pub(crate) struct Part {
    /// The lowest that needs it.
    pub level: usize,
    pub place: Place,
    /// Its first block, in a packed video.
    pub block: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Place {
    pub file: Arc<Url>,
    /// Without one, all of the file.
    pub range: Option<Range<u64>>,
}

impl Catalog {
    /// Reads the manifest at `url`, of either kind. It names nothing on another server.
    pub fn parse(url: &Url, bytes: &[u8]) -> Result<Self, String> {
        let text = files::decode(bytes).map_err(|error| error.to_string())?;
        if text.trim_start().starts_with('<') {
            return super::mpd::parse(url, text.trim_start());
        }
        let Manifest { video, data } = Manifest::parse(&text).map_err(|error| {
            format!("it is neither an MPD nor the manifest.toml of `swarm pack`: {error}")
        })?;
        if video.layout.kind != Kind::Single {
            let kind = video.layout.kind.name();
            return Err(format!(
                "its tracks are {kind}, and the proxy fetches a video of one track"
            ));
        }
        let mut file = url.clone();
        file.set_query(None);
        if let Ok(mut path) = file.path_segments_mut() {
            path.pop().extend(data.iter().map(|name| name.to_string_lossy()));
        }
        Ok(Self::of_packed(video, file.into()))
    }

    /// Its levels are the steps of Hu's layer order, by the ratings that it was packed with.
    fn of_packed(video: Video, file: Arc<Url>) -> Self {
        let measured =
            |rung: &Rung| Measured { layer: rung.layer, rate: rung.rate, frame_rate: 0.0 };
        let measured: Vec<_> = video.rungs.iter().map(measured).collect();
        let given = video.rungs.iter().map(|rung| (rung.layer, 1.0 - rung.rating));
        let ladder = order::points(&measured, &Quality::Given(given.collect()));
        // What no step needs goes with the top one.
        let level_of = |layer| {
            ladder.iter().position(|point| point.layer.covers(layer)).unwrap_or(ladder.len() - 1)
        };
        let segment = |piece: usize| {
            let mut parts: Vec<Part> = Vec::new();
            for index in video.pieces[piece].blocks.clone() {
                let block = video.block(index);
                if block.part == 0 {
                    let place = Place { file: file.clone(), range: Some(block.at..block.at) };
                    parts.push(Part { level: level_of(block.layer), place, block: index });
                }
                let range = parts.last_mut().and_then(|part| part.place.range.as_mut());
                range.into_iter().for_each(|range| range.end += u64::from(block.len));
            }
            parts.sort_by_key(|part| part.level);
            Segment { length: video.start(piece + 1) - video.start(piece), parts }
        };
        let segments = (video.pieces.range()).map(segment).collect();
        let rates = ladder.iter().map(|point| point.rate).collect();
        Self { rates, segments, start: None, packed: Some(video) }
    }

    /// Only a packed video has hashes.
    pub(super) fn is_genuine(&self, part: &Part, bytes: &[u8]) -> bool {
        self.packed.as_ref().is_none_or(|video| {
            (part.block..)
                .zip(bytes.chunks(video.layout.block_bytes() as usize))
                .all(|(at, own)| video.is_genuine(at, own))
        })
    }
}

/// The last part of a URL's path, for a message. The rest may hold a secret.
pub(crate) fn file_name(url: &Url) -> &str {
    let name = url.path().rsplit('/').next().unwrap_or_default();
    name.get(..100).unwrap_or(name)
}

/// Resolves a reference that a server has given, unless it leads to another.
pub(crate) fn on_same_server(base: &Url, reference: &str) -> Result<Url, String> {
    let url = base.join(reference.trim()).map_err(|_| "an address that is no URL".to_string())?;
    if url.origin() != base.origin() || url.scheme() != base.scheme() {
        let other = url.has_host().then(|| url.origin().ascii_serialization());
        let other = other.unwrap_or_else(|| format!("{}:", url.scheme()));
        return Err(format!("{other:.100}, and only the server in source is asked"));
    }
    Ok(url)
}
