//! `layergate swarm live`

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{RecvTimeoutError, TryRecvError};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde_json::json;

use super::{Membership, TrackerNews};
use crate::cli::{input, print, usage};
use crate::io::stop::Stop;
use crate::io::swarm::block_file::BlockFile;
use crate::io::swarm::feed::{self, Feed};
use crate::media::stretch::Stretch;
use crate::media::video::Video;
use crate::media::video::seal::KEPT;
use crate::swarm::settings::{Count, Settings, Share, Wait};
use crate::swarm::source::Source;
use crate::units::{Span, Time};

/// After the end it stays this long for viewers who are just joining, and after a signal no longer.
const LEAST_LINGER: Span = Span::from_millis(3000);
const KEY_GAP: Span = Span::from_millis(10_000);

#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// An H.264 or H.264 SVC byte stream: - for the standard input, a named pipe, or a file that may still grow
    input: PathBuf,
    #[command(flatten)]
    membership: Membership,
    /// The share of each viewer's upload that is pooled: at 0 each gets what it gives, at 1 all get the same
    #[arg(long, value_name = "SHARE", default_value = "0.5")]
    tax: Share,
    /// The least length of a piece. Pieces begin at key pictures
    #[arg(long, value_name = "TIME", default_value = "1s")]
    piece: Wait,
    #[command(flatten)]
    timing: input::Timing,
    /// A file has ended when it has not grown for this long
    #[arg(long, value_name = "TIME", default_value = "5s")]
    idle: Span,
    /// How many peers to upload to [default: two for each whole stream that --upload has room for, or 64]
    #[arg(long, value_name = "N")]
    receivers: Option<Count>,
    /// Print one JSON document at the end, instead of the id at the start
    #[arg(long)]
    json: bool,
}

impl Arguments {
    fn open(&self) -> Result<File> {
        if self.input != Path::new("-") {
            return input::open(&self.input);
        }
        if io::IsTerminal::is_terminal(&io::stdin()) {
            return Err(usage(
                "the standard input is a terminal: pipe the video in, or give a file",
            ));
        }
        Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
    }

    fn first(&self, feed: &Feed, stop: &Stop) -> Result<(Stretch, f64)> {
        loop {
            stop.check()?;
            match feed.recv_timeout(Duration::from_millis(100)) {
                Ok(first) => return input::named(&self.input, first),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    bail!("{} has no key picture", self.input.display())
                }
            }
        }
    }

    fn receivers(&self, first: &Stretch, frame_rate: f64) -> Count {
        let bits = first.pictures.iter().map(|picture| picture.bytes as f64 * 8.0).sum::<f64>();
        let rate = bits * frame_rate / first.pictures.len() as f64;
        let copies = self
            .membership
            .upload
            .map(|upload| (2.0 * upload.bits_per_second() as f64 / rate) as usize);
        let most = Settings::SERVER_SLOTS.0;
        self.receivers.unwrap_or(Count(copies.map_or(most, |copies| copies.clamp(2, most))))
    }
}

/// Warns once of each thing in the input that viewers would suffer from.
#[derive(Default)]
struct Doubts {
    last_key: Span,
    has_lacked_keys: bool,
    has_new_layer: bool,
}

impl Doubts {
    fn follow(&mut self, video: &Video, stretch: &Stretch) {
        if !stretch.continues {
            self.last_key = video.duration;
        }
        if video.duration - self.last_key >= KEY_GAP
            && !std::mem::replace(&mut self.has_lacked_keys, true)
        {
            print::note(format_args!(
                "warning: no key picture for {KEY_GAP}, and viewers can begin only at one: have the encoder send more"
            ));
        }
        let mut layers =
            stretch.pictures.iter().flat_map(|picture| &picture.units).map(|unit| unit.0);
        if let Some(new) = layers.find(|&layer| video.rungs.iter().all(|rung| rung.layer != layer))
            && !std::mem::replace(&mut self.has_new_layer, true)
        {
            print::note(format_args!(
                "warning: {new} was not in the first piece, so it is left out: give a longer --piece"
            ));
        }
    }
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { input: path, membership, tax, piece, timing, idle, json, .. } = arguments;
    let (mut sockets, blocks) = (membership.sockets()?, BlockFile::sliding()?);
    // To open a named pipe waits for its writer, and a signal has to end that wait.
    let feed = feed::start(arguments.open()?, (*idle).into(), timing.frame_rate, piece.0.seconds());
    let stop = Stop::for_service()?;
    let (first, frame_rate) = arguments.first(&feed, &stop)?;
    let secret = ring::rand::generate(&ring::rand::SystemRandom::new());
    let secret = secret.map_err(|_| anyhow!("the system gives no random numbers for a key"))?;
    let (mut source, video) =
        input::named(path, Source::new(&first, frame_rate, tax.0, &secret.expose()))?;
    let (id, layers) = (video.id.0.to_string(), video.rungs.len());
    let mut peer = membership.serve(
        "streaming",
        &sockets,
        (video, &blocks),
        arguments.receivers(&first, frame_rate),
    );
    print::note(format_args!("it has {layers} layer(s), at {frame_rate} pictures a second"));
    if !json {
        print::result(false, &json!(id), || id.clone())?;
    }

    let (start, mut news, mut next) = (sockets.now(), TrackerNews::default(), Some(first));
    let (mut ended, mut failure) = (Time::NEVER, None);
    let mut doubts = Doubts::default();
    loop {
        let now = sockets.now();
        if stop.is_asked() {
            (next, ended) = (None, ended.min(now));
        }
        if next.is_none() && ended == Time::NEVER {
            match feed.try_recv() {
                Ok(Ok((stretch, _))) => next = Some(stretch),
                Ok(Err(error)) => (ended, failure) = (now, Some(error)),
                Err(TryRecvError::Disconnected) => ended = now,
                Err(TryRecvError::Empty) => {}
            }
        }
        if let Some(stretch) = next.take_if(|_| now >= start + peer.video().duration) {
            doubts.follow(peer.video(), &stretch);
            let (signed, bytes) = input::named(path, source.seal(peer.video(), &stretch))?;
            peer.publish(&signed, &bytes)
                .context("a piece cannot be sent: give a shorter --piece")?;
        }
        if now >= ended && !peer.video().is_complete {
            let (signed, bytes) = source.close(peer.video());
            peer.publish(&signed, &bytes)?;
        }
        sockets.turn(&mut peer)?;
        blocks.check()?;
        news.follow(now, peer.has_tracker(), membership.tracker);
        let linger = match (peer.status(now).receivers, stop.is_asked()) {
            (0, true) => Span::ZERO,
            (1.., false) => KEPT,
            _ => LEAST_LINGER,
        };
        if now >= ended && now - ended >= linger {
            break;
        }
    }
    let (seconds, bytes) = (peer.video().duration.seconds(), peer.counts().bytes_sent);
    print::note(format_args!("streamed {seconds:.1} s, and sent {bytes} bytes"));
    if *json {
        print::result(
            true,
            &json!({ "id": id, "seconds": seconds, "bytes_sent": bytes }),
            String::new,
        )?;
    }
    failure.map_or(Ok(()), |error| input::named(path, Err(error)))
}
