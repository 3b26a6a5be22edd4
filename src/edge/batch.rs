//! Datagrams for one socket, back to back in one buffer, so that they can go in one call.

/// Linux takes 64 segments and 64 KiB in one send. This leaves room for one more of the largest.
const MAX_DATAGRAMS: usize = 64;
const MAX_BYTES: usize = 48_000;

#[derive(Default)]
pub(crate) struct Batch {
    pub bytes: Vec<u8>,
    pub lengths: Vec<usize>,
}

impl Batch {
    /// Adds the datagram that `write` appends.
    #[inline]
    pub fn add(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.lengths.push(self.bytes.len() - start);
    }

    pub fn is_full(&self) -> bool {
        self.lengths.len() >= MAX_DATAGRAMS || self.bytes.len() >= MAX_BYTES
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.lengths.clear();
    }

    pub fn datagrams(&self) -> impl Iterator<Item = &[u8]> {
        self.lengths.iter().scan(0, |end, len| {
            *end += len;
            Some(&self.bytes[*end - len..*end])
        })
    }
}

/// Appends packets as an RTSP connection carries them (RFC 2326, 10.12).
pub(crate) fn interleave<'a>(
    channel: u8,
    packets: impl IntoIterator<Item = &'a [u8]>,
    out: &mut Vec<u8>,
) {
    for packet in packets {
        out.extend([b'$', channel]);
        out.extend((packet.len() as u16).to_be_bytes());
        out.extend(packet);
    }
}
