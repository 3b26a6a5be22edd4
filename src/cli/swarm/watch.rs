//! `layergate swarm watch`

mod display;
mod screens;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use self::display::Display;
use self::screens::Screens;
use super::{Membership, TrackerNews};
use crate::cli::{print, usage};
use crate::io::output::{Output, is_same_file, is_stdout};
use crate::io::stop::Stop;
use crate::io::swarm::block_file::BlockFile;
use crate::io::swarm::sockets::Sockets;
use crate::media::manifest::MANIFEST;
use crate::media::video::{Kind, Video};
use crate::swarm::lookup::Lookup;
use crate::swarm::peer::{Peer, Setup};
use crate::swarm::settings::{Adapting, Device, Indices, Screen, Settings, Viewpoint};
use crate::units::{Rate, Span, Time};
use crate::wire::swarm::{Role, VideoId};

#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// The id that `swarm pack` or `swarm live` printed, or the video's manifest
    video: String,
    /// Where the video goes as it plays; - is the standard output. With {track} in its name, each track gets a file
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    membership: Membership,
    /// What the link can receive. The design abboud plays no layer above it, and the others find the limit by trial [default: no limit]
    #[arg(long, value_name = "RATE")]
    download: Option<Rate>,
    /// No larger picture is played, like 1280x720
    #[arg(long, value_name = "WxH")]
    screen: Option<Screen>,
    /// The lowest layer to play, like 0,2,0
    #[arg(long, value_name = "S,T,Q")]
    min_layer: Option<Indices>,
    /// The highest layer to play
    #[arg(long, value_name = "S,T,Q")]
    max_layer: Option<Indices>,
    /// Which view is looked at, from 0 on the left; 1.5 is between two
    #[arg(long, value_name = "N", default_value = "0")]
    viewpoint: Viewpoint,
    /// A pipe or file with a new viewpoint on each line; - is the standard input
    #[arg(long, value_name = "FILE")]
    viewpoints: Option<PathBuf>,
    /// How long to go on serving others after the video has ended
    #[arg(long, value_name = "TIME", default_value = "0s")]
    seed_for: Span,
    /// Give up after waiting this long at a stretch
    #[arg(long, value_name = "TIME", default_value = "200s")]
    patience: Span,
    /// Print one JSON document at the end
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: Settings,
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let (Arguments { output, membership, .. }, device) = (arguments, arguments.device());
    arguments.check()?;
    let (stop, mut sockets, mut news) =
        (Stop::on_signals()?, membership.sockets()?, TrackerNews::default());
    let video = Arc::new(arguments.find_video(&mut sockets, &mut news, &stop)?);
    device
        .check(Some(video.top), "--")
        .and(arguments.settings.check_for(&video, "--"))
        .map_err(usage)?;
    arguments.check_tracks(&video)?;
    let setup = Setup {
        video: video.clone(),
        settings: &arguments.settings,
        device,
        role: Role::Viewer,
        tracker: membership.tracker,
        port: sockets.address().port(),
        seed: crate::io::random(),
    };
    let blocks = if video.is_live() { BlockFile::sliding() } else { BlockFile::temporary() }?;
    let mut peer = Peer::new(sockets.now(), setup, Box::new(blocks.clone()));
    let (mut screens, mut display) = (Screens::start(output, &video, &blocks), Display::new());
    let (viewpoints, mut viewpoint) =
        (screens::viewpoints(arguments.viewpoints.clone()), arguments.viewpoint);
    peer.look_from(viewpoint);
    let has_given_up = loop {
        if let Some(new) = viewpoints.try_iter().take(64).last() {
            viewpoint = new;
            peer.look_from(new);
        }
        sockets.turn(&mut peer)?;
        blocks.check()?;
        let (now, player) = (sockets.now(), peer.player().context("a viewer has a player")?);
        screens.show(peer.video(), &player.session, viewpoint);
        news.follow(now, peer.has_tracker(), membership.tracker);
        display.show(now, &peer, player);
        let ended = player.session.ended;
        let is_over = screens.are_done(ended.is_some())
            && ended.is_none_or(|ended| now >= ended + arguments.seed_for);
        if is_over || stop.is_asked() || player.waited(now) > arguments.patience {
            break !is_over && !stop.is_asked();
        }
    };
    let (document, text) = display.finish(sockets.now(), &peer).context("a viewer has a player")?;
    screens.finish()?;
    print::result_beside(output, arguments.json, &document, || text)?;
    if has_given_up {
        let remedy = match peer.counts().wrong_blocks {
            0 if video.is_live() => "check that `swarm live` runs and can be reached",
            0 => "check that `swarm seed` runs and can be reached",
            _ => "a sender's blocks are damaged; restart `swarm seed`, which checks its own",
        };
        bail!("nothing could be played for {}: {remedy}", arguments.patience);
    }
    Ok(())
}

