//! The source of a live stream: it makes each stretch a piece, and signs that.

use super::packer::Packer;
use crate::media::annex_b::BitstreamError;
use crate::media::stretch::Stretch;
use crate::media::video::seal::Signer;
use crate::media::video::{Description, Flaw, Layout, Live, PieceEntry, Video, of_whole};
use crate::wire::swarm::{Digest, Signed};

pub(crate) struct Source {
    packer: Packer,
    signer: Signer,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SourceError {
    #[error(transparent)]
    Bitstream(#[from] BitstreamError),
    #[error(transparent)]
    Video(#[from] Flaw),
}

impl Source {
    /// The stream has the layers of its first stretch, and no piece yet.
    pub fn new(
        first: &Stretch,
        frame_rate: f64,
        tax: f64,
        secret: &[u8; 32],
    ) -> Result<(Self, Video), SourceError> {
        let layers =
            || first.pictures.iter().flat_map(|picture| &picture.units).map(|(layer, _)| *layer);
        let (mut sample, signer) = (Packer::new(layers(), frame_rate), Signer::new(secret));
        sample.add(first)?;
        let layout = Layout {
            live: Some(Live { key: signer.key(), tax: of_whole(tax) }),
            ..Layout::default()
        };
        let video =
            Video::new(Description { layers: sample.layers(), layout, ..Description::default() })?;
        Ok((Self { packer: Packer::new(layers(), frame_rate), signer }, video))
    }

    /// The seal of the piece after the last of `video`, and the bytes of its blocks.
    pub fn seal(
        &mut self,
        video: &Video,
        stretch: &Stretch,
    ) -> Result<(Signed, Vec<u8>), SourceError> {
        let bytes = self.packer.add(stretch)?;
        let (entry, hashes) = self.packer.take_piece().expect("a piece has just been added");
        Ok((self.signer.sign(video.id, &video.next_seal(entry, hashes, stretch.last)), bytes))
    }

    /// The same for a last piece with no pictures, after an input that has broken off. It has one
    /// byte, since seals are recalled only for blocks.
    pub fn close(&self, video: &Video) -> (Signed, Vec<u8>) {
        let bytes = (0..video.rungs.len()).map(|rung| u32::from(rung == 0)).collect();
        let entry = PieceEntry { micros: 1000, continues: true, bytes };
        (self.signer.sign(video.id, &video.next_seal(entry, vec![Digest::of(&[0])], true)), vec![0])
    }
}
