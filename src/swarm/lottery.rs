//! A draw in which each entry's chance is in proportion to its weight.

/// `lot` is a random number from 0 to 1. It gives `None` only if there are no entries.
pub(super) fn draw<T>(entries: impl Iterator<Item = (T, f64)> + Clone, lot: f64) -> Option<T> {
    let mut left = lot * entries.clone().map(|(_, weight)| weight).sum::<f64>();
    let mut drawn = None;
    for (entry, weight) in entries {
        (drawn, left) = (Some(entry), left - weight);
        if left < 0.0 {
            break;
        }
    }
    drawn
}

#[test]
fn weights_of_20_50_and_30_share_the_lots_in_that_proportion() {
    let at = |lot| draw([('a', 20.0), ('b', 50.0), ('c', 30.0)].into_iter(), lot).unwrap();
    assert_eq!([0.0, 0.199, 0.201, 0.699, 0.701, 1.0].map(at), ['a', 'a', 'b', 'b', 'c', 'c']);
}
