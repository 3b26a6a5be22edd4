//! The edge proxy's sockets and tasks, all on one thread round the decisions in `crate::edge`.

mod camera;
pub(crate) mod file_source;
mod login;
mod outlets;
mod player;
mod rtp_source;
mod rtsp;
mod send_queue;
mod udp;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use tokio::sync::Notify;
use tokio::task::{AbortHandle, LocalSet, spawn_local};

use self::outlets::{Outlet, Outlets};
use super::output::Output;
use super::stop::Stop;
use crate::edge::config::{Config, Source};
use crate::edge::receiver::Settings;
use crate::edge::status::{ReceiverStatus, StreamStatus};
use crate::edge::{Edge, Track};
use crate::units::Time;
use crate::wire::codec::Codec;
use crate::wire::rtp;
use crate::wire::sdp::Description;

/// From 1900, where NTP's time begins, to 1970.
const NTP_TO_UNIX: u64 = 2_208_988_800;
const PUBLISH: Duration = Duration::from_millis(200);
/// Until a source has said which it uses.
const USUAL_PAYLOAD_TYPE: u8 = 96;

/// The state of each stream and receiver, under its label.
#[derive(Clone, Default)]
pub(crate) struct Report {
    pub streams: Vec<(String, StreamStatus)>,
    pub receivers: Vec<(String, ReceiverStatus)>,
    pub players: usize,
}

pub(crate) type Board = Arc<Mutex<Report>>;

/// What all tasks share. No borrow of `hub` is held across an `await`.
struct Proxy {
    config: Config,
    /// Files named in the configuration are looked for here.
    folder: PathBuf,
    start: Instant,
    hub: RefCell<Hub>,
    wake: Notify,
    note: fn(String),
}

struct Hub {
    edge: Edge,
    outlets: Outlets,
    /// `None` for a camera that has not answered yet.
    descriptions: Vec<Option<Description>>,
    labels: BTreeMap<u64, String>,
    players: usize,
}

/// Ends a task when it is dropped.
struct Task(AbortHandle);

