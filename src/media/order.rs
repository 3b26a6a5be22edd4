//! The order in which to add a stream's layers, after section 3.3 of Hu (2012).
//!
//! Hu never steps to a lower frame rate or a coarser quantiser. That a smaller picture counts as
//! coarser than any larger one is our extension.

pub(crate) use super::quality::Measured;
use super::quality::Quality;
use crate::wire::layer::Layer;

/// How many points Hu compares for each step.
const LOOK_AHEAD: usize = 3;

/// An operating point that is worth sending.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Point {
    /// The top layer.
    pub layer: Layer,
    /// Bits a second, with all that the layer needs.
    pub rate: f64,
    /// From 0 to 1.
    pub quality: f64,
}

/// The points worth sending, from the base layer to the best. Rates never fall, and qualities
/// strictly rise. A layer that costs less than the base layer is booked at the base layer's rate.
pub(crate) fn points(measured: &[Measured], quality: &Quality) -> Vec<Point> {
    let known = |value: f64| if value.is_finite() { value.max(0.0) } else { 0.0 };
    let mut stream = measured.to_vec();
    for point in &mut stream {
        (point.rate, point.frame_rate) = (known(point.rate), known(point.frame_rate));
    }
    // Of two points that are alike the first is kept, and that should be the one that drops less.
    stream.sort_by_key(|point| std::cmp::Reverse(point.layer));
    let rated = |point: &Measured| Point {
        layer: point.layer,
        rate: point.rate,
        quality: quality.of(point, &stream),
    };
    let Some(base) = stream.last().map(rated) else { return Vec::new() };
    let better = stream.iter().map(rated).filter(|point| point.quality > base.quality);
    let kept =
        frontier(better.map(|point| Point { rate: point.rate.max(base.rate), ..point }).collect());

    let (mut path, mut current, mut ahead) = (vec![base], base, &kept[..]);
    while !ahead.is_empty() {
        let next = next_step(current, ahead);
        (current, ahead) = (ahead[next], &ahead[next + 1..]);
        path.push(current);
    }
    path
}

/// Sorts by rate, and keeps the points that look better than all that cost no more.
pub(crate) fn frontier(mut points: Vec<Point>) -> Vec<Point> {
    points.sort_by(|a, b| a.rate.total_cmp(&b.rate).then(b.quality.total_cmp(&a.quality)));
    points.dedup_by(|next, kept| next.quality <= kept.quality);
    points
}

/// The index in `ahead` of the steepest step that gives nothing up. Where Hu's three points have
/// none we look at the next three, and in the end go straight to the best.
fn next_step(from: Point, ahead: &[Point]) -> usize {
    let fidelity = |layer: Layer| (layer.spatial, layer.quality);
    let gives_nothing_up = |&index: &usize| {
        let to = ahead[index].layer;
        to.temporal >= from.layer.temporal && fidelity(to) >= fidelity(from.layer)
    };
    let gain = |index: usize| {
        let to = ahead[index];
        (to.quality - from.quality) / (to.rate - from.rate)
    };
    let steepest = |start: usize| {
        let window = start..ahead.len().min(start + LOOK_AHEAD);
        // Of equally steep steps the shortest, so that no point on a straight line is lost.
        window.filter(gives_nothing_up).min_by(|&a, &b| gain(b).total_cmp(&gain(a)))
    };
    (0..ahead.len()).step_by(LOOK_AHEAD).find_map(steepest).unwrap_or(ahead.len() - 1)
}

#[cfg(test)]
pub(crate) mod tests {
    use serde::Deserialize;

    use super::*;
    use crate::media::quality::Preset;

    fn preset(name: &str) -> Preset {
        Preset::deserialize(toml::Value::from(name)).unwrap()
    }

    /// The ordered points of one of Hu's clips.
    pub(crate) fn clip(name: &str) -> Vec<Point> {
        points(&preset(name).clip(), &Quality::Preset(preset(name)))
    }

    /// Three sizes at 7.5, 15 and 30 pictures a second, from their rates in kbit/s.
    fn three_by_three(rates: [f64; 9]) -> Vec<Measured> {
        let point = |(index, rate): (u8, f64)| Measured {
            layer: Layer::new(index / 3, index % 3, 0),
            rate: rate * 1e3,
            frame_rate: [7.5, 15.0, 30.0][usize::from(index % 3)],
        };
        (0..).zip(rates).map(point).collect()
    }

    const L3T3: [f64; 9] = [50., 70., 100., 200., 280., 400., 800., 1120., 1600.];

    fn sizes_and_speeds(points: &[Point]) -> Vec<(u8, u8)> {
        points.iter().map(|point| (point.layer.spatial, point.layer.temporal)).collect()
    }

