//! The bytes that a link needs for a frame, counted and named as CAKE does (tc-cake(8)).

use std::str::FromStr;

use super::frame::{ETHERNET_HEADER, Frame, Framing};
use crate::files;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Overhead {
    /// Bytes on top of the IP packet. Without them the Ethernet frame counts as it is.
    added: Option<i32>,
    least: usize,
    coding: Coding,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Coding {
    #[default]
    Plain,
    /// Whole cells of 53 bytes, which carry 48.
    Atm,
    /// 65 bytes for each 64.
    Ptm,
}

/// Each with its added bytes and its least size.
const LINKS: [(&str, i32, usize, Coding); 13] = [
    ("ethernet", 38, 84, Coding::Plain),
    ("docsis", 18, 64, Coding::Plain),
    ("pppoe-ptm", 30, 0, Coding::Ptm),
    ("bridged-ptm", 22, 0, Coding::Ptm),
    ("pppoa-vcmux", 10, 0, Coding::Atm),
    ("pppoa-llc", 14, 0, Coding::Atm),
    ("pppoe-vcmux", 32, 0, Coding::Atm),
    ("pppoe-llcsnap", 40, 0, Coding::Atm),
    ("bridged-vcmux", 24, 0, Coding::Atm),
    ("bridged-llcsnap", 32, 0, Coding::Atm),
    ("ipoa-vcmux", 8, 0, Coding::Atm),
    ("ipoa-llcsnap", 16, 0, Coding::Atm),
    ("conservative", 48, 0, Coding::Atm),
];
const OTHER_WORDS: [&str; 7] = ["ether-vlan", "overhead", "mpu", "atm", "ptm", "noatm", "raw"];
const VLAN_TAG: i32 = 4;

impl Overhead {
    /// The link's bytes for `frame`.
    #[inline]
    pub fn count(&self, frame: &[u8]) -> usize {
        if *self == Self::default() { frame.len() } else { self.count_as(frame, frame.len()) }
    }

    /// The same for a frame with the headers of `frame` and at most `len` bytes.
    pub fn count_as(&self, frame: &[u8], len: usize) -> usize {
        let len = self.added.map_or(len, |added| {
            let ip = Frame::parse(frame, Framing::Ethernet).ip;
            let (start, end) = ip.map_or((ETHERNET_HEADER, len), |ip| (ip.at, ip.payload.end));
            end.min(len).saturating_sub(start).saturating_add_signed(added as isize)
        });
        let len = len.max(self.least).max(1);
        match self.coding {
            Coding::Plain => len,
            Coding::Atm => len.div_ceil(48) * 53,
            Coding::Ptm => len + len.div_ceil(64),
        }
    }
}

impl FromStr for Overhead {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.to_lowercase().replace(',', " ");
        let (mut overhead, mut tags) = (Self::default(), 0);
        let mut words = text.split_whitespace();
        let number = |word: Option<&str>, what: &str, least: i32| {
            let number = word.and_then(|word| word.parse().ok());
            number
                .filter(|number| (least..=256).contains(number))
                .ok_or(format!("{what} takes a number of bytes from {least} to 256"))
        };
        while let Some(word) = words.next() {
            let mut added = None;
            match word {
                "raw" => {}
                "ether-vlan" => tags += 1,
                "atm" => overhead.coding = Coding::Atm,
                "ptm" => overhead.coding = Coding::Ptm,
                "noatm" => overhead.coding = Coding::Plain,
                "mpu" => overhead.least = number(words.next(), word, 0)? as usize,
                "overhead" => added = Some(number(words.next(), word, -64)?),
                _ if word.parse::<f64>().is_ok() => {
                    added = Some(number(Some(word), "overhead", -64)?)
                }
                _ => {
                    let Some(&(_, bytes, least, coding)) = LINKS.iter().find(|link| link.0 == word)
                    else {
                        let known = LINKS.iter().map(|link| link.0).chain(OTHER_WORDS);
                        let nearest = files::nearest(word, known);
                        return Err(format!(
                            "{word:?} is not a link overhead: the nearest is {nearest:?}"
                        ));
                    };
                    (added, overhead.least, overhead.coding) =
                        (Some(bytes), overhead.least.max(least), coding);
                }
            }
            if added.is_some() && std::mem::replace(&mut overhead.added, added).is_some() {
                return Err("this gives two overheads: keep one link type or one number".into());
            }
        }
        match &mut overhead.added {
            _ if tags > 8 => return Err("ether-vlan may come 8 times at most".into()),
            Some(added) => *added += VLAN_TAG * tags,
            None if tags > 0 => {
                return Err(
                    "ether-vlan adds to a link type: write \"ethernet ether-vlan\", for example"
                        .into(),
                );
            }
            None => {}
        }
        Ok(overhead)
    }
}

impl<'de> serde::Deserialize<'de> for Overhead {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        files::from_text(deserializer)
    }
}

#[cfg(test)]
mod tests {
    use super::super::samples;
    use super::*;

    #[test]
    fn sizes_are_those_of_the_links() {
        // IP packets of 1,500 bytes, and of 28 in a padded frame.
        let (full, mut small) = (samples::udp(false, &[0; 1472]), samples::udp(false, &[]));
        small.resize(60, 0);
        for (words, sizes) in [
            ("raw", [1514, 60]),
            ("Ethernet", [1538, 84]),
            ("ether-vlan ethernet ether-vlan", [1546, 84]),
            ("docsis", [1518, 64]),
            ("pppoe-ptm", [1530 + 24, 58 + 1]),
            ("pppoa-vcmux", [32 * 53, 53]),
            ("pppoe-llcsnap", [33 * 53, 2 * 53]),
            ("overhead 44 mpu 96", [1544, 96]),
            ("0", [1500, 28]),
        ] {
            let overhead: Overhead = words.parse().unwrap();
            assert_eq!([overhead.count(&full), overhead.count(&small)], sizes, "{words}");
        }
    }

    #[test]
    fn what_is_wrong_or_ambiguous_is_named() {
        for (words, remedy) in [
            ("docsys", "\"docsis\""),
            ("docsis 18", "two overheads"),
            ("mpu", "0 to 256"),
            ("300", "-64 to 256"),
            ("ether-vlan", "ethernet ether-vlan"),
        ] {
            assert!(words.parse::<Overhead>().unwrap_err().contains(remedy), "{words}");
        }
    }
}
