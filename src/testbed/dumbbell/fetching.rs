//! An `[http]` scenario: the proxy fetches a video from a web server. A request and its reply have the
//! sizes of HTTP's, and no content.

use std::sync::Arc;

use anyhow::Result;
use serde::Deserialize;
use toml::Spanned;

use super::{Buffer, Dumbbell, Flow, Plan, Program, Side, Tcp, network, played, video};
use crate::edge::fetch::catalog::{Catalog, Part, Place, Segment};
use crate::edge::fetch::settings::Settings;
use crate::edge::fetch::{Event, Fetcher, MAX_PART, Reply, Request};
use crate::files::FileError;
use crate::testbed::experiment::{Experiment, Metric, Outcome, Source, at, seconds, within};
use crate::units::{Rate, Span, Time};

const REQUEST: usize = 160;
const REPLY_HEAD: u64 = 280;
const ZEROS: [u8; 16_384] = [0; _];

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Setup {
    duration: Spanned<Span>,
    start: Option<Spanned<Span>>,
    network: Spanned<network::Setup>,
    video: Spanned<VideoSetup>,
    fetch: Option<Spanned<Settings>>,
    /// In place of the proxy, one connection downloads without end.
    #[serde(default)]
    plain_download: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct VideoSetup {
    rates: Vec<Rate>,
    segment: Spanned<Span>,
}

struct Fetching {
    catalog: Arc<Catalog>,
    settings: Settings,
    is_plain: bool,
}

impl Setup {
    pub fn prepare(self, source: &Source) -> Result<Box<dyn Experiment>, FileError> {
        let VideoSetup { rates, segment } = self.video.get_ref();
        let rates = video::ladder(rates, 64).map_err(|why| at(source, &self.video, why))?;
        let length =
            within(source, "segment", Some(segment), Span::from_millis(100)..=seconds(60))?
                .unwrap_or_default();
        let ends = rates.iter().map(|rate| (rate / 8.0 * length.seconds()) as u64);
        if ends.clone().any(|end| end > MAX_PART) {
            return Err(at(source, segment, "a segment may have 16 MiB here: shorten it"));
        }
        let file = Arc::new(url::Url::parse("http://192.0.2.1/video").expect("it is a URL"));
        let ranges = [0]
            .into_iter()
            .chain(ends.clone())
            .zip(ends)
            .map(|(start, end)| start..end.max(start + 1));
        let part = |(level, range)| Part {
            level,
            place: Place { file: file.clone(), range: Some(range) },
            block: 0,
        };
        // So many that no run of lost ones ends the video.
        let segments = (0..64)
            .map(|_| Segment { length, parts: ranges.clone().enumerate().map(part).collect() });
        let catalog =
            Catalog { segments: segments.collect(), rates, start: None, packed: None }.into();
        let checked = |own: &Spanned<Settings>| {
            own.get_ref().check().map(|()| *own.get_ref()).map_err(|why| at(source, own, why))
        };
        let settings = self.fetch.as_ref().map(checked).transpose()?.unwrap_or_default();
        let network = network::prepare(self.network, (self.duration, self.start), source)?;
        Ok(Box::new(Dumbbell {
            network,
            plan: Fetching { catalog, settings, is_plain: self.plain_download },
        }))
    }
}

impl Plan for Fetching {
    fn program(&self, start: Time, _: Time) -> Result<Box<dyn Program + '_>> {
        if self.is_plain {
            return Ok(Box::<Download>::default());
        }
        Ok(Box::new(Session {
            catalog: &self.catalog,
            fetcher: Fetcher::new(start, self.catalog.clone(), self.settings, Default::default()),
            connections: (0..self.settings.connections).map(|_| None).collect(),
            played: Vec::new(),
        }))
    }
}

#[derive(Default)]
struct Download {
    flow: Option<Flow>,
    received: u64,
}

impl Program for Download {
    fn step(&mut self, now: Time, tcp: &mut dyn Tcp) -> Result<Time> {
        let flow = self.flow.map_or_else(|| tcp.open(now, Buffer::Usual), Ok)?;
        while tcp.write(now, flow, Side::Server, &ZEROS) > 0 {}
        (self.flow, self.received) =
            (Some(flow), self.received + tcp.read(flow, Side::Client).len() as u64);
        Ok(Time::NEVER)
    }

    fn received(&self) -> Option<u64> {
        Some(self.received)
    }