    /// The columns of table 3.2: kbit/s, frame rate, quantiser step and quality. The thesis
    /// misprints the fifth quality of Crew as 0.73.
    #[rustfmt::skip]
    const TABLE: [(&str, [[f64; 4]; 9]); 4] = [
        ("akiyo", [
            [4.8, 1.875, 88., 0.21], [6.6, 3.75, 88., 0.34], [9.1, 7.5, 88., 0.47],
            [15.8, 7.5, 56., 0.61], [21.9, 15., 56., 0.70], [37.4, 15., 36., 0.82],
            [68.0, 15., 22., 0.92], [117.7, 15., 14., 0.98], [163.2, 30., 14., 1.0],
        ]),
        ("crew", [
            [21.9, 1.875, 88., 0.13], [34.8, 3.75, 88., 0.22], [55.4, 7.5, 88., 0.31],
            [97.2, 7.5, 56., 0.47], [168.4, 7.5, 36., 0.62], [268.1, 15., 36., 0.73],
            [494.5, 15., 22., 0.87], [867.4, 15., 14., 0.97], [1381.4, 30., 14., 1.0],
        ]),
        ("foreman", [
            [19.9, 1.875, 88., 0.18], [29.5, 3.75, 88., 0.29], [43.9, 7.5, 88., 0.40],
            [73.7, 7.5, 56., 0.56], [122.5, 7.5, 36., 0.69], [181.8, 15., 36., 0.78],
            [320.2, 15., 22., 0.90], [538.2, 15., 14., 0.98], [805.5, 30., 14., 1.0],
        ]),
        ("football", [
            [34.7, 1.875, 88., 0.18], [58.0, 3.75, 88., 0.30], [96.7, 7.5, 88., 0.46],
            [161.4, 15., 88., 0.59], [268.8, 15., 56., 0.72], [442.5, 15., 36., 0.81],
            [771.2, 15., 22., 0.87], [1287.1, 30., 22., 0.95], [2154.1, 30., 14., 1.0],
        ]),
    ];

    #[test]
    fn the_presets_reproduce_hus_table_3_2() {
        for (name, column) in TABLE {
            let points = clip(name);
            assert_eq!(points.len(), column.len(), "{name}");
            for (point, [kbit, frame_rate, step, quality]) in points.iter().zip(column) {
                let Layer { temporal, quality: fidelity, .. } = point.layer;
                assert_eq!(1.875 * f64::from(1 << temporal), frame_rate, "{name} {point:?}");
                assert_eq!([88., 56., 36., 22., 14.][usize::from(fidelity)], step, "{name}");
                assert!((point.rate / 1e3 / kbit - 1.0).abs() < 0.012, "{name} {point:?}");
                assert!((point.quality - quality).abs() < 0.02, "{name} {point:?}");
            }
        }
        let path = |name| clip(name).iter().map(|point| point.layer).collect::<Vec<_>>();
        for (name, like) in [("city", "akiyo"), ("waterfall", "akiyo"), ("ice", "foreman")] {
            assert_eq!(path(name), path(like), "{name}");
        }
    }

    #[test]
    fn a_larger_picture_never_comes_at_the_cost_of_frame_rate() {
        let points = points(&three_by_three(L3T3), &Quality::Generic);
        assert_eq!(sizes_and_speeds(&points), [(0, 0), (0, 1), (0, 2), (1, 2), (2, 2)]);
        // A quarter of the rate: e^(0.16 - 0.16 * 4^0.66).
        assert!((points[3].quality - 0.7870).abs() < 1e-4 && points[4].quality == 1.0);
    }

    #[test]
    fn under_a_preset_dropped_pictures_cost_only_smoothness() {
        let points = points(&three_by_three(L3T3)[..3], &Quality::Preset(preset("football")));
        // (1 - e^(-5.197 f)) / (1 - e^-5.197) at a quarter, a half and all of the pictures.
        assert_eq!(points.len(), 3);
        for (point, quality) in points.iter().zip([0.7313, 0.9308, 1.0]) {
            assert!((point.quality - quality).abs() < 1e-4, "{point:?}");
        }
    }

    #[test]
    fn a_top_layer_that_costs_less_than_the_one_below_replaces_it() {
        let stream = three_by_three([50., 70., 100., 200., 280., 400., 190., 270., 390.]);
        for quality in [Quality::Generic, Quality::Preset(preset("crew"))] {
            let points = points(&stream, &quality);
            let best = Point { layer: Layer::new(2, 2, 0), rate: 390e3, quality: 1.0 };
            assert_eq!((points[0].layer, points.last()), (Layer::BASE, Some(&best)));
        }
    }

    #[test]
    fn given_qualities_decide_even_against_the_frame_rate() {
        let values = [((0, 0), 0.2), ((0, 2), 0.5), ((1, 2), 0.4), ((2, 0), 0.9)];
        let given = Quality::Given(values.map(|((s, t), q)| (Layer::new(s, t, 0), q)).into());
        let points = points(&three_by_three(L3T3), &given);
        assert_eq!(sizes_and_speeds(&points), [(0, 0), (0, 2), (2, 0)]);
    }

    #[test]
    fn any_measurements_give_a_rising_path_from_the_base_layer() {
        let numbers = [0.0, -1.0, 1e-300, 7.5, 30.0, 1e5, 1e6, f64::MAX, f64::INFINITY, f64::NAN];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut stream = three_by_three(L3T3);
            stream.truncate(random.usize(1..=9));
            for point in &mut stream {
                [point.rate, point.frame_rate] = [(); 2].map(|()| random.choice(numbers).unwrap());
            }
            random.shuffle(&mut stream);
            for quality in [Quality::Generic, Quality::Preset(preset("ice"))] {
                let points = points(&stream, &quality);
                assert_eq!(points[0].layer, Layer::BASE);
                assert!(points.iter().all(|point| (0.0..=1.0).contains(&point.quality)));
                assert!(points.is_sorted_by(|a, b| a.rate <= b.rate && a.quality < b.quality));
            }
        }
        assert_eq!(points(&[], &Quality::Generic), []);
    }
}
