//! The edge proxy's sockets and tasks, all on one thread round the decisions in `crate::edge`.

mod camera;
pub(crate) mod file_source;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod http;
mod listener;
mod login;
mod origin;
mod outlets;
mod player;
pub(crate) mod reload;
mod rtp_source;
mod rtsp;
mod send_queue;
mod udp;
mod viewer;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use tokio::sync::Notify;
use tokio::task::{AbortHandle, LocalSet, spawn_local};

use self::outlets::Outlets;
use self::reload::{Checked, Lineup, Reload};
use super::output::Output;
use super::service::Service;
use super::stop::Stop;
use crate::edge::config::{Config, Stream};
use crate::edge::fetch::Tally;
use crate::edge::status::{ReceiverStatus, StreamStatus};
use crate::edge::{Edge, Track};
use crate::units::Time;
use crate::wire::codec::Codec;
use crate::wire::rtp;
use crate::wire::sdp::Description;

/// From 1900, where NTP's time begins, to 1970.
const NTP_TO_UNIX: u64 = 2_208_988_800;
const PUBLISH: Duration = Duration::from_millis(200);
/// Beside those that look up names, they read viewers' files and parse manifests.
const HELPER_THREADS: usize = super::dial::MAX_LOOKUPS + 8;
/// Until a source has said which it uses.
const USUAL_PAYLOAD_TYPE: u8 = 96;

/// The state of each stream and receiver, under its label.
#[derive(Clone, Default)]
pub(crate) struct Report {
    pub streams: Vec<(String, StreamStatus)>,
    pub receivers: Vec<(String, ReceiverStatus)>,
    /// Of the streams that are fetched from a web server.
    pub origins: Vec<(String, Tally)>,
    pub players: usize,
    pub cut_off: u64,
    /// When the loop made this report.
    pub made: Option<Instant>,
}

pub(crate) type Board = Arc<Mutex<Report>>;

/// The proxy's ties to the rest of the process.
pub(crate) struct Controls<'a> {
    pub board: &'a Board,
    pub stop: &'a Stop,
    pub service: &'a Service,
    pub reloads: mpsc::Receiver<Reload>,
}

/// What all tasks share. No borrow is held across an `await`.
struct Proxy {
    config: RefCell<Config>,
    lineup: RefCell<Lineup>,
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
    origins: BTreeMap<usize, Tally>,
    players: usize,
    /// Players that have stopped reading.
    cut_off: u64,
}

impl Hub {
    /// `None` until the stream has been described.
    fn codec(&self, stream: usize) -> Option<Codec> {
        Some(self.descriptions[stream].as_ref()?.codec)
    }
}

/// Ends a task when it is dropped.
struct Task(AbortHandle);

impl Task {
    fn spawn(work: impl Future<Output = ()> + 'static) -> Self {
        Self(spawn_local(work).abort_handle())
    }

    fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// The pause before a source is tried again. It doubles until the source has lasted a while.
#[derive(Default)]
struct BackOff(Duration);

impl BackOff {
    const LEAST: Duration = Duration::from_millis(500);
    const MOST: Duration = Duration::from_secs(30);

    /// After an attempt that began at `start`.
    fn after(&mut self, start: Instant) -> Duration {
        let doubled = if start.elapsed() > Self::MOST { Duration::ZERO } else { self.0 * 2 };
        self.0 = doubled.clamp(Self::LEAST, Self::MOST);
        self.0
    }
}

impl Proxy {
    /// It has no streams until a configuration is applied.
    fn new(config: &Config, folder: PathBuf, note: fn(String)) -> Rc<Self> {
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let epoch =
            (((unix + Duration::from_secs(NTP_TO_UNIX)).as_nanos() << 32) / 1_000_000_000) as u64;
        let hub = Hub {
            edge: Edge::new(config.radio(), [], epoch, super::random()),
            outlets: Outlets::default(),
            descriptions: Vec::new(),
            labels: BTreeMap::new(),
            origins: BTreeMap::new(),
            players: 0,
            cut_off: 0,
        };
        Rc::new(Self {
            config: RefCell::default(),
            lineup: RefCell::default(),
            folder,
            start: Instant::now(),
            hub: hub.into(),
            wake: Notify::new(),
            note,
        })
    }

    fn now(&self) -> Time {
        self.start.elapsed().into()
    }

