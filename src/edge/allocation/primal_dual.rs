//! The `primal-dual` allocator: the iteration in section 4.2 of Hu (2012), with his gains.
//!
//! A price rises while the receivers ask for more than the airtime, and each moves a continuous rate
//! to where its quality gains what the airtime costs. That rate is smoothed and rounded down to a
//! point. On the way the sum may exceed the airtime.

use std::time::Duration;

use foldhash::HashMap;

use super::admission::Admission;
use super::{Allocator, Cell, Demand, bounded};
use crate::media::order::Point;
use crate::media::quality::Curve;

const TAU: Duration = Duration::from_millis(50);
const THETA: f64 = 1.0;
const PHI_PER_RECEIVER: f64 = 5.0;
/// The gains are for rates in Mbit/s.
const MBIT: f64 = 1e6;
/// Hu switches at the start of a group of 16 pictures, at 30 a second.
const GROUP: Duration = Duration::from_micros(533_333);
/// The weight of the newest rate in the smoothed one.
const SMOOTHING: f64 = 0.8;
/// A rate moves in proportion to itself, so it could never leave 0.
const LEAST_RATE: f64 = 1.0;
/// A fit costs as much as a hundred steps, so a point must move by this share to cause one.
const REFIT: f64 = 0.1;
/// No more than this is made up for after a stall.
const MAX_BACKLOG: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct PrimalDual {
    admission: Admission,
    price: f64,
    flows: HashMap<u64, Flow>,
    /// Time that no step has covered yet.
    backlog: Duration,
    into_group: Duration,
}

/// One receiver's part of the iteration. Rates are in bits a second.
struct Flow {
    rate: f64,
    smoothed: f64,
    /// R_max at the last call.
    full_rate: f64,
    /// Chosen at the start of the group.
    point: usize,
    curve: Curve,
    /// What `curve` was fitted to.
    fitted: Vec<Point>,
}

impl Allocator for PrimalDual {
    fn allocate(&mut self, elapsed: Duration, cell: &Cell) -> Vec<Option<usize>> {
        let admitted = self.admission.admit(elapsed, cell);
        let with_flow = |&index: &usize| {
            let demand = &cell.demands[index];
            let mut flow = self.flows.remove(&demand.id).unwrap_or_else(|| Flow::new(demand));
            flow.rescale(demand.points[demand.points.len() - 1].rate);
            (demand, flow)
        };
        let mut flows: Vec<_> = admitted.iter().map(with_flow).collect();
        self.flows.clear();
        // A link that costs no airtime takes no part, and gets the best point.
        let mut sharing: Vec<_> =
            flows.iter_mut().filter(|(demand, _)| demand.link_rate.is_finite()).collect();

        self.backlog = self.backlog.saturating_add(elapsed).min(MAX_BACKLOG);
        while self.backlog >= TAU {
            self.backlog -= TAU;
            self.step(cell, &mut sharing);
            self.into_group += TAU;
            if self.into_group >= GROUP {
                self.into_group -= GROUP;
                sharing.iter_mut().for_each(|(demand, flow)| flow.start_group(demand.points));
            }
        }

        let mut points = vec![None; cell.demands.len()];
        for (index, (demand, flow)) in admitted.into_iter().zip(flows) {
            let best = demand.points.len() - 1;
            if demand.link_rate.is_finite() {
                points[index] = Some(flow.point.min(best));
                self.flows.insert(demand.id, flow);
            } else {
                points[index] = Some(best);
            }
        }
        points
    }
}

