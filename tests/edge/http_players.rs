//! FFmpeg, GStreamer and curl open the proxy's URLs, and every picture is one of a reference decode.

use std::collections::HashSet;

use crate::players::CLIP;
use crate::recordings::{QUALITIES, assert_thinned, replay};
use crate::support::corpus::data;
use crate::support::decoding::{HASH, av1_units, decode, hashes, recording, reference, vp9_frames};
use crate::support::program::{Running, command, stdout, wait_for};
use crate::support::proxy::Proxy;

fn pictures(player: Running) -> Vec<String> {
    let output = player.finish();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    hashes(&String::from_utf8_lossy(&output.stdout))
}

#[test]
#[ignore = "needs FFmpeg, GStreamer, curl and LAYERGATE_DATA"]
fn files_of_each_codec_play_whole_behind_a_password() {
    let folder = tempfile::tempdir().unwrap();
    let made = |name: &str, encoder: &str| {
        let file = folder.path().join(name);
        stdout(&mut command(&format!("{CLIP} -frames:v 40 -c:v {encoder} {}", file.display())));
        file
    };
    let files = [
        (data("svc/mediasoup-naluInfo.264"), "h264parse ! avdec_h264"),
        (
            made("a.265", "libx265 -preset ultrafast -x265-params log-level=none"),
            "h265parse ! avdec_h265",
        ),
        (made("a.ivf", "libvpx -deadline realtime"), "ivfparse ! vp8dec"),
        (made("b.ivf", "libvpx-vp9 -deadline realtime -cpu-used 8"), "ivfparse ! vp9dec"),
    ];
    for (file, decoder) in files {
        let login = "player-user = 'ann'\nplayer-password = 'secret'";
        let proxy = Proxy::start(&format!(
            "http-listen = 0\n{login}\n[[stream]]\nname = 's'\nsource = '{}'",
            file.display()
        ));
        let (url, copy) =
            (proxy.url().replace("://", "://ann:secret@"), folder.path().join("copy"));
        let [ffmpeg, gst, curl] = [
            format!("ffmpeg -v error -xerror -i {url} {HASH}"),
            format!("gst-launch-1.0 -q souphttpsrc location={url} ! {decoder} ! checksumsink hash=md5 sync=false"),
            format!("curl --noproxy * --fail --silent --digest --output {} {url}", copy.display()),
        ]
        .map(|line| Running::start(command(&line).env_remove("http_proxy")));
        let expected = reference("", &file);
        assert!(pictures(ffmpeg) == expected && pictures(gst) == expected, "{file:?}");
        assert!(curl.finish().status.success() && reference("", &copy).len() == expected.len());
    }
}

#[test]
#[ignore = "needs FFmpeg and LAYERGATE_DATA"]
fn live_vp9_and_av1_thinned_in_space_play_exactly() {
    type Frame = fn(Vec<&[u8]>, u8) -> Vec<u8>;
    for (codec, payload_type, fourcc, decoder, frame) in [
        ("vp9", 98, b"VP90", "-c:v libvpx-vp9", vp9_frames as Frame),
        ("av1", 45, b"AV01", "-c:v libdav1d", av1_units),
    ] {
        let recording = recording(&format!("{codec}-L3T3"), payload_type);
        let packets: Vec<_> = recording.iter().map(|(_, packet)| packet.clone()).collect();
        let references: [HashSet<_>; 3] = [0, 1, 2].map(|top| {
            decode(fourcc, decoder, &packets, |all| frame(all, top)).into_iter().collect()
        });
        let stream = format!("[[stream]]\nname = 's'\nlisten = 0\ncodec = '{codec}'\n{QUALITIES}");
        let proxy =
            Proxy::start(&format!("http-listen = 0\nplayer-link-rate = '560kbit'\n{stream}"));
        let line = format!(
            "ffmpeg -v error -probesize 50000 {decoder} -i {} -frames:v 80 {HASH}",
            proxy.url()
        );
        let player = Running::start(command(&line).env_remove("http_proxy"));
        wait_for("the player", 30, || (proxy.metric("players") == [1.0]).then_some(()));
        replay(&recording, &proxy.input());
        assert_thinned(&pictures(player), &references);
    }
}
