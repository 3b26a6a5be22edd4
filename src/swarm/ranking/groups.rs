//! The two plain orders of Gürler (2013, sections 3.4 and 3.6.2).

use super::{Cameras, Rule};

/// All of the visible views comes before a hidden one.
pub struct VisibleFirst;

impl Rule for VisibleFirst {
    fn order(&self, cameras: &Cameras) -> Vec<usize> {
        cameras.in_turns(&cameras.nearest[..cameras.visible])
    }
}

/// Every view's base layer comes before any other layer, as in his tests.
pub struct BasesFirst;

impl Rule for BasesFirst {
    fn order(&self, cameras: &Cameras) -> Vec<usize> {
        cameras.in_turns(cameras.nearest)
    }
}
