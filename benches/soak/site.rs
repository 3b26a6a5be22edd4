//! The programs, and the signs that each is doing its job.
//!
//! Outside are the proxy with a camera, the tracker, the seed and `receive`. Inside are a relay that
//! plays the proxy's stream, a viewer of the swarm, `send`, and the players, who come and go: two
//! of RTSP and one of the swarm. The way up is too narrow for what `send` sends.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::process::Process;
use crate::support::bitstream::svc;
use crate::support::lab::{Lab, Namespace, OUTSIDE};
use crate::support::program::{command, stdout};
use crate::support::proxy::{Vp8Source, loopback};

pub const MODES: [&str; 3] = ["xdp", "packet", "wan"];
/// 15 pictures a second of 1,600 bytes are 192 kbit/s.
const FRAME_RATE: u32 = 15;
const PICTURE: [usize; 2] = [400, 1200];
/// The camera then starts again, from another port.
const CAMERA_LIFE: Duration = Duration::from_secs(45);
/// Those that play the proxy's stream.
const RELAYS: [&str; 3] = ["relay", "first player", "second player"];

pub fn router_config(n: u32) -> String {
    let policy = ["default", "weighted", "fifo", "fair", "diffserv"][n as usize % 5];
    let (up, down) = (220 + n % 3 * 20, 2 + n % 3);
    format!("rate = '{up}kbit'\ndown-rate = '{down}mbit'\npolicy = '{policy}'\nrtp = '96=vp8'")
}

/// Beside the stream that stays, it has one with a receiver that no other `n` has.
pub fn proxy_config(n: u32) -> String {
    let allocator = ["primal-dual", "default"][n as usize % 2];
    format!(
        "rtsp-listen = '{OUTSIDE}:8554'
        allocator = '{allocator}'
        stream = [
            {{ name = 'lobby', listen = '127.0.0.1:5004', codec = 'vp8' }},
            {{ name = 'spare{n}', listen = '127.0.0.1:0', codec = 'vp8' }},
        ]
        receiver = [
            {{ name = 'one{n}', stream = 'lobby', address = '127.0.0.1:6004' }},
            {{ name = 'other{n}', stream = 'spare{n}', address = '127.0.0.1:6008' }},
        ]"
    )
}

pub struct Site {
    pub router: Process,
    pub proxy: Process,
    others: [Process; 6],
    pub players: Vec<Process>,
    /// Where each of the `RELAYS` passes its packets on, and how many have come.
    screens: [(UdpSocket, u64); 3],
    camera: (Vp8Source, Instant),
    /// Sends each datagram to another port, so that flows come and go.
    stray: (UdpSocket, u16),
    is_gateway: bool,
    folder: TempDir,
    pub lab: Lab,
}

fn camera(lab: &Lab) -> (Vp8Source, Instant) {
    let socket = lab.outside.enter(loopback);
    (Vp8Source::blank(socket, "127.0.0.1:5004".into(), [1500, 600, 300]), Instant::now())
}

fn relay(lab: &Lab, folder: &TempDir, nth: usize, transport: &str, screen: &UdpSocket) -> Process {
    let (name, address) = (RELAYS[nth], screen.local_addr().unwrap());
    let config = format!(
        "stream = [{{ name = 's', source = 'rtsp://{OUTSIDE}:8554/lobby', transport = '{transport}' }}]
        receiver = [{{ stream = 's', address = '{address}', link-rate = '10mbit' }}]"
    );
    std::fs::write(folder.path().join(format!("{nth}.toml")), config).unwrap();
    Process::start(name, &lab.inside, folder.path(), &format!("edge --config {nth}.toml"))
}

/// Without prefetching it needs the network all the time.
fn viewer(lab: &Lab, folder: &TempDir, name: &'static str, output: &str) -> Process {
    let flags = format!("--tracker {OUTSIDE}:7400 --buffer 2s --prefetch none --output {output}");
    Process::start(name, &lab.inside, folder.path(), &format!("swarm watch video {flags}"))
}

