//! The manifest and the id. What a version has stored must open for ever.

use super::*;
use crate::media::manifest::{self, Manifest};

const VERSION_1: &str = r#"version = 1
data = "blocks.bin"

[[layer]]
indices = [0, 0, 0]
width = 176
height = 144
rating = 0.5

[[piece]]
seconds = 2.0
bytes = [3]
sha256 = [
  "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
]
"#;

#[test]
fn the_id_of_a_version_1_manifest_is_the_hash_of_the_documented_bytes() {
    let video = Manifest::parse(VERSION_1).unwrap().video;
    let layers = [1, 0, 0, 0, 0xb0, 1, 0x90, 1, 0x88, 0x27];
    let pieces = [1, 0x80, 0x89, 0x7a, 0, 1, 3];
    let bytes = [&[1][..], &layers, &pieces, &[1], &Digest::of(b"abc").0].concat();
    assert_eq!(video.id.0, Digest::of(&bytes));
    assert!(video.is_genuine(0, b"abc") && !video.is_genuine(0, b"abd"));
}

#[test]
fn a_manifest_keeps_all_of_a_description_and_its_rates_are_those_of_table_4() {
    let video = Manifest::parse(&manifest::to_text(&description())).unwrap().video;
    assert_eq!(video.id, abboud().id);
    let kbit = Vec::from_iter(video.rungs.iter().map(|rung| rung.rate as u32 / 1000));
    assert_eq!(kbit, [60, 90, 120, 150, 240, 330, 390, 450, 510, 660, 840, 1000]);
}

#[test]
fn a_wrong_manifest_is_refused_with_its_line_and_cause() {
    for (right, wrong, error) in [
        ("version = 1", "version = 3", "line 1: this layergate reads version 1 to 2"),
        ("blocks.bin", "../secret", "line 2: data must name a file in"),
        ("blocks.bin", "/etc/passwd", "line 2: data must name a file in"),
        ("blocks.bin", "a/../../b", "line 2: data must name a file in"),
        ("[0, 0, 0]", "[0, 1, 0]", "line 4: list each layer once"),
        ("height", "hieght", "line 7: unknown key"),
        ("0.5", "nan", "line 8: a rating lies"),
        ("2.0", "-2.0", "line 10: a piece lasts"),
        ("[3]", "[3, 0]", "line 10: this piece has sizes for 2 layers"),
        ("[3]", "[4000000000]", "line 10: this piece has 61036 blocks but 1 hashes"),
        ("15ad", "15a", "line 14: a SHA-256 is"),
    ] {
        let found = Manifest::parse(&VERSION_1.replace(right, wrong)).err().unwrap().to_string();
        assert!(found.starts_with(error), "{found}");
    }
}

#[test]
fn a_description_that_no_manifest_could_give_is_refused() {
    let encoded = Manifest::parse(VERSION_1).unwrap().video.encoded;
    assert!(Video::decode(&encoded).is_ok());
    // A byte after the end, the count of layers in two bytes, and a rating of 1.6264.
    for (place, bytes) in
        [(encoded.len()..encoded.len(), &[0][..]), (1..2, &[0x81, 0]), (10..11, &[0x7f])]
    {
        let mut changed = encoded.clone();
        changed.splice(place, bytes.iter().copied());
        assert!(Video::decode(&changed).is_err(), "{bytes:?}");
    }
}

const VERSION_2: &str = r#"version = 2
data = "blocks.bin"
tracks = "views"
whole-layers = true

[[layer]]
track = 0
indices = [0, 0, 0]
width = 1
height = 2
rating = 0.0
psnr = 32.5

[[layer]]
track = 1
indices = [0, 0, 0]
width = 1
height = 2
rating = 0.0

[[piece]]
seconds = 2.0
bytes = [70000, 0]
sha256 = [
  "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
]
"#;

#[test]
fn the_id_of_a_version_2_manifest_is_the_hash_of_the_documented_bytes() {
    let video = Manifest::parse(VERSION_2).unwrap().video;
    let layers = [2, 0, 0, 0, 1, 2, 0, 0, 0, 0, 1, 2, 0];
    let pieces = [1, 0x80, 0x89, 0x7a, 0, 2, 0xf0, 0xa2, 4, 0];
    let layout = [2, 1, 2, 0, 1, 2, 0xb2, 0x19, 0, 0];
    let bytes = [&[2][..], &layers, &pieces, &[1], &Digest::of(b"abc").0, &layout].concat();
    assert_eq!(video.id.0, Digest::of(&bytes));
    assert_eq!(manifest::to_text(&Description::decode(&bytes).unwrap()), VERSION_2);
}

#[test]
fn tracks_that_cannot_be_played_are_refused_with_the_cause() {
    for (right, wrong, error) in [
        ("track = 1", "track = 2", "line 14: list the tracks in rising order"),
        ("\"views\"", "\"renditions\"", "line 14: rendition n is track n"),
        ("tracks = \"views\"", "", "a video has one track, or else several"),
        ("32.5", "0.5", "line 12: a PSNR lies"),
        ("seconds", "continues = true\nseconds", "line 21: with several tracks, each piece begins"),
    ] {
        let found = Manifest::parse(&VERSION_2.replace(right, wrong)).err().unwrap().to_string();
        assert!(found.starts_with(error), "{found}");
    }
}
