//! Makes pictures of a source's video packets. Whatever the source does, the timestamps and picture
//! ids that come out run on as those of one stream.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::picture::{Item, Packet, Picture};
use super::reorder::{Arrival, Reorder};
use crate::media::packing::DATAGRAM_PAYLOAD;
use crate::media::recovery::Recovery;
use crate::units::{Span, Time};
use crate::wire::codec::{Codec, LayerReader, Reading, Role, h264};
use crate::wire::rtp::Rtp;

pub(super) const VIDEO_CLOCK: u32 = 90_000;
/// A picture whose marker does not come is over after this time without a packet.
const PICTURE_PATIENCE: Span = Span::from_millis(500);
const MAX_PICTURE_PACKETS: usize = 4096;
const MAX_PARAMETER_SETS: usize = 64;
/// A larger payload came over TCP or in IP fragments, and is cut up if its codec allows that.
const ETHERNET_PAYLOAD: usize = 1460;

/// Whether it is a picture parameter set, its unit type and its id: an order in which sets decode.
type SetKey = (bool, u8, u8);

/// Moves a counter of the source so that it goes on from the last value given out.
#[derive(Default)]
struct Continuity {
    offset: Option<u32>,
    last: Option<u32>,
}

impl Continuity {
    fn offset(&mut self, value: u32, step: u32) -> u32 {
        let fresh = self.last.map_or(0, |last| last.wrapping_add(step).wrapping_sub(value));
        let offset = *self.offset.get_or_insert(fresh);
        self.last = Some(value.wrapping_add(offset));
        offset
    }
}

pub(super) enum Event {
    Picture(Picture),
    /// A packet that was given up on, with its number.
    Late(i64, Arc<Packet>),
}

pub(super) struct Intake {
    codec: Codec,
    reader: Box<dyn LayerReader>,
    reorder: Reorder,
    /// A stray packet. If the one after it comes next, the source has started again.
    stray: Option<(u16, Vec<u8>)>,
    /// Timestamp, picture id and TL0PICIDX.
    counters: [Continuity; 3],
    last_packet: Time,
    recovery: Recovery,
    open: Picture,
    open_timestamp: Option<u32>,
    parameter_sets: BTreeMap<SetKey, (Reading, Box<[u8]>)>,
    pub events: Vec<Event>,
    pub lost: u64,
    pub unreadable: u64,
}

impl Intake {
    pub fn new(codec: Codec) -> Self {
        Self {
            codec,
            reader: codec.reader(),
            reorder: Reorder::default(),
            stray: None,
            counters: Default::default(),
            last_packet: Time::default(),
            recovery: Recovery::default(),
            open: Picture::default(),
            open_timestamp: None,
            parameter_sets: BTreeMap::new(),
            events: Vec::new(),
            lost: 0,
            unreadable: 0,
        }
    }

    pub fn extension_id(&self) -> Option<u8> {
        self.reader.extension_id()
    }

    /// Those of a kind are in the order of their ids.
    pub fn parameter_sets(&self) -> impl Iterator<Item = &[u8]> {
        self.parameter_sets.values().map(|(_, unit)| &**unit)
    }

    /// What is added to the source's timestamps.
    pub fn timestamp_offset(&self) -> Option<u32> {
        self.counters[0].offset
    }

    /// Takes a parameter set that came in a description rather than in the stream.
    pub fn learn(&mut self, unit: &[u8]) {
        if let Some(reading) = self.reader.read(&Rtp::default().with_payload(unit)) {
            self.remember(reading, unit);
        }
    }

    /// The packets that follow are of another run.
    pub fn restart(&mut self) {
        self.close();
        (self.reader, self.reorder, self.open.restarts) =
            (self.codec.reader(), Reorder::default(), true);
        self.counters.iter_mut().for_each(|counter| counter.offset = None);
    }

    /// Gives whether the source has turned out to have started again.
    pub fn push(&mut self, now: Time, rtp: &Rtp, bytes: &[u8]) -> bool {
        let sequence = rtp.header.sequence;
        let first = self.stray.take().filter(|(stray, _)| stray.wrapping_add(1) == sequence);
        if let Some((stray, bytes)) = &first {
            self.restart();
            self.reorder.push(now, *stray, bytes);
        }
        match self.reorder.push(now, sequence, bytes) {
            Arrival::Taken => self.advance(now),
            Arrival::Stray => self.stray = Some((sequence, bytes.into())),
            Arrival::Late(number) => {
                // The stream's own reader has moved on, and only AV1's has lasting knowledge.
                let reading = if self.codec == Codec::Av1 {
                    self.reader.read(rtp)
                } else {
                    self.codec.reader().read(rtp)
                };
                let offsets = self.counters.each_ref().map(|counter| counter.offset.unwrap_or(0));
                // A later fragment does not say its layer. Whoever has a hole for it is sent its picture.
                let reading =
                    reading.unwrap_or(Reading { role: Role::Companion, ..Reading::default() });
                let late = packet(rtp, reading, offsets, self.reader.extension_id());
                // It has a hole of one packet to fill, so it cannot be cut up.
                let fits = (1..=super::MAX_PACKET).contains(&rtp.payload.len());
                self.events.extend(fits.then_some(Event::Late(number, late)));
            }
        }
        first.is_some()
    }

    pub fn advance(&mut self, now: Time) {
        while let Some((number, bytes)) = self.reorder.pop(now) {
            match bytes.as_deref().and_then(Rtp::parse) {
                Some(rtp) => self.take(now, number, &rtp),
                None => {
                    self.lost += 1;
                    self.open.items.push(Item::Lost(number));
                }
            }
            if self.open.items.len() >= MAX_PICTURE_PACKETS {
                self.close();
            }
        }
        if now >= self.last_packet + PICTURE_PATIENCE {
            self.close();
        }
    }

