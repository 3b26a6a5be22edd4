//! `layergate swarm pack`

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::cli::{input, print, usage};
use crate::files::MAX_FILE;
use crate::io::output::{Output, is_same_file};
use crate::io::stop::Stop;
use crate::media::manifest::{self, DATA, MANIFEST};
use crate::media::stretch::Stretches;
use crate::media::video::Video;
use crate::swarm::packer::Packer;
use crate::swarm::settings::Wait;

#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// An H.264 or H.264 SVC byte stream
    file: PathBuf,
    /// The folder for the manifest and the blocks
    #[arg(long, short, value_name = "FOLDER")]
    output: PathBuf,
    /// The least length of a piece, which is played at one layer. Pieces begin at key pictures
    #[arg(long, value_name = "TIME", default_value = "2s")]
    piece: Wait,
    #[command(flatten)]
    timing: input::Timing,
    /// Replace a video that is already in the folder
    #[arg(long)]
    force: bool,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { file: path, output: folder, piece, timing, force, json } = arguments;
    let targets = [DATA, MANIFEST].map(|name| folder.join(name));
    if let Some(taken) = targets.iter().find(|t| (t.exists() && !force) || is_same_file(t, path)) {
        return Err(usage(format!(
            "{} exists: give another folder, or --force to replace it",
            taken.display()
        )));
    }
    let (file, summary) = input::summarised(path)?;
    let (stop, frame_rate) = (Stop::on_signals()?, timing.frame_rate(&summary));
    if timing.is_frame_rate_assumed(&summary) {
        print::note(format_args!(
            "the stream states no frame rate, so {frame_rate} is assumed: --frame-rate sets another"
        ));
    }
    fs::create_dir_all(folder)
        .with_context(|| format!("cannot make the folder {}", folder.display()))?;
    let (mut data, mut text) = (Output::create(&targets[0])?, Output::create(&targets[1])?);
    let mut packer = Packer::new(summary.layers.keys().copied(), frame_rate);
    let mut stretches = Stretches::new(file, frame_rate).at_least(piece.0.seconds());
    while let Some(stretch) = input::named(path, stretches.next_stretch())? {
        stop.check()?;
        data.put(&input::named(path, packer.add(&stretch))?)?;
    }
    let description = packer.finish();
    let manifest = manifest::to_text(&description);
    let advice = || {
        format!("{} is too much for one video: cut it up, or give a longer --piece", path.display())
    };
    ensure!(manifest.len() as u64 <= MAX_FILE, advice());
    let video = Video::new(description).with_context(advice)?;
    text.put(manifest.as_bytes())?;
    data.finish()?;
    text.finish()?;

    let (id, seconds) = (video.id.0.to_string(), video.duration.seconds());
    let (layers, pieces, blocks) = (video.rungs.len(), video.pieces.len(), video.blocks.len());
    print::note(format_args!(
        "packed {seconds:.1} s in {layers} layers as {pieces} pieces and {blocks} blocks into {}",
        folder.display()
    ));
    let document = json!({
        "id": id, "seconds": seconds, "layers": layers, "pieces": pieces, "blocks": blocks, "bytes": video.bytes(),
    });
    print::result(*json, &document, || id.clone())
}
