use fastrand::Rng;

use super::*;
use crate::media::order::tests::clip;
use crate::wire::layer::Layer;

const TICK: Duration = Duration::from_millis(50);
const BOTH: [Method; 2] = [Method::Direct, Method::PrimalDual];

/// Points from kbit/s and quality.
fn ladder(rungs: &[(f64, f64)]) -> Vec<Point> {
    let point = |&(kbit, quality)| Point { layer: Layer::BASE, rate: kbit * 1e3, quality };
    rungs.iter().map(point).collect()
}

fn demands(streams: &[Vec<Point>], link_rate: f64) -> Vec<Demand<'_>> {
    let demand = |(id, points)| Demand { id, link_rate, weight: 1.0, points, current: None };
    (0..).zip(streams.iter().map(Vec::as_slice)).map(demand).collect()
}

/// An allocator that is called as the proxy calls it.
struct Run<'a> {
    allocator: Box<dyn Allocator>,
    demands: Vec<Demand<'a>>,
    background: f64,
    equal_quality: bool,
}

impl<'a> Run<'a> {
    fn new(method: Method, demands: Vec<Demand<'a>>) -> Self {
        Self { allocator: method.allocator(), demands, background: 0.0, equal_quality: false }
    }

    fn ticks(&mut self, count: usize) -> Vec<Option<usize>> {
        let Self { background, equal_quality, .. } = *self;
        for _ in 0..count {
            let cell = Cell { airtime: 1.0, background, equal_quality, demands: &self.demands };
            let chosen = self.allocator.allocate(TICK, &cell);
            assert_eq!(chosen.len(), self.demands.len());
            self.demands.iter_mut().zip(chosen).for_each(|(demand, point)| demand.current = point);
        }
        self.demands.iter().map(|demand| demand.current).collect()
    }

    fn settle(&mut self) -> Vec<Option<usize>> {
        self.ticks(1200)
    }

    fn each(&self, of: impl Fn(&Demand, Point) -> f64) -> Vec<f64> {
        let one = |demand: &Demand| demand.current.map_or(0.0, |at| of(demand, demand.points[at]));
        self.demands.iter().map(one).collect()
    }

    fn quality(&self) -> f64 {
        self.each(|demand, point| demand.weight * point.quality).iter().sum()
    }

    fn airtime(&self) -> f64 {
        self.each(|demand, point| point.rate / demand.link_rate).iter().sum()
    }

    fn worst(&self) -> f64 {
        self.each(|demand, at| at.quality / demand.weight).into_iter().fold(f64::INFINITY, f64::min)
    }
}

/// Akiyo, Foreman and Football on equal links: the link in kbit/s, the sum of qualities once Hu's
/// iteration has settled, the exact optimum and its rates. Separate programs computed them from
/// Hu's formulas and his own alpha and beta.
const THREE_CLIPS: [(f64, f64, f64, [f64; 3]); 5] = [
    (300., 1.836, 2.0672, [68.1, 123.5, 97.2]),
    (600., 2.281, 2.4725, [117.8, 183.3, 270.2]),
    (1000., 2.714, 2.7142, [163.2, 322.8, 444.8]),
    (2000., 2.869, 2.9349, [163.2, 542.6, 1293.7]),
    (3000., 2.951, 2.9840, [163.2, 542.6, 2154.1]),
];

#[test]
fn default_finds_the_known_optima_for_three_clips() {
    let streams = ["akiyo", "foreman", "football"].map(clip);
    for (link, _, optimum, rates) in THREE_CLIPS {
        let mut run = Run::new(Method::Direct, demands(&streams, link * 1e3));
        run.ticks(1);
        assert!((run.quality() - optimum).abs() < 1e-4, "{link}: {}", run.quality());
        assert_eq!(run.each(|_, point| (point.rate / 100.0).round() / 10.0), rates);
    }
}

#[test]
fn primal_dual_settles_where_hus_iteration_does() {
    let streams = ["akiyo", "foreman", "football"].map(clip);
    for (link, rounded_down, ..) in THREE_CLIPS {
        let mut run = Run::new(Method::PrimalDual, demands(&streams, link * 1e3));
        run.settle();
        assert!((run.quality() - rounded_down).abs() < 1e-3, "{link}: {}", run.quality());
    }
}

