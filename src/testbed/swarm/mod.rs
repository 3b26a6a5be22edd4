//! A swarm behind routers. Its `setup` becomes a `Plan`, and that with a seed a `cast` of hosts, whose
//! packets cross one `network` in a `virtual_run` and a `live_run` alike. `score` judges the sessions,
//! and `design_score` adds what the designs after Abboud's are judged by.

mod cast;
mod design_score;
mod ladder;
mod live_run;
mod network;
mod score;
mod setup;
mod virtual_run;

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;

pub(super) use self::setup::Setup;
use super::experiment::{Experiment, Outcome, Run};
use super::link::LinkModel;
use crate::files::FileError;
use crate::media::video::{PieceEntry, Video};
use crate::router::Config;
use crate::swarm::settings::{Device, Settings, Viewpoint};
use crate::units::{Span, Time};
use crate::wire::swarm::Role;

struct Plan {
    warnings: Vec<FileError>,
    duration: Span,
    measured: Range<Time>,
    video: Arc<Video>,
    has_ratings: bool,
    stream: Option<Stream>,
    servers: Class,
    seeders: Vec<Class>,
    /// Without one they are dealt out like the viewers.
    server_subnet: Option<usize>,
    viewers: Vec<Class>,
    arrivals: Vec<Wave>,
    /// The longest that a viewer stays after the end of the video.
    seeding: Span,
    /// A viewer leaves once it has waited this long in all.
    patience: Span,
    routers: Option<Routers>,
}

/// The video as a live stream: with no piece yet, and the pieces that servers publish.
struct Stream {
    video: Arc<Video>,
    pieces: Vec<PieceEntry>,
}

/// Hosts of one kind.
struct Class {
    name: String,
    role: Role,
    /// When those that are not viewers take part.
    present: Range<Time>,
    /// Where viewers look from these times on.
    viewpoints: Vec<(Time, Viewpoint)>,
    count: usize,
    up: LinkModel,
    down: LinkModel,
    device: Device,
    settings: Settings,
}

/// Some of the viewers, and when they come.
#[derive(Clone, Copy)]
struct Wave {
    share: f64,
    start: Span,
    spread: Spread,
}

#[derive(Clone, Copy)]
enum Spread {
    /// At any time within this.
    Even(Span),
    /// A flash crowd, whose times are exponential with this mean.
    Crowd(Span),
}

/// One router for each subnet, which shapes what leaves it.
struct Routers {
    count: usize,
    config: Config,
    /// Outside this time they limit nothing.
    limited: Range<Time>,
}

impl Experiment for Plan {
    fn warnings(&self) -> &[FileError] {
        &self.warnings
    }

    fn duration(&self) -> Span {
        self.duration
    }

    fn run_virtual(&self, run: &Run) -> Result<Outcome> {
        Ok(score::outcome(self, &virtual_run::run(self, run)?))
    }

    fn run_live(&self, run: &Run) -> Result<Outcome> {
        Ok(score::outcome(self, &live_run::run(self, run)?))
    }
}
