use super::*;
use crate::media::video::{Description, LayerEntry, PieceEntry};

/// Each track has these layers, with their PSNR.
fn video(kind: Kind, tracks: usize, layers: &[([u8; 3], u16)]) -> Video {
    let entry = |&(indices, _): &_| LayerEntry { indices, size: (0, 0), rating: 0 };
    let pieces =
        vec![PieceEntry { micros: 500_000, continues: false, bytes: vec![1; layers.len()] }];
    let track =
        Description { layers: layers.iter().map(entry).collect(), pieces, ..Default::default() };
    let mut all = Description::of_tracks(kind, vec![track; tracks]);
    all.layout.psnr = Vec::from_iter(layers.iter().map(|own| 100 * own.1)).repeat(tracks);
    Video::model(&all).unwrap()
}

/// Each rung as its track and its place in that.
fn order(ranking: &str, video: &Video, viewpoint: f64) -> String {
    let ranking: Ranking = ranking.parse().unwrap();
    ranking.check(video).unwrap();
    let order = ranking.order(
        video,
        (&nearest(video, viewpoint), 2),
        (video.up_to(video.top), Weights::EQUAL),
    );
    let each = video.rungs.len() / video.layout.track_count();
    Vec::from_iter(
        order.iter().map(|at| format!("{}{}", at / each, (b'a' + (at % each) as u8) as char)),
    )
    .join(" ")
}

const TWO: [([u8; 3], u16); 2] = [([0, 0, 0], 32), ([0, 0, 1], 38)];

#[test]
fn his_test_order_has_each_view_with_its_depth_and_all_enhancement_last() {
    let music = video(Kind::ViewsWithDepth, 8, &TWO);
    assert!(order("bases-first", &music, 1.5).starts_with("1a 5a 2a 6a 0a 4a 3a 7a 1b"));
}

#[test]
fn a_visible_view_s_enhancement_outranks_a_hidden_view_and_follows_the_viewpoint() {
    let four = video(Kind::Views, 4, &TWO);
    assert_eq!(order("visible-first", &four, 0.0), "0a 1a 0b 1b 2a 3a 2b 3b");
    assert_eq!(order("visible-first", &four, 2.8), "3a 2a 3b 2b 1a 0a 1b 0b");
}

#[test]
fn stereo_is_unequal_in_size_below_28_db_equal_to_32_and_unequal_in_quality_above() {
    let layers =
        [([0, 0, 0], 25), ([1, 0, 0], 29), ([1, 0, 1], 32), ([1, 0, 2], 36), ([1, 0, 3], 40)];
    assert_eq!(
        order("stereo", &video(Kind::Views, 2, &layers), 0.0),
        "0a 1a 0b 1b 0c 1c 0d 0e 1d 1e"
    );
    let sizes = [([0, 0, 0], 22), ([1, 0, 0], 25), ([2, 0, 0], 27)];
    assert_eq!(order("stereo", &video(Kind::Views, 2, &sizes), 0.0), "0a 1a 0b 0c 1b 1c");
}

#[test]
fn of_five_views_a_deep_cut_leaves_the_outer_two_with_depth_and_a_small_one_weakens_every_other() {
    let layers = [([0, 0, 0], 29), ([0, 0, 1], 32), ([0, 0, 2], 38)];
    let all = order("multi-view", &video(Kind::ViewsWithDepth, 10, &layers), 2.0);
    let method_6 = "0a 5a 4a 9a 0b 5b 4b 9b 0c 5c 4c 9c";
    assert!(all.starts_with(&format!("{method_6} 1a 2a 3a 1b 3b 2b 2c 1c 3c")), "{all}");
}

#[test]
fn descriptions_lose_their_enhancement_before_any_is_given_up() {
    assert_eq!(
        order("visible-first", &video(Kind::Descriptions, 3, &TWO), 0.0),
        "0a 1a 2a 0b 1b 2b"
    );
}

#[test]
fn a_list_is_followed_unless_it_cannot_be_decoded() {
    let two = video(Kind::Views, 2, &TWO);
    assert_eq!(order("1:0,0,0 1:0,0,1;0:0,0,0", &two, 0.0), "1a 1b 0a");
    for (list, cause) in [
        ("0:0,0,0 1:0,0,1 1:0,0,0", "1:0,0,1 needs 1:0,0,0, which has to come before it"),
        ("0:0,0,0 0:0,0,0", "0:0,0,0 is listed twice"),
        ("2:0,0,0", "the video has no track and layer 2:0,0,0"),
    ] {
        assert_eq!(list.parse::<Ranking>().unwrap().check(&two), Err(cause.into()));
    }
    assert!("0:0,0".parse::<Ranking>().is_err());
}
