//! Bytes to types and back. No input can make anything here panic.

pub(crate) mod block;
pub(crate) mod bundle;
pub(crate) mod checksum;
pub(crate) mod chunk_stream;
pub(crate) mod codec;
pub(crate) mod demux;
pub(crate) mod dscp;
pub(crate) mod ecn;
pub(crate) mod frame;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
pub(crate) mod h264;
pub(crate) mod http;
pub(crate) mod layer;
pub(crate) mod offload;
pub(crate) mod overhead;
pub(crate) mod rtcp;
pub(crate) mod rtp;
#[cfg(any(test, fuzzing))]
pub(crate) mod samples;
pub(crate) mod scone;
pub(crate) mod sdp;
pub(crate) mod segment;
pub(crate) mod swarm;
pub(crate) mod tunnel;

/// The `N` bytes at `at`, if they are there.
#[inline]
pub(crate) fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

#[inline]
pub(crate) fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    array(bytes, at).map(u16::from_be_bytes)
}

#[inline]
pub(crate) fn be32(bytes: &[u8], at: usize) -> Option<u32> {
    array(bytes, at).map(u32::from_be_bytes)
}

/// Overwrites a field that the caller has already found inside `bytes`.
#[inline]
fn put16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}
