//! Reads a live stream from a pipe or a growing file, on a thread of its own.

use std::fs::File;
use std::io::{self, Read};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use crate::media::annex_b::{BitstreamError, Units};
use crate::media::stretch::{Stretch, Stretches};
use crate::media::summary::{self, USUAL_FRAME_RATE};

const LOOK_AGAIN: Duration = Duration::from_millis(50);
/// The frame rate is looked for in the units before the first slice, up to so many bytes.
const MAX_HEAD: usize = 1 << 20;

/// A stretch, and the frame rate.
pub(crate) type Feed = Receiver<Result<(Stretch, f64), BitstreamError>>;

/// A file ends when it has not grown for this long. Anything else ends at once.
struct Growing(File, Duration);

impl Read for Growing {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let start = Instant::now();
        loop {
            match self.0.read(bytes)? {
                0 if start.elapsed() < self.1 => thread::sleep(LOOK_AGAIN),
                0 => {
                    self.1 = Duration::ZERO;
                    return Ok(0);
                }
                len => return Ok(len),
            }
        }
    }
}

/// Keeps what is read through it.
struct Head<'a>(&'a mut Growing, &'a mut Vec<u8>);

impl Read for Head<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let len = if self.1.len() < MAX_HEAD { self.0.read(bytes)? } else { 0 };
        self.1.extend(&bytes[..len]);
        Ok(len)
    }
}

fn stated_frame_rate(head: Head) -> Option<f64> {
    let mut units = Units::new(head);
    let all = std::iter::from_fn(|| units.next_unit().ok().flatten());
    all.take_while(|unit| !unit.nal.is_slice()).find_map(|unit| summary::frame_rate(&unit))
}

/// It reads one stretch ahead, so a source that is faster than its clock is held back.
pub(crate) fn start(
    file: File,
    idle: Duration,
    frame_rate: Option<f64>,
    piece_seconds: f64,
) -> Feed {
    let (stretches, feed) = mpsc::sync_channel(0);
    thread::spawn(move || {
        let is_file = file.metadata().is_ok_and(|own| own.is_file());
        let (mut source, mut head) =
            (Growing(file, if is_file { idle } else { Duration::ZERO }), Vec::new());
        let frame_rate = frame_rate
            .or_else(|| stated_frame_rate(Head(&mut source, &mut head)))
            .unwrap_or(USUAL_FRAME_RATE);
        let mut all =
            Stretches::new(head.as_slice().chain(source), frame_rate).at_least(piece_seconds);
        let all = std::iter::from_fn(|| all.next_stretch().transpose());
        // What comes before the first key picture cannot be decoded.
        for next in all.skip_while(|next| next.as_ref().is_ok_and(|own| !own.pictures[0].is_key()))
        {
            let has_failed = next.is_err();
            if stretches.send(next.map(|stretch| (stretch, frame_rate))).is_err() || has_failed {
                return;
            }
        }
    });
    feed
}
