//! What a `[tcp]` scenario streams: a file, or H.264 SVC of which only the headers and sizes mean anything.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use toml::Spanned;

use crate::edge::tcp::group::{Group, Recording};
use crate::files::FileError;
use crate::media::playout::{Frame, Playout};
use crate::media::reel::Reel;
use crate::media::summary::USUAL_FRAME_RATE;
use crate::testbed::experiment::{Source, at, within};
use crate::units::{Rate, Span};
use crate::wire::codec::Codec;
use crate::wire::h264::kind;

const MAX_FILE: u64 = 64 << 20;
const MAX_RATE: u64 = 100_000_000;
/// The proxy measures the layers over this long.
pub(super) const PREVIEW: Span = Span::from_millis(4000);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Setup {
    file: Option<Spanned<PathBuf>>,
    /// Of each layer, with those below it.
    #[serde(default)]
    rates: Vec<Rate>,
    /// Each layer doubles the frame rate, instead of refining the pictures.
    #[serde(default)]
    temporal: bool,
    /// Pictures in a group.
    group: Option<Spanned<usize>>,
}

pub(super) struct Video {
    pub codec: Codec,
    /// They are played round and round.
    pub groups: Vec<Group>,
    /// Its start as RTP.
    pub preview: Vec<Frame>,
    /// Bits a second, of its largest group.
    pub peak: f64,
}

/// The rates of a ladder of at most `most` steps.
pub(super) fn ladder(rates: &[Rate], most: usize) -> Result<Vec<f64>, String> {
    let rates: Vec<u64> = rates.iter().map(|rate| rate.bits_per_second()).collect();
    let is_sound = (1..=most).contains(&rates.len()) && rates.is_sorted_by(|a, b| a < b);
    (is_sound && rates.iter().all(|rate| *rate <= MAX_RATE))
        .then(|| rates.iter().map(|rate| *rate as f64).collect())
        .ok_or(format!("give the video 1 to {most} rising rates, of 100mbit at most"))
}

pub(super) fn prepare(table: &Spanned<Setup>, source: &Source) -> Result<Video, FileError> {
    let Setup { file, rates, temporal, group } = table.get_ref();
    if let Some(file) = file {
        let path = source.folder.join(file.get_ref());
        return of_file(&path)
            .map_err(|error| at(source, file, format!("{}: {error:#}", path.display())));
    }
    let rates =
        ladder(rates, if *temporal { 6 } else { 16 }).map_err(|why| at(source, table, why))?;
    let count = within(source, "group", group.as_ref(), 1..=512)?.unwrap_or(64);
    modelled(&rates, *temporal, count).map_err(|error| at(source, table, format!("{error:#}")))
}

fn of_file(path: &Path) -> Result<Video> {
    let mut bytes = Vec::new();
    File::open(path).context("cannot open it")?.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE, "it is over {} MiB: cut it", MAX_FILE >> 20);
    let mut recording = Recording::new(Reel::open(&bytes[..], USUAL_FRAME_RATE)?)?;
    let mut groups = vec![recording.next_group()?];
    while groups.last().is_some_and(|last| !last.is_last) {
        groups.push(recording.next_group()?);
    }
    finish(&bytes, groups)
}

fn modelled(rates: &[f64], temporal: bool, count: usize) -> Result<Video> {
    let top = if temporal { rates.len() - 1 } else { 0 };
    let own_rate =
        |layer: usize| rates[layer] - layer.checked_sub(1).map_or(0.0, |lower| rates[lower]);
    let mut bytes = Vec::new();
    for nth in 0..count {
        let level = top - (nth | 1 << top).trailing_zeros() as usize;
        let extension = |quality: usize| {
            [0x80 | u8::from(nth == 0) << 6, quality as u8, (level as u8) << 5 | 3]
        };
        // A temporal layer has one picture in so many.
        let every = f64::from(1 << (top + 1 - level.max(1)).min(top));
        for (quality, layer) in
            if temporal { level..=level } else { 0..=rates.len() - 1 }.enumerate()
        {
            let end =
                bytes.len() + (own_rate(layer) / 8.0 * every / USUAL_FRAME_RATE).round() as usize;
            bytes.extend([
                0,
                0,
                0,
                1,
                0x60 | if quality == 0 { kind::PREFIX } else { kind::SVC_SLICE },
            ]);
            bytes.extend(extension(quality));
            if quality == 0 {
                bytes.extend([
                    0,
                    0,
                    0,
                    1,
                    0x60 | if nth == 0 { kind::IDR_SLICE } else { kind::SLICE },
                ]);
            }
            bytes.resize(end.max(bytes.len() + 1), 0x88);
        }
    }
    let (mut reel, mut pictures) = (Reel::open(&bytes[..], USUAL_FRAME_RATE)?, Vec::new());
    while let Some((_, units)) = reel.next_picture()? {
        pictures.push(units);
    }
    let length = Span::from_seconds(count as f64 / USUAL_FRAME_RATE);
    finish(&bytes, vec![Group::new(pictures.into_iter(), length)])
}

fn finish(bytes: &[u8], groups: Vec<Group>) -> Result<Video> {
    let (mut playout, mut preview) = (Playout::open(bytes, USUAL_FRAME_RATE)?, Vec::<Frame>::new());
    let mut lap = 0.0;
    while preview.last().is_none_or(|last| last.send_at < PREVIEW.seconds()) {
        match playout.next_frame()? {
            Some(own) => preview.push(Frame {
                send_at: lap + own.send_at,
                show_at: lap + own.show_at,
                ..own
            }),
            None => {
                lap = preview.last().context("it has no pictures")?.send_at.max(lap)
                    + 1.0 / USUAL_FRAME_RATE;
                playout = Playout::open(bytes, USUAL_FRAME_RATE)?;
            }
        }
    }
    let peak =
        groups.iter().map(|own| own.bytes as f64 * 8.0 / own.length.seconds()).fold(0.0, f64::max);
    Ok(Video { codec: playout.codec(), groups, preview, peak })
}
