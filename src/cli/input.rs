//! Opens what the commands read, and names it in their errors.

use std::fs::File;
use std::io::{Read, Seek};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::print;
use crate::media::priority::Weights;
use crate::media::summary::{FRAME_RATES, Summary, USUAL_FRAME_RATE};

/// How a bitstream is timed and ranked.
#[derive(clap::Args)]
pub(super) struct Video {
    /// How fast P_Q falls in the spatial, temporal and quality dimension, like 1,0.1,1: the lightest
    /// is kept longest. Or what to favour: equal, resolution, frame-rate or quality
    #[arg(long, value_name = "S,T,Q", default_value = "equal")]
    pub weights: Weights,
    #[command(flatten)]
    pub timing: Timing,
}

#[derive(clap::Args)]
pub(super) struct Timing {
    /// Pictures a second [default: what the stream states, or 30]
    #[arg(long, value_name = "N", value_parser = frame_rate)]
    pub frame_rate: Option<f64>,
}

impl Timing {
    pub fn frame_rate(&self, summary: &Summary) -> f64 {
        self.frame_rate.or(summary.frame_rate).unwrap_or(USUAL_FRAME_RATE)
    }

    pub fn is_frame_rate_assumed(&self, summary: &Summary) -> bool {
        self.frame_rate.or(summary.frame_rate).is_none()
    }
}

fn frame_rate(text: &str) -> Result<f64, String> {
    let rate = text.parse().ok().filter(|rate| FRAME_RATES.contains(rate));
    rate.ok_or_else(|| {
        format!("give a number from {} to {}", FRAME_RATES.start(), FRAME_RATES.end())
    })
}

pub(super) fn address(text: &str) -> Result<SocketAddr, String> {
    let first = text.to_socket_addrs().map(|mut all| all.next()).map_err(|error| error.to_string());
    first.and_then(|first| first.ok_or("no such host".into())).map_err(|why| {
        format!("{why}: write an address and a port, like 192.0.2.7:5000 or [2001:db8::7]:5000")
    })
}

pub(super) fn open(path: &Path) -> Result<File> {
    if path.is_dir() {
        bail!("{} is a folder: give a file in it", path.display());
    }
    File::open(path)
        .with_context(|| format!("cannot open {}; check its name and permissions", path.display()))
}

/// Puts the file's name before an error.
pub(super) fn named<T, E: Into<anyhow::Error>>(path: &Path, result: Result<T, E>) -> Result<T> {
    result.map_err(|error| error.into().context(path.display().to_string()))
}

pub(super) fn summary(path: &Path, source: impl Read) -> Result<Summary> {
    let summary = named(path, Summary::read(source))?;
    if let Some(at) = summary.thin_end {
        print::note(format_args!(
            "warning: {} seems to be cut off, since its last picture lacks layers: copy it again, \
             or keep only the first {at} bytes",
            path.display()
        ));
    }
    Ok(summary)
}

/// Reads a whole bitstream, so that nothing is made of a broken one, and goes back to its start.
pub(super) fn summarised(path: &Path) -> Result<(File, Summary)> {
    let mut file = open(path)?;
    file.rewind().with_context(|| {
        format!("cannot read {} twice; save it as a file first", path.display())
    })?;
    let summary = summary(path, &file)?;
    file.rewind()?;
    Ok((file, summary))
}
