//! Capture files, pcap and pcapng. A record keeps its bytes as they were in the file, so a capture
//! can be written again unchanged.

mod link;
mod record;
mod timeline;

use std::io::{self, Cursor, Read};

use pcap_file::Endianness;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::block_common as block_type;
use pcap_file::pcapng::{PcapNgReader, PcapNgState, RawBlock};

pub(crate) use self::record::Record;
pub(crate) use self::timeline::Timeline;

use self::record::{Stamp, Words};

const PCAP_HEADER: usize = 24;
const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const PCAP_MAGICS: [u32; 2] = [0xa1b2_c3d4, 0xa1b2_3c4d];
/// The largest record or block.
const MAX_RECORD: usize = 8 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum CaptureError {
    #[error(transparent)]
    Io(io::Error),
    #[error("the file is empty: capture or copy it again")]
    Empty,
    #[error("the file is compressed: unpack it first, for example with `gunzip`")]
    Compressed,
    #[error(
        "this is not a pcap or pcapng file: if it is another kind of capture, convert it with `editcap -F pcapng`"
    )]
    Unknown,
    #[error(
        "the capture is cut off after packet {0}: copy it again, or keep its whole packets with `editcap FILE NEW`"
    )]
    CutOff(u64),
    #[error(
        "the capture is damaged after packet {0} ({1}): copy it again, or keep what comes before with `editcap FILE NEW`"
    )]
    Damaged(u64, String),
}

pub(crate) enum Item {
    Packet(Record),
    /// Anything else. A section starts afresh: no earlier packet may be written after it.
    Other {
        bytes: Vec<u8>,
        starts_section: bool,
    },
}

type Source<R> = io::Chain<Cursor<Vec<u8>>, R>;

enum Format<R: Read> {
    Pcap(PcapReader<Source<R>>),
    PcapNg(Box<PcapNgReader<Source<R>>>),
}

pub(crate) struct Capture<R: Read> {
    format: Format<R>,
    /// The file's header, until it has been given out.
    header: Option<Vec<u8>>,
    packets: u64,
}

/// Whether a file that starts like this is a capture.
pub(crate) fn is_capture(start: &[u8]) -> bool {
    start.first_chunk().is_some_and(|&magic| {
        let is_pcap = |word| PCAP_MAGICS.contains(&word);
        magic == PCAPNG_MAGIC
            || is_pcap(u32::from_be_bytes(magic))
            || is_pcap(u32::from_le_bytes(magic))
    })
}

/// Whether it starts like gzip or Zstandard, in which Wireshark can save.
pub(crate) fn is_compressed(start: &[u8]) -> bool {
    matches!(start, [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..])
}

impl<R: Read> Capture<R> {
    pub fn open(mut source: R) -> Result<Self, CaptureError> {
        let mut header = Vec::new();
        let mut read_up_to = |header: &mut Vec<u8>, len: usize| {
            let more = len.saturating_sub(header.len()) as u64;
            source.by_ref().take(more).read_to_end(header).map_err(CaptureError::Io)
        };
        read_up_to(&mut header, PCAP_HEADER)?;
        match header[..] {
            [] => return Err(CaptureError::Empty),
            _ if is_compressed(&header) => return Err(CaptureError::Compressed),
            _ if !is_capture(&header) => return Err(CaptureError::Unknown),
            _ if header.len() < PCAP_HEADER => return Err(CaptureError::CutOff(0)),
            _ => {}
        }
        let is_pcapng = header.starts_with(&PCAPNG_MAGIC);
        if is_pcapng {
            let len = Words { big_endian: header[8] == 0x1a }.get(&header, 4).unwrap_or(0);
            read_up_to(&mut header, MAX_RECORD.min(len as usize))?;
        }
        let source = Cursor::new(header.clone()).chain(source);
        let format = if is_pcapng {
            forget_section_length(&mut header);
            Format::PcapNg(Box::new(
                PcapNgReader::with_capacity(source, MAX_RECORD).map_err(|e| explain(&e, 0))?,
            ))
        } else {
            Format::Pcap(PcapReader::with_capacity(source, MAX_RECORD).map_err(|e| explain(&e, 0))?)
        };
        Ok(Self { format, header: Some(header), packets: 0 })
    }

