//! Who plays when the base layers do not all fit. Hu leaves this open; both allocators use our rule.
//!
//! Receivers are taken by falling weight, then those that are playing, then by rising airtime. Each
//! one whose base layer still fits plays, and the others are paused.

use std::time::Duration;

use foldhash::HashMap;

use super::{Cell, Demand, bounded};

/// How long a paused receiver must have fitted without a break, so that it does not flicker.
const RESUME_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Admission {
    /// For how long each paused receiver would have fitted.
    paused: HashMap<u64, Duration>,
}

impl Admission {
    /// The indices of the demands that play, in rising order. Each of them has a point.
    pub fn admit(&mut self, elapsed: Duration, cell: &Cell) -> Vec<usize> {
        let entry = |(index, demand): (usize, &Demand)| {
            Some((index, demand.airtime(demand.points.first()?)))
        };
        let mut queue: Vec<_> = cell.demands.iter().enumerate().filter_map(entry).collect();
        queue.sort_by(|&(a, a_airtime), &(b, b_airtime)| {
            let (a, b) = (&cell.demands[a], &cell.demands[b]);
            (bounded(b.weight).total_cmp(&bounded(a.weight)))
                .then(b.current.is_some().cmp(&a.current.is_some()))
                .then(a_airtime.total_cmp(&b_airtime))
                .then(a.id.cmp(&b.id))
        });

        let were_paused = std::mem::take(&mut self.paused);
        let (mut left, mut admitted) = (cell.budget(), Vec::with_capacity(queue.len()));
        for (index, airtime) in queue {
            let id = cell.demands[index].id;
            let fitted = were_paused.get(&id).map(|fitted| fitted.saturating_add(elapsed));
            if airtime > left {
                self.paused.insert(id, Duration::ZERO);
            } else if let Some(fitted) = fitted.filter(|fitted| *fitted < RESUME_AFTER) {
                self.paused.insert(id, fitted);
            } else {
                left -= airtime;
                admitted.push(index);
            }
        }
        admitted.sort_unstable();
        admitted
    }
}
