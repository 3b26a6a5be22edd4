//! How two views share a rate, by the PSNR of the weaker (Gürler 2013, section 3.2). From 32 dB the
//! other may be better. From 28 dB they are kept equal. Below that, only one gets a larger picture.

use super::{Cameras, GOOD_ENOUGH, Rule};
use crate::media::video::Video;

const POOR: f64 = 28.0;

pub struct Stereo;

impl Rule for Stereo {
    fn order(&self, cameras: &Cameras) -> Vec<usize> {
        let (video, &[first, second, ..]) = (cameras.video, cameras.nearest) else {
            return Vec::new();
        };
        let chains = [first, second].map(|view| &cameras.chains[view]);
        let (mut order, mut levels) = (Vec::from_iter(chains.map(|chain| chain[0])), [0, 0]);
        loop {
            let psnr = [0, 1].map(|eye| video.psnr(chains[eye][levels[eye]]).unwrap_or(0.0));
            let next = [0, 1].map(|eye| chains[eye].get(levels[eye] + 1).copied());
            let weaker = usize::from(psnr[1] < psnr[0]);
            let size = |rung: usize| video.rungs[rung].layer.spatial;
            let enlarges = next[0].is_some_and(|next| size(next) > size(chains[0][levels[0]]));
            let is_unequal = psnr[weaker] >= GOOD_ENOUGH || (psnr[weaker] < POOR && enlarges);
            let eye = if is_unequal { 0 } else { weaker };
            let Some((eye, rung)) =
                [eye, 1 - eye].into_iter().find_map(|eye| Some((eye, next[eye]?)))
            else {
                return order;
            };
            order.push(rung);
            levels[eye] += 1;
        }
    }

    fn check(&self, video: &Video) -> Result<(), &'static str> {
        let pictures = video.select(|rung| usize::from(rung.track) < video.layout.picture_tracks());
        match video.layout.picture_tracks() {
            ..2 => Err("stereo takes a video with two views or more"),
            _ if pictures.iter().all(|rung| video.psnr(rung).is_some()) => Ok(()),
            _ => Err("stereo goes by each layer's psnr: add those to the manifest"),
        }
    }
}
