//! For a display that shows all views (Gürler 2013, section 3.3). A small cut in rate holds every other
//! view near 32 dB, his method 3. A deep one leaves the two outermost with their depth, from which
//! the rest can be synthesised, his method 6.

use super::{Cameras, GOOD_ENOUGH, Rule};

pub struct MultiView;

impl Rule for MultiView {
    fn order(&self, cameras: &Cameras) -> Vec<usize> {
        let last = cameras.nearest.len() - 1;
        let (good, weak): (Vec<usize>, Vec<usize>) = (1..last).partition(|view| view % 2 == 0);
        let mut order = cameras.in_turns(&[0, last]);
        order.extend((1..last).map(|view| cameras.chains[view][0]));
        for chain in weak.iter().map(|&view| &cameras.chains[view]) {
            let is_poor =
                |pair: &&[usize]| cameras.video.psnr(pair[0]).is_some_and(|own| own < GOOD_ENOUGH);
            order.extend(chain.windows(2).take_while(is_poor).map(|pair| pair[1]));
        }
        // With all views at hand nothing is synthesised, so the inner depth maps go last.
        order.extend(good.iter().chain(&weak).flat_map(|&view| &cameras.chains[view]));
        order
    }
}
