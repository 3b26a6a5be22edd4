//! FFmpeg and GStreamer play what the proxy sends, and every picture is one of a reference decode.

use std::collections::HashSet;
use std::net::UdpSocket;

use crate::support::corpus::data;
use crate::support::decoding::{HASH, hashes, reference};
use crate::support::program::{Running, command, stdout, wait_for};
use crate::support::proxy::{Proxy, Vp8Source, loopback};

/// An even port that is free, as are the three after it.
fn free_port() -> u16 {
    let is_free = |port: &u16| (0..4).all(|step| UdpSocket::bind(("::", port + step)).is_ok());
    std::iter::repeat_with(|| 2 * fastrand::u16(10_000..15_000)).find(is_free).unwrap()
}

/// A proxy with two fixed receivers, one of them on IPv6, and room for three RTSP players, each of
/// which has `kbit` to itself.
pub fn proxy(stream: &str, kbit: u32) -> Proxy {
    let rate = format!("{}kbit", kbit * 5);
    let receiver = |host, name, more| {
        format!(
            "[[receiver]]\nstream = 's'\naddress = '{host}:{}'\nlink-rate = '{rate}'\nsdp = '{name}.sdp'\n{more}\n",
            free_port()
        )
    };
    let receivers = receiver("[::1]", "ffmpeg", "plain = true")
        + &receiver("127.0.0.1", "gst", if stream.contains("264") { "plain = true" } else { "" });
    Proxy::start(&format!(
        "rtsp-listen = 0\nplayer-link-rate = '{rate}'\n[[stream]]\nname = 's'\n{stream}\n{receivers}"
    ))
}

/// Starts five players, runs `feed` once all are ready, and gives each one's first `count` pictures.
pub fn watch<T>(
    proxy: &Proxy,
    ffmpeg_options: &str,
    gst_decoder: &str,
    count: usize,
    feed: impl FnOnce() -> T,
) -> Vec<Vec<String>> {
    let (url, folder) = (proxy.url(), proxy.folder.path().display());
    let ffmpeg = |input: String| {
        format!(
            "ffmpeg -v warning -analyzeduration 200000 -fpsprobesize 0 {ffmpeg_options} {input} -frames:v {count} {HASH}"
        )
    };
    let gst = |source: String| {
        format!(
            "gst-launch-1.0 -q {source} ! {gst_decoder} ! identity eos-after={} ! checksumsink hash=md5 sync=false",
            count + 1
        )
    };
    let lines = [
        ffmpeg(format!("-rtsp_transport udp -i {url}")),
        ffmpeg(format!("-rtsp_transport tcp -i {url}")),
        ffmpeg(format!("-protocol_whitelist file,udp,rtp -i {folder}/ffmpeg.sdp")),
        gst(format!("rtspsrc location={url} latency=500")),
        gst(format!("filesrc location={folder}/gst.sdp ! sdpdemux latency=500 timeout=0")),
    ];
    let players = lines
        .each_ref()
        .map(|line| Running::start(&mut command(&format!("timeout -s KILL 25 {line}"))));
    wait_for("the players", 30, || {
        (proxy.metric("receiver_temporal_layer").len() == 5).then_some(())
    });
    let _source = feed();
    let pictures = |(player, line): (Running, &String)| {
        let output = player.finish();
        let complaints = String::from_utf8_lossy(&output.stderr);
        assert!(
            !complaints.contains("missed") && !complaints.contains("bad cseq"),
            "{line}: {complaints}"
        );
        let (pictures, complaints) = (
            hashes(&String::from_utf8_lossy(&output.stdout)),
            &complaints[..complaints.len().min(700)],
        );
        assert!(pictures.len() >= count, "{line}: {} pictures; {complaints}", pictures.len());
        // At its end GStreamer also gives out what its decoder still held.
        pictures[..count].to_vec()
    };
    players.into_iter().zip(&lines).map(pictures).collect()
}

/// Checks that each picture is one of the reference, and gives how far on in that the later ones
/// are from each other on average.
fn stride(pictures: &[String], reference: &[String]) -> f64 {
    let places: Vec<usize> = pictures
        .iter()
        .map(|picture| reference.iter().position(|own| own == picture).expect("a picture differs"))
        .collect();

    let steps: Vec<usize> = places[places.len() / 2..]
        .windows(2)
        .map(|pair| (pair[1] + reference.len() - pair[0]) % reference.len())
        .collect();
    steps.iter().sum::<usize>() as f64 / steps.len() as f64
}

fn ivf_frames(file: &[u8]) -> Vec<Vec<u8>> {
    let mut rest = &file[32..];
    let next = || {
        let (frame, after) =
            rest.get(12..)?.split_at(u32::from_le_bytes(*rest.first_chunk()?) as usize);
        rest = after;
        Some(frame.to_vec())
    };
    std::iter::from_fn(next).collect()
}

