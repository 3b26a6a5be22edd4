//! The router's settings, from flags and from files.

use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Deserializer, de::Error};

use super::usage;
use crate::files::{self, Version};
use crate::io::port::BackEnd;
use crate::router::{Policy, policy};
use crate::units::Rate;

const MAX_FILE: u64 = 16 << 20;

/// Each is a flag of `route` and a key of its configuration file.
#[derive(clap::Args, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Settings {
    #[arg(skip)]
    #[serde(rename = "version")]
    _version: Version,
    /// The interface towards the hosts that share the link
    #[arg(long, value_name = "IF")]
    pub inside: Option<String>,
    /// The interface towards the link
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
    /// How frames get to and from the router [default: auto]
    #[arg(long, ignore_case = true)]
    #[serde(deserialize_with = "back_end")]
    pub io: Option<BackEnd>,
    /// Serve Prometheus metrics at http://ADDR/metrics. A port alone is on loopback
    #[arg(long, value_name = "ADDR", value_parser = files::socket_address)]
    #[serde(deserialize_with = "metrics_address")]
    pub metrics: Option<SocketAddr>,
}

fn back_end<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<BackEnd>, D::Error> {
    files::choice(deserializer, &BackEnd::NAMES).map(Some)
}

fn metrics_address<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<SocketAddr>, D::Error> {
    files::socket_address(&files::value_as_text(deserializer)?).map(Some).map_err(D::Error::custom)
}

impl Settings {
    /// A policy file that it names is looked for beside it.
    pub fn from_text(path: &Path, text: &str) -> Result<Self> {
        let mut settings: Self = in_file(path, files::parse(text))?;
        if let Some(policy) = settings.policy.as_mut().filter(|policy| !is_built_in(policy)) {
            *policy = path.with_file_name("").join(&policy).display().to_string();
        }
        Ok(settings)
    }

    /// These settings, and those of `file` where these say nothing.
    pub fn or(self, file: Self) -> Self {
        Self {
            _version: Version,
            inside: self.inside.or(file.inside),
            outside: self.outside.or(file.outside),
            rate: self.rate.or(file.rate),
            down_rate: self.down_rate.or(file.down_rate),
            policy: self.policy.or(file.policy),
            io: self.io.or(file.io),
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
        read_policy(self.policy_name())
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
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes)).map_err(
        |error| {
            usage(format!(
                "cannot read {}; check its name and permissions: {error}",
                path.display()
            ))
        },
    )?;
    if bytes.len() as u64 > MAX_FILE {
        return in_file(
            path,
            Err("this is over 16 MiB, so it is no policy or configuration: check the name"),
        );
    }
    in_file(path, files::decode(&bytes))
}

pub(super) fn in_file<T>(path: &Path, result: Result<T, impl std::fmt::Display>) -> Result<T> {
    result.map_err(|error| usage(format!("{}: {error}", path.display())))
}
