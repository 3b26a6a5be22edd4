//! A layered Chromium call through a link that narrows and carries a download, as the receiving
//! browser's own statistics see it. As root: `cargo bench --bench call -- [RUNS [POLICY...] [same|other]]`.
//!
//! It needs Chromium, FFmpeg, iperf3 and `LAYERGATE_DATA`. A run takes about 35 s.

#[allow(dead_code)]
#[path = "../../tests/support"]
mod support {
    pub mod corpus;
    pub mod lab;
    pub mod program;
}

mod delay;

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{sleep, spawn};
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::Value;
use support::corpus::data;
use support::lab::{Lab, Namespace, OUTSIDE};
use support::program::{command, stdout, wait_for};

const POLICIES: [(&str, &str); 4] = [
    ("fifo", "allocation = 'fifo'"),
    ("fair", "allocation = 'fair'"),
    ("default", ""),
    ("shed", "detected-video = 'shed'"),
];
/// Who downloads, and over how many connections. The call goes to the first address.
const DOWNLOADS: [(&str, &str, u32); 2] =
    [("same host", "198.18.0.1", 4), ("other host", "198.18.0.2", 1)];
/// The link's rate and for how many seconds, from the start of the download.
const LINK: [(&str, u64); 2] = [("4mbit", 6), ("1mbit", 16)];
/// The rest of the path, each way.
const PATH: Duration = Duration::from_millis(20);
/// How long the call has the first rate to itself.
const WARM_UP: Duration = Duration::from_secs(6);

/// The last message under each name.
type Messages = Arc<Mutex<HashMap<String, String>>>;

fn answer(stream: TcpStream, messages: &Messages) -> Option<()> {
    let mut reader = BufReader::new(&stream);
    let lines = reader.by_ref().lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let name = head.first()?.split(' ').nth(1)?;
    if let Some(length) = head.iter().find_map(|line| line.strip_prefix("Content-Length: ")) {
        let mut body = String::new();
        reader.take(length.parse().ok()?).read_to_string(&mut body).ok()?;
        messages.lock().unwrap().insert(name.into(), body);
    }
    let body = messages.lock().unwrap().get(name).cloned().unwrap_or_default();
    let head = "HTTP/1.0 200 OK\r\nContent-Type: text/html\r\nCache-Control: no-store";
    write!(&stream, "{head}\r\n\r\n{body}").ok()
}

/// Chromium and the processes that it starts.
struct Browser(Child);

impl Browser {
    fn open(host: &Namespace, role: &str, folder: &Path, clip: &Path, messages: &Messages) -> Self {
        let (listener, messages) =
            (host.enter(|| TcpListener::bind("127.0.0.1:8000")).unwrap(), messages.clone());
        spawn(move || {
            for stream in listener.incoming().flatten() {
                let messages = messages.clone();
                spawn(move || answer(stream, &messages));
            }
        });
        let mut browser = host.command(&format!(
            "chromium --headless --no-sandbox --disable-gpu --no-first-run --no-proxy-server \
             --disable-background-networking --user-data-dir={} --use-fake-ui-for-media-stream \
             --use-fake-device-for-media-stream --use-file-for-fake-video-capture={} \
             http://127.0.0.1:8000/#{role}",
            folder.join(role).display(),
            clip.display()
        ));
        Self(browser.stdout(Stdio::null()).stderr(Stdio::null()).process_group(0).spawn().unwrap())
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.0.id() as i32), Signal::SIGKILL);
        let _ = self.0.wait();
    }
}

const HEADING: [&str; 7] =
    ["frozen s", "frames/s", "height", "buffer ms", "NACKs", "audio lost", "kbit/s"];

