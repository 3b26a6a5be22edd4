//! Spatial layers, on recordings of Chromium. The reference is the recording, thinned by the test.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::players::{proxy, reference, watch};
use crate::support::corpus::data;
use crate::support::proxy::{Proxy, loopback};

/// So that the middle spatial layer is the one to choose.
const QUALITIES: &str = "quality = [{ value = 0.1 }, { spatial = 1, value = 0.6 }, { spatial = 1, temporal = 1, value = 0.7 }, \
                         { spatial = 1, temporal = 2, value = 0.8 }, { spatial = 2, temporal = 2, value = 1.0 }]";

/// The RTP packets of one payload type, with their times.
fn recording(name: &str, payload_type: u8) -> Vec<(Duration, Vec<u8>)> {
    let reader = pcap_file::pcap::PcapReader::new(
        std::fs::File::open(data(&format!("rtp/chromium-{name}.pcap"))).unwrap(),
    )
    .unwrap();
    let udp = |frame: &[u8]| frame[if frame[12] == 0x86 { 62 } else { 42 }..].to_vec();
    let all = reader
        .into_iter()
        .map(Result::unwrap)
        .map(|packet| (packet.timestamp(), udp(packet.data())));
    all.filter(|(_, bytes)| {
        bytes.len() > 12 && bytes[0] >> 6 == 2 && bytes[1] & 0x7f == payload_type
    })
    .collect()
}

fn replay(packets: &[(Duration, Vec<u8>)], to: &str) {
    let (socket, start) = (loopback(), Instant::now());
    for (time, packet) in packets {
        std::thread::sleep((*time - packets[0].0).saturating_sub(start.elapsed()));
        socket.send_to(packet, to).unwrap();
    }
}

fn payload(packet: &[u8]) -> &[u8] {
    let start = if packet[0] & 0x10 == 0 {
        12
    } else {
        16 + 4 * usize::from(u16::from_be_bytes([packet[14], packet[15]]))
    };
    &packet[start
        ..packet.len()
            - if packet[0] & 0x20 == 0 { 0 } else { usize::from(packet[packet.len() - 1]) }]
}

/// Decodes packets, with `frame` making each picture's bytes of its payloads.
fn decode(
    fourcc: &[u8],
    options: &str,
    packets: &[Vec<u8>],
    frame: impl Fn(Vec<&[u8]>) -> Vec<u8>,
) -> Vec<String> {
    let mut file =
        [b"DKIF\0\0\x20\0", fourcc, &[0xc0, 3, 0x1c, 2, 30, 0, 0, 0, 1], &[0; 11]].concat();
    for (n, picture) in (0u64..).zip(packets.chunk_by(|a, b| a[4..8] == b[4..8])) {
        let bytes = frame(
            picture
                .iter()
                .map(|packet| payload(packet))
                .filter(|payload| !payload.is_empty())
                .collect(),
        );
        if bytes.len() > 2 {
            file.extend(
                [&(bytes.len() as u32).to_le_bytes()[..], &n.to_le_bytes(), &bytes].concat(),
            );
        }
    }
    let ivf = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&ivf, file).unwrap();
    reference(options, ivf.path())
}

/// Chromium's descriptor: a long picture id, layers, references in flexible mode, and a structure on key frames.
fn vp9_frames(payloads: Vec<&[u8]>, top: u8) -> Vec<u8> {
    let data = |payload: &[u8]| {
        let mut at = if payload[0] & 0x10 == 0 { 5 } else { 4 };
        while payload[0] & 0x50 == 0x50 && (at == 4 || payload[at - 1] & 1 == 1) {
            at += 1;
        }
        if payload[0] & 2 != 0 {
            let structure = payload[at];
            at += 1 + if structure & 0x10 != 0 { 4 * usize::from(1 + (structure >> 5)) } else { 0 };
            if structure & 8 != 0 {
                at = (0..payload[at])
                    .fold(at + 1, |at, _| at + 1 + usize::from(payload[at] >> 2 & 3));
            }
        }
        payload[at..].to_vec()
    };
    payloads.into_iter().filter(|payload| payload[3] >> 1 & 7 <= top).flat_map(data).collect()
}

/// The picture's units up to a spatial layer, by their own headers, each with its size put back.
fn av1_units(payloads: Vec<&[u8]>, top: u8) -> Vec<u8> {
    let mut units: Vec<Vec<u8>> = Vec::new();
    for payload in payloads {
        let (mut rest, mut nth) = (&payload[1..], 0);
        while !rest.is_empty() {
            nth += 1;
            let (skip, len) = match rest[0] {
                _ if nth == payload[0] >> 4 & 3 => (0, rest.len()),
                short @ ..128 => (1, short.into()),
                low => (2, usize::from(low & 127) | usize::from(rest[1]) << 7),
            };
            units.extend((nth > 1 || payload[0] & 0x80 == 0).then(Vec::new));
            units.last_mut().unwrap().extend(&rest[skip..skip + len]);
            rest = &rest[skip + len..];
        }
    }
    let sized = |unit: &Vec<u8>| {
        let (header, body) = unit.split_at(1 + usize::from(unit[0] >> 2 & 1));
        let size =
            [body.len() as u8 | 128, (body.len() >> 7) as u8 | 128, (body.len() >> 14) as u8];
        [&[header[0] | 2], &header[1..], &size, body].concat()
    };
    [0x12, 0]
        .into_iter()
        .chain(
            units.iter().filter(|unit| unit[0] & 4 == 0 || unit[1] >> 3 & 3 <= top).flat_map(sized),
        )
        .collect()
}

/// Checks that every picture is in the reference of some spatial layer, and most in a lower one's.
fn assert_thinned(pictures: &[String], references: &[HashSet<String>; 3]) {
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
