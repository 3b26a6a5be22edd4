//! Cuts a stream into stretches, each of which begins where decoding can begin if that is possible.

use std::collections::BTreeMap;
use std::io::Read;

use super::annex_b::{BitstreamError, Unit};
use super::picture::{Picture, Pictures};
use crate::wire::h264::{self, kind};

/// A stretch goes on past key pictures until it is this long, so that blocks are worth a header.
const SHORTEST_SECONDS: f64 = 0.25;
/// With no key picture by then, it ends before a picture of the lowest frame rate.
const LONGEST_SECONDS: f64 = 4.0;
/// It ends before any picture that would take it past this, so that each layer fits in a block.
const MAX_BYTES: usize = 8 << 20;
const MAX_UNITS: usize = 65_536;
/// Parameter sets take tens of bytes. Larger ones are not repeated.
const MAX_PARAMETER_SET: usize = 4096;

pub(crate) struct Stretch {
    pub pictures: Vec<Picture>,
    /// The parameter sets in force when it begins, in an order in which they can be decoded.
    pub parameter_sets: Vec<Unit>,
    pub continues: bool,
    pub last: bool,
}

pub(crate) struct Stretches<R> {
    pictures: Pictures<R>,
    frame_rate: f64,
    shortest_seconds: f64,
    longest_seconds: f64,
    ahead: Option<Picture>,
    /// The last stretch ended only for lack of room.
    pub was_full: bool,
    parameter_sets: BTreeMap<(bool, u8, Option<u8>), Unit>,
}

impl<R: Read> Stretches<R> {
    pub fn new(source: R, frame_rate: f64) -> Self {
        Self {
            pictures: Pictures::new(source),
            frame_rate,
            shortest_seconds: SHORTEST_SECONDS,
            longest_seconds: LONGEST_SECONDS,
            ahead: None,
            was_full: false,
            parameter_sets: BTreeMap::new(),
        }
    }

    /// Makes stretches last at least this long, where they can.
    pub fn at_least(self, seconds: f64) -> Self {
        Self {
            shortest_seconds: seconds,
            longest_seconds: LONGEST_SECONDS.max(2.0 * seconds),
            ..self
        }
    }

    /// Lets a stretch wait for a key picture for as long as it has room.
    pub fn in_whole_groups(self) -> Self {
        Self { longest_seconds: f64::INFINITY, ..self }
    }

    pub fn next_stretch(&mut self) -> Result<Option<Stretch>, BitstreamError> {
        let continues = self.ahead.as_ref().is_some_and(|picture| !picture.is_key());
        let parameter_sets = self.parameter_sets.values().cloned().collect();
        let (mut pictures, mut bytes, mut units) = (Vec::new(), 0, 0);
        while let Some(picture) =
            self.ahead.take().map_or_else(|| self.pictures.next_picture(), |p| Ok(Some(p)))?
        {
            (bytes, units) = (bytes + picture.bytes, units + picture.units.len());
            let seconds = pictures.len() as f64 / self.frame_rate;
            let is_new = (picture.is_key() && (continues || seconds >= self.shortest_seconds))
                || (picture.lowest().temporal == 0 && seconds >= self.longest_seconds);
            let is_full = bytes > MAX_BYTES || units > MAX_UNITS;
            if (is_new || is_full) && !pictures.is_empty() {
                self.was_full = !is_new;
                self.ahead = Some(picture);
                break;
            }
            for (_, unit) in &picture.units {
                if unit.nal.is_parameter_set() && unit.bytes.len() <= MAX_PARAMETER_SET {
                    let id = h264::parameter_set_id(unit.without_start_code());
                    self.parameter_sets
                        .insert((unit.nal.kind == kind::PPS, unit.nal.kind, id), unit.clone());
                }
            }
            pictures.push(picture);
        }
        let last = self.ahead.is_none();
        Ok((!pictures.is_empty()).then_some(Stretch { pictures, parameter_sets, continues, last }))
    }
}
