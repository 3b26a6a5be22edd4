//! The manifest of a packed video, version 1: its description as TOML.

use std::fmt::Write;
use std::path::{Component, Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

use super::video::{Description, LayerEntry, PieceEntry, Place, Video, WORST};
use crate::files::{self, FileError, Version};

/// The names of the two files of a packed video.
pub(crate) const MANIFEST: &str = "manifest.toml";
pub(crate) const DATA: &str = "blocks.bin";

pub(crate) struct Manifest {
    pub video: Video,
    /// The file with the blocks, from the manifest's folder.
    pub data: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default, rename = "version")]
    _version: Version,
    data: Spanned<PathBuf>,
    layer: Vec<Spanned<LayerTable>>,
    piece: Vec<Spanned<PieceTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LayerTable {
    indices: [u8; 3],
    width: u16,
    height: u16,
    rating: Spanned<f64>,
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
        let file: File = files::parse(text)?;
        let at =
            |span: std::ops::Range<usize>, cause: String| FileError::at(text, span.start, cause);
        if !is_inside(file.data.get_ref()) {
            let cause = "data must name a file in the manifest's folder, with no .. or leading /";
            return Err(at(file.data.span(), cause.into()));
        }
        let mut description = Description::default();
        for LayerTable { indices, width, height, rating } in file.layer.iter().map(Spanned::get_ref)
        {
            if !(0.0..=1.0).contains(rating.get_ref()) {
                return Err(at(rating.span(), "a rating lies from 0, the best, to 1".into()));
            }
            let rating = (rating.get_ref() * f64::from(WORST)).round() as u16;
            description.layers.push(LayerEntry {
                indices: *indices,
                size: (*width, *height),
                rating,
            });
        }
        for table in &file.piece {
            let PieceTable { seconds, continues, bytes, sha256 } = table.get_ref();
            let micros = (seconds * 1e6).round() as u32;
            let piece = PieceEntry { micros, continues: *continues, bytes: bytes.clone() };
            let (blocks, hashes) = (piece.block_count(), sha256.len());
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
    let mut text = format!("version = 1\ndata = {DATA:?}\n");
    for LayerEntry { indices, size: (width, height), rating } in &description.layers {
        let rating = f64::from(*rating) / f64::from(WORST);
        let _ = write!(
            text,
            "\n[[layer]]\nindices = {indices:?}\nwidth = {width}\nheight = {height}\nrating = {rating:?}\n"
        );
    }
    let mut hashes = description.hashes.iter();
    for piece in &description.pieces {
        let seconds = f64::from(piece.micros) / 1e6;
        let continues = if piece.continues { "continues = true\n" } else { "" };
        let own = hashes.by_ref().take(piece.block_count());
        let own: String = own.map(|hash| format!("  \"{hash}\",\n")).collect();
        let _ = write!(
            text,
            "\n[[piece]]\nseconds = {seconds:?}\n{continues}bytes = {:?}\nsha256 = [\n{own}]\n",
            piece.bytes
        );
    }
    text
}
