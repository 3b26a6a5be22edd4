//! The commands on public streams and captures.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::Folder;
use crate::support::corpus::{data, trace};
use crate::support::program::{command, json, stdout};

fn files(folder: &str, keep: impl Fn(&str) -> bool) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(data(folder)).unwrap().map(|entry| entry.unwrap().path());
    entries.filter(|path| path.extension().is_some_and(|end| keep(end.to_str().unwrap()))).collect()
}

fn layers(file: &Path) -> BTreeMap<[u64; 3], u64> {
    let report = json(command("layergate inspect --json").arg(file));
    let row = |l: &serde_json::Value| {
        (
            ["spatial", "temporal", "quality"].map(|key| l[key].as_u64().unwrap()),
            l["bytes"].as_u64().unwrap(),
        )
    };
    report["layers"].as_array().unwrap().iter().map(row).collect()
}

#[test]
#[ignore = "needs LAYERGATE_DATA and capinfos"]
fn every_capture_passes_an_uncongested_replay_byte_for_byte() {
    let captures =
        ["captures", "rtp"].map(|folder| files(folder, |end| end.starts_with("pcap"))).concat();
    assert!(captures.len() >= 43);
    for capture in captures {
        let count = stdout(command("capinfos -c -M -T -r").arg(&capture));
        let count: u64 = count.split_whitespace().last().unwrap().parse().unwrap();
        for policy in ["default", "weighted", "diffserv", "fair", "fifo"] {
            let folder = Folder::with(&[]);
            let report = json(
                folder
                    .layergate(&format!(
                        "replay --rate 10gbit --policy {policy} --output out --json"
                    ))
                    .arg(&capture),
            );
            assert_eq!(
                (&report["packets_in"], &report["packets_out"]),
                (&count.into(), &count.into()),
                "{capture:?}"
            );
            // Chromium's calls are the only layered video, and only these policies look for that.
            let is_call = capture.file_name().unwrap().to_str().unwrap().starts_with("chromium-");
            let has_video = is_call && matches!(policy, "default" | "weighted");
            assert_eq!(
                (report["classes"]["media"]["packets_in"] != 0, &report["malformed_headers"]),
                (has_video, &0.into()),
                "{capture:?}, {policy}"
            );
            assert!(folder.read("out") == std::fs::read(&capture).unwrap(), "{capture:?}");
        }
    }
}

#[test]
#[ignore = "needs LAYERGATE_DATA"]
fn inspect_agrees_with_the_jsvm_traces() {
    for name in ["ICE52", "CREW52"] {
        let mut expected = BTreeMap::new();
        trace(name).into_iter().for_each(|(range, layer, _)| {
            *expected.entry(layer).or_default() += range.len() as u64
        });
        assert_eq!(layers(&data(&format!("svc/{name}.264"))), expected);
    }
}

#[test]
#[ignore = "needs LAYERGATE_DATA"]
fn inspect_agrees_with_mediasoup_s_table_on_spatial_layers() {
    let table = std::fs::read_to_string(data("svc/mediasoup-naluInfo.csv")).unwrap();
    let mut expected = BTreeMap::new();
    // Columns: type, length, spatial and temporal id. Only SVC slices, type 20, are in layer 1.
    for row in table
        .lines()
        .skip(1)
        .map(|line| line.trim().split(',').collect::<Vec<_>>())
        .filter(|row| row[0] == "20")
    {
        let [length, spatial, temporal] =
            [1, 2, 3].map(|column| row[column].parse::<u64>().unwrap());
        *expected.entry([spatial, temporal, 0]).or_default() += length;
    }
    assert_eq!(layers(&data("svc/mediasoup-naluInfo.264")).split_off(&[1, 0, 0]), expected);
}

#[test]
#[ignore = "needs LAYERGATE_DATA and FFmpeg"]
fn every_h264_stream_has_the_pictures_that_ffmpeg_finds_and_crosses_loopback_whole() {
    let streams = [files("svc", |end| end == "264"), files("clips", |end| end == "264")].concat();
    assert!(streams.len() >= 7);
    for stream in streams {
        // This one has no base layer, so FFmpeg decodes nothing of it.
        if !stream.ends_with("sps_subsetsps_bothVUI.264") {
            let report = json(command("layergate inspect --json").arg(&stream));
            assert_eq!(
                report["pictures"],
                crate::support::corpus::pictures(&stream).len(),
                "{stream:?}"
            );
        }
        let folder = Folder::with(&[]);
        folder.relay(stream.to_str().unwrap(), "--frame-rate 240");
        assert!(folder.read("out.264") == std::fs::read(&stream).unwrap(), "{stream:?}");
    }
}