fn call(clip: &Path, policy: &str, downloader: &str, connections: u32) -> [f64; 7] {
    let (mut lab, folder) = (Lab::new(), tempfile::tempdir().unwrap());
    let _path = delay::insert(&mut lab, PATH);
    lab.inside.run(
        "ip address flush dev eth0; ip address add 198.18.0.1/24 dev eth0; \
         ip address add 198.18.0.2/24 dev eth0",
    );
    let config = folder.path().join("route.toml");
    let set_rate = |rate: &str| {
        let text = format!("rate = '4mbit'\ndown-rate = '{rate}'\npolicy = 'policy.toml'");
        std::fs::write(&config, text).unwrap();
    };
    std::fs::write(folder.path().join("policy.toml"), policy).unwrap();
    set_rate(LINK[0].0);
    let mut router = lab.route(&format!("--io packet --config {}", config.display()));
    let page = [("/".to_owned(), include_str!("page.html").to_owned())];
    let messages = Messages::new(Mutex::new(page.into()));
    let browsers = [(&lab.outside, "send"), (&lab.inside, "receive")]
        .map(|(host, role)| Browser::open(host, role, folder.path(), clip, &messages));
    let stats = || -> Value {
        let text = messages.lock().unwrap().get("/stats").cloned();
        text.map_or(Value::Null, |text| serde_json::from_str(&text).unwrap())
    };
    let number = |stats: &Value, kind: &str, name: &str| stats[kind][name].as_f64().unwrap_or(0.0);
    wait_for("a picture", 60, || (number(&stats(), "video", "framesDecoded") > 0.0).then_some(()));
    // Chromium sets each new thread's priority, and a busy machine would freeze the picture too.
    let [sender, receiver] = browsers.each_ref().map(|browser| browser.0.id());
    let favour =
        || stdout(&mut command(&format!("renice --priority -15 --pgrp {sender} {receiver}")));
    favour();
    let _server = lab.outside.start("iperf3 --server --one-off");
    sleep(WARM_UP);
    favour();

    let _download = lab.inside.start(&format!(
        "iperf3 --client {OUTSIDE} --bind {downloader} --reverse --parallel {connections} \
         --congestion cubic --time 60 --interval 0"
    ));
    let mut samples = vec![stats()];
    for (rate, seconds) in LINK {
        set_rate(rate);
        router.signal(Signal::SIGHUP);
        router.line_after("reloaded");
        for _ in 0..4 * seconds {
            sleep(Duration::from_millis(250));
            favour();
            samples.push(stats());
        }
    }
    let (first, last) = (&samples[0], &samples[samples.len() - 1]);
    let gain = |kind, name| number(last, kind, name) - number(first, kind, name);
    // The browser counts a freeze only when it ends, and one of over 5 s as a pause.
    let frames = |stats| number(stats, "video", "framesDecoded");
    let stopped = samples.iter().find(|&sample| frames(sample) == frames(last)).unwrap();
    let unended = number(last, "video", "timestamp") - number(stopped, "video", "timestamp");
    let seconds = gain("video", "timestamp") / 1000.0;
    let heights = samples.iter().map(|sample| number(sample, "video", "frameHeight"));
    [
        gain("video", "totalFreezesDuration")
            + gain("video", "totalPausesDuration")
            + unended / 1000.0,
        gain("video", "framesDecoded") / seconds,
        heights.sum::<f64>() / samples.len() as f64,
        1000.0 * gain("video", "jitterBufferDelay") / gain("video", "jitterBufferEmittedCount"),
        gain("video", "nackCount"),
        gain("audio", "packetsLost"),
        gain("video", "bytesReceived") * 8.0 / 1000.0 / seconds,
    ]
}

fn main() {
    let mut words = std::env::args().skip(1).filter(|word| !word.starts_with('-'));
    let runs: usize = words.next().map_or(3, |runs| runs.parse().expect("a number of runs"));
    let (hosts, wanted): (Vec<String>, Vec<_>) =
        words.partition(|word| word == "same" || word == "other");
    let clip = tempfile::Builder::new().suffix(".y4m").tempfile().unwrap();
    stdout(&mut command(&format!(
        "ffmpeg -v error -y -i {} -vf scale=640:360 -pix_fmt yuv420p {}",
        data("clips/bigbuckbunny.mp4").display(),
        clip.path().display()
    )));
    println!("{:22}{}", "", HEADING.map(|name| format!("{name:>12}")).concat());
    // The policies take turns, so that a slow spell of the machine falls on all.
    for _ in 0..runs {
        for (download, address, connections) in DOWNLOADS {
            for (name, policy) in POLICIES {
                if (wanted.is_empty() || wanted.iter().any(|word| word == name))
                    && (hosts.is_empty() || hosts.iter().any(|word| download.starts_with(word)))
                {
                    let figures = call(clip.path(), policy, address, connections);
                    let figures = figures.map(|figure| format!("{figure:12.1}")).concat();
                    println!("{download:12}{name:10}{figures}");
                }
            }
        }
    }
}