impl Arguments {
    fn device(&self) -> Device {
        let Self { screen, download, min_layer, max_layer, .. } = *self;
        Device { screen, download, upload: self.membership.upload, min_layer, max_layer }
    }

    fn check(&self) -> Result<()> {
        print::check_one_use_of_stdout(&self.output, self.json)?;
        self.device().check(None, "--").and(self.settings.check("--")).map_err(usage)?;
        let has_limits = self.min_layer.or(self.max_layer).is_some() || self.screen.is_some();
        if has_limits && *self.settings.adaptation == Adapting::None {
            return Err(usage(
                "--adaptation none plays the top layer: to keep limits, give initial",
            ));
        }
        if is_stdout(&self.output) && io::stdout().is_terminal() {
            return Err(usage(
                "video would go to the terminal: add `| ffplay -f h264 -`, or give a file",
            ));
        }
        if let Some(path) =
            self.viewpoints.as_ref().filter(|path| *path != Path::new("-") && !path.exists())
        {
            return Err(usage(format!(
                "--viewpoints {} does not exist: make it with mkfifo",
                path.display()
            )));
        }
        self.check_output(&screens::paths(&self.output, 1)[0])
    }

    fn check_tracks(&self, video: &Video) -> Result<()> {
        let last = video.layout.picture_tracks() - 1;
        if self.viewpoint.0 > last as f64 {
            return Err(usage(format!("--viewpoint is beyond the video's last view, {last}")));
        }
        let has_least =
            matches!(video.layout.kind, Kind::Single | Kind::Renditions) && !video.is_live();
        if self.min_layer.is_some() && !has_least {
            return Err(usage(
                "--min-layer is for layered video on demand and renditions: leave it out",
            ));
        }
        screens::paths(&self.output, video.layout.track_count())[1..]
            .iter()
            .try_for_each(|path| self.check_output(path))
    }

    fn check_output(&self, output: &Path) -> Result<()> {
        if output.exists() && self.would_replace_a_packed_video(output) {
            let output = output.display();
            return Err(usage(format!(
                "{output} is part of a packed video: give another --output"
            )));
        }
        // To open a named pipe would wait for its reader, and to close it would end that.
        if output.is_file() || output.is_dir() || !output.exists() {
            Output::create(output)?;
        }
        Ok(())
    }

    /// The one that is watched, or one in the output's folder.
    fn would_replace_a_packed_video(&self, output: &Path) -> bool {
        let beside = output.with_file_name(MANIFEST);
        [Path::new(&self.video), &beside]
            .into_iter()
            .map(super::manifest_at)
            .filter(|file| file.is_file())
            .any(|file| {
                super::read_manifest(&file).is_ok_and(|(folder, manifest)| {
                    let parts = [file, folder.join(manifest.data)];
                    parts.iter().any(|part| is_same_file(part, output))
                })
            })
    }

    fn find_video(
        &self,
        sockets: &mut Sockets,
        news: &mut TrackerNews,
        stop: &Stop,
    ) -> Result<Video> {
        let (tracker, path) = (self.membership.tracker, Path::new(&self.video));
        let id = match self.video.parse() {
            Ok(digest) => VideoId(digest),
            Err(_) if path.exists() => return Ok(super::read_manifest(path)?.1.video),
            Err(why) => {
                return Err(usage(format!(
                    "{:?} is neither a manifest nor a video's id: {why}",
                    self.video
                )));
            }
        };
        print::note(format_args!("looking for the video through {tracker}"));
        let mut lookup = Lookup::new(id, tracker);
        while sockets.now() < Time::default() + self.patience {
            stop.check()?;
            sockets.turn(&mut lookup)?;
            news.follow(sockets.now(), lookup.has_tracker(), tracker);
            if let Some(found) = lookup.found.take() {
                sockets.hang_up();
                return found.context("cannot read the video's description");
            }
        }
        bail!(
            "no peer had the video within {}: check its id, and that `swarm seed` or `swarm live` uses this tracker",
            self.patience
        )
    }
}
