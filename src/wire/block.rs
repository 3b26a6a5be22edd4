//! The block header, version 1. docs/header.md is its specification.

use super::layer::Layer;

pub(crate) const MAGIC: [u8; 4] = [0x0b, b'S', b'V', b'C'];
const VERSION: u8 = 1;
/// The most block bytes that follow one header on TCP.
pub(crate) const CHUNK: u32 = 16_384;
/// The spatial index of a peer's own messages.
const MESSAGE: u8 = 255;

mod flag {
    pub const EXPIRES: u8 = 0x01;
    pub const INDEPENDENT: u8 = 0x02;
    pub const UNKNOWN: u8 = 0xf0;
}

mod field {
    pub const MAGIC: usize = 0;
    pub const VERSION: usize = 4;
    pub const FLAGS: usize = 5;
    pub const DUE: usize = 6;
    pub const STREAM: usize = 8;
    pub const INDEX: usize = 12;
    pub const LAYER: usize = 16;
    pub const TEMPORAL_PRIORITY: usize = 20;
    pub const QUALITY_PRIORITY: usize = 22;
    pub const LENGTH: usize = 24;
    pub const OFFSET: usize = 28;
}

/// What a sender tells the network about a block: one layer of one stretch of video.
///
/// It starts every UDP datagram of the block, and every chunk of it on TCP.
///
/// ```
/// use layergate::{BlockHeader, Layer};
///
/// let mut header = BlockHeader::new(7, 0, Layer::BASE, 3750);
/// header.expires = true;
/// header.due_ms = 1000;
/// assert_eq!(BlockHeader::parse(&header.to_bytes()), Ok(header));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockHeader {
    /// The block is useless after its deadline, as in live video.
    pub expires: bool,
    /// The block needs no lower spatial or quality layer.
    pub independent: bool,
    /// Milliseconds from sending until the block is due: 0 if not given, 65535 for that or more.
    pub due_ms: u16,
    /// The stream, within its flow.
    pub stream: u32,
    /// Which stretch of the stream. It wraps.
    pub index: u32,
    /// Which layer of the stretch.
    pub layer: Layer,
    /// Which camera view.
    pub view: u8,
    /// P_T times 65535. The top value means "needed now".
    pub temporal_priority: u16,
    /// P_Q times 65535. The top value means "base layer".
    pub quality_priority: u16,
    /// Bytes in the whole block, headers not counted.
    pub length: u32,
    /// Where in the block the bytes after this header belong.
    pub offset: u32,
}

/// Why some bytes are not a block header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HeaderError {
    /// They do not start with the magic number.
    #[error("no block header here")]
    Absent,
    /// They start with the magic number but end early.
    #[error("the block header is cut off")]
    Truncated,
    /// The version or a flag is one that this release does not know.
    #[error("the block header has an unknown version or flag")]
    Unknown,
    /// The block is over 16 MiB, or the offset lies outside it.
    #[error("the block header's length or offset is out of range")]
    OutOfRange,
}

impl BlockHeader {
    /// The size of the header on the wire.
    pub const LEN: usize = 32;
    /// The largest block.
    pub const MAX_LENGTH: u32 = 16 << 20;

    /// The first header of an on-demand block with no deadline and both priorities at the top.
    pub fn new(stream: u32, index: u32, layer: Layer, length: u32) -> Self {
        Self {
            expires: false,
            independent: false,
            due_ms: 0,
            stream,
            index,
            layer,
            view: 0,
            temporal_priority: u16::MAX,
            quality_priority: u16::MAX,
            length,
            offset: 0,
        }
    }

    /// Reads the header at the start of `bytes`.
    #[inline(always)]
    pub fn parse(bytes: &[u8]) -> Result<Self, HeaderError> {
        if !bytes.starts_with(&MAGIC) {
            return Err(HeaderError::Absent);
        }
        let raw: &[u8; Self::LEN] = bytes.first_chunk().ok_or(HeaderError::Truncated)?;
        let short = |at: usize| u16::from_be_bytes([raw[at], raw[at + 1]]);
        let long = |at: usize| u32::from_be_bytes([raw[at], raw[at + 1], raw[at + 2], raw[at + 3]]);
        let flags = raw[field::FLAGS];
        if raw[field::VERSION] != VERSION || flags & flag::UNKNOWN != 0 {
            return Err(HeaderError::Unknown);
        }
        let (length, offset) = (long(field::LENGTH), long(field::OFFSET));
        if length > Self::MAX_LENGTH || offset > length {
            return Err(HeaderError::OutOfRange);
        }
        let [spatial, temporal, quality, view] = long(field::LAYER).to_be_bytes();
        Ok(Self {
            expires: flags & flag::EXPIRES != 0,
            independent: flags & flag::INDEPENDENT != 0,
            due_ms: short(field::DUE),
            stream: long(field::STREAM),
            index: long(field::INDEX),
            layer: Layer { spatial, temporal, quality },
            view,
            temporal_priority: short(field::TEMPORAL_PRIORITY),
            quality_priority: short(field::QUALITY_PRIORITY),
            length,
            offset,
        })
    }

    /// Reads the header of a UDP payload of `len` bytes, of which `bytes` are at hand, and checks
    /// that the rest fits in the block.
    #[inline(always)]
    pub(crate) fn parse_datagram(bytes: &[u8], len: usize) -> Result<Self, HeaderError> {
        let header = Self::parse(bytes)?;
        let fits = len.saturating_sub(Self::LEN) <= (header.length - header.offset) as usize;
        fits.then_some(header).ok_or(HeaderError::OutOfRange)
    }

