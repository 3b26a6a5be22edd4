//! `layergate swarm pack`

mod tracks;

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use self::tracks::Tracks;
use crate::cli::{input, print, usage};
use crate::files::{MAX_FILE, Named};
use crate::io::output::{Output, is_same_file};
use crate::io::stop::Stop;
use crate::media::manifest::{self, DATA, MANIFEST};
use crate::media::video::{Kind, MAX_LAYERS, Video};
use crate::swarm::settings::Wait;

#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// An H.264 or H.264 SVC byte stream, or several with key pictures at the same times
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The folder for the manifest and the blocks
    #[arg(long, short, value_name = "FOLDER")]
    output: PathBuf,
    /// What several files are: renditions of one video, views from left to right, views-with-depth
    /// (the views, then their depth maps), or descriptions [default: renditions]
    #[arg(long, value_name = "NAME")]
    tracks: Option<Named<Kind>>,
    /// The least length of a piece, which is played at one layer. Pieces begin at key pictures
    #[arg(long, value_name = "TIME", default_value = "2s")]
    piece: Wait,
    /// Make each layer of a piece one block of whole groups of pictures, instead of blocks of 64 KiB
    #[arg(long)]
    whole_layers: bool,
    #[command(flatten)]
    timing: input::Timing,
    /// Replace a video that is already in the folder
    #[arg(long)]
    force: bool,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Arguments {
    fn kind(&self) -> Result<Kind> {
        let count = self.files.len();
        let kind = self
            .tracks
            .map_or(if count > 1 { Kind::Renditions } else { Kind::Single }, |kind| *kind);
        let needs = match kind {
            _ if count > MAX_LAYERS => "128 files at most",
            Kind::Single if count > 1 => "one file",
            Kind::ViewsWithDepth if count % 2 == 1 => "a depth map for each view, after all views",
            _ if count == 1 && kind != Kind::Single => "two files or more",
            _ => return Ok(kind),
        };
        Err(usage(format!("--tracks {} takes {needs}", kind.name())))
    }
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { files, output: folder, force, json, .. } = arguments;
    let (kind, targets) = (arguments.kind()?, [DATA, MANIFEST].map(|name| folder.join(name)));
    let is_taken = |target: &&PathBuf| {
        (target.exists() && !force) || files.iter().any(|file| is_same_file(target, file))
    };
    if let Some(taken) = targets.iter().find(is_taken) {
        return Err(usage(format!(
            "{} exists: give another folder, or --force to replace it",
            taken.display()
        )));
    }
    let (mut tracks, stop) = (Tracks::open(arguments, kind)?, Stop::on_signals()?);
    fs::create_dir_all(folder)
        .with_context(|| format!("cannot make the folder {}", folder.display()))?;
    let (mut data, mut text) = (Output::create(&targets[0])?, Output::create(&targets[1])?);
    while let Some(bytes) = tracks.next_piece()? {
        stop.check()?;
        data.put(&bytes)?;
    }
    let description = tracks.finish();
    let manifest = manifest::to_text(&description);
    let advice = || {
        format!(
            "{} is too much for one video: cut it up, or give a longer --piece",
            files[0].display()
        )
    };
    ensure!(manifest.len() as u64 <= MAX_FILE, advice());
    let video = Video::new(description).with_context(advice)?;
    text.put(manifest.as_bytes())?;
    // Neither file of an earlier video is replaced until both new ones are safe.
    text.save()?;
    data.finish()?;
    text.finish()?;

    let (id, seconds) = (video.id.0.to_string(), video.duration.seconds());
    let (layers, pieces, blocks) = (video.rungs.len(), video.pieces.end(), video.block_count());
    let of = if kind == Kind::Single {
        String::new()
    } else {
        format!(" of {} {}", files.len(), kind.name())
    };
    print::note(format_args!(
        "packed {seconds:.1} s in {layers} layers{of} as {pieces} pieces and {blocks} blocks into {}",
        folder.display()
    ));
    let document = json!({
        "id": id, "seconds": seconds, "tracks": files.len(), "layers": layers, "pieces": pieces, "blocks": blocks,
        "bytes": video.row().end,
    });
    print::result(*json, &document, || id.clone())
}
