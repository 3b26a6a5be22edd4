//! Pictures as the file that a player expects: Annex B for H.264 and H.265, and IVF for the rest.

use crate::edge::intake::VIDEO_CLOCK;
use crate::media::ivf;
use crate::media::reel::Unit;
use crate::wire::codec::{Codec, vp9};

#[derive(Default)]
pub(super) struct Container {
    /// The timestamp of the last frame of IVF, and its time from the first.
    last: Option<(u32, i64)>,
}

impl Container {
    pub fn add(&mut self, codec: Codec, timestamp: u32, units: &[&Unit], out: &mut Vec<u8>) {
        let sizes = || units.iter().map(|unit| unit.bytes.len() as u32);
        let index = match units.len() {
            0 => return,
            2..=8 if codec == Codec::Vp9 => vp9::superframe_index(&sizes().collect::<Vec<_>>()),
            _ => Vec::new(),
        };
        if !codec.has_start_codes() {
            if self.last.is_none() {
                ivf::emit_header(codec, VIDEO_CLOCK, out);
            }
            let step =
                |(last, time): (u32, i64)| time + i64::from(timestamp.wrapping_sub(last) as i32);
            let time = self.last.map_or(0, step);
            self.last = Some((timestamp, time));
            ivf::emit_frame_header(sizes().sum::<u32>() + index.len() as u32, time, out);
        }
        units.iter().for_each(|unit| out.extend(&unit.bytes));
        out.extend(index);
    }
}
