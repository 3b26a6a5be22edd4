//! Writes the pieces that a viewer plays, on a thread of its own, so that a player that pauses or
//! reads slowly holds up nobody else in the swarm.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};

use anyhow::{Result, anyhow};

use super::block_file::BlockFile;
use crate::io::output::Output;
use crate::media::video::Video;
use crate::swarm::packer::Unpacker;
use crate::wire::layer::Layer;

pub(crate) struct Outlet {
    layers: Option<Sender<Layer>>,
    writer: JoinHandle<Result<()>>,
    /// How many pieces it has been given.
    pub pieces: usize,
}

impl Outlet {
    /// A file at `path` is replaced only when there is a first piece.
    pub fn start(path: PathBuf, video: Arc<Video>, blocks: BlockFile) -> Self {
        let (layers, given) = mpsc::channel();
        let writer = thread::spawn(move || {
            let (mut output, mut unpacker) = (None, Unpacker::default());
            for (piece, layer) in given.into_iter().enumerate() {
                let read = |block, out: &mut _| blocks.read_whole(video.block(block), out);
                let bytes = unpacker.piece(&video, piece, layer, read)?;
                let output = match &mut output {
                    Some(output) => output,
                    None => output.insert(Output::growing(&path)?),
                };
                output.put(&bytes)?;
                output.flush()?;
            }
            Ok(())
        });
        Self { layers: Some(layers), writer, pieces: 0 }
    }

    /// Writes the next piece at this layer.
    pub fn play(&mut self, layer: Layer) {
        // A writer that has failed says why in `finish`.
        let _ = self.layers.as_ref().map(|layers| layers.send(layer));
        self.pieces += 1;
    }

    /// No more pieces will come. A reader at the end of a named pipe sees the end after the last.
    pub fn close(&mut self) {
        self.layers = None;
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
