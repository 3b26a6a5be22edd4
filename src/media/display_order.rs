//! The order in which H.264 pictures are shown, which B pictures make differ from that in the stream.

use h264_reader::nal::sps::{FrameMbsFlags, PicOrderCntType, SeqParameterSet};
use h264_reader::rbsp::{BitRead, BitReader, ByteReader};

use super::picture::Picture;
use crate::wire::h264::{self, kind};

/// Follows the picture order count of type 0 (H.264, 8.2.1.1). The other types keep the stream's order.
#[derive(Default)]
pub(super) struct DisplayOrder {
    sps: Option<SeqParameterSet>,
    /// The count of the last reference picture.
    previous: i64,
}

impl DisplayOrder {
    /// For each picture, how many of them are shown before it.
    pub fn ranks(&mut self, pictures: &[Picture]) -> Vec<usize> {
        let mut period = 0;
        let key = |picture: &Picture| {
            period += usize::from(picture.is_key());
            (period, self.count(picture).unwrap_or(self.previous))
        };
        let keys: Vec<_> = pictures.iter().map(key).collect();
        let (mut order, mut ranks): (Vec<usize>, _) =
            ((0..keys.len()).collect(), vec![0; keys.len()]);
        order.sort_by_key(|&at| keys[at]);
        order.into_iter().enumerate().for_each(|(rank, at)| ranks[at] = rank);
        ranks
    }

    fn count(&mut self, picture: &Picture) -> Option<i64> {
        for (_, unit) in picture.units.iter().filter(|(_, unit)| unit.nal.kind == kind::SPS) {
            self.sps = h264::sequence_parameters(unit.without_start_code());
        }
        let (sps, (_, slice)) = (self.sps.as_ref()?, picture.slices().next()?);
        let PicOrderCntType::TypeZero { log2_max_pic_order_cnt_lsb_minus4: width } =
            sps.pic_order_cnt
        else {
            return None;
        };
        let bytes =
            Some(slice.without_start_code()).filter(|_| slice.nal.kind != kind::SVC_SLICE)?;
        let mut bits = BitReader::new(ByteReader::skipping_h264_header(bytes));
        (0..3).try_for_each(|_| bits.read_ue("macroblock, type and set").ok().map(drop))?;
        let colour_plane = 2 * u32::from(sps.chroma_info.separate_colour_plane_flag);
        bits.skip(colour_plane + u32::from(sps.log2_max_frame_num()), "frame number").ok()?;
        if !matches!(sps.frame_mbs_flags, FrameMbsFlags::Frames) && bits.read_bit("field").ok()? {
            bits.read_bit("bottom").ok()?;
        }
        if slice.nal.idr {
            bits.read_ue("IDR id").ok()?;
            self.previous = 0;
        }
        let width = u32::from(width) + 4;
        let low = (0..width).try_fold(0, |low, _| {
            bits.read_bit("count").ok().map(|bit| low << 1 | i64::from(bit))
        })?;
        let half = 1 << (width - 1);
        // Of the counts with these low bits, the one nearest the previous.
        let count = self.previous + half - (self.previous + half - low).rem_euclid(2 * half);
        if bytes[0] & 0x60 != 0 {
            self.previous = count;
        }
        Some(count)
    }
}
