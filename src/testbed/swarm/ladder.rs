//! The video of a scenario: a table of its layers' rates, or the sizes in a manifest.

use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::Stream;
use super::cast::SECRET;
use super::setup::read_beside;
use crate::files::{FileError, Named};
use crate::media::manifest::Manifest;
use crate::media::video::seal::{MAX_PIECE_BLOCKS, MAX_PIECE_BYTES, Signer};
use crate::media::video::{
    Description, Kind, LayerEntry, Layout, Live, MAX_LAYERS, MAX_PIECES, PieceEntry, Video,
    of_whole,
};
use crate::swarm::settings::{Count, Screen, Share, Wait};
use crate::testbed::experiment::{Source, at};
use crate::units::{Rate, Span};

const USUAL_PIECE: Span = Span::from_millis(2000);

/// The tables have a row for each spatial layer, and a column for each temporal one.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct VideoSetup {
    manifest: Option<Spanned<PathBuf>>,
    length: Option<Span>,
    piece: Option<Wait>,
    sizes: Option<Spanned<Vec<Screen>>>,
    /// Of each layer together with those that it needs.
    rates: Option<Vec<Spanned<Vec<Rate>>>>,
    ratings: Option<Spanned<Vec<Vec<Share>>>>,
    /// What its tracks are. Each row of rates is then a rendition, or else there are `count` alike.
    tracks: Option<Named<Kind>>,
    count: Option<Count>,
    #[serde(default)]
    whole_layers: bool,
    /// With a tax it is live.
    tax: Option<Share>,
}

/// The video, whether its ratings mean anything, and the same as a stream if it is live.
pub(super) fn prepare(
    setup: &Spanned<VideoSetup>,
    source: &Source,
) -> Result<(Video, bool, Option<Stream>), FileError> {
    let VideoSetup { manifest, length, rates, ratings, tracks, whole_layers, tax, .. } =
        setup.get_ref();
    let (Some(length), Some(rates), None) = (length, rates, manifest) else {
        let is_alone = length.is_none()
            && rates.is_none()
            && tracks.is_none()
            && tax.is_none()
            && !whole_layers;
        let Some(path) = manifest.as_ref().filter(|_| is_alone) else {
            return Err(at(
                source,
                setup,
                "a video has either a length and rates, or only a manifest",
            ));
        };
        let manifest = read_beside(source, path, path.get_ref(), Manifest::parse)?;
        return Ok((manifest.video.into_model(), true, None));
    };
    let mut description = describe(setup, (*length, rates), source)?;
    let model = |description: &Description| {
        Video::model(description).map_err(|flaw| at(source, setup, flaw.cause))
    };
    let video = model(&description)?;
    let Some(tax) = tax else { return Ok((video, ratings.is_some(), None)) };
    let (blocks, bytes) =
        (video.pieces[0].blocks.len(), video.row().end / video.pieces.end() as u64);
    if blocks > MAX_PIECE_BLOCKS || bytes > MAX_PIECE_BYTES {
        return Err(at(source, setup, "a live piece has 512 blocks and 32 MiB at most"));
    }
    let live = Some(Live { key: Signer::new(&SECRET).key(), tax: of_whole(tax.0) });
    let pieces = std::mem::take(&mut description.pieces);
    description.layout = Layout { live, ..description.layout };
    Ok((video, ratings.is_some(), Some(Stream { video: model(&description)?.into(), pieces })))
}

