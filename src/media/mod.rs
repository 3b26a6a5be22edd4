//! Layered video: reading a bitstream, giving its layers priorities, cutting it into blocks and
//! putting it together again.

pub(crate) mod annex_b;
pub(crate) mod assembly;
pub(crate) mod block_stream;
mod display_order;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
pub(crate) mod ivf;
pub(crate) mod manifest;
pub(crate) mod order;
pub(crate) mod packing;
pub(crate) mod picture;
pub(crate) mod playout;
pub(crate) mod priority;
pub(crate) mod quality;
pub(crate) mod recovery;
pub(crate) mod reel;
pub(crate) mod stretch;
pub(crate) mod summary;
#[cfg(test)]
mod tests;
pub(crate) mod video;
