//! Splits an H.264 byte stream (Annex B) into its units, keeping every byte.

use std::io::{self, BufRead, BufReader, Read};

use crate::wire::block::BlockHeader;
use crate::wire::h264::{Nal, NalError};

const START_CODE: [u8; 3] = [0, 0, 1];
const READ: usize = 64 << 10;
/// So many bytes tell a stream's format.
const SIGNATURE: usize = 16;
const MAX_UNIT: usize = BlockHeader::MAX_LENGTH as usize;

#[derive(Debug, thiserror::Error)]
pub(crate) enum BitstreamError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the file is empty: copy or make it again")]
    Empty,
    #[error(
        "this is not an H.264 byte stream, or its start is cut off: get one out of a container \
         with `ffmpeg -i FILE -an -c:v copy out.264`"
    )]
    NotAnnexB,
    #[error("this is {0}, and only H.264 with or without SVC is read: encode it as H.264")]
    OtherCodec(&'static str),
    #[error("the stream is cut off at byte {0}: copy it again, or keep only the bytes before that")]
    CutOff(u64),
    #[error("the unit at byte {0} is damaged: copy the stream again")]
    Damaged(u64),
    #[error("the video at byte {0} does not fit in blocks of 16 MiB: encode it at a lower rate")]
    TooLarge(u64),
}

/// A NAL unit with its start code and any padding after it.
#[derive(Clone, Debug)]
pub(crate) struct Unit {
    pub nal: Nal,
    /// Where it starts in the stream.
    pub at: u64,
    pub bytes: Vec<u8>,
    header_at: usize,
}

impl Unit {
    pub fn without_start_code(&self) -> &[u8] {
        &self.bytes[self.header_at..]
    }
}

pub(crate) struct RawUnit {
    pub at: u64,
    pub bytes: Vec<u8>,
    pub header_at: usize,
    is_last: bool,
}

/// Whether a byte stream starts with a video parameter set or a delimiter of H.265. Neither is a
/// unit that H.264 starts with.
pub(crate) fn is_h265(start: &[u8]) -> bool {
    matches!(start, [0, 0, 1, 0x40 | 0x46, 1, ..] | [0, 0, 0, 1, 0x40 | 0x46, 1, ..])
}

pub(crate) struct Units<R> {
    source: BufReader<R>,
    buffer: Vec<u8>,
    /// Where the next unit starts, in the buffer and in the stream.
    start: usize,
    at: u64,
}

impl<R: Read> Units<R> {
    pub fn new(source: R) -> Self {
        Self { source: BufReader::with_capacity(READ, source), buffer: Vec::new(), start: 0, at: 0 }
    }

    pub fn next_unit(&mut self) -> Result<Option<Unit>, BitstreamError> {
        if self.at == 0 {
            self.check_start()?;
        }
        let Some(RawUnit { at, bytes, header_at, is_last }) = self.next_bytes()? else {
            return Ok(None);
        };
        let nal = Nal::parse(&bytes[header_at..]).map_err(|error| match error {
            NalError::Truncated if is_last => BitstreamError::CutOff(at),
            NalError::Truncated | NalError::Forbidden => BitstreamError::Damaged(at),
            NalError::MultiView => BitstreamError::OtherCodec("multi-view H.264 (MVC)"),
        })?;
        Ok(Some(Unit { nal, at, bytes, header_at }))
    }

    /// The next unit without a look at its header. H.265 has the same start codes.
    pub fn next_bytes(&mut self) -> Result<Option<RawUnit>, BitstreamError> {
        let Some(code_at) = self.find_start_code(0)? else { return Ok(None) };
        let header_at = code_at + START_CODE.len();
        let next = self.find_start_code(header_at)?;
        let rest = &self.buffer[self.start..];
        // One zero before a start code belongs to it (H.264, B.1.2).
        let len = next.map_or(rest.len(), |at| at - usize::from(rest[at - 1] == 0));
        let unit = RawUnit {
            at: self.at,
            bytes: rest[..len].to_vec(),
            header_at,
            is_last: next.is_none(),
        };
        self.start += len;
        self.at += len as u64;
        Ok(Some(unit))
    }

    fn check_start(&mut self) -> Result<(), BitstreamError> {
        while self.buffer.len() < SIGNATURE && self.read_more()? {}
        let zeros = self.buffer.iter().take_while(|&&byte| byte == 0).count();
        match self.buffer[zeros..] {
            [] if zeros == 0 => Err(BitstreamError::Empty),
            [b'D', b'K', b'I', b'F', ..] => Err(BitstreamError::OtherCodec("VP8, VP9 or AV1")),
            _ if is_h265(&self.buffer) => Err(BitstreamError::OtherCodec("H.265")),
            [1, ..] if zeros >= 2 => Ok(()),
            _ => Err(BitstreamError::NotAnnexB),
        }
    }

    /// The next start code at or after `from`, counted from the start of the unit.
    fn find_start_code(&mut self, mut from: usize) -> Result<Option<usize>, BitstreamError> {
        loop {
            let rest = &self.buffer[self.start..];
            if let Some(at) = memchr::memmem::find(&rest[from..], &START_CODE) {
                return Ok(Some(from + at));
            }
            if rest.len() > MAX_UNIT {
                return Err(BitstreamError::TooLarge(self.at));
            }
            from = from.max(rest.len().saturating_sub(START_CODE.len() - 1));
            if !self.read_more()? {
                return Ok(None);
            }
        }
    }

    /// It takes what is there, so that a live source is not kept waiting.
    fn read_more(&mut self) -> io::Result<bool> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        loop {
            match self.source.fill_buf() {
                Ok(bytes) => {
                    let len = bytes.len();
                    self.buffer.extend(bytes);
                    self.source.consume(len);
                    return Ok(len > 0);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }
}