    /// Gives whether it was RTCP from the track's sender.
    fn take_from_source(&self, track: (usize, Track), from: SocketAddr, bytes: &[u8]) -> bool {
        let wanted = self
            .lineup
            .borrow()
            .stream(track.0)
            .and_then(|stream| stream.payload_type)
            .filter(|_| track.1 == Track::Video && !rtp::is_rtcp(bytes));
        let hub = &mut *self.hub.borrow_mut();
        self.wake.notify_one();
        if wanted.is_some_and(|wanted| bytes.get(1).is_some_and(|byte| byte & 0x7f != wanted)) {
            hub.edge.pass_over(self.now(), track.0, from, bytes);
            return false;
        }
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
    fn write_descriptions(&self, written: &mut BTreeMap<usize, Description>) -> Result<()> {
        let config = self.config.borrow();
        for (number, stream) in self.lineup.borrow().streams() {
            let Some((now, _)) =
                self.description(number).filter(|(now, _)| Some(now) != written.get(&number))
            else {
                continue;
            };
            written.insert(number, now.clone());
            for (path, address) in config.sdp_files(&stream.name) {
                let mut out = Output::create(&self.folder.join(path))?;
                out.put(now.to_text(&stream.name, Some(address), &[]).as_bytes())?;
                out.finish()?;
            }
        }
        Ok(())
    }

    fn report(&self) -> Report {
        let (hub, lineup, now) = (self.hub.borrow(), self.lineup.borrow(), self.now());
        // A report has no gaps where streams were removed.
        let numbers: Vec<usize> = lineup.streams().map(|(number, _)| number).collect();
        let label = |status: ReceiverStatus| {
            let stream = numbers.binary_search(&status.stream).ok()?;
            Some((hub.labels.get(&status.id)?.clone(), ReceiverStatus { stream, ..status }))
        };
        let name = |(number, status)| Some((lineup.stream(number)?.name.clone(), status));
        let origin = |(number, stream): (usize, &Stream)| {
            Some((stream.name.clone(), *hub.origins.get(&number)?))
        };
        Report {
            streams: hub.edge.stream_status(now).into_iter().enumerate().filter_map(name).collect(),
            receivers: hub.edge.receiver_status(now).into_iter().filter_map(label).collect(),
            origins: lineup.streams().filter_map(origin).collect(),
            players: hub.players,
            cut_off: hub.cut_off,
            made: Some(Instant::now()),
        }
    }

    async fn pump(self: &Rc<Self>, controls: &Controls<'_>) -> Result<()> {
        let Controls { board, stop, service, reloads } = controls;
        let (mut written, mut published) = (BTreeMap::new(), self.start);
        self.write_descriptions(&mut written)?;
        (self.note)(format!("proxying {}", summary(&self.config.borrow())));
        service.ready();
        let mut watchdog = service.watchdog();
        while !stop.is_asked() {
            watchdog.feed();
            if let Ok((new, answer)) = reloads.try_recv() {
                let result = self.apply(new);
                written.clear();
                // Nobody waits for it if the process is ending.
                let _ = answer.send(result);
            }
            let wake = {
                let (hub, now) = (&mut *self.hub.borrow_mut(), self.now());
                if hub.edge.is_tick_due(now) {
                    hub.edge.take_queue_reports(now, &hub.outlets.queue_reports());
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
        service.stopping();
        Ok(())
    }
}

pub(crate) fn summary(config: &Config) -> String {
    let (streams, receivers) = (config.streams().count(), config.receivers().count());
    format!("{streams} stream(s) to {receivers} fixed receiver(s)")
}

/// Runs a proxy that plays no file until `stop`, with settings that do not change.
pub(crate) fn run_fixed(config: Config, board: &Board, stop: &Stop) -> Result<()> {
    let controls =
        Controls { board, stop, service: &Service::default(), reloads: mpsc::channel().1 };
    run(
        Checked { config, videos: BTreeMap::new(), roots: BTreeMap::new() },
        PathBuf::new(),
        &controls,
        drop,
    )
}

/// Runs the proxy until the stop.
pub(crate) fn run(
    first: Checked,
    folder: PathBuf,
    controls: &Controls,
    note: fn(String),
) -> Result<()> {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    // Each receiver takes two sockets for each track, so the usual limit of 1,024 is soon reached.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
    let proxy = Proxy::new(&first.config, folder, note);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(HELPER_THREADS)
        .enable_all()
        .build()?;
    let result = LocalSet::new().block_on(&runtime, async {
        let (rtsp, http) = (first.config.rtsp_listen, first.config.http_listen);
        proxy.apply(first)?;
        rtsp.map_or(Ok(()), |address| {
            listener::listen(&proxy, ("rtsp", address.0, player::MAX_WAITING), player::serve)
        })?;
        http.map_or(Ok(()), |address| http::listen(&proxy, address.0))?;
        proxy.pump(controls).await
    });
    // A name look-up may still be waiting.
    runtime.shutdown_background();
    result
}
