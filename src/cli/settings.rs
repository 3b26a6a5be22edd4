//! The router's settings, from flags and from files.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Deserializer, de::Error};

use super::{payloads, usage};
use crate::files::{self, Version};
use crate::io::forward::MAX_WORKERS;
use crate::io::port::BackEnd;
use crate::router::names::Name;
use crate::router::{Policy, policy};
use crate::units::{Rate, Span};
use crate::wire::overhead::Overhead;

const MAX_REFLECTORS: usize = 16;

/// Each is a flag of `route` and a key of its configuration file.
#[derive(clap::Args, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Settings {
    #[arg(skip)]
    #[serde(rename = "version")]
    _version: Version,
    /// The interface towards the link, on a machine that routes by itself
    #[arg(long, value_name = "IF")]
    pub wan: Option<String>,
    /// Without --wan: the interface towards the hosts that share the link
    #[arg(long, value_name = "IF")]
    pub inside: Option<String>,
    /// Without --wan: the interface towards the link
    #[arg(long, value_name = "IF")]
    pub outside: Option<String>,
    /// The rate from inside to outside, like 800kbit or 3mbit, counting whole Ethernet frames
    #[arg(long)]
    pub rate: Option<Rate>,
    /// The rate from outside to inside [default: not shaped]
    #[arg(long, value_name = "RATE")]
    pub down_rate: Option<Rate>,
    /// default, weighted, diffserv, fair, fifo, or a policy file [default: default]
    #[arg(long, value_name = "NAME|FILE")]
    pub policy: Option<String>,
    #[arg(long, value_name = "PT=CODEC[@PREFIX]", help = payloads::RTP_HELP)]
    #[serde(deserialize_with = "files::one_or_more")]
    pub rtp: Vec<Name>,
    #[arg(long, value_name = "FILE", help = payloads::SDP_HELP)]
    #[serde(deserialize_with = "files::one_or_more")]
    pub sdp: Vec<PathBuf>,
    /// What the link adds to each IP packet, in CAKE's words: docsis, pppoe-ptm, "44 mpu 84 atm"
    #[arg(long, value_name = "WORDS", allow_negative_numbers = true)]
    pub overhead: Option<Overhead>,
    /// Delay and drop nothing, and count in the metrics what the shaper would do
    #[arg(long)]
    pub observe: bool,
    /// Follow a link whose rate varies, by the delay of pings to these hosts beyond it
    #[arg(long, value_name = "ADDR,...", value_delimiter = ',', value_parser = reflector)]
    #[serde(deserialize_with = "reflectors")]
    pub reflectors: Vec<IpAddr>,
    /// With reflectors: the least that --rate is cut to [default: a fiftieth]
    #[arg(long, value_name = "RATE")]
    pub min_rate: Option<Rate>,
    /// The same for --down-rate
    #[arg(long, value_name = "RATE")]
    pub min_down_rate: Option<Rate>,
    /// With reflectors: the added delay at which the rate is cut [default: 30ms]
    #[arg(long, value_name = "TIME")]
    pub delay_limit: Option<Span>,
    /// Whom to run as after the set-up [default: layergate, or else nobody]
    #[arg(long, value_name = "NAME")]
    pub user: Option<String>,
    /// Without --wan: how frames get to and from the router [default: auto]
    #[arg(long, ignore_case = true)]
    #[serde(deserialize_with = "back_end")]
    pub io: Option<BackEnd>,
    /// Threads that move frames, each with receive queues of its own. They share one rate [default: 1]
    #[arg(long, value_name = "N", value_parser = worker_count, allow_negative_numbers = true)]
    #[serde(deserialize_with = "workers")]
    pub workers: Option<usize>,
    /// Serve Prometheus metrics at http://ADDR/metrics. A port alone is on loopback
    #[arg(long, value_name = "ADDR", value_parser = files::socket_address)]
    #[serde(deserialize_with = "metrics_address")]
    pub metrics: Option<SocketAddr>,
}

/// The keys that name interfaces.
#[derive(Default, Deserialize)]
pub(super) struct Interfaces {
    pub wan: Option<String>,
    pub inside: Option<String>,
    pub outside: Option<String>,
}

fn reflector(text: &str) -> Result<IpAddr, String> {
    let address = text.trim().parse().map(|address: IpAddr| address.to_canonical()).ok();
    let is_host = |address: &IpAddr| !address.is_unspecified() && !address.is_multicast();
    address.filter(is_host).ok_or_else(|| {
        format!("{text:?} is not the address of a host: write it like 192.0.2.1 or 2001:db8::1, not as a name")
    })
}

fn reflectors<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpAddr>, D::Error> {
    let list = match toml::Value::deserialize(deserializer)? {
        toml::Value::Array(list) => list,
        one => vec![one],
    };
    let texts = list.iter().map(|value| value.as_str().map_or(value.to_string(), String::from));
    let texts: Vec<String> = texts.collect();
    texts
        .iter()
        .flat_map(|text| text.split(','))
        .map(reflector)
        .collect::<Result<_, _>>()
        .map_err(D::Error::custom)
}

fn back_end<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<BackEnd>, D::Error> {
    files::choice(deserializer, &BackEnd::NAMES).map(Some)
}

fn worker_count(text: &str) -> Result<usize, String> {
    let count = text.trim().parse().ok().filter(|count| (1..=MAX_WORKERS).contains(count));
    count.ok_or_else(|| format!("workers takes a number from 1 to {MAX_WORKERS}, not {text:?}"))
}

fn workers<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<usize>, D::Error> {
    worker_count(&files::value_as_text(deserializer)?).map(Some).map_err(D::Error::custom)
}

fn metrics_address<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<SocketAddr>, D::Error> {
    files::socket_address(&files::value_as_text(deserializer)?).map(Some).map_err(D::Error::custom)
}

