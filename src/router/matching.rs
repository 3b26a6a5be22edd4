//! A policy's `[[rule]]` tables, which give a priority to traffic that states none.

use std::ops::RangeInclusive;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de::Error};

use crate::files;
use crate::media::priority;
use crate::wire::frame::{self, protocol};

/// The rules are searched for every ordinary packet.
const MAX_ENTRIES: usize = 1024;

/// What a rule looks at. Addresses and ports are those of both ends.
pub(super) struct Traits {
    pub addresses: [u128; 2],
    pub ports: Option<(u16, u16)>,
    pub protocol: u8,
    /// `None` if the sender's claims do not count.
    pub dscp: Option<u8>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Rules(Vec<Entry>);

/// It matches a packet that has one of the values of each key that it gives.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    #[serde(default, deserialize_with = "some")]
    address: Vec<Network>,
    #[serde(default, deserialize_with = "some")]
    port: Vec<Ports>,
    #[serde(default, deserialize_with = "some")]
    protocol: Vec<Protocol>,
    #[serde(default, deserialize_with = "some")]
    dscp: Vec<Dscp>,
    priority: Priority,
}

#[derive(Clone, Debug, PartialEq)]
struct Network(IpNet);
#[derive(Clone, Debug, PartialEq)]
struct Ports(RangeInclusive<u16>);
#[derive(Clone, Debug, PartialEq)]
struct Protocol(u8);
#[derive(Clone, Debug, PartialEq)]
struct Dscp(u8);
/// `None` leaves the packet ordinary.
#[derive(Clone, Debug, PartialEq)]
struct Priority(Option<u16>);

impl Rules {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The number from 1 of the first rule that matches, and its priority, if it gives one.
    pub(super) fn find(&self, packet: &Traits) -> Option<(u16, Option<u16>)> {
        let (number, entry) = (1..).zip(&self.0).find(|(_, entry)| entry.matches(packet))?;
        Some((number, entry.priority.0))
    }
}

impl Entry {
    fn matches(&self, packet: &Traits) -> bool {
        fn allows<T>(values: &[T], test: impl FnMut(&T) -> bool) -> bool {
            values.is_empty() || values.iter().any(test)
        }
        let has = |ports: &Ports, (from, to)| ports.0.contains(&from) || ports.0.contains(&to);
        allows(&self.protocol, |protocol| protocol.0 == packet.protocol)
            && allows(&self.dscp, |dscp| Some(dscp.0) == packet.dscp)
            && allows(&self.port, |ports| packet.ports.is_some_and(|ends| has(ports, ends)))
            && allows(&self.address, |network| {
                packet.addresses.iter().any(|&end| network.0.contains(&frame::ip_address(end)))
            })
    }
}

impl<'de> Deserialize<'de> for Rules {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let entries = Vec::<Entry>::deserialize(deserializer)?;
        let size =
            |e: &Entry| (e.address.len() + e.port.len() + e.protocol.len() + e.dscp.len()).max(1);
        if entries.iter().map(size).sum::<usize>() > MAX_ENTRIES {
            return Err(D::Error::custom(format!(
                "rules take at most {MAX_ENTRIES} values in all: merge them into networks and ranges"
            )));
        }
        Ok(Self(entries))
    }
}

/// An empty list would match everything, which nobody means by it.
fn some<'de, D: Deserializer<'de>, T: serde::de::DeserializeOwned>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    let values = files::one_or_more(deserializer)?;
    if values.is_empty() {
        return Err(D::Error::custom("the list is empty: give a value, or leave the key out"));
    }
    Ok(values)
}

/// Reads a string or a number, in any letter case.
fn read<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    wanted: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<T, D::Error> {
    let text = files::value_as_text(deserializer)?;
    let value = parse(&text.trim().to_lowercase());
    value.ok_or_else(|| D::Error::custom(format!("{text:?} will not do here: write {wanted}")))
}

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        read(deserializer, "an address or a network, like \"10.0.0.0/24\"", |text| {
            files::network(text).map(Self)
        })
    }
}

impl<'de> Deserialize<'de> for Ports {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        read(deserializer, "a port like 5060, or a range like \"10000-20000\"", |text| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            let range = first.trim().parse().ok()?..=last.trim().parse().ok()?;
            (!range.is_empty()).then_some(Self(range))
        })
    }
}

impl<'de> Deserialize<'de> for Protocol {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        read(deserializer, "\"tcp\", \"udp\", or a number from 0 to 255", |text| match text {
            "tcp" => Some(Self(protocol::TCP)),
            "udp" => Some(Self(protocol::UDP)),
            number => number.parse().ok().map(Self),
        })
    }
}

impl<'de> Deserialize<'de> for Dscp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        read(
            deserializer,
            "a number from 0 to 63, or a name like \"ef\", \"af41\" or \"cs5\"",
            |text| {
                Some(Self(match *text.as_bytes() {
                    [b'e', b'f'] => 46,
                    [b'c', b's', class @ b'0'..=b'7'] => 8 * (class - b'0'),
                    [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
                        8 * (class - b'0') + 2 * (drop - b'0')
                    }
                    _ => text.parse().ok().filter(|&number| number < 64)?,
                }))
            },
        )
    }
}

impl<'de> Deserialize<'de> for Priority {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        read(deserializer, "a number from 0 to 1, or \"ordinary\"", |text| {
            let number = text.parse().ok().filter(|number| (0.0..=1.0).contains(number));
            (number.is_some() || text == "ordinary").then(|| Self(number.map(priority::field)))
        })
    }
}
