//! Spatial layers, on recordings of Chromium. The reference is the recording, thinned by the test.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::players::{proxy, watch};
use crate::support::decoding::{av1_units, decode, recording, vp9_frames};
use crate::support::proxy::{Proxy, loopback};

/// So that the middle spatial layer is the one to choose.
pub const QUALITIES: &str = "quality = [{ value = 0.1 }, { spatial = 1, value = 0.6 }, { spatial = 1, temporal = 1, value = 0.7 }, \
                         { spatial = 1, temporal = 2, value = 0.8 }, { spatial = 2, temporal = 2, value = 1.0 }]";

pub fn replay(packets: &[(Duration, Vec<u8>)], to: &str) {
    let (socket, start) = (loopback(), Instant::now());
    for (time, packet) in packets {
        std::thread::sleep((*time - packets[0].0).saturating_sub(start.elapsed()));
        socket.send_to(packet, to).unwrap();
    }
}

/// Checks that every picture is in the reference of some spatial layer, and most in a lower one's.
pub fn assert_thinned(pictures: &[String], references: &[HashSet<String>; 3]) {
    let counts = references
        .each_ref()
        .map(|reference| pictures.iter().filter(|picture| reference.contains(*picture)).count());
    println!("{} pictures; by spatial layer {counts:?}", pictures.len());
    assert!(
        pictures
            .iter()
            .all(|picture| references.iter().any(|reference| reference.contains(picture)))
    );
    assert!(
        pictures.iter().filter(|picture| !references[2].contains(*picture)).count()
            > pictures.len() / 2
    );
}

#[test]
#[ignore = "needs FFmpeg, GStreamer and LAYERGATE_DATA"]
fn vp9_thinned_in_space_plays_exactly() {
    let recording = recording("vp9-L3T3", 98);
    let packets: Vec<_> = recording.iter().map(|(_, packet)| packet.clone()).collect();
    let references = [0, 1, 2].map(|top| {
        decode(b"VP90", "-c:v libvpx-vp9", &packets, |all| vp9_frames(all, top))
            .into_iter()
            .collect()
    });
    let proxy = proxy(&format!("listen = 0\ncodec = 'vp9'\npayload-type = 98\n{QUALITIES}"), 520);
    for pictures in watch(&proxy, "-c:v libvpx-vp9", "rtpvp9depay ! vp9dec", 80, || {
        replay(&recording, &proxy.input())
    }) {
        assert_thinned(&pictures, &references);
    }
}

/// What one receiver on a link of `kbit` gets of a recording. It must have no holes.
fn thinned(codec: &str, recording: &[(Duration, Vec<u8>)], kbit: u32) -> Vec<Vec<u8>> {
    let socket = loopback();
    socket.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
    let proxy = Proxy::start(&format!(
        "[[stream]]\nname = 's'\nlisten = 0\ncodec = '{codec}'\n{QUALITIES}\n[[receiver]]\nstream = 's'\naddress = '{}'\nlink-rate = '{kbit}kbit'",
        socket.local_addr().unwrap()
    ));
    let (input, mut buffer) = (proxy.input(), [0; 2000]);
    let packets: Vec<Vec<u8>> = std::thread::scope(|scope| {
        scope.spawn(|| replay(recording, &input));
        std::iter::from_fn(|| socket.recv(&mut buffer).ok().map(|len| buffer[..len].to_vec()))
            .collect()
    });
    let sequence = |packet: &[u8]| u16::from_be_bytes([packet[2], packet[3]]);
    assert!(
        packets.windows(2).all(|pair| sequence(&pair[1]) == sequence(&pair[0]).wrapping_add(1))
    );
    packets
}

#[test]
#[ignore = "needs FFmpeg and LAYERGATE_DATA"]
fn av1_thinned_by_its_dependency_descriptor_decodes_exactly() {
    let recording = recording("av1-L3T3", 45);
    let packets: Vec<_> = recording.iter().map(|(_, packet)| packet.clone()).collect();
    let references = [0, 1, 2].map(|top| {
        decode(b"AV01", "-c:v libdav1d", &packets, |all| av1_units(all, top)).into_iter().collect()
    });
    let pictures =
        decode(b"AV01", "-c:v libdav1d", &thinned("av1", &recording, 600), |all| av1_units(all, 2));
    assert!(pictures.len() > 80);
    assert_thinned(&pictures, &references);
}

#[test]
#[ignore = "needs FFmpeg and LAYERGATE_DATA"]
fn k_svc_decodes_exactly_without_the_lower_layers() {
    let recording = recording("vp9-L3T3_KEY", 98);
    let packets: Vec<_> = recording.iter().map(|(_, packet)| packet.clone()).collect();
    let thinned = thinned("vp9", &recording, 100_000);
    assert!(thinned.len() < packets.len() * 3 / 4, "{} of {}", thinned.len(), packets.len());
    let [pictures, reference] = [thinned, packets]
        .map(|packets| decode(b"VP90", "-c:v libvpx-vp9", &packets, |all| vp9_frames(all, 2)));
    assert!(reference.len() > 100 && pictures == reference);
}
