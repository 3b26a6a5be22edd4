//! `demo` in virtual time.

use crate::Folder;
use crate::support::program::{assert_fails, json};

#[test]
fn streams_that_come_one_by_one_are_whole_while_they_fit_and_the_picture_shows_each_freeze() {
    let folder = Folder::with(&[]);
    let demo = "demo --virtual --one-by-one --json --picture";
    let result = json(&mut folder.layergate(&format!("{demo} seen.svg")));
    let picture = String::from_utf8(folder.read("seen.svg")).unwrap();
    let mut freezes = Vec::new();
    for (policy, panel) in ["fifo", "default"].into_iter().zip(picture.split("<g ").skip(1)) {
        let seen: Vec<Vec<Option<u64>>> =
            serde_json::from_value(result["policies"][policy]["playable_bps"].clone()).unwrap();
        // Two streams fit in 3 Mbit/s, and the third begins after 4 s.
        assert_eq!(seen[0][..8], [Some(1_000_000); 8]);
        assert_eq!(seen[1][..8], [[None; 4], [Some(1_000_000); 4]].concat());
        freezes.push(seen.iter().flatten().filter(|&&bps| bps == Some(0)).count());
        assert_eq!(Some(&panel.matches("l7 7m").count()), freezes.last());
    }
    assert!(freezes[0] > 20 && freezes[1] == 0, "{freezes:?}");
    assert_fails(&mut folder.layergate(&format!("{demo} absent/seen.svg")), 1, &["absent"]);
}
