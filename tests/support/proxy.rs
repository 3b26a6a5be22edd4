//! The edge proxy as a process, and RTP sources for it.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::program::{Running, command};

pub struct Proxy {
    pub process: Running,
    pub folder: tempfile::TempDir,
}

impl Proxy {
    pub fn start(config: &str) -> Self {
        Self::start_by(config, command)
    }

    pub fn start_by(config: &str, command: impl Fn(&str) -> Command) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("edge.toml"), config).unwrap();
        let mut process = Running::start(&mut command(&format!(
            "layergate edge --config {}/edge.toml --metrics 0",
            folder.path().display()
        )));
        process.line_after("proxying");
        Self { process, folder }
    }

    /// The word that follows `words` in what it has said.
    pub fn said_after(&self, words: &str) -> &str {
        self.process.said.split_once(words).unwrap().1.split_whitespace().next().unwrap()
    }

    /// Where the first stream takes its video.
    pub fn input(&self) -> String {
        self.said_after("takes video at").into()
    }

    pub fn url(&self) -> &str {
        self.said_after("players can open")
    }

    pub fn metrics(&self) -> String {
        let mut stream =
            TcpStream::connect(self.said_after("metrics at http://").trim_end_matches("/metrics"))
                .unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        response.split_once("\r\n\r\n").unwrap().1.to_owned()
    }

    pub fn assert_metrics_are_documented(&self) {
        let docs = include_str!("../../docs/metrics.md");
        self.metrics()
            .lines()
            .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
            .for_each(|name| assert!(docs.contains(name), "{name}"));
    }

    /// All samples of `layergate_edge_NAME`.
    pub fn metric(&self, name: &str) -> Vec<f64> {
        let value = |line: &str| {
            line.strip_prefix("layergate_edge_")?
                .strip_prefix(name)?
                .strip_prefix(['{', ' '])?
                .rsplit(' ')
                .next()?
                .parse()
                .ok()
        };
        self.metrics().lines().filter_map(value).collect()
    }
}

pub fn rtp(sequence: u16, timestamp: u32, marker: bool, payload: &[u8]) -> Vec<u8> {
    [
        &[0x80, 96 | u8::from(marker) << 7][..],
        &sequence.to_be_bytes(),
        &timestamp.to_be_bytes(),
        &[0, 0, 0, 1],
        payload,
    ]
    .concat()
}

/// The temporal layer of picture `n` in a pattern of three.
pub fn temporal_layer(n: u32) -> u8 {
    [0, 2, 1, 2][n as usize % 4]
}

/// Sends VP8 at 30 pictures a second until it is dropped, for two minutes at most.
pub struct Vp8Source(Arc<AtomicBool>);

impl Vp8Source {
    /// `frame` gives the bytes of picture `n`.
    pub fn start(
        socket: UdpSocket,
        to: String,
        frame: impl Fn(u32) -> Vec<u8> + Send + 'static,
    ) -> Self {
        let (done, start, mut sequence) = (Arc::new(AtomicBool::new(false)), Instant::now(), 0u16);
        let source = Self(done.clone());
        std::thread::spawn(move || {
            for n in (0..3600).take_while(|_| !done.load(Ordering::Relaxed)) {
                std::thread::sleep(
                    (Duration::from_secs(1) * n / 30).saturating_sub(start.elapsed()),
                );
                let (frame, [high, low]) = (frame(n), (n as u16 | 0x8000).to_be_bytes());
                for (k, part) in frame.chunks(1100).enumerate() {
                    let descriptor = [
                        0x80 | u8::from(k == 0) << 4,
                        0xe0,
                        high,
                        low,
                        (n / 4) as u8,
                        temporal_layer(n) << 6,
                    ];
                    sequence = sequence.wrapping_add(1);
                    let _ = socket.send_to(
                        &rtp(
                            sequence,
                            n * 3000,
                            (k + 1) * 1100 >= frame.len(),
                            &[&descriptor, part].concat(),
                        ),
                        &to,
                    );
                }
            }
        });
        source
    }

    /// Frames that only look like VP8, of these sizes in each layer, with a key frame every 16.
    pub fn blank(socket: UdpSocket, to: String, sizes: [usize; 3]) -> Self {
        Self::start(socket, to, move |n| {
            vec![u8::from(n % 16 != 0); sizes[usize::from(temporal_layer(n))]]
        })
    }
}

impl Drop for Vp8Source {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub fn loopback() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    socket
}