impl Task {
    fn spawn(work: impl Future<Output = ()> + 'static) -> Self {
        Self(spawn_local(work).abort_handle())
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Proxy {
    fn now(&self) -> Time {
        self.start.elapsed().into()
    }

    /// Gives whether it was RTCP from the track's sender.
    fn take_from_source(&self, track: (usize, Track), from: SocketAddr, bytes: &[u8]) -> bool {
        let wanted = self
            .config
            .stream(track.0)
            .payload_type
            .filter(|_| track.1 == Track::Video && !rtp::is_rtcp(bytes));
        if wanted.is_some_and(|wanted| bytes.get(1).is_some_and(|byte| byte & 0x7f != wanted)) {
            return false;
        }
        let hub = &mut *self.hub.borrow_mut();
        self.wake.notify_one();
        hub.edge.take_from_source(self.now(), track, from, bytes, &mut hub.outlets)
    }

    fn take_from_receiver(&self, id: u64, bytes: &[u8]) {
        self.hub.borrow_mut().edge.take_from_receiver(self.now(), id, bytes);
        self.wake.notify_one();
    }

    fn describe(&self, stream: usize, description: Description, parameter_sets: &[Vec<u8>]) {
        let hub = &mut *self.hub.borrow_mut();
        let audio_clock = description.audio.as_ref().and_then(|audio| audio.clock());
        hub.edge.describe(stream, description.codec, parameter_sets, audio_clock.unwrap_or(1));
        hub.descriptions[stream] = Some(description);
    }

    /// The stream as it is now, and whether any video of it has come.
    fn description(&self, stream: usize) -> Option<(Description, bool)> {
        let hub = self.hub.borrow();
        let mut description = hub.descriptions[stream].clone()?;
        let (video, descriptor_id) = hub.edge.observed(stream, Track::Video);
        (description.payload_type, description.descriptor_id) =
            (video.unwrap_or(description.payload_type), descriptor_id);
        if let (Some(audio), (Some(payload_type), _)) =
            (&mut description.audio, hub.edge.observed(stream, Track::Audio))
        {
            audio.payload_type = payload_type;
        }
        Some((description, video.is_some()))
    }

    /// Writes the SDP files of the fixed receivers whose stream is not as in `written`.
    fn write_descriptions(&self, written: &mut [Option<Description>]) -> Result<()> {
        for (stream, written) in written.iter_mut().enumerate() {
            let Some((now, _)) =
                self.description(stream).filter(|(now, _)| Some(now) != written.as_ref())
            else {
                continue;
            };
            let now = written.insert(now);
            for (_, receiver) in self.config.receivers().filter(|(own, _)| *own == stream) {
                let Some(path) = &receiver.sdp else { continue };
                let mut out = Output::create(&self.folder.join(path))?;
                out.put(
                    now.to_text(&self.config.stream(stream).name, Some(receiver.address.0))
                        .as_bytes(),
                )?;
                out.finish()?;
            }
        }
        Ok(())
    }

    fn report(&self) -> Report {
        let (hub, now) = (self.hub.borrow(), self.now());
        let label = |status: ReceiverStatus| Some((hub.labels.get(&status.id)?.clone(), status));
        Report {
            streams: self
                .config
                .streams()
                .map(|stream| stream.name.clone())
                .zip(hub.edge.stream_status(now))
                .collect(),
            receivers: hub.edge.receiver_status(now).into_iter().filter_map(label).collect(),
            players: hub.players,
        }
    }

    /// Opens every source and fixed receiver, and the RTSP server.
    fn open(self: &Rc<Self>) -> Result<()> {
        for (number, stream) in self.config.streams().enumerate() {
            let plain = |codec| Description {
                codec,
                payload_type: stream.payload_type.unwrap_or(USUAL_PAYLOAD_TYPE),
                descriptor_id: None,
                audio: stream.audio(),
            };
            let opened = match &stream.source {
                Some(Source::Rtsp(url)) => {
                    spawn_local(camera::follow(self.clone(), number, (**url).clone()));
                    continue;
                }
                Some(Source::File(path)) => {
                    file_source::open(self, number, &self.folder.join(path))
                }
                None => {
                    rtp_source::open(self, number).map(|()| stream.codec.unwrap_or(Codec::H264))
                }
            };
            self.describe(
                number,
                plain(opened.with_context(|| format!("stream {}", stream.name))?),
                &[],
            );
        }
        for (id, (stream, receiver)) in (0..).zip(self.config.receivers()) {
            let (address, link_rate) =
                (receiver.address.0, receiver.link_rate.map(|rate| rate.bits_per_second() as f64));
            let may_have_audio = matches!(self.config.stream(stream).source, Some(Source::Rtsp(_)))
                || self.config.stream(stream).audio().is_some();
            for (track, step) in [(Track::Video, 0), (Track::Audio, 2)]
                .into_iter()
                .take(1 + usize::from(may_have_audio))
            {
                let ports = [address.port() + step, address.port() + step + 1];
                let outlet = udp::Outlet::open(
                    self,
                    (id, track),
                    None,
                    (address, ports),
                    link_rate.is_none(),
                );
                let outlet = outlet.with_context(|| {
                    format!("cannot send to {address}; check the address and the route to it")
                })?;
                self.hub.borrow_mut().outlets.receivers.insert((id, track), Outlet::Udp(outlet));
            }
            let hub = &mut *self.hub.borrow_mut();
            let settings = Settings {
                stream,
                link_rate,
                weight: receiver.weight(),
                payload_type: None,
                plain: receiver.plain,
            };
            hub.edge.add_receiver(id, settings);
            hub.labels.insert(id, receiver.label());
        }
        self.config.rtsp_listen.map_or(Ok(()), |address| player::listen(self, address.0))
    }

    async fn pump(&self, board: &Board, stop: &Stop) -> Result<()> {
        let (mut written, mut published) = (vec![None; self.config.streams().count()], self.start);
        self.write_descriptions(&mut written)?;
        (self.note)(format!(
            "proxying {} stream(s) to {} fixed receiver(s)",
            written.len(),
            self.config.receivers().count()
        ));
        while !stop.is_asked() {
            let wake = {
                let (hub, now) = (&mut *self.hub.borrow_mut(), self.now());
                if hub.edge.is_tick_due(now) {
                    hub.outlets
                        .departures(self.start)
                        .into_iter()
                        .for_each(|(id, departure)| hub.edge.take_departure(id, departure));
                }
                hub.edge.advance(now, &mut hub.outlets);
                self.start + Duration::from(hub.edge.next_wake())
            };
            if published.elapsed() >= PUBLISH {
                published = Instant::now();
                if let Ok(mut board) = board.try_lock() {
                    *board = self.report();
                }
                self.write_descriptions(&mut written)
                    .unwrap_or_else(|error| (self.note)(format!("warning: {error:#}")));
            }
            let _ = tokio::time::timeout_at(wake.into(), self.wake.notified()).await;
            // Sources and players get their turn even when there is always more to send.
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}

/// Runs the proxy until `stop`.
pub(crate) fn run(
    config: Config,
    folder: PathBuf,
    board: &Board,
    stop: &Stop,
    note: fn(String),
) -> Result<()> {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    // Each receiver takes two sockets for each track, so the usual limit of 1,024 is soon reached.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
    let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let epoch =
        (((unix + Duration::from_secs(NTP_TO_UNIX)).as_nanos() << 32) / 1_000_000_000) as u64;
    let streams = config
        .streams()
        .map(|stream| (stream.codec.unwrap_or(Codec::H264), stream.quality.clone()));
    let hub = Hub {
        edge: Edge::new(config.radio(), streams, epoch, super::random()),
        outlets: Outlets::default(),
        descriptions: vec![None; config.streams().count()],
        labels: BTreeMap::new(),
        players: 0,
    };
    let proxy = Rc::new(Proxy {
        config,
        folder,
        start: Instant::now(),
        hub: hub.into(),
        wake: Notify::new(),
        note,
    });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = LocalSet::new().block_on(&runtime, async {
        proxy.open()?;
        proxy.pump(board, stop).await
    });
    // A name look-up may still be waiting.
    runtime.shutdown_background();
    result
}