/// Concave, convex, straight or ragged.
fn random_stream(random: &mut Rng, most: usize) -> Vec<Point> {
    let (shape, scale) = (random.usize(..4), 10f64.powf(1.0 + 2.0 * random.f64()));
    let count = random.usize(1..=most);
    let (mut share, mut ragged) = (0.0, 0.0);
    let rung = |_| {
        share += (0.01 + random.f64()) / count as f64;
        ragged += (0.001 + random.f64().powi(4)) / count as f64;
        (share * scale, [share.sqrt(), share * share, share, ragged][shape])
    };
    ladder(&(0..count).map(rung).collect::<Vec<_>>())
}

/// Unequal links and weights, with room for the base layers and a random part of the rest.
fn random_run<'a>(random: &mut Rng, streams: &'a [Vec<Point>]) -> Run<'a> {
    let mut run = Run::new(Method::Direct, demands(streams, 1.0));
    let (uneven, part) = (f64::from(random.u8(..4)), random.f64());
    let mut need = 0.0;
    for demand in &mut run.demands {
        demand.link_rate = 1.0 + 9.0 * random.f64();
        demand.weight = 10f64.powf(uneven * random.f64());
        let (base, best) = (demand.points[0], demand.points[demand.points.len() - 1]);
        need += (base.rate + part * (best.rate - base.rate)) / demand.link_rate;
    }
    run.background = random.f64() / 2.0;
    run.demands.iter_mut().for_each(|demand| demand.link_rate *= need / (1.0 - run.background));
    run
}

/// The best of every choice that fits. `join` folds the receivers' `worth` into `so_far`.
fn brute_force(
    demands: &[Demand],
    left: f64,
    so_far: f64,
    join: fn(f64, &Demand, &Point) -> f64,
) -> f64 {
    let [demand, rest @ ..] = demands else { return so_far };
    let with = |point: &Point| {
        let left = left - point.rate / demand.link_rate;
        (left > -1e-13).then(|| brute_force(rest, left, join(so_far, demand, point), join))
    };
    demand.points.iter().filter_map(with).fold(0.0, f64::max)
}

#[test]
fn default_is_within_half_a_percent_of_brute_force_and_within_the_airtime() {
    let mut random = Rng::with_seed(1);
    for seed in 0..3000 {
        let streams: Vec<_> =
            (0..random.usize(1..=7)).map(|_| random_stream(&mut random, 9)).collect();
        let mut run = random_run(&mut random, &streams);
        let sum = |sum, demand: &Demand, point: &Point| sum + demand.weight * point.quality;
        let optimum = brute_force(&run.demands, 1.0 - run.background, 0.0, sum);
        // First from nothing, and then from any points in force.
        for allowed in [0.0002, 0.005] {
            run.ticks(1);
            assert!(run.quality() >= optimum * (1.0 - allowed), "{seed}: {}", run.quality());
            assert!(run.airtime() + run.background <= 1.0 + 1e-11, "{seed}");
            for demand in &mut run.demands {
                demand.current = Some(random.usize(..demand.points.len()));
            }
        }
    }
}

#[test]
fn default_is_within_half_a_percent_in_cells_too_large_for_brute_force() {
    let mut random = Rng::with_seed(2);
    for seed in 0..150 {
        // With whole kbit/s on equal links, a table of the best sum at each rate is exact.
        let whole = |point: Point| Point { rate: (point.rate / 1e3).ceil() * 1e3, ..point };
        let streams: Vec<Vec<_>> = (0..random.usize(8..60))
            .map(|_| random_stream(&mut random, 25).into_iter().map(whole).collect())
            .collect();
        let kbit = |point: &Point| (point.rate / 1e3) as usize;
        let base: usize = streams.iter().map(|points| kbit(&points[0])).sum();
        let link = base + random.usize(..3000);
        let mut run = Run::new(Method::Direct, demands(&streams, link as f64 * 1e3));
        let mut table = vec![0.0; link + 1];
        for demand in &mut run.demands {
            demand.weight = 1000f64.powf(random.f64().powi(seed % 10));
            let best = |room: usize| {
                let fitting = demand.points.iter().filter(|point| kbit(point) <= room);
                let sums = fitting.map(|at| table[room - kbit(at)] + demand.weight * at.quality);
                sums.fold(f64::NEG_INFINITY, f64::max)
            };
            table = (0..=link).map(best).collect();
        }
        run.ticks(1);
        assert!(run.quality() >= table[link] * 0.995, "{seed}: {}", run.quality() / table[link]);
        assert!(run.airtime() <= 1.0 + 1e-11, "{seed}");
    }
}

