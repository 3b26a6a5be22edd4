//! The RTP header (RFC 3550) and its extensions (RFC 8285).

use super::{be16, be32};

pub(crate) const HEADER: usize = 12;
const ONE_BYTE_FORM: u16 = 0xbede;
const TWO_BYTE_FORM: u16 = 0x1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Header {
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rtp<'a> {
    pub header: Header,
    /// The form of the extensions, and their bytes.
    extensions: (u16, &'a [u8]),
    pub payload: &'a [u8],
    /// The payload still ends in padding, as only [`Rtp::parse_clear`] leaves it.
    pub is_padded: bool,
}

/// Whether a packet on a port that both share is RTCP (RFC 5761, section 4).
pub(crate) fn is_rtcp(bytes: &[u8]) -> bool {
    matches!(bytes, [0x80..=0xbf, 192..=223, ..])
}

/// Whether a packet of this payload type would be taken for RTCP once it has the marker.
pub(crate) fn clashes_with_rtcp(payload_type: u8) -> bool {
    is_rtcp(&[0x80, 0x80 | payload_type])
}

/// Whether the bytes begin like RTP with extensions in one of the two forms.
#[inline]
pub(crate) fn has_known_extensions(bytes: &[u8]) -> bool {
    let &[first @ (0x90..=0x9f | 0xb0..=0xbf), ..] = bytes else { return false };
    be16(bytes, HEADER + 4 * usize::from(first & 0x0f))
        .is_some_and(|form| form == ONE_BYTE_FORM || form & 0xfff0 == TWO_BYTE_FORM)
}

impl<'a> Rtp<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        Self::parse_clear(bytes)?.without_padding()
    }

    /// Reads only what SRTP leaves in the clear, which the length of the padding is not.
    pub fn parse_clear(bytes: &'a [u8]) -> Option<Self> {
        let &[first @ 0x80..=0xbf, second, ..] = bytes else { return None };
        let header = Header {
            marker: second & 0x80 != 0,
            payload_type: second & 0x7f,
            sequence: be16(bytes, 2)?,
            timestamp: be32(bytes, 4)?,
            ssrc: be32(bytes, 8)?,
        };
        let mut rest = bytes.get(HEADER + 4 * usize::from(first & 0x0f)..)?;
        let mut extensions = (0, &rest[..0]);
        if first & 0x10 != 0 {
            let (own, after) = rest.get(4..)?.split_at_checked(4 * usize::from(be16(rest, 2)?))?;
            (extensions, rest) = ((be16(rest, 0)?, own), after);
        }
        let is_padded = first & 0x20 != 0;
        (!is_rtcp(bytes)).then_some(Self { header, extensions, payload: rest, is_padded })
    }

    pub fn without_padding(&self) -> Option<Self> {
        let padding = if self.is_padded { usize::from(*self.payload.last()?) } else { 0 };
        let payload = &self.payload[..self.payload.len().checked_sub(padding)?];
        Some(Self { payload, is_padded: false, ..*self })
    }

    /// The same packet with a part of its payload.
    pub fn with_payload(&self, payload: &'a [u8]) -> Self {
        Self { payload, ..*self }
    }

    /// The id and data of each extension, up to the first that is broken.
    pub fn extensions(&self) -> impl Iterator<Item = (u8, &'a [u8])> + use<'a> {
        self.elements().map_while(|element| element)
    }

    pub fn extension(&self, id: u8) -> Option<&'a [u8]> {
        self.extensions().find(|extension| extension.0 == id).map(|(_, data)| data)
    }

    /// Whether no extension runs past the end of them all.
    pub fn has_sound_extensions(&self) -> bool {
        self.elements().all(|element| element.is_some())
    }

    /// The extensions, with `None` for a broken one, where the caller must stop.
    fn elements(&self) -> impl Iterator<Item = Option<(u8, &'a [u8])>> + use<'a> {
        let (form, mut rest) = self.extensions;
        std::iter::from_fn(move || {
            rest = &rest[rest.iter().position(|&byte| byte != 0)?..];
            let (id, len, at) = match form {
                // The ids 0 and 15 end the list (section 4.2).
                ONE_BYTE_FORM if (1..15).contains(&(rest[0] >> 4)) => {
                    (rest[0] >> 4, Some((rest[0] & 15) + 1), 1)
                }
                _ if form & 0xfff0 == TWO_BYTE_FORM => (rest[0], rest.get(1).copied(), 2),
                _ => return None,
            };
            let parts = len.and_then(|len| rest[at..].split_at_checked(len.into()));
            Some(parts.map(|(data, after)| {
                rest = after;
                (id, data)
            }))
        })
    }
}

impl Header {
    /// Appends the header, with one extension if there is one.
    #[inline]
    pub fn emit(&self, extension: Option<(u8, &[u8])>, out: &mut Vec<u8>) {
        out.extend([
            0x80 | u8::from(extension.is_some()) << 4,
            u8::from(self.marker) << 7 | self.payload_type,
        ]);
        out.extend(self.sequence.to_be_bytes());
        out.extend(self.timestamp.to_be_bytes());
        out.extend(self.ssrc.to_be_bytes());
        if let Some((id, data)) = extension {
            let words = (2 + data.len()).div_ceil(4);
            out.extend([TWO_BYTE_FORM, words as u16].map(u16::to_be_bytes).as_flattened());
            out.extend([id, data.len() as u8]);
            out.extend(data);
            out.resize(out.len() + 4 * words - 2 - data.len(), 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sources_extensions_and_padding_are_not_payload() {
        let bytes = [
            0xb1, 0xe0, 1, 2, 0, 0, 0, 3, 0, 0, 0, 4, 9, 9, 9, 9, 0xbe, 0xde, 0, 1, 0, 0xd1, 7, 8,
            42, 0, 2,
        ];
        let rtp = Rtp::parse(&bytes).unwrap();
        assert_eq!(
            rtp.header,
            Header { marker: true, payload_type: 96, sequence: 258, timestamp: 3, ssrc: 4 }
        );
        assert_eq!(
            (rtp.payload, rtp.extensions().collect::<Vec<_>>()),
            (&[42][..], vec![(13, &[7, 8][..])])
        );
        let mut out = Vec::new();
        rtp.header.emit(Some((13, &[7, 8, 9])), &mut out);
        assert_eq!(out[12..], [0x10, 0, 0, 2, 13, 3, 7, 8, 9, 0, 0, 0]);
        assert!((0..25).all(|len| Rtp::parse(&bytes[..len]).is_none()));
    }

    #[test]
    fn the_ids_0_and_15_end_the_extensions() {
        for end in [0x01, 0xf1] {
            let extensions = [0xbe, 0xde, 0, 2, 0x10, 7, end, 9, 9, 0x20, 8, 0];
            let bytes = [&[0x90, 96][..], &[0; 10], &extensions].concat();
            assert!(Rtp::parse(&bytes).unwrap().extensions().eq([(1, &[7][..])]));
        }
    }
}
