//! `layergate allocate`. docs/allocation.md describes its file.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use serde::Deserialize;
use serde_json::{Value, json};
use toml::Spanned;

use super::print;
use super::settings::{in_file, read_text};
use crate::edge::allocation::{Cell, Demand, Method};
use crate::files::{self, FileError, Version};
use crate::media::order::{self, Point};
use crate::media::quality::{Preset, Quality, Score};
use crate::units::Rate;
use crate::wire::layer::Layer;

const MAX_RECEIVERS: usize = 10_000;
const MAX_POINTS: usize = 256;
const MAX_WEIGHT: f64 = 1e6;
/// `primal-dual` gets a minute of virtual time to settle.
const SETTLING_SECONDS: usize = 60;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A TOML file with a [[receiver]] for each receiver: its name, link-rate, and points or preset
    file: PathBuf,
    /// How to choose [default: the file's allocator, or else default]
    #[arg(long, value_name = "NAME", ignore_case = true)]
    allocator: Option<Method>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct PlanFile {
    #[serde(rename = "version")]
    _version: Version,
    airtime: Option<Spanned<f64>>,
    background: Option<Spanned<f64>>,
    allocator: Method,
    equal_quality: bool,
    receiver: Vec<Spanned<ReceiverEntry>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a [[receiver]] table")]
struct ReceiverEntry {
    name: String,
    link_rate: Rate,
    weight: Option<Spanned<f64>>,
    points: Option<Vec<PointEntry>>,
    preset: Option<Preset>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a point like { rate = \"320kbit\", quality = 0.9 }")]
struct PointEntry {
    rate: Rate,
    quality: Score,
}

/// A file that has been checked.
struct Plan {
    airtime: f64,
    background: f64,
    method: Method,
    equal_quality: bool,
    receivers: Vec<Receiver>,
}

struct Receiver {
    name: String,
    link_rate: f64,
    weight: f64,
    points: Vec<Point>,
}

/// The keys at the top of the file.
pub(super) fn keys() -> &'static [&'static str] {
    files::keys::<PlanFile>()
}

pub(super) fn validate(path: &Path, text: &str) -> Result<()> {
    in_file(path, Plan::read(text)).map(drop)
}

pub(super) fn run(Arguments { file, allocator, json }: &Arguments) -> Result<()> {
    let plan = in_file(file, Plan::read(&read_text(file)?))?;
    let demands = plan.allocate(allocator.unwrap_or(plan.method));
    let share = |(receiver, demand)| Share::new(receiver, demand);
    let shares: Vec<_> = plan.receivers.iter().zip(&demands).map(share).collect();
    let quality = rounded(shares.iter().map(|share| share.receiver.weight * share.quality).sum());
    let airtime = rounded(shares.iter().map(|share| share.airtime).sum());
    let document = json!({
        "quality": quality,
        "airtime": airtime,
        "receivers": shares.iter().map(Share::entry).collect::<Value>(),
    });
    print::result(*json, &document, || {
        let heading = ["receiver", "link kbit/s", "weight", "kbit/s", "quality", "airtime"];
        let mut text = format!(
            "{}\nThe weighted sum of qualities is {quality:.4}. Video takes {} of the airtime, and \
             may take {}.",
            print::table(1, heading, shares.iter().map(Share::row)),
            percent(airtime),
            percent((plan.airtime - plan.background).max(0.0)),
        );
        let paused = shares.iter().filter(|share| share.paused).count();
        if paused > 0 {
            text += &format!(
                "\nThe cheapest points do not all fit: {paused} of {} paused.",
                shares.len()
            );
        }
        text
    })
}

/// What one receiver gets.
struct Share<'a> {
    receiver: &'a Receiver,
    paused: bool,
    rate: f64,
    quality: f64,
    airtime: f64,
}

impl<'a> Share<'a> {
    fn new(receiver: &'a Receiver, demand: &Demand) -> Self {
        let point = demand.current.map(|index| &demand.points[index]);
        let (rate, quality, airtime) = point
            .map(|point| (point.rate, point.quality, demand.airtime(point)))
            .unwrap_or_default();
        Self { receiver, paused: point.is_none(), rate, quality, airtime }
    }

    fn entry(&self) -> Value {
        json!({
            "name": self.receiver.name,
            "rate_bps": self.rate.round() as u64,
            "quality": self.quality,
            "airtime": rounded(self.airtime),
            "paused": self.paused,
        })
    }

    fn row(&self) -> [String; 6] {
        [
            self.receiver.name.clone(),
            print::kbit(self.receiver.link_rate),
            self.receiver.weight.to_string(),
            if self.paused { "paused".into() } else { format!("{:.1}", self.rate / 1e3) },
            format!("{:.3}", self.quality),
            percent(self.airtime),
        ]
    }
}

