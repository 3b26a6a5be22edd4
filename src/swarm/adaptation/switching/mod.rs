//! Switching rules: the layers through which a viewer goes to its target (Abboud 2012, section 5.3).

mod priority;
mod simple;
mod smoothest;

use self::smoothest::Smoothest;
use crate::files::Family;
use crate::media::video::Rung;

pub(crate) trait Switching: Sync {
    /// The steps after `from`, through `passable` layers. The last is `to`.
    fn route(&self, from: Rung, to: Rung, passable: &[Rung]) -> Vec<Rung>;
}

impl Family for dyn Switching {
    const ALL: &[(&str, &Self)] = &[
        ("simple", &simple::Simple),
        ("priority", &priority::Priority),
        ("bandwidth", &Smoothest(|rung| rung.rate)),
        ("qoe", &Smoothest(|rung| rung.rating * f64::from(crate::media::video::WHOLE))),
    ];
}
