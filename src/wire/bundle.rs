//! What `send` puts inside a block, so that `receive` can restore the bitstream. The router never
//! reads it. docs/header.md is its specification.

use super::layer::Layer;
use super::{be16, be32};

const VERSION: u8 = 1;
const CONTINUES: u8 = 0x01;
const LAST: u8 = 0x02;
const REPEATED: u32 = 1 << 31;

/// What every block says of its whole stretch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Outline {
    /// Decoding cannot begin here: each layer needs its part of the stretch before.
    pub continues: bool,
    /// The stream ends with this stretch.
    pub last: bool,
    pub layers: Vec<Layer>,
}

/// One unit of the bitstream, with its start code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    /// Its place in the decoding order of the stretch.
    pub position: u32,
    /// A parameter set from earlier, for a receiver that has missed a stretch.
    pub repeated: bool,
    pub bytes: &'a [u8],
}

impl Outline {
    pub fn emit(&self, out: &mut Vec<u8>) {
        out.extend([
            VERSION,
            (u8::from(self.continues) * CONTINUES) | (u8::from(self.last) * LAST),
        ]);
        out.extend((self.layers.len() as u16).to_be_bytes());
        out.extend(
            self.layers.iter().flat_map(|layer| [layer.spatial, layer.temporal, layer.quality]),
        );
    }

    /// Reads the start of a block, and gives the records after it.
    pub fn parse(block: &[u8]) -> Option<(Self, &[u8])> {
        let &[VERSION, flags] = block.first_chunk()? else { return None };
        let (layers, records) =
            block.get(4..)?.split_at_checked(3 * usize::from(be16(block, 2)?))?;
        let layers = layers.as_chunks().0.iter().map(|&[s, t, q]| Layer::new(s, t, q)).collect();
        Some((Self { continues: flags & CONTINUES != 0, last: flags & LAST != 0, layers }, records))
    }
}

impl<'a> Record<'a> {
    pub fn emit(&self, out: &mut Vec<u8>) {
        out.extend(self.position.to_be_bytes());
        out.extend(
            (self.bytes.len() as u32 | if self.repeated { REPEATED } else { 0 }).to_be_bytes(),
        );
        out.extend(self.bytes);
    }

    pub fn parse_all(mut rest: &'a [u8]) -> Option<Vec<Self>> {
        let mut records = Vec::new();
        while !rest.is_empty() {
            let (position, word) = (be32(rest, 0)?, be32(rest, 4)?);
            let (bytes, after) = rest[8..].split_at_checked((word & !REPEATED) as usize)?;
            records.push(Self { position, repeated: word & REPEATED != 0, bytes });
            rest = after;
        }
        Some(records)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_is_as_documented() {
        let bytes = [1, 2, 0, 2, 0, 0, 0, 1, 2, 3, 0, 0, 0, 5, 0x80, 0, 0, 4, 0, 0, 1, 0x68];
        let outline = Outline {
            continues: false,
            last: true,
            layers: vec![Layer::BASE, Layer::new(1, 2, 3)],
        };
        let record = Record { position: 5, repeated: true, bytes: &[0, 0, 1, 0x68] };
        let mut out = Vec::new();
        outline.emit(&mut out);
        record.emit(&mut out);
        assert_eq!(out, bytes);
        let (parsed, rest) = Outline::parse(&bytes).unwrap();
        assert_eq!((parsed, Record::parse_all(rest)), (outline, Some(vec![record])));
        assert!((1..rest.len()).all(|len| Record::parse_all(&rest[..len]).is_none()));
    }
}