    pub fn next_item(&mut self) -> Result<Option<Item>, CaptureError> {
        if let Some(bytes) = self.header.take() {
            return Ok(Some(Item::Other { bytes, starts_section: true }));
        }
        let count = self.packets;
        let item = match &mut self.format {
            Format::Pcap(reader) => {
                let header = reader.header();
                let Some(raw) = reader.next_raw_packet() else { return Ok(None) };
                let raw = raw.map_err(|error| explain(&error, count))?;
                let words = Words { big_endian: header.endianness == Endianness::Big };
                let fields = [raw.ts_sec, raw.ts_frac, raw.incl_len, raw.orig_len]
                    .map(|word| words.bytes(word));
                let bytes = [fields.as_flattened(), &raw.data].concat();
                let is_micro = header.ts_resolution == PcapTsResolution::MicroSecond;
                let stamp =
                    Stamp::Pcap { per_second: if is_micro { 1_000_000 } else { 1_000_000_000 } };
                // The upper bits of the link type tell of a frame check sequence.
                let link_type = u32::from(header.datalink) & 0xffff;
                Record::new(bytes, 16, raw.incl_len, raw.orig_len, link_type, words, stamp)
                    .map(Item::Packet)
            }
            Format::PcapNg(reader) => {
                let Some(raw) = reader.next_raw_block() else { return Ok(None) };
                let (block, state) = raw.map_err(|error| explain(&error, count))?;
                pcapng_item(&block, state)
            }
        };
        let item = item.ok_or_else(|| {
            CaptureError::Damaged(count, "a packet has a wrong length or interface".into())
        })?;
        self.packets += u64::from(matches!(item, Item::Packet(_)));
        Ok(Some(item))
    }
}

fn pcapng_item(block: &RawBlock, state: &PcapNgState) -> Option<Item> {
    let words = Words { big_endian: state.endianness() == Endianness::Big };
    let len = words.bytes(block.initial_len);
    let mut bytes = [&words.bytes(block.type_)[..], &len, &block.body, &len].concat();
    let word = |at| words.get(&bytes, at);
    let (number, data_at, captured, original) = match block.type_ {
        block_type::ENHANCED_PACKET_BLOCK => (word(8)?, 28, word(20)?, word(24)?),
        // The obsolete form has the interface in the first half of that word.
        block_type::PACKET_BLOCK => {
            (word(8)? >> if words.big_endian { 16 } else { 0 } & 0xffff, 28, word(20)?, word(24)?)
        }
        block_type::SIMPLE_PACKET_BLOCK => {
            (0, 12, word(8)?.min(block.initial_len.checked_sub(16)?), word(8)?)
        }
        other => {
            let starts_section = other == block_type::SECTION_HEADER_BLOCK;
            if starts_section {
                forget_section_length(&mut bytes);
            }
            return Some(Item::Other { bytes, starts_section });
        }
    };
    let interface = state.interfaces().get(number as usize)?;
    let resolution = interface.ts_resolution();
    let per_second =
        if resolution.is_bin() { 2u64 } else { 10 }.checked_pow(resolution.resolution().into())?;
    let stamp = match block.type_ {
        block_type::SIMPLE_PACKET_BLOCK => Stamp::None,
        _ => Stamp::PcapNg { per_second, offset: interface.ts_offset() },
    };
    Record::new(bytes, data_at, captured, original, interface.linktype.into(), words, stamp)
        .map(Item::Packet)
}

/// A section that has lost packets is shorter than its header says, so the header is made to say
/// "not stated", as nearly all do.
fn forget_section_length(header: &mut [u8]) {
    header.iter_mut().skip(16).take(8).for_each(|byte| *byte = 0xff);
}

fn explain(error: &(dyn std::error::Error + 'static), packets: u64) -> CaptureError {
    let root = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    match root.downcast_ref::<io::Error>() {
        Some(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            CaptureError::CutOff(packets)
        }
        Some(error) => CaptureError::Io(error.kind().into()),
        None => CaptureError::Damaged(packets, root.to_string()),
    }
}
