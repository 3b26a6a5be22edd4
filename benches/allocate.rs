//! How long one allocation takes: `cargo bench --bench allocate`.
//!
//! Each allocator is called as the proxy calls it, for 20 s of virtual time on links that jitter by
//! 2%. The yardstick is `primal-dual`, which makes one step of its iteration in each call.

// The allocators are no part of the library's interface, so their source is compiled in here.
#[allow(dead_code, unused_imports)]
#[path = "../src"]
mod source {
    pub mod files;
    pub mod edge {
        pub mod allocation;
    }
    pub mod media {
        pub mod order;
        pub mod quality;
    }
    pub mod wire {
        pub mod layer;
    }
}

use std::time::{Duration, Instant};

use fastrand::Rng;
use source::edge::allocation::{Cell, Demand, Method};
use source::media::order::Point;
use source::{files, media, wire};

const POINTS: usize = 25;
const CALLS: usize = 400;

/// Points from 20 kbit/s to about 2 Mbit/s.
fn stream(random: &mut Rng, concave: bool) -> Vec<Point> {
    let (mut rate, mut ragged) = (20e3, 0.0);
    let point = |_| {
        rate *= 1.1 + 0.2 * random.f64();
        ragged += (0.01 + random.f64().powi(3)) / POINTS as f64;
        let quality =
            if concave { media::quality::Curve::GENERIC.quality(rate / 4e6) } else { ragged };
        Point { layer: wire::layer::Layer::BASE, rate, quality }
    };
    (0..POINTS).map(point).collect()
}

/// The sorted times of the calls in milliseconds, and the mean quality and the airtime after them.
fn measure(method: Method, streams: &[Vec<Point>], equal_quality: bool) -> (Vec<f64>, f64, f64) {
    let (mut random, count) = (Rng::with_seed(2), streams.len() as f64);
    // Room for about a quarter of the full rates.
    let links: Vec<f64> = streams.iter().map(|_| count * (200e3 + 800e3 * random.f64())).collect();
    let demand = |(id, points)| Demand { id, link_rate: 0.0, weight: 1.0, points, current: None };
    let mut demands: Vec<_> = (0..).zip(streams.iter().map(Vec::as_slice)).map(demand).collect();
    let (mut allocator, mut times) = (method.allocator(), Vec::new());
    for _ in 0..CALLS {
        for (demand, link) in demands.iter_mut().zip(&links) {
            demand.link_rate = link * (0.98 + 0.04 * random.f64());
        }
        let cell = Cell { airtime: 1.0, background: 0.0, equal_quality, demands: &demands };
        let start = Instant::now();
        let chosen = allocator.allocate(Duration::from_millis(50), &cell);
        times.push(start.elapsed().as_secs_f64() * 1e3);
        demands.iter_mut().zip(chosen).for_each(|(demand, point)| demand.current = point);
    }
    times.sort_by(f64::total_cmp);
    let sent = demands.iter().filter_map(|demand| Some((demand, &demand.points[demand.current?])));
    let quality: f64 = sent.clone().map(|(_, point)| point.quality).sum();
    (times, quality / count, sent.map(|(demand, point)| demand.airtime(point)).sum())
}

fn main() {
    println!(
        "{:>9}  {:14} {:12} {:>9} {:>9} {:>9} {:>8} {:>8}",
        "receivers", "cell", "allocator", "median ms", "99% ms", "most ms", "quality", "airtime"
    );
    for (count, name, concave, equal_quality) in [
        (1000, "concave", true, false),
        (1000, "not concave", false, false),
        (1000, "equal quality", true, true),
        (30, "concave", true, false),
        (30, "not concave", false, false),
    ] {
        let mut random = Rng::with_seed(1);
        let streams: Vec<_> = (0..count).map(|_| stream(&mut random, concave)).collect();
        for (allocator, method) in
            [("default", Method::Direct), ("primal-dual", Method::PrimalDual)]
        {
            let (times, quality, airtime) = measure(method, &streams, equal_quality);
            let [median, high, most] = [CALLS / 2, CALLS * 99 / 100, CALLS - 1].map(|at| times[at]);
            println!(
                "{count:9}  {name:14} {allocator:12} {median:9.2} {high:9.2} {most:9.2} \
                 {quality:8.3} {airtime:8.3}"
            );
        }
    }
}
