//! Which layer a viewer plays (Abboud 2012, sections 5.1.4 to 5.1.6 and 5.3).
//!
//! Initial adaptation finds the layers that the device allows. Progressive adaptation narrows them
//! each period to what the swarm gives; a `decision` rule picks one, and a `switching` rule the way there.

pub(crate) mod decision;
pub(crate) mod switching;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use super::settings::{Adapting, Device, Settings};
use crate::media::video::Rung;
use crate::units::Time;
use crate::wire::layer::Layer;

/// How a viewer is faring.
pub(super) struct Conditions<'a> {
    /// How much of the urgent zone could be played, from 0 to 1.
    pub fill: f64,
    /// Bits a second while it was waiting for blocks, if it ever was.
    pub throughput: Option<f64>,
    /// Whether each block of the urgent zone at a layer is here or with a sender.
    pub is_available: &'a dyn Fn(Layer) -> bool,
    /// Whether they are all here.
    pub is_held: &'a dyn Fn(Layer) -> bool,
}

pub(super) struct Adaptation {
    settings: Settings,
    /// What the device allows, the cheapest first. It is never empty.
    fit: Vec<Rung>,
    pub ceiling: Rung,
    pub current: Rung,
    route: VecDeque<Rung>,
    next_round: Time,
    next_step: Time,
}

/// Initial adaptation. If nothing fits, the cheapest layer that the user accepts has to do.
pub(super) fn fit(rungs: &[Rung], device: &Device) -> Vec<Rung> {
    let mut rungs = rungs.to_vec();
    rungs.sort_by(|a, b| a.rate.total_cmp(&b.rate));
    let mut narrow = |keeps: &dyn Fn(&Rung) -> bool, last_resort: fn(&[Rung]) -> Option<&Rung>| {
        let kept: Vec<Rung> = rungs.iter().copied().filter(keeps).collect();
        rungs = if kept.is_empty() { Vec::from_iter(last_resort(&rungs).copied()) } else { kept };
    };
    narrow(&|rung| device.max_layer.is_none_or(|most| most.0.covers(rung.layer)), <[_]>::first);
    narrow(&|rung| device.min_layer.is_none_or(|least| rung.layer.covers(least.0)), <[_]>::last);
    // A screen smaller than every layer scales the smallest down, at any frame rate.
    let smallest = rungs[0].size;
    rungs.retain(|rung| {
        let fits = |(width, height)| rung.size.0 <= width && rung.size.1 <= height;
        fits(smallest) || device.screen.is_none_or(|screen| fits(screen.0))
    });
    let most = device.download.map_or(f64::INFINITY, |rate| rate.bits_per_second() as f64);
    rungs.truncate(rungs.partition_point(|rung| rung.rate <= most).max(1));
    rungs
}

impl Adaptation {
    pub fn new(now: Time, rungs: &[Rung], device: &Device, settings: &Settings) -> Self {
        let (mode, decision) = (*settings.adaptation, settings.decision);
        let fit = fit(rungs, &if mode == Adapting::None { Device::default() } else { *device });
        let ceiling = decision.ceiling(&fit);
        let is_progressive = mode == Adapting::Progressive;
        Self {
            current: if is_progressive && decision.starts_low() { fit[0] } else { ceiling },
            next_round: if is_progressive { now + settings.period.0 } else { Time::NEVER },
            next_step: Time::NEVER,
            route: VecDeque::new(),
            settings: settings.clone(),
            fit,
            ceiling,
        }
    }

    pub fn lowest(&self) -> Layer {
        self.fit[0].layer
    }

    pub fn is_round_due(&self, now: Time) -> bool {
        now >= self.next_round
    }

    /// A round of progressive adaptation.
    pub fn decide(&mut self, now: Time, conditions: &Conditions) {
        let Settings { period, hold, decision, switching, .. } = self.settings;
        let possible = self.possible(conditions);
        let target = decision.target(self.current, &possible);
        // A way down starts outside what is possible, so it may lead through all that is no dearer.
        let passable = |rung: &&Rung| possible.contains(rung) || rung.rate <= self.current.rate;
        let passable: Vec<Rung> = self.fit.iter().filter(passable).copied().collect();
        let route = switching.route(self.current, target, &passable);
        self.route = sample(&route, (period.0.nanos() / hold.0.nanos()).max(1) as usize);
        (self.next_round, self.next_step) = (now + period.0, now);
    }

    /// The layers that are available and that the throughput allows, the cheapest first.
    fn possible(&self, conditions: &Conditions) -> Vec<Rung> {
        let &Conditions { fill, throughput, is_available, is_held } = conditions;
        let most = if fill < self.settings.low_fill.0 {
            throughput.unwrap_or(0.0).min(self.current.rate)
        } else if fill > self.settings.high_fill.0 {
            throughput.unwrap_or(f64::INFINITY).max(self.current.rate)
        } else {
            self.current.rate
        };
        let is_possible =
            |rung: &Rung| is_available(rung.layer) && (rung.rate <= most || is_held(rung.layer));
        let higher = self.fit[1..].iter().copied().filter(is_possible);
        [self.fit[0]].into_iter().chain(higher).collect()
    }

    /// The layer to switch to now, if any.
    pub fn step(&mut self, now: Time) -> Option<Layer> {
        let next = self.route.pop_front_if(|_| now >= self.next_step)?;
        self.next_step = now + self.settings.hold.0;
        (std::mem::replace(&mut self.current, next) != next).then_some(next.layer)
    }
}

/// At most `most` steps of a route, evenly spread, with its end among them.
fn sample(route: &[Rung], most: usize) -> VecDeque<Rung> {
    let count = route.len().min(most);
    (1..=count).map(|nth| route[nth * route.len() / count - 1]).collect()
}
