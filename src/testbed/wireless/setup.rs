//! A scenario's `[wireless]` table, and its check.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer};
use toml::Spanned;

use super::reporter::Habits;
use super::stations::{GroupSetup, MAX_STATIONS};
use super::{Proxy, Wireless};
use crate::edge::Radio;
use crate::edge::allocation::Method;
use crate::files::{self, FileError};
use crate::testbed::experiment::{Experiment, Source, seconds, within};
use crate::units::Span;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Setup {
    duration: Spanned<Span>,
    #[serde(default)]
    sender: Sender,
    #[serde(default)]
    allocator: Method,
    #[serde(default)]
    equal_quality: bool,
    delay: Option<Spanned<Span>>,
    queue: Option<Spanned<usize>>,
    packet_size: Option<Spanned<usize>>,
    playback_delay: Option<Spanned<Span>>,
    reports: Option<Spanned<Span>>,
    #[serde(default)]
    nacks: bool,
    stations: Spanned<BTreeMap<Spanned<String>, GroupSetup>>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Sender {
    #[default]
    Proxy,
    ProxyBeside,
    Tfrc,
}

impl<'de> Deserialize<'de> for Sender {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let names =
            [("proxy", Self::Proxy), ("proxy-beside", Self::ProxyBeside), ("tfrc", Self::Tfrc)];
        files::choice(deserializer, &names)
    }
}

impl Setup {
    pub fn prepare(self, source: &Source) -> Result<Box<dyn Experiment>, FileError> {
        let time = |key, value: Option<&Spanned<Span>>, least, most| {
            within(source, key, value, Span::from_millis(least)..=seconds(most))
        };
        let duration = time("duration", Some(&self.duration), 2000, 3600)?.unwrap_or_default();
        let packet_size = within(source, "packet-size", self.packet_size.as_ref(), 200..=1500)?;
        let radio = Radio {
            method: self.allocator,
            airtime: 1.0,
            background: 0.0,
            equal_quality: self.equal_quality,
        };
        let proxy = Proxy { radio, sees_queue: self.sender == Sender::Proxy };
        let mut wireless = Wireless {
            duration,
            proxy: (self.sender != Sender::Tfrc).then_some(proxy),
            wire: time("delay", self.delay.as_ref(), 1, 2)?.unwrap_or(Span::from_millis(50)),
            queue: within(source, "queue", self.queue.as_ref(), 1..=10_000)?.unwrap_or(75),
            packet_size: packet_size.unwrap_or(500),
            playback_delay: time("playback-delay", self.playback_delay.as_ref(), 10, 30)?
                .unwrap_or(seconds(2)),
            habits: Habits {
                reports: time("reports", self.reports.as_ref(), 20, 60)?,
                nacks: self.nacks,
            },
            groups: Vec::new(),
        };

        let mut groups: Vec<_> = self.stations.get_ref().iter().collect();
        groups.sort_by_key(|(name, _)| name.span().start);
        let mut stations = 0;
        for (name, setup) in groups {
            let Some(group) = setup.prepare(name, &wireless, source)? else { continue };
            stations += group.count;
            if stations > MAX_STATIONS {
                let message = format!("a cell may have {MAX_STATIONS} stations at most");
                return Err(FileError::at(source.text, name.span().start, message));
            }
            wireless.groups.push(group);
        }
        if wireless.groups.iter().all(|group| group.clip.is_none()) {
            let message = "no station watches anything: add [wireless.stations.NAME] with a clip";
            return Err(FileError::at(source.text, self.stations.span().start, message.into()));
        }
        Ok(Box::new(wireless))
    }
}
