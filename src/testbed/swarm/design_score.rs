//! What Hu, Petrocco and Gürler judge their peers by.

use std::ops::Range;

use super::Plan;
use super::cast::Record;
use super::score::{mean, ratio};
use crate::media::video::Kind;
use crate::swarm::peer::designs::Author;
use crate::swarm::peer::{Counts, PAYLOAD_SHARE};
use crate::swarm::ranking;
use crate::swarm::session::{Played, Tally};
use crate::testbed::experiment::Metric;
use crate::testbed::statistics;
use crate::units::{Span, Time};

pub(super) const KBIT: &str = "video played by a viewer, kbit/s";
/// A new view has been followed once it plays for this long with no hole.
const STEADY: Span = Span::from_millis(2000);

type Viewers<'a> = [(&'a Record, Tally)];

pub(super) fn applies(plan: &Plan) -> bool {
    plan.stream.is_some() || plan.servers.settings.author(&plan.video) != Author::Abboud
}

/// The mean rate of the pieces that began in some time.
pub(super) fn kbit(plan: &Plan, record: &Record, time: &Range<Time>) -> Option<f64> {
    let played = Some(record.session.during(time)).filter(|played| !played.is_empty())?;
    Some(mean(played.iter().map(|own| plan.video.rate_of(own.rungs) / 1000.0)))
}

pub(super) fn metrics(plan: &Plan, all: &Viewers) -> Vec<Metric> {
    if !applies(plan) {
        return Vec::new();
    }
    let of = |figure: fn(&Tally) -> Option<f64>, kind: Option<usize>| {
        mean(
            all.iter()
                .filter(|own| kind.is_none_or(|kind| own.0.kind == kind))
                .filter_map(|own| figure(&own.1)),
        )
    };
    let classes = plan.viewers.iter().enumerate().filter(|_| plan.viewers.len() > 1);
    let layers = classes.map(|(kind, class)| {
        let name = &class.name;
        Metric::new(
            format!("layers_{name}"),
            format!("layers played, of {name}"),
            of(|own| own.mean_layers, Some(kind)),
        )
    });
    let whole = [
        Metric::new(
            "video_kbit",
            KBIT,
            mean(all.iter().filter_map(|own| kbit(plan, own.0, &plan.measured))),
        ),
        Metric::new("layers", "layers played, over all tracks", of(|own| own.mean_layers, None)),
        Metric::new("missed", "share of the pieces left out", of(|own| own.missed, None)),
        Metric::new(
            "smoothness",
            "Hu's index of changes in the layers, 0 being none",
            of(|own| own.smoothness, None),
        ),
    ];
    layers.chain(tracks(plan, all)).chain(whole).chain(traffic(plan, all)).collect()
}

fn traffic(plan: &Plan, all: &Viewers) -> [Metric; 4] {
    let sum = |of: fn(&Counts) -> u64| {
        all.iter().map(|(own, _)| of(&own.counts) as f64 - of(&own.before) as f64).sum()
    };
    let seconds =
        |own: &Record| (own.until - own.session.joined.max(plan.measured.start)).seconds();
    let upload = |own: &Record| {
        plan.viewers[own.kind].device.upload.map_or(0.0, |rate| rate.bits_per_second() as f64)
    };
    let capacity =
        all.iter().map(|(own, _)| seconds(own) * upload(own) * PAYLOAD_SHARE / 8.0).sum();
    let (time, served): (f64, f64) =
        (all.iter().map(|(own, _)| seconds(own)).sum(), sum(|own| own.bytes_from_servers));
    [
        Metric::new(
            "upload_used",
            "share of the viewers' upload that carried blocks",
            ratio(sum(|own| own.bytes_sent), capacity),
        ),
        Metric::new(
            "wasted",
            "share of the received bytes that were not played",
            ratio(sum(|own| own.bytes_wasted), sum(|own| own.bytes_received)),
        ),
        Metric::new(
            "requests",
            "requests of a viewer in a second",
            ratio(sum(|own| own.requests), time),
        ),
        Metric::new(
            "server_kbit",
            "taken from servers by a viewer, kbit/s",
            ratio(served / 125.0, time),
        ),
    ]
}

fn tracks(plan: &Plan, all: &Viewers) -> Vec<Metric> {
    let (video, count) = (&plan.video, plan.video.layout.track_count());
    let shows = |played: &Played, track: usize| !(played.rungs & video.track(track)).is_empty();
    let share = |track: usize| {
        let pieces = all.iter().flat_map(|(own, _)| own.session.during(&plan.measured));
        let value = mean(pieces.map(|played| f64::from(u8::from(shows(played, track)))));
        Metric::new(
            format!("track_{track}"),
            format!("share of the pieces played with track {track}"),
            value,
        )
    };
    let mut metrics = Vec::from_iter((0..count).filter(|_| count > 1).map(share));
    if video.layout.kind == Kind::Renditions {
        let end = |own: &Record| own.session.ended.unwrap_or(own.until);
        let tops = |own: &Record| {
            Vec::from_iter(own.session.played.iter().filter(|one| shows(one, count - 1)).copied())
        };
        let climb = |own: &Record| Some((tops(own).first()?.at - own.session.started()).seconds());
        let away = |own: &Record| {
            let tops = tops(own);
            let next = tops.iter().skip(1).map(|one| one.at).chain([end(own)]);
            tops.iter()
                .zip(next)
                .map(|(one, next)| next - (one.at + video.length(one.piece)))
                .max()
                .map(Span::seconds)
        };
        let of = |figure: &dyn Fn(&Record) -> Option<f64>| {
            statistics::mean(all.iter().filter_map(|own| figure(own.0))).unwrap_or(f64::NAN)
        };
        metrics.extend([
            Metric::new("top_seconds", "seconds of playing before the top rendition", of(&climb)),
            Metric::new(
                "away_seconds",
                "the longest time below the top rendition after that, s",
                of(&away),
            ),
            Metric::new(
                "last_track",
                "the rendition of the last piece",
                of(&|own| Some(own.session.played.last()?.layer.spatial.into())),
            ),
        ]);
    }
    let follow = |own: &Record, (at, view): (Time, usize)| {
        let after = own.session.during(&(at..Time::NEVER));
        let runs = after.chunk_by(|a, b| shows(a, view) == shows(b, view));
        let mut steady =
            runs.filter(|run| shows(&run[0], view) && run[run.len() - 1].at - run[0].at >= STEADY);
        (steady.next().map_or(own.until, |run| run[0].at) - at).seconds()
    };
    let waits = all.iter().flat_map(|&(own, _)| {
        let changes = plan.viewers[own.kind]
            .viewpoints
            .iter()
            .filter(|look| (own.session.started()..own.until).contains(&look.0));
        changes
            .map(move |&(at, viewpoint)| follow(own, (at, ranking::nearest(video, viewpoint.0)[0])))
    });
    let longest = waits.max_by(f64::total_cmp);
    metrics.extend(
        longest.map(|own| Metric::new("follow_seconds", "the longest wait for a new view, s", own)),
    );
    metrics
}
