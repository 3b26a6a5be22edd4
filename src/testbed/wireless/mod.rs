//! Hu's wireless experiments (2012, section 4.4). docs/testbed-wireless.md describes them.
//!
//! Each station has a `source` at the server, which sends a `clip` to the edge proxy or, under
//! `tfrc`, straight through. The `network` carries it to the station's `viewer`, whose `judge` says
//! what could be played. `virtual_run` and `live_run` differ only in what joins these parts.

mod clip;
mod download;
mod drive;
mod judge;
mod live_cell;
mod live_run;
mod network;
mod reporter;
mod score;
mod setup;
mod source;
mod speed;
mod stations;
pub(crate) mod tfrc;
mod viewer;
mod virtual_run;

use std::sync::Arc;

use anyhow::Result;

pub(super) use self::download::Download;
pub(super) use self::drive::Drive;
pub(super) use self::network::Place;
pub(crate) use self::setup::Setup;

use self::clip::{Clip, GROUP, Schedule};
use self::judge::Judge;
use self::network::{Network, Path};
use self::reporter::{Habits, Reporter};
use self::score::Score;
use self::source::Source;
use self::stations::Group;
use self::viewer::{Answers, Viewer};
use super::experiment::{Experiment, Outcome, Run};
use crate::edge::Radio;
use crate::units::{Span, Time};

/// The largest window of a download.
const TCP_BUFFER: usize = 512 << 10;
const TCP_HEADERS: usize = 40;

struct Wireless {
    duration: Span,
    /// Without one, the server sends by TFRC.
    proxy: Option<Proxy>,
    wire: Span,
    queue: usize,
    packet_size: usize,
    playback_delay: Span,
    habits: Habits,
    groups: Vec<Group>,
}

#[derive(Clone, Copy)]
struct Proxy {
    radio: Radio,
    /// It runs on the access point, whose queue is then its own send queue.
    sees_queue: bool,
}

/// The two ends of one station's video.
struct Video {
    station: usize,
    clip: Arc<Clip>,
    weight: f64,
    source: Source,
    viewer: Viewer,
}

/// All that a run has in either mode. Stations are numbered through the groups.
struct Parts<T> {
    network: Network<T>,
    /// By station.
    videos: Vec<Option<Video>>,
    /// The station of each, and when it starts.
    downloads: Vec<(usize, Time)>,
    score: Score,
}

impl Wireless {
    /// The drives and the phases depend on the seed alone, so that all variants meet the same.
    fn parts<T>(&self, seed: u64) -> Parts<T> {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut paths, mut videos, mut downloads) = (Vec::new(), Vec::new(), Vec::new());
        for (group, nth) in self.groups.iter().flat_map(|g| (0..g.count).map(move |n| (g, n))) {
            let (station, mut random) = (paths.len(), random.fork());
            let phase = Span::from_nanos(random.u64(..GROUP.nanos()));
            let speed = group.link.speed(nth, self.duration(), &mut random);
            paths.push(Path { speed, loss: group.loss });
            videos.push(group.clip.as_ref().map(|clip| self.video(station, group, clip, phase)));
            downloads.extend(group.download.map(|start| (station, Time::default() + start)));
        }
        let score = Score::new(self.duration, &paths);
        let network = Network::new(paths, self.wire, self.queue, random.u64(..));
        Parts { network, videos, downloads, score }
    }

    fn video(&self, station: usize, group: &Group, clip: &Arc<Clip>, phase: Span) -> Video {
        let groups = ((group.stop - group.start - phase).nanos() / GROUP.nanos()) as u32;
        let schedule = Schedule { start: Time::default() + group.start + phase, groups };
        let source = Source::for_proxy(clip.clone(), schedule);
        let (source, answers) = match self.proxy {
            Some(_) => (source, Answers::Rtcp(Reporter::new(self.habits))),
            None => (
                source.with_tfrc(self.packet_size, self.playback_delay),
                Answers::Tfrc(tfrc::Receiver::new(self.packet_size)),
            ),
        };
        let judge = Judge::new(clip.clone(), schedule, self.playback_delay);
        let viewer = Viewer { judge, answers };
        Video { station, clip: clip.clone(), weight: group.weight, source, viewer }
    }
}

impl Video {
    fn next_wake(&self) -> Time {
        self.source.next_wake().min(self.viewer.next_wake())
    }
}

impl Experiment for Wireless {
    /// The last picture has its whole time to arrive.
    fn duration(&self) -> Span {
        self.duration + self.playback_delay
    }

    fn run_virtual(&self, run: &Run) -> Result<Outcome> {
        virtual_run::run(self, run)
    }

    fn run_live(&self, run: &Run) -> Result<Outcome> {
        live_run::run(self, run)
    }
}
