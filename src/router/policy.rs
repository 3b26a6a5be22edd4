//! A policy: how priorities become bandwidth. docs/policies.md describes the keys.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de::Error};
use toml::Spanned;

use super::matching::Rules;
use super::names::Names;
use crate::files::{self, FileError, Version};
use crate::units::Span;

pub(crate) const BUILT_IN: [(&str, &str); 5] = [
    ("default", include_str!("../../policies/default.toml")),
    ("weighted", include_str!("../../policies/weighted.toml")),
    ("diffserv", include_str!("../../policies/diffserv.toml")),
    ("fair", include_str!("../../policies/fair.toml")),
    ("fifo", include_str!("../../policies/fifo.toml")),
];

/// The trust list is searched for every block packet.
const MAX_TRUSTED: usize = 1024;

/// How a [`Router`](crate::Router) turns priorities into bandwidth.
///
/// ```
/// use layergate::Policy;
///
/// let weighted = Policy::built_in("weighted")?;
/// assert_eq!(Policy::from_toml("allocation = 'proportional'")?, weighted);
/// # Ok::<(), layergate::PolicyError>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub(crate) allocation: Allocation,
    /// T. Q is 1 - T.
    pub(crate) temporal_weight: f32,
    pub(crate) ageing: bool,
    pub(crate) trust: Trust,
    pub(crate) max_host_gain: f64,
    pub(crate) ordinary_share: f64,
    pub(crate) deadline_margin: Span,
    pub(crate) congestion_backlog: Span,
    pub(crate) quiet_time: Span,
    pub(crate) detected_video: Detected,
    pub(crate) rules: Rules,
    pub(crate) write_dscp: bool,
    pub(crate) scone: bool,
    /// From the command line or the configuration, not from a policy's file.
    pub(crate) names: Names,
}

/// Why a policy was refused. Its text gives the line and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct PolicyError(FileError);

impl PolicyError {
    pub(crate) fn cause(&self) -> &str {
        self.0.cause()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Allocation {
    HighestFirst,
    Proportional,
    TwoClass,
    Fair,
    Fifo,
}

/// What becomes of layered video in RTP that the operator has not named.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Detected {
    Ordinary,
    /// Its call goes before its host's other traffic, and no layer is shed.
    Protect,
    Shed,
}

/// Whose priorities count, by the address of their sender.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Trust {
    Everyone,
    Only(Vec<IpNet>),
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            allocation: Allocation::HighestFirst,
            temporal_weight: 0.7,
            ageing: true,
            trust: Trust::Everyone,
            max_host_gain: 6.0,
            ordinary_share: 0.3,
            deadline_margin: Span::from_millis(50),
            congestion_backlog: Span::from_millis(250),
            quiet_time: Span::from_millis(1000),
            detected_video: Detected::Protect,
            rules: Rules::default(),
            write_dscp: false,
            scone: false,
            names: Names::default(),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct File {
    #[serde(default, rename = "version")]
    _version: Version,
    allocation: Option<Allocation>,
    temporal_weight: Option<Spanned<f64>>,
    quality_weight: Option<Spanned<f64>>,
    ageing: Option<bool>,
    trust: Option<Trust>,
    max_host_gain: Option<Spanned<f64>>,
    ordinary_share: Option<Spanned<f64>>,
    deadline_margin: Option<Spanned<Span>>,
    congestion_backlog: Option<Spanned<Span>>,
    quiet_time: Option<Spanned<Span>>,
    detected_video: Option<Detected>,
    rule: Option<Rules>,
    write_dscp: Option<bool>,
    scone: Option<bool>,
}

/// The keys of a policy file.
pub(crate) fn keys() -> &'static [&'static str] {
    files::keys::<File>()
}

impl Policy {
    /// One of `default`, `weighted`, `diffserv`, `fair` and `fifo`.
    pub fn built_in(name: &str) -> Result<Self, PolicyError> {
        match BUILT_IN.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
            Some((_, text)) => Self::from_toml(text),
            None => {
                let names = BUILT_IN.map(|(name, _)| name);
                Err(PolicyError(FileError::new(format!(
                    "there is no policy {name:?}: the nearest is {:?}, and the built-in ones are {}",
                    files::nearest(name, names),
                    names.join(", ")
                ))))
            }
        }
    }

    /// Reads the text of a policy file. Keys that it leaves out keep their defaults.
    pub fn from_toml(text: &str) -> Result<Self, PolicyError> {
        Self::read(text).map_err(PolicyError)
    }

    fn read(text: &str) -> Result<Self, FileError> {
        let file: File = files::parse(text)?;
        let default = Self::default();
        let fraction = |value| within(text, value, 0.0..=1.0, "a number from 0 to 1, like 0.3");
        let time = |value, least: u64| {
            let range = Span::from_millis(least)..=Span::from_millis(60_000);
            within(text, value, range, &format!("a time from {least}ms to 60s"))
        };
        let temporal_weight =
            match (fraction(&file.temporal_weight)?, fraction(&file.quality_weight)?) {
                (Some(t), Some(q)) if (t + q - 1.0).abs() > 1e-6 => {
                    let at = file.quality_weight.map_or(0, |weight| weight.span().start);
                    let message = format!(
                        "temporal-weight and quality-weight must add up to 1, and {t} and {q} \
                         do not: give just one, and the other follows"
                    );
                    return Err(FileError::at(text, at, message));
                }
                (Some(t), _) => t as f32,
                (None, Some(q)) => (1.0 - q) as f32,
                (None, None) => default.temporal_weight,
            };
        let gain = within(text, &file.max_host_gain, 1.0..=f64::INFINITY, "1 or more, or inf")?;
        Ok(Self {
            allocation: file.allocation.unwrap_or(default.allocation),
            temporal_weight,
            ageing: file.ageing.unwrap_or(default.ageing),
            trust: file.trust.unwrap_or(default.trust),
            max_host_gain: gain.unwrap_or(default.max_host_gain),
            ordinary_share: fraction(&file.ordinary_share)?.unwrap_or(default.ordinary_share),
            deadline_margin: time(&file.deadline_margin, 0)?.unwrap_or(default.deadline_margin),
            congestion_backlog: time(&file.congestion_backlog, 1)?
                .unwrap_or(default.congestion_backlog),
            quiet_time: time(&file.quiet_time, 1)?.unwrap_or(default.quiet_time),
            detected_video: file.detected_video.unwrap_or(default.detected_video),
            rules: file.rule.unwrap_or(default.rules),
            write_dscp: file.write_dscp.unwrap_or(default.write_dscp),
            scone: file.scone.unwrap_or(default.scone),
            names: default.names,
        })
    }

    /// Whether any RTP can be other than ordinary traffic.
    pub(crate) fn reads_rtp(&self) -> bool {
        super::rule::of(self.allocation).is_some_and(|rule| rule.reads_priorities())
            && !(self.names.is_empty() && self.detected_video == Detected::Ordinary)
    }
}

