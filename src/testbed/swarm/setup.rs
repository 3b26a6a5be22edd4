//! The `[swarm]` table of a scenario.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Range;
use std::path::Path;

use serde::Deserialize;
use toml::Spanned;

use super::ladder::{self, VideoSetup};
use super::{Class, Plan, Routers, Spread, Wave};
use crate::files::{self, FileError};
use crate::router::{Config, Policy};
use crate::swarm::peer::PAYLOAD_SHARE;
use crate::swarm::settings::{Count, Device, Indices, Screen, Settings, Share, Viewpoint};
use crate::testbed::experiment::{Experiment, Source, at};
use crate::testbed::link::{LinkModel, LinkSetup};
use crate::units::{Rate, Span, Time};
use crate::wire::swarm::Role;

const MAX_HOSTS: usize = 5000;
const MAX_ROUTERS: usize = 100;
const LONGEST: Span = Span::from_millis(24 * 3_600_000);
/// Abboud's.
const USUAL_PATIENCE: Span = Span::from_millis(200_000);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Setup {
    duration: Spanned<Span>,
    measure_from: Option<Spanned<Span>>,
    arrivals: Option<Spanned<Vec<Spanned<WaveSetup>>>>,
    #[serde(default)]
    seeding: Span,
    patience: Option<Span>,
    video: Spanned<VideoSetup>,
    servers: ServerSetup,
    #[serde(default)]
    seeders: BTreeMap<String, ServerSetup>,
    viewers: Spanned<BTreeMap<String, Spanned<ViewerSetup>>>,
    routers: Option<RouterSetup>,
    peer: Option<Spanned<Settings>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WaveSetup {
    share: Option<Share>,
    #[serde(default)]
    start: Span,
    over: Option<Span>,
    mean: Option<Span>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ServerSetup {
    count: Count,
    up: LinkSetup,
    down: Option<LinkSetup>,
    gives: Option<Rate>,
    receivers: Option<Count>,
    subnet: Option<Spanned<Count>>,
    #[serde(default)]
    from: Span,
    until: Option<Spanned<Span>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Look {
    at: Span,
    view: Viewpoint,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct ViewerSetup {
    count: Count,
    up: LinkSetup,
    down: LinkSetup,
    gives: Option<Rate>,
    #[serde(default)]
    viewpoints: Vec<Look>,
    screen: Option<Screen>,
    min_layer: Option<Indices>,
    max_layer: Option<Indices>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RouterSetup {
    count: Spanned<Count>,
    rate: Rate,
    /// A built-in one's name, a file, or the keys of one.
    policy: Option<Spanned<toml::Value>>,
    #[serde(default)]
    from: Span,
    until: Option<Spanned<Span>>,
}

/// Reads the file at `path`, which the scenario names in `value`.
pub(super) fn read_beside<T, V, E: Display>(
    source: &Source,
    value: &Spanned<V>,
    path: &Path,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Result<T, FileError> {
    let path = source.folder.join(path);
    let parsed = files::read_text(&path)
        .and_then(|text| parse(&text).map_err(|e| format!("{}: {e}", path.display())));
    parsed.map_err(|cause| at(source, value, cause))
}

impl Setup {
    pub fn prepare(self, source: &Source) -> Result<Box<dyn Experiment>, FileError> {
        let duration = *self.duration.get_ref();
        if duration == Span::ZERO || duration > LONGEST {
            return Err(at(
                source,
                &self.duration,
                "a run lasts more than 0s, and 1440min at most",
            ));
        }
        if let Some(from) = self.measure_from.as_ref().filter(|from| *from.get_ref() >= duration) {
            return Err(at(source, from, "measuring has to begin before the run ends"));
        }
        let (video, has_ratings, stream) = ladder::prepare(&self.video, source)?;
        let mut warnings = Vec::new();
        if let Some(peer) = &self.peer {
            let played = stream.as_ref().map_or(&video, |stream| &stream.video);
            peer.get_ref().check_for(played, "").map_err(|cause| at(source, peer, cause))?;
            warnings.extend(peer.get_ref().check("").err().map(|cause| at(source, peer, cause)));
        }
        let peer = self.peer.map_or_else(Settings::default, Spanned::into_inner);
        let mut viewers = Vec::new();
        for (name, table) in self.viewers.get_ref() {
            let setup = table.get_ref();
            let &ViewerSetup { count, screen, min_layer, max_layer, .. } = setup;
            let (up, down) = (setup.up.prepare(source)?, setup.down.prepare(source)?);
            let (upload, download) = (Some(upload(&up, setup.gives)), Some(down.nominal_rate()));
            let device = Device { screen, download, upload, min_layer, max_layer };
            let contradiction = device.check(Some(video.top), "").err();
            warnings.extend(contradiction.map(|cause| at(source, table, cause)));
            let last = video.layout.picture_tracks() - 1;
            if !setup.viewpoints.is_sorted_by_key(|look| look.at)
                || setup.viewpoints.iter().any(|look| look.view.0 > last as f64)
            {
                return Err(at(
                    source,
                    table,
                    format!("viewpoints come at rising times, with views from 0 to {last}"),
                ));
            }
            viewers.push(Class {
                name: name.clone(),
                role: Role::Viewer,
                present: Time::default()..Time::NEVER,
                viewpoints: setup
                    .viewpoints
                    .iter()
                    .map(|look| (Time::default() + look.at, look.view))
                    .collect(),
                count: count.0,
                up,
                down,
                device,
                settings: peer.clone(),
            });
        }
        if self.seeders.values().map(|class| class.count.0).sum::<usize>() > MAX_HOSTS {
            return Err(FileError::new(format!("a swarm has {MAX_HOSTS} seeders at most")));
        }
        if let Some(subnet) = self.seeders.values().find_map(|class| class.subnet.as_ref()) {
            return Err(at(
                source,
                subnet,
                "seeders are dealt out over the subnets: only servers take one",
            ));
        }
        let seeders = self
            .seeders
            .into_values()
            .map(|class| class.prepare(Role::Seeder, peer.clone(), source));
        let seeders = seeders.collect::<Result<_, _>>()?;
        if !(1..=MAX_HOSTS).contains(&viewers.iter().map(|class| class.count).sum()) {
            return Err(at(source, &self.viewers, format!("a swarm has 1 to {MAX_HOSTS} viewers")));
        }
        let subnets = self.routers.as_ref().map_or(1, |routers| routers.count.get_ref().0);
        if let Some(subnet) = self.servers.subnet.as_ref().filter(|at| at.get_ref().0 > subnets) {
            return Err(at(source, subnet, format!("the subnets are numbered 1 to {subnets}")));
        }
        let from = self.measure_from.map_or(Span::ZERO, Spanned::into_inner);
        Ok(Box::new(Plan {
            warnings,
            duration,
            measured: Time::default() + from..Time::default() + duration,
            video: video.into(),
            has_ratings,
            stream,
            seeders,
            server_subnet: self.servers.subnet.as_ref().map(|subnet| subnet.get_ref().0 - 1),
            servers: self.servers.prepare(Role::Server, peer, source)?,
            viewers,
            arrivals: waves(self.arrivals, source)?,
            seeding: self.seeding,
            patience: self.patience.unwrap_or(USUAL_PATIENCE),
            routers: self.routers.map(|routers| routers.prepare(source)).transpose()?,
        }))
    }
}

fn waves(
    setups: Option<Spanned<Vec<Spanned<WaveSetup>>>>,
    source: &Source,
) -> Result<Vec<Wave>, FileError> {
    let Some(setups) = setups else {
        return Ok(vec![Wave { share: 1.0, start: Span::ZERO, spread: Spread::Even(Span::ZERO) }]);
    };
    let wave = |setup: &Spanned<WaveSetup>| {
        let &WaveSetup { share, start, over, mean } = setup.get_ref();
        let spread = match (over, mean) {
            (over, None) => Spread::Even(over.unwrap_or_default()),
            (None, Some(mean)) => Spread::Crowd(mean),
            _ => {
                return Err(at(
                    source,
                    setup,
                    "give either over, for an even spread, or mean, for a crowd",
                ));
            }
        };
        let share = share.map_or(1.0 / setups.get_ref().len() as f64, |share| share.0);
        Ok(Wave { share, start, spread })
    };
    let waves: Vec<Wave> = setups.get_ref().iter().map(wave).collect::<Result<_, _>>()?;
    if (waves.iter().map(|wave| wave.share).sum::<f64>() - 1.0).abs() > 0.01 {
        return Err(at(source, &setups, "the shares of the arrivals have to add up to 1"));
    }
    Ok(waves)
}

/// What a peer is told of its uplink, so that it `gives` so much to blocks.
fn upload(up: &LinkModel, gives: Option<Rate>) -> Rate {
    let gross = gives.map(|rate| (rate.bits_per_second() as f64 / PAYLOAD_SHARE).ceil() as u64);
    gross.and_then(|bits| Rate::from_bits_per_second(bits).ok()).unwrap_or(up.nominal_rate())
}

fn between(
    from: Span,
    until: Option<Spanned<Span>>,
    source: &Source,
) -> Result<Range<Time>, FileError> {
    if let Some(until) = until.as_ref().filter(|until| *until.get_ref() <= from) {
        return Err(at(source, until, "until has to be later than from"));
    }
    Ok(Time::default() + from
        ..until.map_or(Time::NEVER, |until| Time::default() + until.into_inner()))
}

impl ServerSetup {
    fn prepare(self, role: Role, settings: Settings, source: &Source) -> Result<Class, FileError> {
        let up: LinkModel = self.up.prepare(source)?;
        Ok(Class {
            name: String::new(),
            role,
            present: between(self.from, self.until, source)?,
            viewpoints: Vec::new(),
            count: self.count.0,
            down: self.down.map_or(Ok(up.clone()), |down| down.prepare(source))?,
            device: Device { upload: Some(upload(&up, self.gives)), ..Device::default() },
            settings: Settings {
                receivers: self.receivers.unwrap_or(Settings::SERVER_SLOTS),
                ..settings
            },
            up,
        })
    }
}

impl RouterSetup {
    fn prepare(self, source: &Source) -> Result<Routers, FileError> {
        let count = self.count.get_ref().0;
        if count > MAX_ROUTERS {
            return Err(at(
                source,
                &self.count,
                format!("there are {MAX_ROUTERS} routers at most"),
            ));
        }
        let limited = between(self.from, self.until, source)?;
        let policy = self.policy.map_or(Ok(Policy::default()), |value| policy(&value, source))?;
        let config = Config { policy, ..Config::new(self.rate) };
        Ok(Routers { count, config, limited })
    }
}

fn policy(value: &Spanned<toml::Value>, source: &Source) -> Result<Policy, FileError> {
    let policy = match value.get_ref() {
        toml::Value::String(name) if Path::new(name).extension().is_some() => {
            return read_beside(source, value, Path::new(name), Policy::from_toml);
        }
        toml::Value::Table(keys) => Policy::from_toml(&keys.to_string()),
        toml::Value::String(name) => Policy::built_in(name.trim()),
        _ => return Err(at(source, value, "a policy is a name, a file, or a table of its keys")),
    };
    policy.map_err(|error| at(source, value, error.cause()))
}