impl PrimalDual {
    /// Equations 4.13 and 4.14. Hu has all of the airtime, so links are scaled to the budget.
    /// The rates see the new price: with that of the step before, a large cell swings for ever.
    fn step(&mut self, cell: &Cell, flows: &mut [&mut (&Demand, Flow)]) {
        let (tau, count) = (TAU.as_secs_f64(), flows.len() as f64);
        let link = |demand: &Demand| demand.link_rate * cell.budget();
        let x: f64 = flows.iter().map(|(_, flow)| flow.rate / MBIT).sum();
        let y: f64 = flows.iter().map(|(demand, flow)| flow.rate / link(demand)).sum();
        self.price = bounded(self.price + PHI_PER_RECEIVER * count * (x - x / y) * tau);

        // Hu's weights for equal quality are in proportion to R_max / C. Ours have a mean of 1.
        let mean = flows.iter().map(|(demand, _)| demand.full_airtime()).sum::<f64>() / count;
        for (demand, flow) in flows {
            let evening = if cell.equal_quality { demand.full_airtime() / mean } else { 1.0 };
            let (base, best) = (demand.points[0], demand.points[demand.points.len() - 1]);
            let slope = best.quality * flow.curve.slope(flow.rate / best.rate) / best.rate;
            let gain = bounded(demand.weight * evening * slope) - self.price / link(demand);
            let rate = flow.rate + THETA * flow.rate * gain * MBIT * tau;
            flow.rate = rate.max(base.rate).max(LEAST_RATE).min(best.rate);
        }
    }
}

impl Flow {
    fn new(demand: &Demand) -> Self {
        let point = demand.current.unwrap_or(0).min(demand.points.len() - 1);
        let rate = demand.points[point].rate;
        let (curve, fitted) = (fit(demand.points), demand.points.to_vec());
        let full_rate = demand.points[demand.points.len() - 1].rate;
        Self { rate, smoothed: rate, full_rate, point, curve, fitted }
    }

    /// Hu's R_max is fixed, but a measured one moves. The rates keep their share of it, or each
    /// small rise would cost the best point.
    fn rescale(&mut self, full_rate: f64) {
        let growth = full_rate / std::mem::replace(&mut self.full_rate, full_rate);
        if growth.is_normal() {
            (self.rate, self.smoothed) = (self.rate * growth, self.smoothed * growth);
        }
    }

    fn start_group(&mut self, points: &[Point]) {
        self.smoothed = bounded(SMOOTHING * self.rate + (1.0 - SMOOTHING) * self.smoothed);
        // Smoothing only ever approaches the full rate, so a thousandth short of a point will do.
        let within = |point: &Point| point.rate * 0.999 <= self.smoothed;
        self.point = points.iter().rposition(within).unwrap_or(0);
        let near = |a: f64, b: f64| (a - b).abs() <= REFIT * b;
        let alike = |(a, b): (&Point, &Point)| near(a.rate, b.rate) && near(a.quality, b.quality);
        if points.len() != self.fitted.len() || !points.iter().zip(&self.fitted).all(alike) {
            (self.curve, self.fitted) = (fit(points), points.to_vec());
        }
    }
}

/// The iteration needs a smooth curve: equation 3.7, fitted to the points by least squares. Fewer
/// than three points do not fix both parameters, and get the generic curve.
fn fit(points: &[Point]) -> Curve {
    let [lower @ .., best] = points else { return Curve::GENERIC };
    let usable = lower.iter().map(|point| (point.rate / best.rate, point.quality / best.quality));
    let samples: Vec<_> =
        usable.filter(|&(x, y)| [x, y].iter().all(|share| *share > 0.0 && *share < 1.0)).collect();
    if samples.len() < 2 {
        return Curve::GENERIC;
    }
    // For one beta, ln Q is linear in alpha. Weighting by Q squared undoes the logarithm.
    let with_beta = |beta: f64| {
        let (mut xx, mut xy, mut yy) = (0.0, 0.0, 0.0);
        for &(share, quality) in &samples {
            let (x, y) = (quality * (1.0 - share.powf(-beta)), quality * quality.ln());
            (xx, xy, yy) = (xx + x * x, xy + x * y, yy + y * y);
        }
        (Curve { alpha: xy / xx, beta }, yy - xy * xy / xx)
    };
    let fits = (1..=30).map(|step| with_beta(f64::from(step) * 0.05));
    let fits = fits.filter(|(curve, error)| curve.alpha.is_normal() && error.is_finite());
    fits.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(Curve::GENERIC, |(curve, _)| curve)
}
