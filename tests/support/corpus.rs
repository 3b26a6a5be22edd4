//! The public streams and captures, and FFmpeg as the judge of pictures.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::program::{command, stdout};

pub fn data(name: &str) -> PathBuf {
    Path::new(&std::env::var("LAYERGATE_DATA").expect("LAYERGATE_DATA must name the test data"))
        .join(name)
}

/// The hash of each picture that FFmpeg decodes. It must not complain.
pub fn pictures(file: &Path) -> Vec<String> {
    let list = stdout(&mut command(&format!(
        "ffmpeg -v error -xerror -f h264 -i {} -fps_mode passthrough -f framemd5 -",
        file.display()
    )));
    list.lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.rsplit(' ').next().unwrap().into())
        .collect()
}

/// The rows of a JSVM packet trace: each unit's bytes in the stream, its layer, and whether it is
/// slice data. JSVM counts the first zero of a start code with the unit before it, and H.264
/// (B.1.2) with the unit after it, so each border is moved by that byte.
pub fn trace(name: &str) -> Vec<(std::ops::Range<usize>, [u64; 3], bool)> {
    let row = |line: &str| {
        let words: Vec<&str> = line.split_whitespace().collect();
        let start = usize::from_str_radix(words.first()?.strip_prefix("0x")?, 16).unwrap();
        let layer = [2, 3, 4].map(|column| words[column].parse().unwrap());
        Some((start..start + words[1].parse::<usize>().unwrap(), layer, words[5] == "SliceData"))
    };
    let text = std::fs::read_to_string(data(&format!("svc/{name}trace.txt"))).unwrap();
    let mut rows: Vec<_> = text.lines().filter_map(row).collect();
    for next in 1..rows.len() {
        rows[next - 1].0.end -= 1;
        rows[next].0.start -= 1;
    }
    rows
}

/// Checks that `written` is units of the original in their order, and that no slice is there
/// without every slice of its group of pictures whose layer is at or below its own. Parameter sets
/// may come again, as they do after a lost stretch. Gives the bytes of enhancement units.
pub fn assert_nothing_lacks_what_it_needs(name: &str, written: &[u8]) -> usize {
    let original = std::fs::read(data(&format!("svc/{name}.264"))).unwrap();
    let mut groups: Vec<HashMap<[u64; 3], Vec<bool>>> = Vec::new();
    let (mut rest, mut enhancement) = (written, 0);
    let mut parameter_sets: Vec<&[u8]> = Vec::new();
    for (range, layer, is_slice) in trace(name) {
        let unit = &original[range];
        while let Some(after) = parameter_sets.iter().find_map(|set| rest.strip_prefix(*set)) {
            rest = after;
        }
        let is_there = rest.starts_with(unit);
        rest = &rest[if is_there { unit.len() } else { 0 }..];
        enhancement += if is_there && layer[2] > 0 { unit.len() } else { 0 };
        // Unit type 5 is an IDR slice. Prefix units, type 14, are too alike to tell apart here.
        match unit[4] & 0x1f {
            5 => groups.push(HashMap::new()),
            7 | 8 | 15 => parameter_sets.push(unit),
            14 => continue,
            _ => {}
        }
        if is_slice {
            groups.last_mut().unwrap().entry(layer).or_default().push(is_there);
        }
    }
    assert!(rest.is_empty(), "{name}: {} bytes are not from the original", rest.len());
    for group in &groups {
        for (layer, _) in group.iter().filter(|(_, there)| there.contains(&true)) {
            let mut lower = group.iter().filter(|(other, _)| (0..3).all(|i| other[i] <= layer[i]));
            assert!(
                lower.all(|(_, there)| !there.contains(&false)),
                "{name}: {layer:?} lacks a lower unit"
            );
        }
    }
    enhancement
}
