//! `swarm pack`, `seed`, `watch` and `tracker`, on loopback.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

use crate::support::bitstream::svc;
use crate::support::folder::Folder;
use crate::support::frames::Header;
use crate::support::program::{Running, stdout};
use crate::{Case, case, on_file, run, seconds_of, write};

/// Makes each key picture a piece.
const PACK: &str = "swarm pack in --output video --frame-rate 10 --piece 100ms";

/// Packs pieces that last a millisecond each, the least that they may.
fn pack(folder: &Folder, pieces: u32, bytes: usize) {
    write(folder, "in", svc(pieces, 1, [bytes; 2]));
    stdout(&mut folder.layergate(PACK));
    let manifest = String::from_utf8(folder.read("video/manifest.toml")).unwrap();
    write(folder, "video/manifest.toml", manifest.replace("seconds = 0.1\n", "seconds = 0.001\n"));
}

fn tracker(folder: &Folder) -> (Running, String) {
    let mut tracker = Running::start(&mut folder.layergate("swarm tracker --listen 127.0.0.1:0"));
    let address = tracker.line_after("tracking on");
    (tracker, address)
}

/// The seed, and the video's id.
fn seed(folder: &Folder, tracker: &str) -> (Running, String) {
    let mut seed =
        Running::start(&mut folder.layergate(&format!("swarm seed video --tracker {tracker}")));
    let id = seed.line_after("seeding").split(' ').next().unwrap().into();
    (seed, id)
}

/// The seconds of the viewers, who play all of the video, and of the seed.
fn watch(folder: &Folder, viewers: u32, flags: &str) -> [f64; 2] {
    let (_tracker, address) = tracker(folder);
    let (seed, id) = seed(folder, &address);
    let watch = format!("swarm watch {id} --tracker {address} --output /dev/null --json {flags}");
    let viewers =
        Vec::from_iter((0..viewers).map(|_| Running::start(&mut folder.layergate(&watch))));
    let to_the_end = |viewer: Running| assert_eq!(viewer.json()["ended"], true);
    [seconds_of(|| viewers.into_iter().for_each(to_the_end)), seconds_of(|| drop(seed))]
}

/// Peers that each report once and ask for others, in the words of docs/swarm-protocol.md.
fn ask_tracker(folder: &Folder, peers: u32) -> f64 {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files).unwrap();
    let (tracker, address) = tracker(folder);
    let address: SocketAddr = address.parse().unwrap();
    let message = |bytes: &[u8]| {
        let header = Header { layer: [255, 0, 0], length: bytes.len() as u32, ..Header::default() };
        [&header.bytes(), bytes].concat()
    };
    let join = |n: u32| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 1, 0, 1 + n as u8 % 100], 0)).into()).unwrap();
        socket.connect(&address.into()).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let (port, position) = (1 + (n / 100) as u8, n as u8 % 128);
        let report = [&[0][..], &[7; 32], &[port, 0, 0, 0, 0, 0, 0, position, 0]].concat();
        let mut stream = TcpStream::from(socket);
        stream.write_all(&[message(&report), message(&[1, 0, 0])].concat()).unwrap();
        // A bias of 5 bytes, and then the start of a list of peers.
        let mut answers = [0; 32 + 5 + 32 + 2];
        stream.read_exact(&mut answers).unwrap();
        assert!(answers[69] == 3 && u32::from(answers[70]) == n.min(50));
        stream
    };
    let _peers = Vec::from_iter((0..peers).map(join));
    seconds_of(|| drop(tracker))
}

pub fn cases() -> Vec<Case> {
    vec![
        on_file("swarm pack: pieces", 3000, PACK, |n| svc(n, 1, [100; 2])),
        on_file("swarm pack: bytes of a piece", 50_000, PACK, |n| svc(20, 1, [n as usize; 2])),
        case("check: pieces of a video", 3000, |folder, n| {
            pack(folder, n, 100);
            run(folder, "check video")
        }),
        case("swarm seed: pieces", 3000, |folder, n| {
            pack(folder, n, 100);
            watch(folder, 1, "")[1]
        }),
        case("swarm seed: bytes of a piece", 50_000, |folder, n| {
            pack(folder, 20, n as usize);
            watch(folder, 1, "")[1]
        }),
        case("swarm seed: viewers", 6, |folder, n| {
            pack(folder, 100, 5000);
            watch(folder, n, "")[1]
        }),
        // By default the short video would lie in the urgent zone, and only the long one be prefetched.
        case("swarm watch: urgent pieces", 3000, |folder, n| {
            pack(folder, n, 100);
            watch(folder, 1, "--buffer 15s")[0]
        }),
        case("swarm watch: prefetched pieces", 3000, |folder, n| {
            pack(folder, n, 100);
            watch(folder, 1, "--buffer 200ms")[0]
        }),
        case("swarm watch: bytes of a piece", 50_000, |folder, n| {
            pack(folder, 20, n as usize);
            watch(folder, 1, "")[0]
        }),
        case("swarm watch: viewers, all together", 6, |folder, n| {
            pack(folder, 100, 5000);
            watch(folder, n, "")[0]
        }),
        case("swarm tracker: peers", 800, ask_tracker),
    ]
}
