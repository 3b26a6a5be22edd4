//! Reads the files of one video side by side, and refuses them unless they can be switched between.

use std::fs::File;
use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::Arguments;
use crate::cli::{input, print};
use crate::media::stretch::Stretches;
use crate::media::video::{Description, Kind};
use crate::swarm::packer::Packer;

const ADVICE: &str = "encode all from one source with key pictures at the same times, as with \
    ffmpeg's -force_key_frames 'expr:gte(t,n_forced*2)' -sc_threshold 0";

struct Track<'a> {
    path: &'a Path,
    bytes: u64,
    seconds: f64,
    stretches: Stretches<File>,
    packer: Packer,
}

pub(super) struct Tracks<'a> {
    kind: Kind,
    all: Vec<Track<'a>>,
    /// Two times are the same if they differ by less: nearly a picture at the lowest frame rate.
    slack: f64,
}

impl<'a> Tracks<'a> {
    pub fn open(arguments: &'a Arguments, kind: Kind) -> Result<Self> {
        let Arguments { files, piece, whole_layers, timing, .. } = arguments;
        let mut tracks = Self { kind, all: Vec::new(), slack: 0.0 };
        let inputs =
            files.iter().map(|path| input::summarised(path)).collect::<Result<Vec<_>>>()?;
        let rates = inputs.iter().map(|(_, summary)| timing.frame_rate(summary));
        tracks.slack = 0.999 / rates.fold(f64::INFINITY, f64::min);
        // At 29.97 pictures a second, a group now and then falls short of the time between key pictures.
        let least = piece.0.seconds() - if kind == Kind::Single { 0.0 } else { tracks.slack };
        for (path, (file, summary)) in files.iter().zip(inputs) {
            let (name, frame_rate) = (path.display(), timing.frame_rate(&summary));
            if timing.is_frame_rate_assumed(&summary) {
                print::note(format_args!(
                    "{name} states no frame rate, so {frame_rate} is assumed: --frame-rate sets another"
                ));
            }
            ensure!(
                kind != Kind::Renditions || summary.layers.len() == 1,
                "{name} has {} layers, and a rendition has one: pack it alone, or give --tracks",
                summary.layers.len()
            );
            let stretches = Stretches::new(file, frame_rate).at_least(least);
            tracks.all.push(Track {
                path,
                bytes: summary.layers.values().map(|size| size.bytes).sum(),
                seconds: summary.pictures as f64 / frame_rate,
                stretches: if *whole_layers || kind != Kind::Single {
                    stretches.in_whole_groups()
                } else {
                    stretches
                },
                packer: Packer::new(summary.layers.keys().copied(), frame_rate)
                    .with_whole_layers(*whole_layers),
            });
        }
        if let Some([(one, first), (other, second)]) = tracks.differing(|track| track.seconds) {
            bail!(
                "their lengths differ: {one} lasts {first:.3} s and {other} {second:.3} s; {ADVICE}"
            );
        }
        if kind == Kind::Renditions {
            tracks.all.sort_by_key(|track| track.bytes);
        }
        Ok(tracks)
    }

    /// The first track and one that has another time, each with its own.
    fn differing(&self, time: impl Fn(&Track) -> f64) -> Option<[(String, f64); 2]> {
        let other =
            self.all.iter().find(|other| (time(other) - time(&self.all[0])).abs() >= self.slack)?;
        Some([&self.all[0], other].map(|track| (track.path.display().to_string(), time(track))))
    }

    /// The bytes of its blocks.
    pub fn next_piece(&mut self) -> Result<Option<Vec<u8>>> {
        let (mut bytes, mut count) = (Vec::new(), 0);
        for Track { path, stretches, packer, .. } in &mut self.all {
            let Some(stretch) = input::named(path, stretches.next_stretch())? else { continue };
            ensure!(
                self.kind == Kind::Single || !stretches.was_full,
                "{} has over 8 MiB in the piece at {:.3} s: give a shorter --piece, or encode with more key pictures",
                path.display(),
                packer.seconds()
            );
            bytes.extend(input::named(path, packer.add(&stretch))?);
            count += 1;
        }
        if let Some([(one, first), (other, second)]) =
            self.differing(|track| track.packer.seconds())
        {
            bail!(
                "their switch points differ: {one} has one at {first:.3} s where {other} has it at {second:.3} s; {ADVICE}"
            );
        }
        ensure!(
            count == 0 || count == self.all.len(),
            "their switch points differ in the last picture; {ADVICE}"
        );
        Ok((count > 0).then_some(bytes))
    }

    pub fn finish(self) -> Description {
        Description::of_tracks(
            self.kind,
            self.all.into_iter().map(|track| track.packer.finish()).collect(),
        )
    }
}
