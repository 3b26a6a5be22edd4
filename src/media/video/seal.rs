//! How a live stream grows. Its source signs each piece's sizes and hashes, and any peer can pass
//! that seal on.

use std::sync::Arc;

use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::{Deserialize, Serialize};

use super::{Flaw, PieceEntry, Place, Video, ensure};
use crate::units::Span;
use crate::wire::swarm::{Digest, Signed, VideoId};

/// Peers keep a piece for this long, and no more than so many bytes, blocks and pieces.
pub(crate) const KEPT: Span = Span::from_millis(60_000);
const MAX_KEPT_BYTES: u64 = 256 << 20;
pub(crate) const MAX_KEPT_BLOCKS: usize = 16_384;
const MAX_KEPT_PIECES: usize = 1024;
/// So that a seal fits in a message.
pub(crate) const MAX_PIECE_BLOCKS: usize = 512;
pub(crate) const MAX_PIECE_BYTES: u64 = 32 << 20;
/// About 35 years.
const LATEST_MICROS: u64 = 1 << 50;
const CONTEXT: &[u8] = b"layergate seal";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Seal {
    pub piece: u32,
    pub first_block: u32,
    pub start_micros: u64,
    pub entry: PieceEntry,
    pub hashes: Vec<Digest>,
    pub is_last: bool,
}

/// The source of a stream.
pub(crate) struct Signer(Ed25519KeyPair);

fn signed_bytes(id: VideoId, seal: &[u8]) -> Vec<u8> {
    [CONTEXT, &id.0.0, seal].concat()
}

impl Signer {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(secret).expect("any 32 bytes are a key"))
    }

    pub fn key(&self) -> [u8; 32] {
        self.0.public_key().as_ref().try_into().expect("a public key has 32 bytes")
    }

    pub fn sign(&self, id: VideoId, seal: &Seal) -> Signed {
        let seal = postcard::to_allocvec(seal).expect("every sequence here knows its length");
        Signed { signature: self.0.sign(&signed_bytes(id, &seal)).as_ref().into(), seal }
    }
}

impl Video {
    /// That of the piece after the last.
    pub fn next_seal(&self, entry: PieceEntry, hashes: Vec<Digest>, is_last: bool) -> Seal {
        let (piece, start_micros) = (self.pieces.end() as u32, self.duration.nanos() / 1000);
        Seal { piece, first_block: self.block_count(), start_micros, entry, hashes, is_last }
    }

    fn open(&self, Signed { seal, signature }: &Signed) -> Option<Seal> {
        let key = UnparsedPublicKey::new(&ED25519, self.layout.live?.key);
        let is_true =
            self.hashes.is_none() || key.verify(&signed_bytes(self.id, seal), signature).is_ok();
        postcard::from_bytes(seal).ok().filter(|_| is_true)
    }

    /// Adds the next piece, and lets the oldest go. With `may_skip` it also takes a later one, and
    /// lets all others go. Gives whether the piece was of use.
    pub fn extend(&mut self, signed: &Signed, may_skip: bool) -> Result<bool, Flaw> {
        let cause = "a piece is not signed by the stream's source".into();
        let seal = self.open(signed).ok_or(Flaw { place: Place::Whole, cause })?;
        let (piece, first_block) = (seal.piece as usize, seal.first_block as usize);
        let is_next = piece == self.pieces.end();
        if self.is_complete || piece < self.pieces.end() || !(is_next || may_skip) {
            return Ok(false);
        }
        self.check(&seal, is_next)?;
        if !is_next {
            self.drop_before(piece, first_block);
            self.duration = Span::from_micros(seal.start_micros);
        }
        self.push(&seal.entry);
        self.seals.push(Arc::new(signed.clone()));
        if let Some(hashes) = &mut self.hashes {
            seal.hashes.into_iter().for_each(|hash| hashes.push(hash));
        }
        self.is_complete = seal.is_last;
        while let [_, second, ..] = self.pieces.items()
            && self.holds_too_much()
        {
            self.drop_before(self.pieces.range().start + 1, second.blocks.start as usize);
        }
        self.measure();
        Ok(true)
    }

    fn check(&self, seal: &Seal, is_next: bool) -> Result<(), Flaw> {
        let (place, blocks) = (Place::Piece(seal.piece as usize), seal.hashes.len());
        seal.entry.check(place, self.rungs.len(), self.layout.kind)?;
        let bytes: u64 = seal.entry.bytes.iter().copied().map(u64::from).sum();
        ensure(
            blocks == seal.entry.block_count(&self.layout),
            place,
            "it has not one hash for each block",
        )?;
        let fits = (1..=MAX_PIECE_BLOCKS).contains(&blocks) && bytes <= MAX_PIECE_BYTES;
        ensure(fits, place, "a live piece has 1 to 512 blocks, and 32 MiB at most")?;
        let is_numbered = seal.first_block.max(seal.piece) < u32::MAX - MAX_KEPT_BLOCKS as u32
            && seal.start_micros < LATEST_MICROS;
        ensure(is_numbered, place, "the stream has used up its numbers: start it again")?;
        let (own, end) = (
            (seal.first_block, seal.start_micros),
            (self.block_count(), self.duration.nanos() / 1000),
        );
        let follows = if is_next { own == end } else { own.0 >= end.0 && own.1 >= end.1 };
        ensure(follows, place, "a piece does not begin where the one before it ends")
    }

    fn holds_too_much(&self) -> bool {
        let row = self.row();
        self.duration - self.start(self.pieces.range().start + 1) >= KEPT
            || row.end - row.start > MAX_KEPT_BYTES
            || self.blocks.items().len() > MAX_KEPT_BLOCKS
            || self.pieces.items().len() > MAX_KEPT_PIECES
    }

    fn drop_before(&mut self, piece: usize, block: usize) {
        self.pieces.drop_before(piece);
        self.seals.drop_before(piece);
        self.blocks.drop_before(block);
        self.hashes.iter_mut().for_each(|hashes| hashes.drop_before(block));
    }
}
