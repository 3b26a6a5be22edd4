//! Where the tracks of a video go: each to a file of its own, or the one that is looked at to one output.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread;

use anyhow::{Result, anyhow};

use crate::cli::{input, print};
use crate::io::swarm::block_file::BlockFile;
use crate::io::swarm::outlet::Outlet;
use crate::media::video::Video;
use crate::swarm::ranking;
use crate::swarm::session::Session;
use crate::swarm::settings::Viewpoint;

const PLACEHOLDER: &str = "{track}";
const MAX_LINE: u64 = 256;

/// The files that `--output` names for so many tracks.
pub(super) fn paths(output: &Path, tracks: usize) -> Vec<PathBuf> {
    match output.to_str().filter(|name| name.contains(PLACEHOLDER)) {
        Some(name) => {
            (0..tracks).map(|track| name.replace(PLACEHOLDER, &track.to_string()).into()).collect()
        }
        None => vec![output.into()],
    }
}

/// The viewpoints in a file or a pipe, one on each line, as they come.
pub(super) fn viewpoints(path: Option<PathBuf>) -> mpsc::Receiver<Viewpoint> {
    let (viewpoints, given) = mpsc::sync_channel(64);
    let read = move |path: PathBuf| -> Result<()> {
        let source: Box<dyn Read> = if path == Path::new("-") {
            Box::new(io::stdin())
        } else if path.metadata()?.file_type().is_fifo() {
            // With a writer of its own, the pipe does not end when another closes it.
            Box::new(File::options().read(true).write(true).open(&path)?)
        } else {
            Box::new(input::open(&path)?)
        };
        let (mut source, mut line) = (BufReader::new(source), Vec::new());
        while source.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? > 0 {
            let text = String::from_utf8_lossy(&line)
                .replace(|own: char| own.is_control() || own == '\u{feff}', "");
            match text.parse() {
                Ok(viewpoint) => {
                    viewpoints.send(viewpoint).map_err(|_| anyhow!("the video has ended"))?
                }
                Err(_) if text.trim().is_empty() => {}
                Err(why) => print::note(format_args!("warning: --viewpoints: {why}")),
            }
            line.clear();
        }
        Ok(())
    };
    if let Some(path) = path {
        thread::spawn(move || {
            read(path)
                .inspect_err(|error| print::note(format_args!("warning: --viewpoints: {error:#}")))
        });
    }
    given
}

pub(super) struct Screens {
    outlets: Vec<(PathBuf, Outlet)>,
    /// The first piece that they have not been given.
    next: usize,
}

impl Screens {
    pub fn start(output: &Path, video: &Video, blocks: &BlockFile) -> Self {
        let start = |path: PathBuf| (path.clone(), Outlet::start(path, video, blocks.clone()));
        Self {
            outlets: paths(output, video.layout.track_count()).into_iter().map(start).collect(),
            next: 0,
        }
    }

    /// Passes on what has been played since the last call.
    pub fn show(&mut self, video: &Arc<Video>, session: &Session, Viewpoint(viewpoint): Viewpoint) {
        for played in session.since(self.next.max(video.pieces.range().start)) {
            let of = |track: usize| played.rungs & video.track(track);
            if let [(_, only)] = &mut self.outlets[..] {
                let mut nearest = ranking::nearest(video, viewpoint).into_iter().map(of);
                if let Some(rungs) = nearest.find(|rungs| !rungs.is_empty()) {
                    only.play(video, played.piece, rungs);
                }
            } else if !played.rungs.is_empty() {
                (0..)
                    .zip(&mut self.outlets)
                    .for_each(|(track, (_, outlet))| outlet.play(video, played.piece, of(track)));
            }
            self.next = played.piece + 1;
        }
        if session.ended.is_some() {
            self.outlets.iter_mut().for_each(|(_, outlet)| outlet.close());
        }
    }

    /// Whether all have written everything, or before the end, whether one has failed.
    pub fn are_done(&self, has_ended: bool) -> bool {
        let mut all = self.outlets.iter().map(|(_, outlet)| outlet.is_done());
        if has_ended { all.all(|is_done| is_done) } else { all.any(|is_done| is_done) }
    }

    pub fn finish(self) -> Result<()> {
        // A reader that has paused would keep its writer, and so this process, for ever.
        for (_, outlet) in
            self.outlets.into_iter().filter(|(path, outlet)| outlet.is_done() || path.is_file())
        {
            let is_closed = |error: &io::Error| error.kind() == ErrorKind::BrokenPipe;
            match outlet.finish() {
                Err(error) if error.downcast_ref().is_some_and(is_closed) => {
                    print::note("the player has closed the pipe")
                }
                other => other?,
            }
        }
        Ok(())
    }
}