impl Plan {
    fn read(text: &str) -> Result<Self, FileError> {
        let file: PlanFile = files::parse(text)?;
        let share = "a share above 0 and up to 1, like 0.8";
        let airtime = number(text, &file.airtime, |value| value > 0.0 && value <= 1.0, share)?;
        let share = "a share from 0 to 1, like 0.2";
        let background = number(text, &file.background, |v| (0.0..=1.0).contains(&v), share)?;
        if file.receiver.is_empty() {
            return Err(FileError::new(
                "there are no receivers: add a [[receiver]] with a name, a link-rate and points"
                    .into(),
            ));
        }
        if let Some(extra) = file.receiver.get(MAX_RECEIVERS) {
            let message = format!("a file takes at most {MAX_RECEIVERS} receivers: split the cell");
            return Err(FileError::at(text, extra.span().start, message));
        }
        let mut names = HashSet::new();
        if let Some(twin) = file.receiver.iter().find(|entry| !names.insert(&entry.get_ref().name))
        {
            let message = format!("two receivers are named {:?}: rename one", twin.get_ref().name);
            return Err(FileError::at(text, twin.span().start, message));
        }
        let receivers = file.receiver.iter().map(|entry| Receiver::read(text, entry));
        Ok(Self {
            airtime: airtime.unwrap_or(1.0),
            background: background.unwrap_or(0.0),
            method: file.allocator,
            equal_quality: file.equal_quality,
            receivers: receivers.collect::<Result<_, _>>()?,
        })
    }

    /// The receivers' demands, each with the chosen point in force.
    fn allocate(&self, method: Method) -> Vec<Demand<'_>> {
        let mut demands: Vec<_> = (0..).zip(&self.receivers).map(Receiver::demand).collect();
        let Self { airtime, background, equal_quality, .. } = *self;
        let mut allocator = method.allocator();
        let calls = match method {
            Method::Direct => 1,
            Method::PrimalDual => SETTLING_SECONDS,
        };
        for _ in 0..calls {
            let cell = Cell { airtime, background, equal_quality, demands: &demands };
            let chosen = allocator.allocate(Duration::from_secs(1), &cell);
            demands.iter_mut().zip(chosen).for_each(|(demand, point)| demand.current = point);
        }
        demands
    }
}

impl Receiver {
    fn read(text: &str, entry: &Spanned<ReceiverEntry>) -> Result<Self, FileError> {
        let ReceiverEntry { name, link_rate, weight, points, preset } = entry.get_ref();
        let wrong = |what: &str| {
            Err(FileError::at(text, entry.span().start, format!("receiver {name:?} {what}")))
        };
        let point = |entry: &PointEntry| Point {
            layer: Layer::BASE,
            rate: entry.rate.bits_per_second() as f64,
            quality: entry.quality.0,
        };
        let points = match (points.as_deref(), preset) {
            (Some(_), Some(_)) => return wrong("has both points and a preset: remove one"),
            (None, Some(preset)) => order::points(&preset.clip(), &Quality::Preset(*preset)),
            (None | Some([]), None) => {
                return wrong(
                    "has no points: write points = [{ rate = \"320kbit\", quality = 0.9 }], or \
                     preset = \"foreman\"",
                );
            }
            (Some(points), None) if points.len() > MAX_POINTS => {
                return wrong(&format!("has more than {MAX_POINTS} points: leave some out"));
            }
            (Some(points), None) => order::frontier(points.iter().map(point).collect()),
        };
        let wanted = format!("a weight above 0 and up to {MAX_WEIGHT}, like 2");
        let weight = number(text, weight, |value| value > 0.0 && value <= MAX_WEIGHT, &wanted)?;
        Ok(Self {
            name: name.clone(),
            link_rate: link_rate.bits_per_second() as f64,
            weight: weight.unwrap_or(1.0),
            points,
        })
    }

    fn demand((id, receiver): (u64, &Self)) -> Demand<'_> {
        let Self { link_rate, weight, ref points, .. } = *receiver;
        Demand { id, link_rate, weight, points, current: None }
    }
}

fn number(
    text: &str,
    value: &Option<Spanned<f64>>,
    is_right: fn(f64) -> bool,
    wanted: &str,
) -> Result<Option<f64>, FileError> {
    match value {
        Some(value) if !is_right(*value.get_ref()) => {
            let message = format!("{:?} is out of range: write {wanted}", value.get_ref());
            Err(FileError::at(text, value.span().start, message))
        }
        _ => Ok(value.as_ref().map(|value| *value.get_ref())),
    }
}

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

/// Hides the rounding of a sum, so that three thirds print as 1.
fn rounded(sum: f64) -> f64 {
    (sum * 1e11).round() / 1e11
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_can_be_known_by_its_keys_and_checked_without_running_it() {
        assert!(keys().contains(&"receiver") && keys().contains(&"equal-quality"));
        let check = |text| validate(Path::new("cell.toml"), text).map_err(|e| e.to_string());
        assert_eq!(
            check("receiver = [{ name = 'a', link-rate = '1mbit', preset = 'Ice' }]"),
            Ok(())
        );
        assert!(check("airtime = 2").unwrap_err().starts_with("cell.toml: line 1: 2.0 is out"));
    }
}
