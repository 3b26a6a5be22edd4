//! Restores a bitstream from the blocks on one TCP connection, whose stretches come one after another.

use super::assembly::Assembly;
use crate::units::Time;
use crate::wire::block::HeaderError;
use crate::wire::chunk_stream::ChunkStream;

#[derive(Default)]
pub(crate) struct BlockStream {
    chunks: ChunkStream,
    pub assembly: Assembly,
    index: Option<u32>,
}

impl BlockStream {
    /// Appends what can be decoded of each stretch that is whole, or that the sender has gone on from.
    pub fn take(&mut self, mut input: &[u8], out: &mut Vec<u8>) -> Result<(), HeaderError> {
        while let Some((header, bytes)) = self.chunks.next(&mut input)? {
            if self.index.replace(header.index) != Some(header.index) {
                self.end(out);
            }
            self.assembly.add(Time::default(), &header, bytes);
            out.extend(self.assembly.pop(Time::default()).unwrap_or_default());
        }
        Ok(())
    }

    pub fn end(&mut self, out: &mut Vec<u8>) {
        while let Some(bytes) = self.assembly.pop(Time::NEVER) {
            out.extend(bytes);
        }
    }
}
