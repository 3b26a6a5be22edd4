use super::*;
use crate::swarm::tests::{abboud, at, settings};

const TOP: Layer = Layer::new(2, 3, 0);
const LOW: Layer = Layer::new(0, 3, 0);

fn up_to(layer: Layer) -> Selection {
    abboud().up_to(layer)
}

fn player(late_layers: &str, first: Layer) -> Player {
    let settings = settings(&format!("late-layers = {late_layers:?}"));
    let terms = Terms { first: up_to(first), least: up_to(Layer::BASE), ..Terms::of(&settings) };
    Player::new(at(0.0), abboud().into(), &settings, terms)
}

/// The first pieces, each up to its layer.
fn holding(layers: &[Layer]) -> BlockMap {
    let video = abboud();
    BlockMap::of(video.block_range(), |block| {
        let block = video.block(block);
        layers.get(block.piece as usize).is_some_and(|layer| layer.covers(block.layer))
    })
}

fn layers(player: &Player) -> Vec<Layer> {
    player.session.played.iter().map(|piece| piece.layer).collect()
}

#[test]
fn it_starts_with_seven_seconds_and_stalls_until_it_has_seven_again() {
    let mut player = player("wait", TOP);
    player.advance(at(5.0), &holding(&[TOP, TOP, TOP, LOW]));
    assert!(player.is_buffering());
    player.advance(at(6.0), &holding(&[TOP; 4]));
    player.advance(at(20.0), &holding(&[TOP, TOP, TOP, TOP, LOW]));
    player.advance(at(21.0), &holding(&[TOP; 7]));
    player.advance(at(22.0), &holding(&[TOP; 8]));
    assert_eq!(player.session.stalls, [at(14.0)..at(22.0)]);
    assert_eq!(player.position(at(23.5)).seconds(), 9.5);
}

#[test]
fn one_that_skips_late_layers_stalls_only_without_the_base_layer() {
    let (mut player, have) = (player("skip", TOP), holding(&[TOP, LOW, TOP, Layer::BASE]));
    [2.9, 3.0, 12.0].into_iter().for_each(|time| player.advance(at(time), &have));
    assert_eq!(layers(&player), [TOP, LOW, TOP, Layer::BASE]);
    assert_eq!(player.session.stalls, [at(11.0)..Time::NEVER]);
}

#[test]
fn a_higher_layer_begins_after_the_buffer_and_a_lower_one_at_the_first_gap() {
    let (mut rising, have) = (player("wait", LOW), holding(&[LOW; 7]));
    rising.advance(at(0.0), &have);
    rising.switch(at(0.0), up_to(TOP), &have);
    assert_eq!(rising.wanted.items()[1..6], [LOW, LOW, LOW, TOP, TOP].map(up_to));

    let (mut falling, have) = (player("wait", TOP), holding(&[TOP; 5]));
    falling.advance(at(0.0), &have);
    falling.switch(at(0.0), up_to(LOW), &have);
    assert_eq!(falling.wanted.items()[3..7], [TOP, TOP, LOW, LOW].map(up_to));
}

#[test]
fn one_that_drops_late_pieces_plays_on_without_them() {
    let (mut player, mut have) = (player("drop", LOW), holding(&[LOW; 6]));
    abboud().needed(4, up_to(Layer::BASE)).for_each(|block| have.remove(block));
    [0.0, 13.0].into_iter().for_each(|time| player.advance(at(time), &have));
    let played = Vec::from_iter(player.session.played.iter().map(|piece| piece.rungs.len()));
    assert_eq!((played, player.session.stalls.len()), (vec![4, 4, 4, 4, 0, 4, 0], 0));
    assert_eq!(player.waited(at(13.0)).seconds(), 1.0);
}