    pub fn next_wake(&self) -> Time {
        let closing = if self.open.items.is_empty() {
            Time::NEVER
        } else {
            self.last_packet + PICTURE_PATIENCE
        };
        closing.min(self.reorder.next_wake())
    }

    fn take(&mut self, now: Time, number: i64, rtp: &Rtp) {
        // Padding that probes the source's link ends here.
        if rtp.payload.is_empty() {
            return;
        }
        if self
            .open_timestamp
            .replace(rtp.header.timestamp)
            .is_some_and(|open| open != rtp.header.timestamp)
            && self.open.packets().next().is_some()
        {
            self.close();
        }
        let pause = (now - std::mem::replace(&mut self.last_packet, now)).nanos() / 1_000_000
            * u64::from(VIDEO_CLOCK / 1000);
        // An aggregation packet may mix layers, so its units go on one by one.
        let (codec, units) =
            (self.codec, self.reader.units(rtp.payload).unwrap_or(vec![rtp.payload]));
        let smaller = |unit: &[u8]| {
            (unit.len() > ETHERNET_PAYLOAD).then(|| codec.cut(unit, DATAGRAM_PAYLOAD))?
        };
        // RFC 6190's PACSI describes its aggregate, and may not travel alone.
        let is_pacsi = |unit: &[u8]| {
            codec == Codec::H264 && unit.first().is_some_and(|own| own & 0x1f == h264::PACSI)
        };
        let payloads = units.into_iter().filter(|unit| !is_pacsi(unit)).flat_map(|unit| {
            let cut = smaller(unit);
            let whole = cut.is_none().then_some(Cow::Borrowed(unit));
            whole.into_iter().chain(cut.into_iter().flatten().map(Cow::Owned))
        });
        for payload in payloads {
            let payload = &*payload;
            let unit = rtp.with_payload(payload);
            let Some(mut reading) = self.reader.read(&unit) else {
                self.unreadable += 1;
                // It may be the rest of a unit whose start was lost, and is then as good as lost.
                let follows_loss = matches!(self.open.items.last(), Some(Item::Lost(before)) if before + 1 == number);
                self.open.items.extend(follows_loss.then_some(Item::Lost(number)));
                continue;
            };
            self.remember(reading, payload);
            reading.key = self.recovery.is_key(now, codec, &reading, payload);
            let [time, id, index] = &mut self.counters;
            let offsets = [
                time.offset(rtp.header.timestamp, (pause as u32).max(1)),
                reading.picture_id.map_or(0, |counter| id.offset(counter.get(payload).into(), 1)),
                reading
                    .base_index
                    .map_or(0, |counter| index.offset(counter.get(payload).into(), 1)),
            ];
            self.open.items.push(Item::Packet(packet(
                &unit,
                reading,
                offsets,
                self.reader.extension_id(),
            )));
        }
        if rtp.header.marker {
            self.close();
        }
    }

    fn remember(&mut self, reading: Reading, unit: &[u8]) {
        let Role::ParameterSet(kind, id) = reading.role else { return };
        // In H.264 a picture parameter set must follow the subset sequence set, whose type is higher.
        let key = (kind == crate::wire::h264::kind::PPS, kind, id);
        let is_whole =
            kind == if self.codec == Codec::H264 { unit[0] & 0x1f } else { unit[0] >> 1 };
        if is_whole
            && (self.parameter_sets.len() < MAX_PARAMETER_SETS
                || self.parameter_sets.contains_key(&key))
        {
            self.parameter_sets.insert(key, (reading, unit.into()));
        }
    }

    fn close(&mut self) {
        if self.open.items.is_empty() {
            return;
        }
        let mut picture = std::mem::take(&mut self.open);
        // A receiver may begin at any key picture, so each gets the parameter sets unless it has all.
        let has = |set: &Reading| picture.packets().any(|packet| packet.reading.role == set.role);
        let key = picture.packets().find(|packet| packet.reading.key);
        let key = key.filter(|_| !self.parameter_sets.values().all(|(set, _)| has(set)));
        if let Some(&Packet { payload_type, timestamp, .. }) = key {
            let sets = self.parameter_sets.values().cloned().map(|(reading, payload)| {
                Item::Packet(Arc::new(Packet {
                    reading,
                    payload_type,
                    timestamp,
                    extension: None,
                    payload,
                }))
            });
            let is_delimiter = |packet: &Packet| {
                matches!((self.codec, packet.payload[0]), (Codec::H264, 9) | (Codec::H265, 70))
            };
            let at = usize::from(
                matches!(&picture.items[0], Item::Packet(first) if is_delimiter(first)),
            );
            picture.items.splice(at..at, sets);
        }
        self.events.push(Event::Picture(picture));
    }
}

fn packet(
    rtp: &Rtp,
    reading: Reading,
    [time, id, index]: [u32; 3],
    extension_id: Option<u8>,
) -> Arc<Packet> {
    let mut payload: Box<[u8]> = rtp.payload.into();
    for (counter, offset) in [(reading.picture_id, id), (reading.base_index, index)] {
        counter.inspect(|counter| counter.add(&mut payload, offset as u16));
    }
    let extension = rtp
        .extensions()
        .find(|(id, _)| Some(*id) == extension_id)
        .map(|(id, data)| (id, data.into()));
    let (payload_type, timestamp) =
        (rtp.header.payload_type, rtp.header.timestamp.wrapping_add(time));
    Arc::new(Packet { reading, payload_type, timestamp, extension, payload })
}
