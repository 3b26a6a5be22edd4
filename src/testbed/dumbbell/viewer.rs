//! A `[tcp]` scenario: the proxy sends a recording to one viewer.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::Result;
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use super::video::{self, PREVIEW, Video};
use super::{Buffer, Dumbbell, Flow, Plan, Program, Side, Tcp, network, played};
use crate::edge::config::Config;
use crate::edge::fetch::model;
use crate::edge::tcp::control::{Buffering, Method};
use crate::edge::tcp::{Form, Pipe, Terms, Wait};
use crate::edge::{Edge, Nowhere, Track};
use crate::files::{self, FileError};
use crate::media::block_stream::BlockStream;
use crate::testbed::experiment::{Experiment, Metric, Outcome, Source, at, seconds, within};
use crate::testbed::statistics;
use crate::units::{Span, Time};

/// The longest of Kuschnig's round trips, for which he sizes the send buffer.
const HIS_ROUND_TRIP: f64 = 0.2;
/// The proxy's clock is this far ahead, since it has watched the stream before the run.
const HEAD_START: Span = Span::from_nanos(2 * PREVIEW.nanos());
const ID: u64 = 0;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Setup {
    duration: Spanned<Span>,
    start: Option<Spanned<Span>>,
    network: Spanned<network::Setup>,
    video: Spanned<video::Setup>,
    #[serde(default)]
    rate_control: Method,
    #[serde(default, deserialize_with = "is_priority")]
    order: bool,
    playback_delay: Option<Spanned<Span>>,
    lead: Option<Spanned<Span>>,
    #[serde(default)]
    fixed_buffer: bool,
}

fn is_priority<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    files::choice(deserializer, &[("decoding", false), ("priority", true)])
}

struct Viewing {
    video: Video,
    terms: Terms,
    buffer: Buffer,
}

impl Setup {
    pub fn prepare(self, source: &Source) -> Result<Box<dyn Experiment>, FileError> {
        let video = video::prepare(&self.video, source)?;
        if self.order && !video.codec.has_start_codes() {
            return Err(at(source, &self.video, "only H.264 and H.265 go in priority order"));
        }
        let delay =
            within(source, "playback-delay", self.playback_delay.as_ref(), Buffering::DELAYS)?;
        let delay = delay.unwrap_or(Buffering::USUAL_DELAY);
        let lead = within(source, "lead", self.lead.as_ref(), Span::ZERO..=seconds(3600))?
            .unwrap_or(delay);
        let terms = Terms {
            control: self.rate_control,
            buffering: Buffering { delay, lead },
            form: if self.order { Form::Blocks } else { Form::Container { is_chunked: false } },
            is_recorded: true,
        };
        let fixed = Buffer::Fixed(model::send_buffer(video.peak, HIS_ROUND_TRIP) as usize);
        let plan =
            Viewing { video, terms, buffer: if self.fixed_buffer { fixed } else { Buffer::Short } };
        let network = network::prepare(self.network, (self.duration, self.start), source)?;
        Ok(Box::new(Dumbbell { network, plan }))
    }
}

impl Plan for Viewing {
    fn program(&self, _: Time, end: Time) -> Result<Box<dyn Program + '_>> {
        let config = Config::default();
        let mut edge = Edge::new(config.radio(), [(self.video.codec, Default::default())], 0, 0);
        let (from, mut sequence) = (SocketAddr::new(Ipv4Addr::UNSPECIFIED.into(), 0), 0);
        for frame in &self.video.preview {
            let now = Time::default() + Span::from_seconds(frame.send_at);
            frame.packets(96, &mut sequence, |packet| {
                edge.take_from_source(now, (0, Track::Video), from, packet, &mut Nowhere);
            });
            edge.advance(now, &mut Nowhere);
        }
        edge.add_receiver(ID, config.player(0, None, false));
        edge.put_on_tcp(ID, self.terms);
        let (flow, next_start, given, written, on_the_way, client) = Default::default();
        Ok(Box::new(Session {
            plan: self,
            end,
            edge,
            flow,
            next_start,
            given,
            written,
            on_the_way,
            client,
        }))
    }
}

/// A group that the proxy has been given.
struct Piece {
    length: Span,
    due: Time,
    /// Where it ends in the connection, once that is known.
    end: Option<u64>,
}

struct Session<'a> {
    plan: &'a Viewing,
    end: Time,
    edge: Edge,
    flow: Option<Flow>,
    /// That of the next group's slot, once the request has come.
    next_start: Option<Time>,
    given: usize,
    written: u64,
    on_the_way: VecDeque<Piece>,
    client: Client,
}

