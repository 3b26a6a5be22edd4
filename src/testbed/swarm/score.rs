//! The metrics and curves of a run, from what its viewers have seen.

use std::ops::Range;

use super::cast::Record;
use super::{Plan, design_score};
use crate::swarm::session::Tally;
use crate::testbed::experiment::{Curve, Metric, Outcome};
use crate::testbed::statistics;
use crate::units::{Span, Time};

/// A curve has about this many values.
const POINTS: u64 = 120;

/// A viewer's figures within some time, if it was watching then.
fn tally<'a>(plan: &Plan, record: &'a Record, time: &Range<Time>) -> Option<(&'a Record, Tally)> {
    let end = record.session.ended.unwrap_or(record.until).min(time.end);
    let start = record.session.joined.max(time.start);
    (start < end).then(|| (record, record.session.tally(&plan.video, start..end)))
}

/// With no value, 0.
pub(super) fn mean(values: impl Iterator<Item = f64>) -> f64 {
    statistics::mean(values).unwrap_or(0.0)
}

pub(super) fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

/// A metric's name, its meaning, whether it is also given for each class, and its value for a viewer.
type Figure = (&'static str, &'static str, bool, fn(&Tally) -> Option<f64>);

const FIGURES: [Figure; 6] = [
    ("stall_seconds", "seconds stalled per viewer", false, |t| Some(t.stall_seconds)),
    ("stalls", "stalls per viewer", true, |t| Some(t.stalls as f64)),
    ("relative_layer", "layer played, as a share of the device's best", true, |t| t.relative_layer),
    ("layer_changes", "layer changes per viewer", false, |t| Some(t.layer_changes as f64)),
    ("startup_seconds", "seconds of start-up per viewer", false, |t| Some(t.startup_seconds)),
    ("delay_seconds", "seconds of start-up and stalls per viewer", true, |t| {
        Some(t.startup_seconds + t.stall_seconds)
    }),
];

pub(super) fn outcome(plan: &Plan, records: &[Record]) -> Outcome {
    let all: Vec<_> =
        records.iter().filter_map(|record| tally(plan, record, &plan.measured)).collect();
    let sum =
        |of: fn(&Record, &Tally) -> f64| all.iter().map(|(record, tally)| of(record, tally)).sum();
    let mut metrics = design_score::metrics(plan, &all);
    let mut add =
        |name: &str, meaning: &str, value| metrics.push(Metric::new(name, meaning, value));
    for (name, meaning, _, of) in FIGURES {
        add(name, meaning, mean(all.iter().filter_map(|(_, tally)| of(tally))));
    }
    if plan.has_ratings {
        add(
            "vqm",
            "rating of the layers played, 0 being the best",
            mean(all.iter().filter_map(|(_, t)| t.rating)),
        );
    }
    let amplitude =
        ratio(sum(|_, t| t.change_amplitude.into()), sum(|_, t| t.layer_changes as f64));
    add("change_amplitude", "index steps in a layer change", amplitude);
    let from_servers = sum(|record, _| record.counts.bytes_from_servers as f64);
    add(
        "server_share",
        "share of the viewers' bytes that came from servers",
        ratio(from_servers, sum(|record, _| record.counts.bytes_received as f64)),
    );
    add(
        "gave_up",
        "share of viewers who left for waiting too long",
        mean(all.iter().map(|(record, _)| f64::from(u8::from(record.gave_up)))),
    );
    add("viewers", "viewers who watched in the measured time", all.len() as f64);
    for (name, meaning, _, of) in FIGURES.iter().filter(|figure| figure.2 && plan.viewers.len() > 1)
    {
        for (kind, class) in plan.viewers.iter().enumerate() {
            let own = all.iter().filter(|(record, _)| record.kind == kind);
            let (name, meaning) =
                (format!("{name}_{}", class.name), format!("{meaning}, of {}", class.name));
            add(&name, &meaning, mean(own.filter_map(|(_, tally)| of(tally))));
        }
    }
    Outcome { metrics, curves: curves(plan, records) }
}

fn curves(plan: &Plan, records: &[Record]) -> Vec<Curve> {
    let longest_piece = plan.video.pieces.range().map(|at| plan.video.length(at)).max();
    let step: Span = (plan.duration / POINTS).max(longest_piece.unwrap_or_default());
    let meanings =
        ["viewers stalled", "layer played, as a share of the device's best", "viewers watching"];
    let mut curves =
        meanings.map(|meaning| Curve { meaning: meaning.into(), step, values: Vec::new() });
    for nth in 0..plan.duration.nanos() / step.nanos() {
        let time = Time::default() + step * nth..Time::default() + step * (nth + 1);
        let all: Vec<Tally> =
            records.iter().filter_map(|record| Some(tally(plan, record, &time)?.1)).collect();
        curves[0]
            .values
            .push(all.iter().fold(0.0, |sum, tally| sum + tally.stall_seconds) / step.seconds());
        curves[1].values.push(mean(all.iter().filter_map(|tally| tally.relative_layer)));
        curves[2].values.push(all.len() as f64);
    }
    if design_score::applies(plan) {
        let times = (0..curves[0].values.len() as u64)
            .map(|nth| Time::default() + step * nth..Time::default() + step * (nth + 1));
        let rates = times.map(|time| {
            mean(records.iter().filter_map(|own| design_score::kbit(plan, own, &time)))
        });
        return [Curve { meaning: design_score::KBIT.into(), step, values: rates.collect() }]
            .into_iter()
            .chain(curves)
            .collect();
    }
    curves.into()
}
