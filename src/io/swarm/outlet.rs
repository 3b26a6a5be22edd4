//! Writes the pieces that a viewer plays, on a thread of its own, so that a player that pauses or
//! reads slowly holds up nobody else in the swarm.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};

use anyhow::{Result, anyhow};

use super::block_file::BlockFile;
use crate::io::output::Output;
use crate::media::video::{Selection, Video};
use crate::swarm::packer::Unpacker;

/// So many pieces of a live stream wait for a slow reader. It misses the rest.
const MAX_LIVE_PIECES: usize = 64;

/// A piece, and the rungs of one track that are written of it.
struct Portion(Arc<Video>, usize, Selection);

pub(crate) struct Outlet {
    portions: Option<SyncSender<Portion>>,
    writer: JoinHandle<Result<()>>,
}

fn write(path: PathBuf, blocks: &BlockFile, portions: Receiver<Portion>) -> Result<()> {
    let (mut output, mut unpacker) = (None, Unpacker::default());
    for Portion(video, piece, rungs) in portions {
        let read = |block, out: &mut Vec<u8>| {
            let start = out.len();
            blocks.read_whole(video.block(block), out).map_err(Some)?;
            // A live stream may have left the block behind meanwhile.
            if !video.is_live() || video.is_genuine(block, &out[start..]) {
                Ok(())
            } else {
                Err(None)
            }
        };
        let bytes = match unpacker.piece(&video, piece, rungs, read) {
            Ok(bytes) => bytes,
            Err(None) => continue,
            Err(Some(error)) => return Err(error),
        };
        let output = match &mut output {
            Some(output) => output,
            None => output.insert(Output::growing(&path)?),
        };
        output.put(&bytes)?;
        output.flush()?;
    }
    Ok(())
}

impl Outlet {
    /// A file at `path` is replaced only when there is a first piece.
    pub fn start(path: PathBuf, video: &Video, blocks: BlockFile) -> Self {
        let (portions, given) =
            mpsc::sync_channel(if video.is_live() { MAX_LIVE_PIECES } else { video.pieces.end() });
        Self {
            portions: Some(portions),
            writer: thread::spawn(move || write(path, &blocks, given)),
        }
    }

    /// Writes these rungs of a piece, which are of one track. With none it only begins the file.
    pub fn play(&mut self, video: &Arc<Video>, piece: usize, rungs: Selection) {
        if let Some(portions) = &self.portions {
            // A writer that has failed says why in `finish`.
            let _ = portions.try_send(Portion(video.clone(), piece, rungs));
        }
    }

    /// No more pieces will come. A reader at the end of a named pipe sees the end after the last.
    pub fn close(&mut self) {
        self.portions = None;
    }

    /// It has written all, or has failed.
    pub fn is_done(&self) -> bool {
        self.writer.is_finished()
    }

    pub fn finish(mut self) -> Result<()> {
        self.close();
        self.writer.join().map_err(|_| anyhow!("the writer of the video panicked"))?
    }
}