    fn outcome(&self, _: Time) -> Outcome {
        Outcome::default()
    }
}

struct Connection {
    flow: Flow,
    exchange: Option<Exchange>,
}

/// A request, and the bytes that each side has yet to write and to read for it.
struct Exchange {
    request: Request,
    asking: [usize; 2],
    answering: [u64; 2],
}

struct Session<'a> {
    catalog: &'a Catalog,
    fetcher: Fetcher,
    connections: Vec<Option<Connection>>,
    /// When each segment was played, and at which level.
    played: Vec<(Time, usize)>,
}

impl Session<'_> {
    /// Moves the bytes of every connection.
    fn exchange(&mut self, now: Time, tcp: &mut dyn Tcp) {
        for (number, connection) in self.connections.iter_mut().enumerate() {
            let Some(Connection { flow, exchange }) = connection else { continue };
            let Some(Exchange { request, asking, answering }) = exchange else { continue };
            if asking[1] > 0 {
                asking[0] -= tcp.write(now, *flow, Side::Client, &ZEROS[..asking[0]]);
                asking[1] -= tcp.read(*flow, Side::Server).len();
            }
            while let (0, len @ 1..) = (asking[1], ZEROS.len().min(answering[0] as usize))
                && let taken @ 1.. = tcp.write(now, *flow, Side::Server, &ZEROS[..len])
            {
                answering[0] -= taken as u64;
            }
            let (got, len) = (
                tcp.read(*flow, Side::Client).len() as u64,
                request.range.end - request.range.start,
            );
            let of_body = answering[1].min(len) - (answering[1] - got).min(len);
            answering[1] -= got;
            if of_body > 0 {
                self.fetcher.progress(now, number, of_body);
            }
            if answering[1] == 0 {
                let reply = Reply {
                    start: request.range.start,
                    bytes: vec![0; len as usize],
                    size: None,
                    edition: 0,
                };
                self.fetcher.finish(now, number, Ok(reply));
                *exchange = None;
            }
        }
    }
}

impl Program for Session<'_> {
    fn step(&mut self, now: Time, tcp: &mut dyn Tcp) -> Result<Time> {
        self.exchange(now, tcp);
        self.fetcher.advance(now);
        let mut wake = self.fetcher.next_wake();
        for event in std::mem::take(&mut self.fetcher.events) {
            match event {
                Event::Ask(number, request) => {
                    let open = self.connections[number].as_ref().map(|own| own.flow);
                    let flow = open.map_or_else(|| tcp.open(now, Buffer::Usual), Ok)?;
                    let answering = [REPLY_HEAD + request.range.end - request.range.start; 2];
                    let exchange = Some(Exchange { request, asking: [REQUEST; 2], answering });
                    (self.connections[number], wake) = (Some(Connection { flow, exchange }), now);
                }
                Event::Close(number) => {
                    self.connections[number].take().into_iter().for_each(|own| tcp.close(own.flow))
                }
                Event::Play(delivery) => self.played.push((delivery.at, delivery.level)),
                Event::Trouble(_) | Event::GiveUp(_) => {}
            }
        }
        Ok(wake)
    }

    fn received(&self) -> Option<u64> {
        Some(self.fetcher.tally().bytes)
    }

    fn outcome(&self, end: Time) -> Outcome {
        let (tally, length) = (self.fetcher.tally(), self.catalog.segments[0].length);
        let pieces: Vec<_> =
            self.played.iter().map(|(_, level)| (length, self.catalog.rates[*level])).collect();
        let steps = self.played.windows(2).map(|pair| pair[0].1.abs_diff(pair[1].1));
        let waiting =
            self.played.last().map_or(f64::NAN, |(at, _)| (end - (*at + length)).seconds());
        let mut outcome = played(&pieces);
        outcome.metrics.extend([
            Metric::new(
                "switches",
                "Changes of level",
                steps.clone().filter(|step| *step > 0).count() as f64,
            ),
            Metric::new(
                "largest_switch",
                "The largest of them, in levels",
                steps.max().unwrap_or(0) as f64,
            ),
            Metric::new(
                "stalled",
                "Time spent waiting for a base layer, s",
                tally.stalled.seconds() + waiting,
            ),
            Metric::new(
                "timeouts",
                "Requests that were overdue, %",
                100.0 * tally.timeouts as f64 / tally.requests as f64,
            ),
        ]);
        outcome
    }
}