#[test]
fn under_equal_quality_no_choice_gives_the_worst_receiver_more() {
    let mut random = Rng::with_seed(3);
    for seed in 0..500 {
        let streams: Vec<_> = (0..5).map(|_| random_stream(&mut random, 6)).collect();
        let mut run = Run { equal_quality: true, ..random_run(&mut random, &streams) };
        let least = |least: f64, demand: &Demand, at: &Point| least.min(at.quality / demand.weight);
        let optimum = brute_force(&run.demands, 1.0 - run.background, f64::INFINITY, least);
        let first = run.ticks(1);
        assert_eq!(run.worst(), optimum, "{seed}");
        assert!(run.airtime() + run.background <= 1.0 + 1e-11, "{seed}");
        assert_eq!(run.ticks(1), first);
    }
}

#[test]
fn equal_quality_lifts_the_hardest_clip() {
    let streams = ["akiyo", "foreman", "football"].map(clip);
    for method in BOTH {
        let [for_the_sum, equal] = [false, true].map(|equal_quality| {
            let worst = |step: u32| {
                let demands = demands(&streams, f64::from(step) * 100e3);
                let mut run = Run { equal_quality, ..Run::new(method, demands) };
                run.settle();
                run.worst()
            };
            (2..12).map(worst).sum::<f64>() / 10.0
        });
        assert!(equal > for_the_sum + 0.02, "{method:?}: {for_the_sum} {equal}");
    }
}

#[test]
fn weight_buys_quality_and_background_traffic_costs_it() {
    let streams = ["foreman"; 2].map(clip);
    for method in BOTH {
        let mut run = Run::new(method, demands(&streams, 800e3));
        run.demands[1].weight = 4.0;
        let alone = run.settle();
        assert!(alone[1] > alone[0] && run.airtime() > 0.6, "{method:?}: {alone:?}");
        run.background = 0.6;
        run.settle();
        assert!((0.2..=0.4).contains(&run.airtime()), "{method:?}: {}", run.airtime());
    }
}

#[test]
fn ample_or_unmeasured_links_get_the_best_point_however_little_it_adds() {
    let streams = [clip("football"), ladder(&[(100., 0.999), (900., 1.0)])];
    for (method, link) in BOTH.into_iter().flat_map(|m| [(m, 5e6), (m, f64::INFINITY)]) {
        let mut run = Run::new(method, demands(&streams, link));
        run.demands[1].current = Some(0);
        run.demands[1].weight = 100.0;
        assert_eq!(run.settle(), [Some(8), Some(1)], "{method:?} {link}");
    }
}

#[test]
fn with_room_to_spare_a_stream_whose_rate_wanders_keeps_its_best_point() {
    let mut random = Rng::with_seed(6);
    let scaled = |by: f64| [ladder(&[(100. * by, 0.5), (300. * by, 0.8), (600. * by, 1.0)])];
    let readings: Vec<_> = (0..200).map(|_| scaled(0.8 + 0.4 * random.f64())).collect();
    for method in BOTH {
        let mut run = Run::new(method, demands(&readings[0], 2e6));
        run.settle();
        for [points] in &readings {
            run.demands[0].points = points;
            assert_eq!(run.ticks(1), [Some(2)], "{method:?}");
        }
    }
}

#[test]
fn default_holds_on_through_a_near_tie_but_not_against_a_real_gain() {
    for (rival, expected) in [(0.902, [Some(1), Some(0)]), (0.92, [Some(0), Some(1)])] {
        let streams = [0.9, rival].map(|top| ladder(&[(100., 0.5), (300., top)]));
        let mut run = Run::new(Method::Direct, demands(&streams, 450e3));
        (run.demands[0].current, run.demands[1].current) = (Some(1), Some(0));
        assert_eq!(run.ticks(1), expected);
    }
}

