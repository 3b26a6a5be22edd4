//! The `default` allocator: it solves the choice of points anew at each call.
//!
//! Two things keep it from switching needlessly. The point in force is worth a little more than it
//! looks, so a near tie changes nothing. And a step up must fit at the receiver's recent worst, so
//! jitter in a measurement does not take it up and down again.

use std::time::Duration;

use foldhash::HashMap;

use super::admission::Admission;
use super::knapsack::{self, Item};
use super::{Allocator, Cell, Demand, bounded};

/// The bonus for not stepping down, as a share of the quality in force. It is also the most that
/// holding on can cost the sum.
const LOYALTY: f64 = 0.004;
/// The most by which the recent worst exceeds the present. More than that is no jitter but a change.
const MAX_MARKUP: f64 = 1.1;
/// The share of the recent worst that is forgotten in a second.
const FADING: f64 = 0.025;

#[derive(Default)]
pub(super) struct Direct {
    admission: Admission,
    /// The recent peak of the share of the budget that each receiver's best point takes.
    peaks: HashMap<u64, f64>,
}

impl Allocator for Direct {
    fn allocate(&mut self, elapsed: Duration, cell: &Cell) -> Vec<Option<usize>> {
        let admitted = self.admission.admit(elapsed, cell);
        let demands: Vec<&Demand> = admitted.iter().map(|&index| &cell.demands[index]).collect();
        let markups = self.markups(elapsed, cell.budget(), &demands);
        let menus: Vec<_> =
            demands.iter().zip(markups).map(|(demand, markup)| menu(demand, markup)).collect();
        let base: f64 = demands.iter().map(|demand| demand.airtime(&demand.points[0])).sum();
        let spare = (cell.budget() - base).max(0.0);

        let chosen = if cell.equal_quality {
            raise_the_worst(&demands, &menus, spare)
        } else {
            let current: Vec<_> = demands.iter().map(|demand| in_force(demand)).collect();
            knapsack::solve(&menus, spare, current)
        };
        let mut points = vec![None; cell.demands.len()];
        admitted.into_iter().zip(chosen).for_each(|(index, point)| points[index] = Some(point));
        points
    }
}

impl Direct {
    /// How much dearer than now each receiver has lately been.
    fn markups(&mut self, elapsed: Duration, budget: f64, demands: &[&Demand]) -> Vec<f64> {
        let before = std::mem::take(&mut self.peaks);
        let kept = (-FADING * elapsed.as_secs_f64()).exp();
        let markup = |demand: &&Demand| {
            let now = demand.full_airtime() / budget;
            let ratio = before.get(&demand.id).map_or(1.0, |peak| peak * kept / now);
            let markup = bounded(ratio).clamp(1.0, MAX_MARKUP);
            self.peaks.insert(demand.id, now * markup);
            markup
        };
        demands.iter().map(markup).collect()
    }
}

fn in_force(demand: &Demand) -> usize {
    demand.current.unwrap_or(0).min(demand.points.len() - 1)
}

/// A receiver's points as items, which cost the airtime that they take beyond the base layer.
fn menu(demand: &Demand, markup: f64) -> Vec<Item> {
    let (current, weight) = (in_force(demand), bounded(demand.weight));
    let base = demand.airtime(&demand.points[0]);
    let bonus = LOYALTY * bounded(demand.points[current].quality);
    let mut last = Item::default();
    let item = |(index, point)| {
        let airtime = demand.airtime(point) * if index > current { markup } else { 1.0 };
        let quality = bounded(point.quality) + if index >= current { bonus } else { 0.0 };
        last =
            Item { cost: last.cost.max(airtime - base), value: last.value.max(weight * quality) };
        last
    };
    demand.points.iter().enumerate().map(item).collect()
}

/// Equal quality: whoever has the least quality for its weight takes the next step, while it fits.
/// No other choice gives the worst receiver more.
fn raise_the_worst(demands: &[&Demand], menus: &[Vec<Item>], mut spare: f64) -> Vec<usize> {
    let mut steps = Vec::new();
    for (receiver, demand) in demands.iter().enumerate() {
        let (current, weight) = (in_force(demand), bounded(demand.weight).max(f64::MIN_POSITIVE));
        for (from, point) in demand.points[..demand.points.len() - 1].iter().enumerate() {
            let loyalty = if from < current { 1.0 - LOYALTY } else { 1.0 };
            steps.push((bounded(point.quality) * loyalty / weight, receiver, from));
        }
    }
    steps.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut chosen = vec![0; demands.len()];
    for (_, receiver, from) in steps {
        let cost = menus[receiver][from + 1].cost - menus[receiver][from].cost;
        if chosen[receiver] == from && cost <= spare {
            spare -= cost;
            chosen[receiver] += 1;
        }
    }
    chosen
}
