//! The processor time and the memory that 500 viewers on HTTP take of the proxy, beside the time that
//! plain writes of as many bytes take: `cargo bench --bench viewers`. It stays on loopback.

#[allow(dead_code)]
#[path = "../tests/support"]
mod support {
    pub mod lab;
    pub mod program;
    pub mod proxy;
    pub mod viewer;
}

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::Pid;
use support::lab::peak_memory;
use support::proxy::{Proxy, Vp8Source, loopback};
use support::viewer::{get, svc_units};

const VIEWERS: usize = 500;
/// Of a picture: 3 Mbit/s.
const PICTURE: usize = 12_500;
const JOINING: Duration = Duration::from_secs(3);
const MEASURED: Duration = Duration::from_secs(8);

/// Empties all the sockets for a while, and gives the bytes of each.
fn drain(sockets: &[TcpStream], time: Duration) -> Vec<usize> {
    let (start, mut counts, mut buffer) =
        (Instant::now(), vec![0; sockets.len()], vec![0; 1 << 18]);
    while start.elapsed() < time {
        for (mut socket, count) in sockets.iter().zip(&mut counts) {
            *count += socket.read(&mut buffer).unwrap_or(0);
        }
        std::thread::sleep(Duration::from_millis(20).min(time));
    }
    counts
}

/// The share of a core by `clock`, and the least that a socket gets of the video.
fn measure(sockets: &[TcpStream], clock: ClockId) -> (f64, f64) {
    sockets.iter().for_each(|socket| socket.set_nonblocking(true).unwrap());
    drain(sockets, Duration::from_secs(1));
    let before = clock.now().unwrap();
    let least = drain(sockets, MEASURED).into_iter().min().unwrap();
    let used = Duration::from(clock.now().unwrap() - before);
    (
        used.div_duration_f64(MEASURED),
        least as f64 / (30.0 * PICTURE as f64 * MEASURED.as_secs_f64()),
    )
}

fn viewers(name: &str, proxy: &Proxy, bare: f64) {
    let (idle, mut sockets) = (peak_memory(&proxy.process), Vec::new());
    // They come one by one, so that each is at its own place in a file.
    for _ in 0..VIEWERS / 5 {
        sockets.extend((0..5).map(|_| get(proxy.url(), "").1.into_inner()));
        sockets.iter().rev().take(5).for_each(|socket| socket.set_nonblocking(true).unwrap());
        drain(&sockets, JOINING * 5 / VIEWERS as u32);
    }
    let clock = clock_getcpuclockid(Pid::from_raw(proxy.process.id() as i32)).unwrap();
    let (core, least) = measure(&sockets, clock);
    let each = (peak_memory(&proxy.process) - idle) * 1024.0 / VIEWERS as f64;
    println!(
        "{name}: {:.0}% of a core, {:.1} times the plain writes; {each:.0} KiB a viewer; the worst served gets {:.0}% of the video",
        core * 100.0,
        core / bare,
        least * 100.0
    );
}

/// One thread writes each picture to each socket, and does nothing else.
fn plain_writes() -> f64 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let pair = |_| {
        (TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap().0)
    };
    let (readers, writers): (Vec<_>, Vec<_>) = (0..VIEWERS).map(pair).unzip();
    let writer = std::thread::spawn(move || {
        let start = Instant::now();
        for nth in 0..30 * MEASURED.as_secs() as u32 {
            std::thread::sleep((Duration::from_secs(1) * nth / 30).saturating_sub(start.elapsed()));
            writers.iter().for_each(|mut socket| socket.write_all(&[0; PICTURE]).unwrap());
        }
        Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap())
    });
    readers.iter().for_each(|socket| socket.set_nonblocking(true).unwrap());
    while !writer.is_finished() {
        drain(&readers, Duration::from_millis(100));
    }
    writer.join().unwrap().div_duration_f64(MEASURED)
}

fn main() {
    use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
    getrlimit(RLIMIT_NOFILE).and_then(|(_, most)| setrlimit(RLIMIT_NOFILE, most, most)).unwrap();
    let bare = plain_writes();
    println!("{VIEWERS} viewers of 3 Mbit/s; plain writes take {:.0}% of a core", bare * 100.0);

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, svc_units(30 * 30, PICTURE / 3).concat()).unwrap();
    let start =
        |feed: String| Proxy::start(&format!("http-listen = 0\n[[stream]]\nname = 's'\n{feed}"));
    viewers("a file", &start(format!("source = '{}'", file.path().display())), bare);

    let proxy = start("listen = 0\ncodec = 'vp8'".into());
    let _source = Vp8Source::blank(loopback(), proxy.input(), [PICTURE; 3]);
    viewers("a live stream", &proxy, bare);
}
