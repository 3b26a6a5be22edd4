//! `layergate swarm`

mod live;
mod pack;
mod seed;
mod tracker;
mod watch;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::Result;

use super::{input, print, settings, usage};
use crate::files;
use crate::io::swarm::block_file::BlockFile;
use crate::io::swarm::sockets::{self, Sockets};
use crate::media::manifest::{MANIFEST, Manifest};
use crate::media::video::Video;
use crate::swarm::peer::{Peer, Setup};
use crate::swarm::settings::{Count, Device, Settings};
use crate::units::{Rate, Span, Time};
use crate::wire::swarm::Role;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Cut H.264 or H.264 SVC files into hashed blocks, and print the video's id
    Pack(pack::Arguments),
    /// Introduce the peers of any number of videos to each other
    Tracker(tracker::Arguments),
    /// Serve a packed video
    Seed(seed::Arguments),
    /// Serve a live stream from a pipe or a growing file, and print its id
    Live(live::Arguments),
    /// Play a video from the swarm into a file or a pipe, and pass it on to others
    Watch(Box<watch::Arguments>),
}

pub(super) fn run(command: Command) -> Result<()> {
    match command {
        Command::Pack(arguments) => pack::run(&arguments),
        Command::Tracker(arguments) => tracker::run(&arguments),
        Command::Seed(arguments) => seed::run(&arguments),
        Command::Live(arguments) => live::run(&arguments),
        Command::Watch(arguments) => watch::run(&arguments),
    }
}

/// How a peer takes part.
#[derive(clap::Args)]
struct Membership {
    /// Where `swarm tracker` listens, like 192.0.2.7:7400
    #[arg(long, value_name = "ADDR", value_parser = tracker_address)]
    tracker: SocketAddr,
    /// Where other peers can reach this one [default: a free port on the way to the tracker]
    #[arg(long, value_name = "ADDR", value_parser = files::socket_address)]
    listen: Option<SocketAddr>,
    /// The most to send to other peers, like 2mbit [default: no limit]
    #[arg(long, value_name = "RATE")]
    upload: Option<Rate>,
}

fn tracker_address(text: &str) -> Result<SocketAddr, String> {
    files::socket_address(text).or_else(|_| input::address(text))
}

impl Membership {
    fn sockets(&self) -> Result<Sockets> {
        let address = match self.listen {
            Some(address) => address,
            None => SocketAddr::new(sockets::address_towards(self.tracker)?, 0),
        };
        // Connections leave from a listener's own address, if it has one.
        let (own, tracker) = (address.ip(), self.tracker.ip());
        let is_apart =
            own.is_ipv4() != tracker.is_ipv4() || (own.is_loopback() && !tracker.is_loopback());
        if is_apart && !own.is_unspecified() {
            return Err(usage(format!(
                "a tracker at {tracker} cannot be reached from {own}: give --listen another address"
            )));
        }
        Sockets::listen(address, Instant::now())
    }

    /// A server that has all of `video` so far in `blocks`. `doing` is said before the video's id.
    fn serve(
        &self,
        doing: &str,
        sockets: &Sockets,
        (video, blocks): (Video, &BlockFile),
        receivers: Count,
    ) -> Peer {
        print::note(format_args!("{doing} {} on {}", video.id.0, sockets.address()));
        if self.tracker.ip().is_loopback() {
            print::note("note: only this machine will find it, as --tracker is a loopback address");
        }
        let setup = Setup {
            video: video.into(),
            settings: &Settings { receivers, ..Settings::default() },
            device: Device { upload: self.upload, ..Device::default() },
            role: Role::Server,
            tracker: self.tracker,
            port: sockets.address().port(),
            seed: crate::io::random(),
        };
        Peer::new(sockets.now(), setup, Box::new(blocks.clone()))
    }
}

/// The manifest in a folder, or else the file itself.
pub(super) fn manifest_at(path: &Path) -> PathBuf {
    if path.is_dir() { path.join(MANIFEST) } else { path.to_owned() }
}

/// Reads a manifest, or the one in a folder. Gives its folder too.
fn read_manifest(path: &Path) -> Result<(PathBuf, Manifest)> {
    let file = manifest_at(path);
    let manifest = settings::in_file(&file, Manifest::parse(&settings::read_text(&file)?))?;
    Ok((file.parent().unwrap_or(path).to_owned(), manifest))
}

/// Says when the tracker has been out of reach for a while, and when it is back.
#[derive(Default)]
struct TrackerNews {
    last_in_touch: Time,
    is_missed: bool,
}

impl TrackerNews {
    const PATIENCE: Span = Span::from_millis(5000);

    fn follow(&mut self, now: Time, is_in_touch: bool, tracker: SocketAddr) {
        if is_in_touch {
            self.last_in_touch = now;
        }
        let is_missed = now - self.last_in_touch > Self::PATIENCE;
        match (std::mem::replace(&mut self.is_missed, is_missed), is_missed) {
            (false, true) => print::note(format_args!(
                "warning: no tracker answers at {tracker}; start `layergate swarm tracker` there. Still trying"
            )),
            (true, false) => print::note(format_args!("the tracker at {tracker} answers")),
            _ => {}
        }
    }
}
