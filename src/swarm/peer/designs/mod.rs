//! The published designs of a viewer. Each says which rungs the player wants, and which blocks are
//! asked of whom. Connections, checks, uploads and the marks for a router are the same for all.

mod abboud;
pub(crate) mod gurler;
mod hu;
mod petrocco;

use super::Holdings;
use super::requests::Requests;
use super::scene::Scene;
use crate::files::Family;
use crate::media::video::{Block, Kind, Selection, Video};
use crate::swarm::adaptation;
use crate::swarm::player::{Player, Terms};
use crate::swarm::settings::{Device, Settings};
use crate::units::Time;
use crate::wire::swarm::Matching;

pub(super) trait Design {
    /// The rungs that it is after now.
    fn aim(&self) -> Selection;

    /// Tells the player what is wanted, four times a second.
    fn adapt(&mut self, scene: &mut Scene);

    /// Looks at the open requests, as often.
    fn review(&mut self, scene: &mut Scene) {
        scene.review(|scene, block| block.is_in(scene.player.wanted(block.piece as usize)));
    }

    /// Asks for blocks, whenever something has changed.
    fn place(&mut self, scene: &mut Scene);

    /// Judges the senders every 5 s. Gives its votes on what they should prefetch.
    fn round(&mut self, scene: &mut Scene) -> Vec<(u32, f32)> {
        if !scene.roster.is_short() {
            scene.penalise_the_useless();
        }
        Vec::new()
    }

    /// Whether it needs a server soon. For most that is when the lowest rung runs short.
    fn is_low(&self, now: Time, player: &Player, holdings: &Holdings) -> bool {
        let enough = player.terms.buffer;
        player.lead_of(now, &holdings.have, Selection::of(0), enough) < enough
    }

    /// What a block adds to its sender's merit.
    fn worth(&self, _: &Block) -> f64 {
        0.0
    }

    fn matching(&self) -> Matching {
        Matching::Progress
    }

    /// Whether it also downloads from each peer that downloads from it.
    fn is_mutual(&self) -> bool {
        false
    }

    fn look_from(&mut self, _viewpoint: f64) {}
}

/// A design by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Author {
    Abboud,
    Gurler,
    Petrocco,
    Hu,
}

impl Family for Author {
    const ALL: &[(&str, &Self)] = &[
        ("abboud", &Self::Abboud),
        ("gurler", &Self::Gurler),
        ("petrocco", &Self::Petrocco),
        ("hu", &Self::Hu),
    ];
}

impl Author {
    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }

    /// Those that can play a video, the usual one first.
    pub fn fitting(video: &Video) -> &'static [Self] {
        match video.layout.kind {
            _ if video.is_live() => &[Self::Hu],
            Kind::Single => &[Self::Abboud, Self::Gurler],
            Kind::Renditions => &[Self::Petrocco],
            Kind::Views | Kind::ViewsWithDepth | Kind::Descriptions => &[Self::Gurler],
        }
    }
}

type Start = (Box<dyn Design>, Terms, Requests);

pub(super) fn start(now: Time, video: &Video, settings: &Settings, device: &Device) -> Start {
    let start = match settings.author(video) {
        Author::Abboud => abboud::start,
        Author::Gurler => gurler::start,
        Author::Petrocco => petrocco::start,
        Author::Hu => hu::start,
    };
    start(now, video, settings, device)
}

/// For a design that finds out by itself what the link carries: what the screen and the user allow
/// of each track, and the least that the user accepts of a video with one.
fn allowed(video: &Video, device: &Device) -> (Selection, Selection) {
    let device = Device { download: None, ..*device };
    let tracks = video.rungs.chunk_by(|a, b| a.track == b.track);
    let fit = Vec::from_iter(tracks.flat_map(|track| adaptation::fit(track, &device)));
    let has_least = video.layout.kind == Kind::Single && device.min_layer.is_some();
    let all = fit.iter().fold(Selection::NONE, |all, rung| all | rung.needs);
    (all, if has_least { fit[0].needs } else { Selection::NONE })
}
