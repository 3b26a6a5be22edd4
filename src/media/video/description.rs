//! All that a peer has to know of a video. Its id is the hash of these fields in postcard's format,
//! so they can never change within a version.

use serde::{Deserialize, Serialize};

use crate::files::Family;
use crate::wire::block::BlockHeader;
use crate::wire::layer::Layer;
use crate::wire::swarm::Digest;

const BLOCK: u32 = 64 << 10;
const MAX_BLOCKS: usize = 180_000;
pub(crate) const MAX_LAYERS: usize = 128;
pub(crate) const MAX_PIECES: usize = 50_000;
/// The most bytes that a description within those limits takes.
pub(crate) const MAX_DESCRIPTION: u32 = 16 << 20;
/// A rating or a tax of 1.
pub(crate) const WHOLE: u16 = 10_000;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Description {
    /// Track by track, each in rising order from its base layer.
    pub layers: Vec<LayerEntry>,
    pub pieces: Vec<PieceEntry>,
    /// One for each block.
    pub hashes: Vec<Digest>,
    /// It follows the rest in version 2. With the default one, a description is of version 1.
    #[serde(skip)]
    pub layout: Layout,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LayerEntry {
    pub indices: [u8; 3],
    pub size: (u16, u16),
    pub rating: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PieceEntry {
    pub micros: u32,
    pub continues: bool,
    /// For each layer.
    pub bytes: Vec<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Layout {
    pub kind: Kind,
    /// Each layer of a piece is one block, however large: Gürler's chunk.
    pub whole_layers: bool,
    /// That of each layer. Empty if there is one track.
    pub tracks: Vec<u8>,
    /// That of each layer in hundredths of a dB, with 0 where it is not known. Empty if none is.
    pub psnr: Vec<u16>,
    pub live: Option<Live>,
}

/// What a video's tracks are to each other. A track is a bitstream of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    #[default]
    Single,
    /// Encodings of one video, the cheapest first. Track n has only the layer [n, 0, 0].
    Renditions,
    /// Cameras in a row.
    Views,
    /// The same, and then the depth map of each.
    ViewsWithDepth,
    /// Any one shows the video, and together they show it better.
    Descriptions,
}

impl Family for Kind {
    const ALL: &[(&str, &Self)] = &[
        ("single", &Self::Single),
        ("renditions", &Self::Renditions),
        ("views", &Self::Views),
        ("views-with-depth", &Self::ViewsWithDepth),
        ("descriptions", &Self::Descriptions),
    ];
}

/// Of a stream whose pieces come later, each in a seal.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Live {
    /// The source's, for Ed25519.
    pub key: [u8; 32],
    /// Hu's tax rate, which all peers have to agree on.
    pub tax: u16,
}

/// What is wrong with a description, and where.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct Flaw {
    pub place: Place,
    pub cause: String,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Place {
    Whole,
    Layer(usize),
    Piece(usize),
}

pub(super) fn ensure(holds: bool, place: Place, cause: impl Into<String>) -> Result<(), Flaw> {
    if holds { Ok(()) } else { Err(Flaw { place, cause: cause.into() }) }
}

/// A share from 0 to 1, as a description gives it.
pub(crate) fn of_whole(share: f64) -> u16 {
    (share.clamp(0.0, 1.0) * f64::from(WHOLE)).round() as u16
}

impl Kind {
    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }
}

impl LayerEntry {
    pub fn layer(&self) -> Layer {
        Layer::from_indices(self.indices)
    }
}

impl PieceEntry {
    pub fn block_count(&self, layout: &Layout) -> usize {
        self.bytes.iter().map(|bytes| bytes.div_ceil(layout.block_bytes()) as usize).sum()
    }

    pub(super) fn check(&self, place: Place, layers: usize, kind: Kind) -> Result<(), Flaw> {
        let count = self.bytes.len();
        if count != layers {
            let cause = format!("this piece has sizes for {count} layers, not {layers}");
            return Err(Flaw { place, cause });
        }
        let is_timed = (1000..=600_000_000).contains(&self.micros);
        ensure(is_timed, place, "a piece lasts from 0.001 to 600 seconds")?;
        let fits = self.bytes.iter().all(|&bytes| bytes <= BlockHeader::MAX_LENGTH);
        ensure(fits, place, "a layer of a piece has 16 MiB at most")?;
        let can_switch = kind == Kind::Single || !self.continues;
        ensure(can_switch, place, "with several tracks, each piece begins at a key picture")
    }
}

impl Layout {
    /// The most that a block has.
    pub fn block_bytes(&self) -> u32 {
        if self.whole_layers { BlockHeader::MAX_LENGTH } else { BLOCK }
    }

    pub fn track(&self, layer: usize) -> u8 {
        self.tracks.get(layer).copied().unwrap_or(0)
    }

    pub fn track_count(&self) -> usize {
        self.tracks.last().map_or(1, |&last| usize::from(last) + 1)
    }

    /// How many of the tracks are something to look at. They come first.
    pub fn picture_tracks(&self) -> usize {
        self.track_count() / if self.kind == Kind::ViewsWithDepth { 2 } else { 1 }
    }