impl Site {
    pub fn start(mode: &str, minutes: u32) -> Self {
        let (is_gateway, folder) = (mode == "wan", tempfile::tempdir().unwrap());
        let lab = if is_gateway { Lab::behind_nat() } else { Lab::new() };
        let write = |name, bytes: &[u8]| std::fs::write(folder.path().join(name), bytes).unwrap();
        write("route.toml", router_config(0).as_bytes());
        write("proxy.toml", proxy_config(1).as_bytes());
        write("video.264", &svc(minutes * 60 * FRAME_RATE, FRAME_RATE, PICTURE));
        let video = format!("video.264 --frame-rate {FRAME_RATE}");
        let mut pack = command(&format!("layergate swarm pack {video} --piece 1s --output video"));
        stdout(pack.current_dir(&folder));

        let start = |name, host, line: &str| Process::start(name, host, folder.path(), line);
        let ports = if is_gateway {
            "--wan out".into()
        } else {
            format!("--inside in --outside out --io {mode}")
        };
        let route = format!("route {ports} --config route.toml --metrics 9464");
        let router = start("router", &lab.router, &route).once("routing");
        let outside = |name, line: &str, ready| start(name, &lab.outside, line).once(ready);
        let proxy = outside("proxy", "edge --config proxy.toml --metrics 9464", "proxying");
        let screens = [(); 3].map(|()| (lab.inside.enter(loopback), 0));
        screens.iter().for_each(|(screen, _)| screen.set_nonblocking(true).unwrap());
        let receive = format!("receive --listen {OUTSIDE}:5000 --output - --idle 10min");
        let others = [
            outside("tracker", &format!("swarm tracker --listen {OUTSIDE}:7400"), "tracking"),
            outside("seed", &format!("swarm seed video --tracker {OUTSIDE}:7400"), "seeding"),
            outside("receive", &receive, "listening"),
            start("send", &lab.inside, &format!("send {video} --to {OUTSIDE}:5000")),
            relay(&lab, &folder, 0, "tcp", &screens[0].0),
            viewer(&lab, &folder, "viewer", "viewer.264"),
        ];
        let stray = (lab.inside.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap(), 0);
        stray.0.set_nonblocking(true).unwrap();
        let (camera, players) = (camera(&lab), Vec::new());
        let mut site = Self {
            router,
            proxy,
            others,
            players,
            screens,
            camera,
            stray,
            is_gateway,
            folder,
            lab,
        };
        site.start_players();
        site
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::write(self.folder.path().join(name), text).unwrap();
    }

    pub fn start_players(&mut self) {
        let Self { lab, folder, screens, .. } = self;
        self.players = vec![
            relay(lab, folder, 1, "tcp", &screens[1].0),
            // RTP on UDP does not come in through a NAT.
            relay(lab, folder, 2, if self.is_gateway { "tcp" } else { "udp" }, &screens[2].0),
            viewer(lab, folder, "third player", "player.264"),
        ];
    }

    pub fn kill_players(&mut self) {
        self.players.drain(..).for_each(|player| player.assert_has_not_panicked());
    }

    /// Sets the interfaces of the inside and the outside `up` or `down`. Their routes go with them.
    pub fn set_hosts(&self, state: &str) {
        for host in [&self.lab.inside, &self.lab.outside] {
            host.run(&format!("ip link set dev eth0 {state}"));
        }
        if self.is_gateway && state == "up" {
            self.lab.inside.run("ip route add 198.18.0.128/25 via 198.18.0.126");
        }
    }

    /// Those that run from the start to the end.
    pub fn lasting(&self) -> [&Process; 8] {
        let [a, b, c, d, e, f] = &self.others;
        [&self.router, &self.proxy, a, b, c, d, e, f]
    }

    fn all(&mut self) -> impl Iterator<Item = &mut Process> {
        let others = self.others.iter_mut().rev();
        self.players.iter_mut().chain(others).chain([&mut self.proxy, &mut self.router])
    }

    /// Keeps the load going. It is called ten times a second between the faults.
    pub fn tend(&mut self) {
        self.all().for_each(Process::assert_runs);
        if self.camera.1.elapsed() > CAMERA_LIFE {
            self.camera = camera(&self.lab);
        }
        self.stray.1 = (self.stray.1 + 1) % 20_000;
        let _ = self.stray.0.send_to(b"stray", (OUTSIDE, 10_000 + self.stray.1));
        for (screen, count) in &mut self.screens {
            *count += std::iter::from_fn(|| screen.recv(&mut [0; 12]).ok()).count() as u64;
        }
    }

    /// For each service, a number that changes while video comes out of it.
    pub fn progress(&self) -> Vec<(&'static str, u64)> {
        let size = |name| self.folder.path().join(name).metadata().map_or(0, |file| file.len());
        let files =
            [("receive", "receive.out"), ("viewer", "viewer.264"), ("third player", "player.264")];
        let relays = RELAYS.into_iter().zip(self.screens.iter().map(|screen| screen.1));
        relays.chain(files.map(|(name, file)| (name, size(file)))).collect()
    }

    pub fn check_health(&mut self) {
        self.all().for_each(|process| process.assert_has_not_panicked());
        for host in [&self.lab.router, &self.lab.outside] {
            for page in ["health", "metrics"] {
                let answer = get(host, page);
                assert!(answer.starts_with("HTTP/1.0 200"), "{}, /{page}: {answer}", host.name());
            }
        }
    }

    /// Every program has to stop when it is asked to.
    pub fn stop(mut self) {
        self.all().for_each(Process::stop);
    }
}

fn get(host: &Namespace, page: &str) -> String {
    let mut stream = host.enter(|| TcpStream::connect("127.0.0.1:9464")).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    write!(stream, "GET /{page} HTTP/1.0\r\n\r\n").unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.folder.disable_cleanup(true);
            eprintln!("The logs are in {}", self.folder.path().display());
        }
    }
}