pub const CLIP: &str =
    "ffmpeg -v error -f lavfi -i testsrc2=size=320x240:rate=30 -frames:v 96 -g 16 -keyint_min 16";

#[test]
#[ignore = "needs FFmpeg and GStreamer"]
fn vp8_thinned_in_time_plays_exactly() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("layers.ivf");
    let layers = "ts_number_layers=3:ts_target_bitrate=200,350,600:ts_rate_decimator=4,2,1:ts_periodicity=4:ts_layer_id=0,2,1,2:ts_layering_mode=3";
    stdout(&mut command(&format!(
        "{CLIP} -c:v libvpx -b:v 600k -error-resilient 1 -lag-in-frames 0 -ts-parameters {layers} {}",
        file.display()
    )));
    let (frames, reference) = (ivf_frames(&std::fs::read(&file).unwrap()), reference("", &file));
    let proxy = proxy("listen = 0\ncodec = 'vp8'", 420);
    let feed =
        || Vp8Source::start(loopback(), proxy.input(), move |n| frames[n as usize % 96].clone());
    for pictures in watch(&proxy, "", "rtpvp8depay ! vp8dec", 60, feed) {
        let stride = stride(&pictures, &reference);
        println!("one picture in {stride:.1}");
        assert!(stride > 1.3);
    }
}

#[test]
#[ignore = "needs FFmpeg, GStreamer and LAYERGATE_DATA"]
fn an_svc_file_thinned_in_time_plays_exactly() {
    let file = data("svc/ICE52.264");
    let reference = reference("", &file);
    // All pictures take about 420 kbit/s. With much more room, one of the five could be given them.
    let proxy = proxy(&format!("source = '{}'", file.display()), 160);
    for pictures in watch(&proxy, "", "rtph264depay ! h264parse ! avdec_h264", 40, || ()) {
        let stride = stride(&pictures, &reference);
        println!("one picture in {stride:.1}");
        assert!(stride > 1.3);
    }
}

#[test]
#[ignore = "needs FFmpeg and GStreamer"]
fn files_without_layers_play_whole() {
    for (name, encoder, gst) in [
        ("a.264", "libx264", "rtph264depay ! h264parse ! avdec_h264"),
        (
            "a.265",
            "libx265 -x265-params log-level=none:open-gop=0:bframes=0",
            "rtph265depay ! h265parse ! avdec_h265",
        ),
        ("a.ivf", "libvpx-vp9 -deadline realtime -cpu-used 8", "rtpvp9depay ! vp9dec"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join(name);
        stdout(&mut command(&format!("{CLIP} -c:v {encoder} {}", file.display())));
        let (reference, proxy) =
            (reference("", &file), proxy(&format!("source = '{}'", file.display()), 20_000));
        assert_eq!(reference.iter().collect::<HashSet<_>>().len(), 96);
        for (player, pictures) in watch(&proxy, "", gst, 45, || ()).iter().enumerate() {
            // The file is playing to the fixed receivers before their players start, so those two
            // come in between key frames, and an H.265 decoder shows what it makes of that.
            let skip = if matches!(player, 2 | 4) && name == "a.265" { 15 } else { 0 };
            assert_eq!(stride(&pictures[skip..], &reference), 1.0, "{name}");
        }
    }
}

#[test]
#[ignore = "needs FFmpeg"]
fn ffmpeg_s_own_rtp_with_audio_reaches_a_player_that_has_the_password() {
    let (video, audio) = (free_port(), free_port());
    let stream = format!(
        "[[stream]]\nname = 's'\nlisten = {video}\ncodec = 'h264'\naudio-listen = {audio}\naudio-codec = 'opus/48000/2'"
    );
    let proxy = Proxy::start(&format!(
        "rtsp-listen = '[::1]:0'\nrtsp-user = 'ann'\nrtsp-password = 'secret'\n{stream}"
    ));
    let _source = Running::start(&mut command(&format!(
        "ffmpeg -v error -re -t 40 -f lavfi -i testsrc2=size=320x240 -re -t 40 -f lavfi -i sine=sample_rate=48000 \
         -map 0 -c:v libx264 -preset ultrafast -g 10 -f rtp rtp://127.0.0.1:{video} -map 1 -c:a libopus -f rtp rtp://127.0.0.1:{audio}"
    )));
    let play = |password: &str| {
        command(&format!(
            "ffmpeg -v error -i {} -t 2 -f framemd5 -",
            proxy.url().replace("://", &format!("://ann:{password}@"))
        ))
    };
    assert!(String::from_utf8_lossy(&play("wrong").output().unwrap().stderr).contains("401"));
    let list = stdout(&mut play("secret"));
    let count = |stream: &str| list.lines().filter(|line| line.starts_with(stream)).count();
    assert!(count("0,") > 30 && count("1,") > 60, "{list}");
}