    fn check(&self, layers: usize) -> Result<(), Flaw> {
        let (is_single, tracks) = (self.kind == Kind::Single, self.track_count());
        let rules = [
            (
                self.tracks.len() == if is_single { 0 } else { layers }
                    && is_single == (tracks == 1),
                "a video has one track, or else several and says what they are",
            ),
            (
                self.kind != Kind::ViewsWithDepth || tracks % 2 == 0,
                "each view has one depth map, and those come after all views",
            ),
            (
                self.psnr.is_empty()
                    || (self.psnr.len() == layers && self.psnr.iter().any(|&own| own > 0)),
                "it has not one PSNR for each layer",
            ),
            (
                self.live.is_none_or(|live| is_single && live.tax <= WHOLE),
                "a live stream has one track, and a tax from 0 to 1",
            ),
        ];
        rules.into_iter().try_for_each(|(holds, cause)| ensure(holds, Place::Whole, cause))
    }
}

impl Description {
    pub fn version(&self) -> u8 {
        if self.layout == Layout::default() { 1 } else { 2 }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let bytes = match self.version() {
            1 => postcard::to_allocvec(&(1u8, self)),
            version => postcard::to_allocvec(&(version, self, &self.layout)),
        };
        bytes.expect("every sequence here knows its length")
    }

    pub fn decode(encoded: &[u8]) -> Option<Self> {
        match postcard::take_from_bytes(encoded).ok()? {
            ((1u8, description), _) => Some(description),
            ((2, rest), after) => Some(Self { layout: postcard::from_bytes(after).ok()?, ..rest }),
            _ => None,
        }
    }

    pub(super) fn check(&self) -> Result<(), Flaw> {
        let Self { layers, pieces, layout, .. } = self;
        let blocks = pieces.iter().map(|piece| piece.block_count(layout)).sum();
        let counts = [
            (layers.len(), MAX_LAYERS, "layers"),
            (pieces.len(), MAX_PIECES, "pieces"),
            (blocks, MAX_BLOCKS, "blocks"),
        ];
        for (count, most, what) in
            counts.into_iter().take(if layout.live.is_some() { 1 } else { 3 })
        {
            let cause = format!("a video has 1 to {most} {what}, and this one has {count}");
            ensure((1..=most).contains(&count), Place::Whole, cause)?;
        }
        ensure(
            layout.live.is_none() || pieces.is_empty(),
            Place::Whole,
            "a live stream lists no pieces",
        )?;
        (0..layers.len()).try_for_each(|at| self.check_layer(at))?;
        layout.check(layers.len())?;
        let check = |(at, piece): (usize, &PieceEntry)| {
            piece.check(Place::Piece(at), layers.len(), layout.kind)
        };
        pieces.iter().enumerate().try_for_each(check)
    }

    fn check_layer(&self, at: usize) -> Result<(), Flaw> {
        let (entry, track, place) = (self.layers[at], self.layout.track(at), Place::Layer(at));
        let before = at.checked_sub(1).map(|at| (self.layout.track(at), self.layers[at].layer()));
        let is_next_track =
            usize::from(track) == before.map_or(0, |(track, _)| usize::from(track) + 1);
        if self.layout.kind == Kind::Renditions {
            let cause = "rendition n is track n, and has only the layer [n, 0, 0]";
            ensure(is_next_track && entry.indices == [track, 0, 0], place, cause)?;
        } else if is_next_track {
            let cause =
                "list each layer once, in rising order from [0, 0, 0], with indices below 255";
            ensure(entry.layer() == Layer::BASE, place, cause)?;
        } else {
            let (own, lower) = before.unwrap_or_default();
            ensure(at > 0 && own == track, place, "list the tracks in rising order from 0")?;
            let cause =
                "list each layer once, in rising order from [0, 0, 0], with indices below 255";
            ensure(entry.layer() > lower && entry.indices[0] < u8::MAX, place, cause)?;
        }
        let is_sane = |&psnr: &u16| psnr == 0 || (100..=10_000).contains(&psnr);
        ensure(
            self.layout.psnr.get(at).is_none_or(is_sane),
            place,
            "a PSNR lies from 1 to 100 dB",
        )?;
        ensure(entry.rating <= WHOLE, place, "a rating lies from 0, the best, to 1")
    }

    /// Makes one video of some that have one track each and equally many pieces. It has the times
    /// of the first.
    pub fn of_tracks(kind: Kind, mut tracks: Vec<Self>) -> Self {
        if kind == Kind::Single {
            return tracks.swap_remove(0);
        }
        let layout = Layout { kind, ..tracks[0].layout.clone() };
        let mut all = Self { layout, ..Self::default() };
        let bytes = |track: &Self| -> f64 {
            track.pieces.iter().flat_map(|piece| &piece.bytes).map(|&own| f64::from(own)).sum()
        };
        let most = tracks.iter().map(bytes).fold(1.0, f64::max);
        for (number, track) in (0..=u8::MAX).zip(&tracks) {
            for mut entry in track.layers.iter().copied() {
                if kind == Kind::Renditions {
                    (entry.indices[0], entry.rating) =
                        (number, of_whole(1.0 - bytes(track) / most));
                }
                all.layers.push(entry);
                all.layout.tracks.push(number);
            }
        }
        let mut hashes = Vec::from_iter(tracks.iter().map(|track| track.hashes.iter()));
        for (at, first) in tracks[0].pieces.iter().enumerate() {
            let mut piece = PieceEntry { bytes: Vec::new(), ..*first };
            for (track, hashes) in tracks.iter().zip(&mut hashes) {
                piece.bytes.extend(&track.pieces[at].bytes);
                all.hashes.extend(hashes.take(track.pieces[at].block_count(&all.layout)));
            }
            all.pieces.push(piece);
        }
        all
    }
}
