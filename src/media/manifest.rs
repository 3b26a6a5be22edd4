//! The manifest of a packed video: its description as TOML. One that can be of version 1 is.

use std::fmt::Write;
use std::path::{Component, Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

use super::video::{Description, Kind, LayerEntry, PieceEntry, Place, Video, WHOLE, of_whole};
use crate::files::{self, FileError, Named, Version};

/// The names of the two files of a packed video.
pub(crate) const MANIFEST: &str = "manifest.toml";
pub(crate) const DATA: &str = "blocks.bin";

pub(crate) struct Manifest {
    pub video: Video,
    /// The file with the blocks, from the manifest's folder.
    pub data: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct File {
    #[serde(default, rename = "version")]
    _version: Version<2>,
    data: Spanned<PathBuf>,
    tracks: Option<Named<Kind>>,
    #[serde(default)]
    whole_layers: bool,
    layer: Vec<Spanned<LayerTable>>,
    piece: Vec<Spanned<PieceTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LayerTable {
    #[serde(default)]
    track: u8,
    indices: [u8; 3],
    width: u16,
    height: u16,
    rating: Spanned<f64>,
    psnr: Option<Spanned<f64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PieceTable {
    seconds: f64,
    #[serde(default)]
    continues: bool,
    bytes: Vec<u32>,
    sha256: Vec<Spanned<String>>,
}

/// The keys of a manifest.
pub(crate) fn keys() -> &'static [&'static str] {
    files::keys::<File>()
}

impl Manifest {
    pub fn parse(text: &str) -> Result<Self, FileError> {
        let file: File = files::parse_up_to::<2, _>(text)?;
        let at =
            |span: std::ops::Range<usize>, cause: String| FileError::at(text, span.start, cause);
        if !is_inside(file.data.get_ref()) {
            let cause = "data must name a file in the manifest's folder, with no .. or leading /";
            return Err(at(file.data.span(), cause.into()));
        }
        let mut description = Description::default();
        let layout = &mut description.layout;
        (layout.kind, layout.whole_layers) =
            (file.tracks.map_or(Kind::Single, |kind| *kind), file.whole_layers);
        for table in &file.layer {
            let LayerTable { track, indices, width, height, rating, psnr } = table.get_ref();
            if let Some(psnr) = psnr.as_ref().filter(|psnr| !(1.0..=100.0).contains(psnr.get_ref()))
            {
                return Err(at(psnr.span(), "a PSNR lies from 1 to 100 dB".into()));
            }
            layout.tracks.push(*track);
            layout
                .psnr
                .push(psnr.as_ref().map_or(0, |psnr| (psnr.get_ref() * 100.0).round() as u16));
            if !(0.0..=1.0).contains(rating.get_ref()) {
                return Err(at(rating.span(), "a rating lies from 0, the best, to 1".into()));
            }
            let rating = of_whole(*rating.get_ref());
            description.layers.push(LayerEntry {
                indices: *indices,
                size: (*width, *height),
                rating,
            });
        }
        if layout.tracks.iter().all(|&track| track == 0) {
            layout.tracks.clear();
        }
        if layout.psnr.iter().all(|&psnr| psnr == 0) {
            layout.psnr.clear();
        }
        for table in &file.piece {
            let PieceTable { seconds, continues, bytes, sha256 } = table.get_ref();
            let micros = (seconds * 1e6).round() as u32;
            let piece = PieceEntry { micros, continues: *continues, bytes: bytes.clone() };
            let (blocks, hashes) = (piece.block_count(&description.layout), sha256.len());
            if blocks != hashes {
                let cause = format!("this piece has {blocks} blocks but {hashes} hashes");
                return Err(at(table.span(), cause));
            }
            for hash in sha256 {
                let digest =
                    hash.get_ref().parse().map_err(|why: &str| at(hash.span(), why.into()));
                description.hashes.push(digest?);
            }
            description.pieces.push(piece);
        }
        let video = Video::new(description).map_err(|flaw| match flaw.place {
            Place::Whole => FileError::new(flaw.cause),
            Place::Layer(index) => at(file.layer[index].span(), flaw.cause),
            Place::Piece(index) => at(file.piece[index].span(), flaw.cause),
        })?;
        Ok(Self { video, data: file.data.into_inner() })
    }
}

fn is_inside(path: &Path) -> bool {
    let is_plain = |part| matches!(part, Component::Normal(_) | Component::CurDir);
    path.file_name().is_some() && path.components().all(is_plain)
}

pub(crate) fn to_text(description: &Description) -> String {
    let layout = &description.layout;
    let mut text = format!("version = {}\ndata = {DATA:?}\n", description.version());
    if layout.kind != Kind::Single {
        let _ = writeln!(text, "tracks = {:?}", layout.kind.name());
    }
    text += if layout.whole_layers { "whole-layers = true\n" } else { "" };
    for (at, LayerEntry { indices, size: (width, height), rating }) in
        description.layers.iter().enumerate()
    {
        let track =
            layout.tracks.get(at).map(|track| format!("track = {track}\n")).unwrap_or_default();
        let rating = f64::from(*rating) / f64::from(WHOLE);
        let _ = write!(
            text,
            "\n[[layer]]\n{track}indices = {indices:?}\nwidth = {width}\nheight = {height}\nrating = {rating:?}\n"
        );
        if let Some(&psnr @ 1..) = layout.psnr.get(at) {
            let _ = writeln!(text, "psnr = {:?}", f64::from(psnr) / 100.0);
        }
    }
    let mut hashes = description.hashes.iter();
    for piece in &description.pieces {
        let seconds = f64::from(piece.micros) / 1e6;
        let continues = if piece.continues { "continues = true\n" } else { "" };
        let own = hashes.by_ref().take(piece.block_count(layout));
        let own: String = own.map(|hash| format!("  \"{hash}\",\n")).collect();
        let _ = write!(
            text,
            "\n[[piece]]\nseconds = {seconds:?}\n{continues}bytes = {:?}\nsha256 = [\n{own}]\n",
            piece.bytes
        );
    }
    text
}
