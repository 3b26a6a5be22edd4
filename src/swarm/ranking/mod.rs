//! The order in which a viewer wants a video's rungs (Gürler 2013, section 3.4). It takes the first
//! few, so no rung comes before one that it needs. The order is also what gives each its P_Q.

mod groups;
mod multi_view;
mod stereo;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::str::FromStr;

use serde::{Deserialize, Deserializer};

use super::settings::Indices;
use crate::files::{Family, Named, from_text};
use crate::media::priority::Weights;
use crate::media::video::{Kind, MAX_LAYERS, Selection, Video};
use crate::wire::layer::Layer;

/// Both rate rules hold the weaker view at this PSNR while another gets better.
const GOOD_ENOUGH: f64 = 32.0;

/// What a rule ranks.
pub(crate) struct Cameras<'a> {
    video: &'a Video,
    /// The rungs of each track, in the order in which they are added.
    chains: Vec<Vec<usize>>,
    /// The tracks that have pictures, the most wanted first.
    nearest: &'a [usize],
    visible: usize,
}

pub(crate) trait Rule: Sync {
    /// It may name a rung again, and leave some out. Those go last.
    fn order(&self, cameras: &Cameras) -> Vec<usize>;

    fn check(&self, _: &Video) -> Result<(), &'static str> {
        Ok(())
    }
}

impl Family for dyn Rule {
    const ALL: &[(&str, &Self)] = &[
        ("visible-first", &groups::VisibleFirst),
        ("bases-first", &groups::BasesFirst),
        ("stereo", &stereo::Stereo),
        ("multi-view", &multi_view::MultiView),
    ];
}

#[derive(Clone)]
pub(crate) enum Ranking {
    Rule(Named<dyn Rule>),
    /// Tracks and their layers. What is not listed is not fetched.
    List(Vec<(u8, Layer)>),
}

/// A track's rungs among `allowed`, by falling P_Q.
pub(super) fn chain(
    video: &Video,
    track: usize,
    allowed: Selection,
    weights: Weights,
) -> Vec<usize> {
    let mut rungs = Vec::from_iter((video.track(track) & allowed).iter());
    rungs.sort_by_key(|&at| Reverse(weights.priority(video.rungs[at].layer, video.top)));
    rungs
}

/// The views by their distance from a viewpoint. Of two that are as near, the left one is first.
pub(crate) fn nearest(video: &Video, viewpoint: f64) -> Vec<usize> {
    let mut views = Vec::from_iter(0..video.layout.picture_tracks());
    let distance = |view: &usize| (*view as f64 - viewpoint).abs();
    views.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
    views
}

impl Cameras<'_> {
    /// These views' chains, each followed by that of its depth map.
    fn with_depth(&self, views: &[usize]) -> Vec<&[usize]> {
        let tracks = views.iter().flat_map(|&view| [view, view + self.nearest.len()]);
        tracks.filter_map(|track| Some(self.chains.get(track)?.as_slice())).collect()
    }

    /// The base layers of these views and their depth, then the next layer of each, and so on.
    fn in_turns(&self, views: &[usize]) -> Vec<usize> {
        let chains = self.with_depth(views);
        let levels = 0..chains.iter().map(|chain| chain.len()).max().unwrap_or(0);
        levels
            .flat_map(|level| chains.iter().filter_map(move |chain| chain.get(level).copied()))
            .collect()
    }
}

impl Default for Ranking {
    fn default() -> Self {
        Self::Rule(Named(&groups::VisibleFirst))
    }
}

impl Ranking {
    fn find(video: &Video, (track, layer): (u8, Layer)) -> Option<usize> {
        video.rungs.iter().position(|rung| (rung.track, rung.layer) == (track, layer))
    }

    pub(super) fn check(&self, video: &Video) -> Result<(), String> {
        let list = match self {
            Self::Rule(rule) => return Ok(rule.check(video)?),
            Self::List(list) => list,
        };
        let name = |(track, layer): (u8, Layer)| {
            let [spatial, temporal, quality] = layer.indices();
            format!("{track}:{spatial},{temporal},{quality}")
        };
        let mut before = Selection::NONE;
        for &entry in list {
            let own = name(entry);
            let at = Self::find(video, entry)
                .ok_or(format!("the video has no track and layer {own}"))?;
            if before.has(at) {
                return Err(format!("{own} is listed twice"));
            }
            before = before | Selection::of(at);
            if let Some(lower) = video.rungs[at].needs.without(before).iter().next() {
                let lower = name((video.rungs[lower].track, video.rungs[lower].layer));
                return Err(format!("{own} needs {lower}, which has to come before it"));
            }
        }
        Ok(())
    }

    /// The rungs among `allowed`, the most wanted first. There is at least one.
    pub(super) fn order(
        &self,
        video: &Video,
        (nearest, visible): (&[usize], usize),
        (allowed, weights): (Selection, Weights),
    ) -> Vec<usize> {
        let mut order: Vec<usize> = match self {
            Self::List(list) => list.iter().filter_map(|&entry| Self::find(video, entry)).collect(),
            Self::Rule(rule) => {
                let tracks = 0..video.layout.track_count();
                let chains = tracks.map(|track| chain(video, track, allowed, weights)).collect();
                // Descriptions are all looked at, and lose their upper layers before any goes.
                let all = video.layout.kind == Kind::Descriptions;
                let visible = if all { nearest.len() } else { visible.min(nearest.len()) };
                let cameras = Cameras { video, chains, nearest, visible };
                [rule.order(&cameras), cameras.in_turns(nearest)].concat()
            }
        };
        let mut left = allowed;
        order.retain(|&at| {
            let is_new = left.has(at);
            left = left.without(Selection::of(at));
            is_new
        });
        order.extend(order.is_empty().then_some(0));
        order
    }
}

impl FromStr for Ranking {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !text.contains(':') {
            return text.parse().map(Self::Rule);
        }
        let entry = |word: &str| {
            let (track, layer) = word.split_once(':')?;
            Some((track.parse().ok()?, layer.parse::<Indices>().ok()?.0))
        };
        let words = text.split(|letter: char| letter.is_whitespace() || letter == ';');
        let list: Option<Vec<_>> = words.filter(|word| !word.is_empty()).map(entry).collect();
        let advice =
            "write up to 128 of a track and a layer, with spaces between, like \"0:0,0,0 1:0,0,0\"";
        list.filter(|list| list.len() <= MAX_LAYERS).map(Self::List).ok_or_else(|| advice.into())
    }
}

impl<'de> Deserialize<'de> for Ranking {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from_text(from)
    }
}