    /// The header as it goes on the wire.
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        let mut raw = [0; Self::LEN];
        let mut put = |at: usize, bytes: &[u8]| raw[at..at + bytes.len()].copy_from_slice(bytes);
        let Layer { spatial, temporal, quality } = self.layer;
        let flags = (u8::from(self.expires) * flag::EXPIRES)
            | (u8::from(self.independent) * flag::INDEPENDENT);
        put(field::MAGIC, &MAGIC);
        put(field::VERSION, &[VERSION]);
        put(field::FLAGS, &[flags]);
        put(field::DUE, &self.due_ms.to_be_bytes());
        put(field::STREAM, &self.stream.to_be_bytes());
        put(field::INDEX, &self.index.to_be_bytes());
        put(field::LAYER, &[spatial, temporal, quality, self.view]);
        put(field::TEMPORAL_PRIORITY, &self.temporal_priority.to_be_bytes());
        put(field::QUALITY_PRIORITY, &self.quality_priority.to_be_bytes());
        put(field::LENGTH, &self.length.to_be_bytes());
        put(field::OFFSET, &self.offset.to_be_bytes());
        raw
    }

    /// How many bytes of the block follow this header on TCP.
    pub fn chunk_len(&self) -> usize {
        self.length.saturating_sub(self.offset).min(CHUNK) as usize
    }

    /// The first header of a peer's own message.
    pub(crate) fn for_message(length: u32) -> Self {
        Self::new(0, 0, Layer::new(MESSAGE, 0, 0), length)
    }

    /// Whether this is a peer's own message rather than video.
    pub(crate) fn is_message(&self) -> bool {
        self.layer.spatial == MESSAGE
    }

    /// What tells the block from the others of its flow.
    #[inline]
    pub(crate) fn name(&self) -> [u32; 3] {
        let Layer { spatial, temporal, quality } = self.layer;
        [self.stream, self.index, u32::from_le_bytes([spatial, temporal, quality, self.view])]
    }

    pub(crate) fn place(&self) -> Place {
        Place { layer: self.layer, independent: self.independent }
    }
}

/// Where a block stands among the others of its stretch and view.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    pub layer: Layer,
    pub independent: bool,
}

impl Place {
    /// Whether a block here cannot be decoded without the block of layer `lower`.
    #[inline]
    pub fn needs(self, lower: Layer) -> bool {
        let own = self.layer;
        let same_picture_kind = (own.spatial, own.quality) == (lower.spatial, lower.quality);
        own != lower
            && own.spatial != MESSAGE
            && own.covers(lower)
            && (!self.independent || same_picture_kind)
    }

    pub fn needs_nothing(self) -> bool {
        let own = self.layer;
        own == Layer::BASE || (self.independent && own.temporal == 0 && own.spatial != MESSAGE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Written out from the table in docs/header.md.
    const SAMPLE: [u8; 32] = [
        0x0b, 0x53, 0x56, 0x43, 1, 0x03, 0x03, 0xe8, 0, 0, 0, 7, 0xff, 0xff, 0xff, 0xfe, 2, 3, 1,
        4, 0x80, 0x00, 0x12, 0x34, 0, 1, 0, 0, 0, 0, 0xd0, 0,
    ];

    fn changed(at: usize, value: u8) -> Result<BlockHeader, HeaderError> {
        let mut bytes = SAMPLE;
        bytes[at] = value;
        BlockHeader::parse(&bytes)
    }

    #[test]
    fn fields_sit_where_the_specification_puts_them() {
        let header = BlockHeader::parse(&SAMPLE).unwrap();
        let expected = BlockHeader {
            expires: true,
            independent: true,
            due_ms: 1000,
            stream: 7,
            index: u32::MAX - 1,
            layer: Layer::new(2, 3, 1),
            view: 4,
            temporal_priority: 0x8000,
            quality_priority: 0x1234,
            length: 65_536,
            offset: 53_248,
        };
        assert_eq!(header, expected);
        assert_eq!(header.to_bytes(), SAMPLE);
        assert_eq!(header.chunk_len(), 12_288);
    }

    #[test]
    fn reserved_flags_are_ignored_and_unknown_ones_refused() {
        assert_eq!(changed(5, 0x0f), BlockHeader::parse(&SAMPLE));
        assert_eq!(changed(5, 0x10), Err(HeaderError::Unknown));
        assert_eq!(changed(4, 2), Err(HeaderError::Unknown));
        assert_eq!(changed(0, 0x80), Err(HeaderError::Absent));
    }

    #[test]
    fn sizes_out_of_range_are_refused() {
        assert_eq!(changed(24, 1), Err(HeaderError::OutOfRange));
        assert_eq!(changed(29, 1), Err(HeaderError::OutOfRange));
        assert!(BlockHeader::parse_datagram(&SAMPLE, 32 + 12_288).is_ok());
        assert!(BlockHeader::parse_datagram(&SAMPLE, 32 + 12_289).is_err());
        for len in 4..32 {
            assert_eq!(BlockHeader::parse(&SAMPLE[..len]), Err(HeaderError::Truncated));
        }
    }

    #[test]
    fn an_independent_block_needs_only_lower_frame_rates_of_its_own_kind() {
        let place = |independent| Place { layer: Layer::new(1, 1, 0), independent };
        assert!(place(false).needs(Layer::BASE));
        assert!(!place(false).needs(Layer::new(0, 2, 0)));
        assert!(!place(true).needs(Layer::BASE));
        assert!(place(true).needs(Layer::new(1, 0, 0)));
        let message = Place { layer: Layer::new(255, 0, 0), independent: false };
        assert!(!message.needs(Layer::BASE));
    }
}
