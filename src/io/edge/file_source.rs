//! A stream that plays a file: round and round, and from its beginning for each viewer on HTTP.
//! Threads read it, so a slow disk delays no other.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tokio::sync::mpsc;

use super::{Proxy, Task, USUAL_PAYLOAD_TYPE};
use crate::edge::Track;
use crate::edge::config::Stream;
use crate::edge::tcp::group::{Group, Recording};
use crate::media::playout::{self, Frame, Playout};
use crate::media::reel::Reel;
use crate::media::summary::{Summary, USUAL_FRAME_RATE};
use crate::wire::codec::Codec;

const RETRY: Duration = Duration::from_secs(5);

/// A file that has been read through.
#[derive(Clone, PartialEq)]
pub(crate) struct Video {
    path: PathBuf,
    pub codec: Codec,
    frame_rate: f64,
}

fn reader(path: &Path) -> Result<BufReader<File>> {
    Ok(BufReader::new(File::open(path).context("cannot open it; check its name and permissions")?))
}

/// Reads the whole file.
pub(crate) fn check(stream: &Stream, path: &Path) -> Result<Video> {
    let read = || {
        let mut file = reader(path)?;
        let is_h264 = playout::byte_stream_codec(file.fill_buf()?) == Some(Codec::H264);
        let stated = if is_h264 { Summary::read(file)?.frame_rate } else { None };
        let frame_rate = stream.frame_rate.or(stated).unwrap_or(USUAL_FRAME_RATE);
        let (mut playout, mut frames) = (Playout::open(reader(path)?, frame_rate)?, 0);
        while playout.next_frame()?.is_some() {
            frames += 1;
        }
        match (playout.codec(), stream.codec) {
            _ if frames == 0 => bail!("it has no pictures: copy or make it again"),
            (found, Some(given)) if found != given => {
                bail!("it is {}, not {}: correct or leave out codec", found.name(), given.name())
            }
            (found, _) => Ok(Video { path: path.into(), codec: found, frame_rate }),
        }
    };
    read().with_context(|| path.display().to_string())
}

pub(super) fn open(proxy: &Rc<Proxy>, stream: usize, video: Video) -> Task {
    let ((frames, receiver), note) = (mpsc::channel(8), proxy.note);
    let name = video.path.display().to_string();
    let read = move || read_forever(video.path, video.frame_rate, &frames, note);
    if let Err(error) = std::thread::Builder::new().name("file".into()).spawn(read) {
        note(format!("warning: cannot start to read {name}: {error}"));
    }
    Task::spawn(play(proxy.clone(), stream, receiver))
}

fn read_forever(path: PathBuf, frame_rate: f64, frames: &mpsc::Sender<Frame>, note: fn(String)) {
    let mut next_at = 0.0;
    let mut once = || -> Result<()> {
        let (mut playout, mut last, mut gap) =
            (Playout::open(reader(&path)?, frame_rate)?, None, 1.0 / frame_rate);
        while let Some(frame) = playout.next_frame()? {
            if let Some(last) = last.replace(frame.send_at) {
                gap = playout::gap_between(last, frame.send_at);
                next_at += gap;
            }
            frames.blocking_send(Frame {
                send_at: next_at,
                show_at: next_at + frame.show_at - frame.send_at,
                ..frame
            })?;
        }
        next_at += gap;
        last.map(drop).context("it has no pictures")
    };
    while !frames.is_closed() {
        if let Some(error) = once().err().filter(|_| !frames.is_closed()) {
            note(format!("warning: {}: {error:#}; trying again in {RETRY:?}", path.display()));
            std::thread::sleep(RETRY);
        }
    }
}

async fn play(proxy: Rc<Proxy>, stream: usize, mut frames: mpsc::Receiver<Frame>) {
    let (mut start, mut sender) = (Instant::now(), Sender::default());
    while let Some(frame) = frames.recv().await {
        let due = start + Duration::from_secs_f64(frame.send_at);
        // After a long stall it goes on from where it was, instead of catching up in one burst.
        start += Some(due.elapsed()).filter(|late| late.as_secs() > 0).unwrap_or_default();
        tokio::time::sleep_until(due.into()).await;
        sender.send(&proxy, stream, &frame);
    }
}

/// Hands frames to the proxy as the packets of an RTP sender.
#[derive(Default)]
pub(super) struct Sender {
    sequence: u16,
}

impl Sender {
    pub fn send(&mut self, proxy: &Proxy, stream: usize, frame: &Frame) {
        let from = SocketAddr::new(Ipv4Addr::UNSPECIFIED.into(), 0);
        frame.packets(USUAL_PAYLOAD_TYPE, &mut self.sequence, |packet| {
            proxy.take_from_source((stream, Track::Video), from, packet);
        });
    }
}

/// One viewer's way through a file.
pub(super) struct Reader {
    recording: Box<Recording<BufReader<File>>>,
    path: PathBuf,
}

/// Runs `work` on another thread, and names the file if it fails.
async fn on_disk<T: Send + 'static>(
    proxy: &Proxy,
    path: PathBuf,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Option<T> {
    let result = tokio::task::spawn_blocking(work).await.ok()?;
    result.inspect_err(|error| (proxy.note)(format!("warning: {}: {error:#}", path.display()))).ok()
}

impl Reader {
    pub async fn open(proxy: &Proxy, Video { path, codec, frame_rate }: Video) -> Option<Self> {
        on_disk(proxy, path.clone(), move || {
            let reel = Reel::open(reader(&path)?, frame_rate)?;
            ensure!(reel.codec == codec, "it has another codec now: reload the proxy");
            Ok(Self { recording: Recording::new(reel)?.into(), path })
        })
        .await
    }

    pub async fn next_group(mut self, proxy: &Proxy) -> Option<(Self, Group)> {
        on_disk(proxy, self.path.clone(), move || {
            let group = self.recording.next_group()?;
            Ok((self, group))
        })
        .await
    }
}