#[derive(Default)]
struct Client {
    has_asked: bool,
    received: u64,
    blocks: BlockStream,
    /// What it can play of the group that is arriving.
    video: Vec<u8>,
    pieces: Vec<(Span, f64)>,
    /// Seconds from the end of each group's slot to its arrival.
    lateness: Vec<f64>,
    is_done: bool,
}

struct Socket<'a> {
    tcp: &'a mut dyn Tcp,
    now: Time,
    flow: Flow,
    written: &'a mut u64,
}

impl Pipe for Socket<'_> {
    fn write(&mut self, bytes: &[u8]) -> usize {
        let taken = self.tcp.write(self.now, self.flow, Side::Server, bytes);
        *self.written += taken as u64;
        taken
    }

    fn window(&self) -> Option<(usize, Span)> {
        self.tcp.window(self.flow)
    }
}

impl Session<'_> {
    fn send(&mut self, now: Time, tcp: &mut dyn Tcp, flow: Flow) -> Time {
        if self.next_start.is_none() && tcp.read(flow, Side::Server).is_empty() {
            return Time::NEVER;
        }
        let start = self.next_start.get_or_insert(now);
        loop {
            let mut socket = Socket { tcp, now, flow, written: &mut self.written };
            let wait = self.edge.serve(now + HEAD_START, ID, &mut socket);
            if let (Wait::Group | Wait::Done, Some(last)) = (wait, self.on_the_way.back_mut()) {
                last.end = Some(self.written);
            }
            match wait {
                Wait::Until(time) => return time - HEAD_START,
                Wait::Group => {}
                _ => return Time::NEVER,
            }
            let mut group =
                self.plan.video.groups[self.given % self.plan.video.groups.len()].clone();
            (*start, self.given) = (*start + group.length, self.given + 1);
            group.is_last = *start >= self.end;
            self.on_the_way.push_back(Piece { length: group.length, due: *start, end: None });
            self.edge.give_group(now + HEAD_START, ID, group);
        }
    }

    fn receive(&mut self, now: Time, mut bytes: &[u8]) -> Result<()> {
        let client = &mut self.client;
        while let Some(piece) = self.on_the_way.front() {
            let rest = piece.end.map_or(u64::MAX, |end| end - client.received);
            let own = bytes.split_off(..rest.min(bytes.len() as u64) as usize).unwrap_or_default();
            client.received += own.len() as u64;
            match self.plan.terms.form {
                Form::Blocks => client.blocks.take(own, &mut client.video)?,
                _ => client.video.extend(own),
            }
            if piece.end != Some(client.received) {
                break;
            }
            client.blocks.end(&mut client.video);
            client
                .pieces
                .push((piece.length, client.video.len() as f64 * 8.0 / piece.length.seconds()));
            client.lateness.push((now - piece.due).seconds() - (piece.due - now).seconds());
            client.is_done = piece.due >= self.end;
            client.video.clear();
            self.on_the_way.pop_front();
        }
        Ok(())
    }
}

impl Program for Session<'_> {
    fn step(&mut self, now: Time, tcp: &mut dyn Tcp) -> Result<Time> {
        let flow = self.flow.map_or_else(|| tcp.open(now, self.plan.buffer), Ok)?;
        self.flow = Some(flow);
        self.client.has_asked =
            self.client.has_asked || tcp.write(now, flow, Side::Client, &[0; 100]) > 0;
        let wake = self.send(now, tcp, flow);
        self.receive(now, &tcp.read(flow, Side::Client))?;
        Ok(wake)
    }

    fn received(&self) -> Option<u64> {
        (!self.client.is_done).then_some(self.client.received)
    }

    fn outcome(&self, end: Time) -> Outcome {
        let (mut outcome, lateness) =
            (played(&self.client.pieces), self.client.lateness.iter().copied());
        let waiting = self.on_the_way.front().filter(|piece| piece.due < end);
        let worst = lateness.clone().chain(waiting.map(|piece| (end - piece.due).seconds()));
        outcome.metrics.extend([
            Metric::new(
                "lateness",
                "From the end of a group's slot to its arrival, s",
                statistics::mean(lateness).unwrap_or(f64::NAN),
            ),
            Metric::new("lateness_max", "The most of that, s", worst.fold(f64::NAN, f64::max)),
        ]);
        outcome
    }
}