#[test]
fn default_does_not_follow_jitter_but_follows_a_change_at_once() {
    let streams = [ladder(&[(100., 0.5), (300., 0.8), (600., 1.0)])];
    let (mut run, mut random) =
        (Run::new(Method::Direct, demands(&streams, 0.0)), Rng::with_seed(4));
    let mut on_link = |link_rate: f64| {
        run.demands[0].link_rate = link_rate;
        run.ticks(1)[0]
    };
    // The top point fits on every other reading, so to follow each would be 600 switches.
    let minute: Vec<_> = (0..1200).map(|_| on_link(570e3 + 60e3 * random.f64())).collect();
    let switches = minute.windows(2).filter(|pair| pair[0] != pair[1]).count();
    assert!(switches <= 6, "{switches}");
    assert_eq!([on_link(200e3), on_link(700e3)], [Some(0), Some(2)]);
    let narrow_fit: Vec<_> = [200e3].into_iter().chain([600e3; 80]).map(on_link).collect();
    assert_eq!((narrow_fit[1], narrow_fit[80]), (Some(1), Some(2)));
}

#[test]
fn when_base_layers_do_not_fit_weight_goes_first_then_who_plays_then_who_is_cheap() {
    let streams = [500., 400., 300., 200.].map(|kbit| ladder(&[(kbit, 0.5)]));
    for method in BOTH {
        let playing = |run: &mut Run, ticks| -> Vec<usize> {
            let chosen = run.ticks(ticks);
            (0..chosen.len()).filter(|&index| chosen[index].is_some()).collect()
        };
        let mut run = Run::new(method, demands(&streams, 1000e3));
        assert_eq!(playing(&mut run, 1), [1, 2, 3]);

        let mut run = Run::new(method, demands(&streams[..2], 1000e3));
        run.ticks(1);
        run.demands.extend(&demands(&streams, 1000e3)[2..]);
        assert_eq!(playing(&mut run, 100), [0, 1]);
        run.demands[2].weight = 2.0;
        assert_eq!(playing(&mut run, 19), [0, 1], "a paused receiver waits for a second");
        assert_eq!(playing(&mut run, 1), [1, 2]);
        assert_eq!(playing(&mut run, 100), [1, 2, 3]);
    }
}

#[test]
fn a_base_layer_that_fits_now_and_then_stays_paused() {
    let streams = [clip("crew")];
    for method in BOTH {
        let mut run = Run::new(method, demands(&streams, 0.0));
        for tick in 0..200 {
            run.demands[0].link_rate = if tick % 10 == 0 { 20e3 } else { 25e3 };
            assert_eq!(run.ticks(1), [None]);
        }
    }
}

#[test]
fn an_exact_fit_is_a_fit() {
    let streams = vec![ladder(&[(10., 0.5), (100., 1.0)]); 9];
    assert_eq!(Run::new(Method::Direct, demands(&streams, 900e3)).ticks(1), [Some(1); 9]);
    assert_eq!(Run::new(Method::Direct, demands(&streams, 90e3)).ticks(1), [Some(0); 9]);
}

#[test]
fn no_numbers_break_an_allocator_or_leave_a_trace_in_it() {
    let odd = [0.0, -1.0, 5e-324, 0.5, 1.0, 1e5, 1e6, f64::MAX, f64::INFINITY, f64::NAN];
    let mut random = Rng::with_seed(5);
    for method in BOTH {
        let mut allocator = method.allocator();
        for _ in 0..20_000 {
            let mut number = || random.choice(odd).unwrap();
            let point = |_| Point { layer: Layer::BASE, rate: number(), quality: number() };
            let points: Vec<_> = (0..10).map(point).collect();
            let streams = [0..0, 0..1, 1..5, 5..10].map(|range| points[range].to_vec());
            let mut demands = demands(&streams, 0.0);
            for demand in &mut demands {
                (demand.link_rate, demand.weight) = (number(), number());
                demand.current = Some(number() as usize).filter(|_| number() > 0.0);
            }
            let (airtime, background, equal_quality) = (number(), number(), number() > 0.5);
            let cell = Cell { airtime, background, equal_quality, demands: &demands };
            let elapsed = Duration::try_from_secs_f64(number()).unwrap_or(Duration::MAX);
            for (demand, point) in demands.iter().zip(allocator.allocate(elapsed, &cell)) {
                assert!(point.is_none_or(|point| point < demand.points.len()));
            }
        }
        let streams = ["akiyo", "foreman", "football"].map(clip);
        let mut run = Run { allocator, ..Run::new(method, demands(&streams, 5e6)) };
        assert_eq!(run.settle(), [Some(8); 3], "{method:?}");
    }
}