/// All its tracks.
fn describe(
    setup: &Spanned<VideoSetup>,
    (length, rates): (Span, &[Spanned<Vec<Rate>>]),
    source: &Source,
) -> Result<Description, FileError> {
    let VideoSetup { sizes, ratings, tracks, count, whole_layers, .. } = setup.get_ref();
    let kind = tracks.map_or(Kind::Single, |kind| *kind);
    let track = |rates| track(setup, (length, rates), source);
    let tracks = match (kind, count) {
        (Kind::Single, None) => vec![track(rates)?],
        (Kind::Renditions, None)
            if (1..=MAX_LAYERS).contains(&rates.len()) && sizes.is_none() && ratings.is_none() =>
        {
            rates.chunks(1).map(track).collect::<Result<_, _>>()?
        }
        (
            Kind::Views | Kind::ViewsWithDepth | Kind::Descriptions,
            Some(Count(count @ ..=MAX_LAYERS)),
        ) => {
            let one = track(rates)?;
            if one.layers.len() * count > MAX_LAYERS {
                return Err(at(
                    source,
                    setup,
                    format!("a video has {MAX_LAYERS} layers at most, over all its tracks"),
                ));
            }
            vec![one; *count]
        }
        _ => {
            let cause = "views and descriptions take a count, up to 128; renditions take only a row with one rate for each";
            return Err(at(source, setup, cause));
        }
    };
    let mut description = Description::of_tracks(kind, tracks);
    description.layout.whole_layers = *whole_layers;
    Ok(description)
}

fn track(
    setup: &Spanned<VideoSetup>,
    (length, rates): (Span, &[Spanned<Vec<Rate>>]),
    source: &Source,
) -> Result<Description, FileError> {
    let VideoSetup { piece, sizes, ratings, .. } = setup.get_ref();
    let (rows, columns) = (rates.len(), rates.first().map_or(0, |row| row.get_ref().len()));
    if let Some(row) = rates.iter().find(|row| row.get_ref().len() != columns) {
        return Err(at(
            source,
            row,
            format!("every row of rates needs {columns}, as the first has"),
        ));
    }
    if let Some(sizes) = sizes.as_ref().filter(|sizes| sizes.get_ref().len() != rows) {
        return Err(at(source, sizes, format!("give {rows} sizes, one for each row of rates")));
    }
    let is_alike =
        |table: &[Vec<Share>]| table.len() == rows && table.iter().all(|row| row.len() == columns);
    if let Some(ratings) = ratings.as_ref().filter(|ratings| !is_alike(ratings.get_ref())) {
        return Err(at(
            source,
            ratings,
            format!("give {rows} rows of {columns} ratings, as for the rates"),
        ));
    }
    let piece = piece.map_or(USUAL_PIECE, |piece| piece.0);
    let pieces = length.nanos().div_ceil(piece.nanos()) as usize;
    if pieces > MAX_PIECES || rows * columns == 0 || rows * columns > MAX_LAYERS {
        return Err(at(
            source,
            setup,
            format!("a video has {MAX_PIECES} pieces at most, and 1 to {MAX_LAYERS} layers"),
        ));
    }

    let total = |row: Option<usize>, column: Option<usize>| {
        row.zip(column)
            .map_or(0, |(row, column)| rates[row].get_ref()[column].bits_per_second() as i64)
    };
    let top = total(rows.checked_sub(1), columns.checked_sub(1)) as f64;
    let (mut description, mut bytes) = (Description::default(), Vec::new());
    for (row, column) in (0..rows * columns).map(|cell| (cell / columns, cell % columns)) {
        let added = |row| total(row, Some(column)) - total(row, column.checked_sub(1));
        let own = added(Some(row)) - added(row.checked_sub(1));
        if own < 0 {
            let cause = format!(
                "rate {} of this row is less than the layers that it needs take",
                column + 1
            );
            return Err(at(source, &rates[row], cause));
        }
        bytes.push((own as f64 / 8.0 * piece.seconds()).round() as u32);
        let by_rate = 1.0 - total(Some(row), Some(column)) as f64 / top;
        let rating = ratings.as_ref().map_or(by_rate, |ratings| ratings.get_ref()[row][column].0);
        description.layers.push(LayerEntry {
            indices: [row as u8, column as u8, 0],
            size: sizes.as_ref().map_or((0, 0), |sizes| sizes.get_ref()[row].0),
            rating: of_whole(rating),
        });
    }
    let micros = (piece.nanos() / 1000) as u32;
    description.pieces = vec![PieceEntry { micros, continues: false, bytes }; pieces];
    Ok(description)
}