impl Settings {
    /// Files that it names are looked for beside it.
    pub fn from_text(path: &Path, text: &str) -> Result<Self> {
        let mut settings: Self = in_file(path, files::parse(text))?;
        if let Some(policy) = settings.policy.as_mut().filter(|policy| !is_built_in(policy)) {
            *policy = path.with_file_name("").join(&policy).display().to_string();
        }
        settings.sdp.iter_mut().for_each(|file| *file = path.with_file_name("").join(&file));
        Ok(settings)
    }

    /// It looks at no other key, so that a mistake there does not keep a network cut off.
    pub fn interfaces_in(path: &Path) -> Result<Interfaces> {
        in_file(path, files::parse(&read_text(path)?))
    }

    /// These settings, and those of `file` where these say nothing.
    pub fn or(self, file: Self) -> Self {
        Self {
            _version: Version,
            wan: self.wan.or(file.wan),
            inside: self.inside.or(file.inside),
            outside: self.outside.or(file.outside),
            rate: self.rate.or(file.rate),
            down_rate: self.down_rate.or(file.down_rate),
            policy: self.policy.or(file.policy),
            rtp: if self.rtp.is_empty() { file.rtp } else { self.rtp },
            sdp: if self.sdp.is_empty() { file.sdp } else { self.sdp },
            overhead: self.overhead.or(file.overhead),
            observe: self.observe || file.observe,
            reflectors: if self.reflectors.is_empty() { file.reflectors } else { self.reflectors },
            min_rate: self.min_rate.or(file.min_rate),
            min_down_rate: self.min_down_rate.or(file.min_down_rate),
            delay_limit: self.delay_limit.or(file.delay_limit),
            user: self.user.or(file.user),
            io: self.io.or(file.io),
            workers: self.workers.or(file.workers),
            metrics: self.metrics.or(file.metrics),
        }
    }

    /// Checks what the keys mean together, and reads the policy.
    pub fn check(&self) -> Result<Policy> {
        if let Some(name) = self.inside.as_ref().filter(|_| self.inside == self.outside) {
            return Err(usage(format!(
                "inside and outside are both {name:?}: give two interfaces"
            )));
        }
        let (has_wan, is_fixed) = (self.wan.is_some(), self.reflectors.is_empty());
        let exceeds = |least: Option<Rate>, most: Option<Rate>| most.is_some() && least > most;
        let limits = Span::from_millis(1)..=Span::from_millis(1000);
        let faults = [
            (
                has_wan && (self.inside.is_some() || self.outside.is_some()),
                "give wan on a machine that routes, or inside and outside, but not both",
            ),
            (
                has_wan && self.io.is_some_and(|io| io != BackEnd::Auto),
                "io goes with inside and outside: leave it out with wan",
            ),
            (self.reflectors.len() > MAX_REFLECTORS, "give 16 reflectors at most"),
            (
                self.observe && !is_fixed,
                "observe delays nothing, so no rate could steer by it: leave out reflectors",
            ),
            (
                is_fixed
                    && (self.min_rate.or(self.min_down_rate).is_some()
                        || self.delay_limit.is_some()),
                "min-rate, min-down-rate and delay-limit are for the automatic rate: give reflectors too",
            ),
            (exceeds(self.min_rate, self.rate), "min-rate is above rate: lower it"),
            (
                exceeds(self.min_down_rate, self.down_rate),
                "min-down-rate is above down-rate: lower it",
            ),
            (
                self.delay_limit.is_some_and(|limit| !limits.contains(&limit)),
                "delay-limit must be from 1ms to 1s",
            ),
        ];
        match faults.into_iter().find(|fault| fault.0) {
            Some((_, message)) => Err(usage(message)),
            None => Ok(Policy {
                names: payloads::names(&self.rtp, &self.sdp)?,
                ..read_policy(self.policy_name())?
            }),
        }
    }

    /// The keys that a router cannot start without, and that these lack.
    pub fn missing(&self) -> Vec<&'static str> {
        let interface = match (&self.wan, &self.inside, &self.outside) {
            (None, None, None) => Some("wan"),
            (None, None, _) => Some("inside"),
            (None, _, None) => Some("outside"),
            _ => None,
        };
        interface.into_iter().chain(self.rate.is_none().then_some("rate")).collect()
    }

    /// The files that a reload reads, besides the configuration.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        let policy = self.policy.as_deref().filter(|name| !is_built_in(name)).map(Path::new);
        policy.into_iter().chain(self.sdp.iter().map(PathBuf::as_path))
    }

    pub fn workers(&self) -> usize {
        self.workers.unwrap_or(1)
    }

    pub fn policy_name(&self) -> &str {
        self.policy.as_deref().unwrap_or("default")
    }
}

fn is_built_in(name: &str) -> bool {
    policy::BUILT_IN.iter().any(|(known, _)| known.eq_ignore_ascii_case(name))
}

/// A built-in policy, or else the one in a file.
pub(super) fn read_policy(name: &str) -> Result<Policy> {
    let path = Path::new(name);
    if is_built_in(name) || !(path.exists() || path.extension().is_some()) {
        let last =
            path.file_name().and_then(|last| last.to_str()).filter(|last| !is_built_in(last));
        return Policy::built_in(last.unwrap_or(name)).map_err(usage);
    }
    in_file(path, Policy::from_toml(&read_text(path)?))
}

pub(super) fn read_text(path: &Path) -> Result<String> {
    files::read_text(path).map_err(usage)
}

pub(super) fn in_file<T>(path: &Path, result: Result<T, impl std::fmt::Display>) -> Result<T> {
    result.map_err(|error| usage(format!("{}: {error}", path.display())))
}