fn within<T: Copy + PartialOrd + std::fmt::Display>(
    text: &str,
    value: &Option<Spanned<T>>,
    range: RangeInclusive<T>,
    wanted: &str,
) -> Result<Option<T>, FileError> {
    match value {
        Some(value) if !range.contains(value.get_ref()) => {
            let message = format!("{} is out of range: write {wanted}", value.get_ref());
            Err(FileError::at(text, value.span().start, message))
        }
        _ => Ok(value.as_ref().map(|value| *value.get_ref())),
    }
}

impl<'de> Deserialize<'de> for Allocation {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let names = [
            ("highest-first", Self::HighestFirst),
            ("proportional", Self::Proportional),
            ("two-class", Self::TwoClass),
            ("fair", Self::Fair),
            ("fifo", Self::Fifo),
        ];
        files::choice(deserializer, &names)
    }
}

impl<'de> Deserialize<'de> for Detected {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let names =
            [("ordinary", Self::Ordinary), ("protect", Self::Protect), ("shed", Self::Shed)];
        files::choice(deserializer, &names)
    }
}

impl Trust {
    #[inline]
    pub fn includes(&self, sender: impl FnOnce() -> IpAddr) -> bool {
        match self {
            Self::Everyone => true,
            Self::Only(networks) => {
                let sender = sender();
                networks.iter().any(|network| network.contains(&sender))
            }
        }
    }
}

impl<'de> Deserialize<'de> for Trust {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let network = |value: &toml::Value| {
            let text = value.as_str().unwrap_or_default().trim();
            files::network(text).ok_or_else(|| {
                D::Error::custom(format!(
                    "{value} is not an address or a network: write \"everyone\", \"nobody\", \
                     or a list like [\"10.0.0.0/24\", \"2001:db8::7\"]"
                ))
            })
        };
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(word) if word.eq_ignore_ascii_case("everyone") => {
                Ok(Self::Everyone)
            }
            toml::Value::String(word) if word.eq_ignore_ascii_case("nobody") => {
                Ok(Self::Only(vec![]))
            }
            toml::Value::Array(list) if list.len() > MAX_TRUSTED => Err(D::Error::custom(format!(
                "trust takes at most {MAX_TRUSTED} entries: merge addresses into networks"
            ))),
            toml::Value::Array(list) => {
                list.iter().map(network).collect::<Result<_, _>>().map(Self::Only)
            }
            one => Ok(Self::Only(vec![network(&one)?])),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(text: &str) -> String {
        Policy::from_toml(text).unwrap_err().to_string()
    }

    #[test]
    fn the_default_file_states_the_defaults() {
        assert_eq!(Policy::built_in("Default").unwrap(), Policy::default());
        assert_eq!(Policy::from_toml("").unwrap(), Policy::default());
    }

    #[test]
    fn an_unknown_key_gives_its_line_and_the_nearest_key() {
        assert_eq!(
            error("\nageing = true\nordinary_share = 0.2\n"),
            "line 3: unknown key \"ordinary_share\": the nearest known key is \"ordinary-share\""
        );
        assert!(error("margin = '5ms'").contains("\"deadline-margin\""));
    }

    #[test]
    fn wrong_values_give_their_line_and_the_remedy() {
        for (text, remedy) in [
            ("ordinary-share = 30", "like 0.3"),
            ("ordinary-share = nan", "like 0.3"),
            ("max-host-gain = 0.5", "1 or more"),
            ("quiet-time = 1", "with a unit"),
            ("quiet-time = '2min'", "to 60s"),
            ("allocation = 'strict'", "highest-first"),
            ("trust = ['10.0.0.0/33']", "10.0.0.0/24"),
            ("version = 2\nnew-key = 1", "upgrade"),
            ("quality-weight = 0.5\ntemporal-weight = 0.7", "add up to 1"),
        ] {
            let error = error(&format!("# first line\n{text}"));
            assert!(error.starts_with("line 2: ") && error.contains(remedy), "{error}");
        }
    }

    #[test]
    fn one_weight_sets_the_other() {
        assert_eq!(Policy::from_toml("quality-weight = 1").unwrap().temporal_weight, 0.0);
    }

    #[test]
    fn trust_goes_by_network() {
        let trust = Policy::from_toml("trust = ['10.0.0.0/24', '2001:db8::7']").unwrap().trust;
        let includes = |address: &str| trust.includes(|| address.parse().unwrap());
        assert!(includes("10.0.0.200") && includes("2001:db8::7"));
        assert!(!includes("10.0.1.1") && !includes("2001:db8::8"));
    }
}
