//! UDP from the lab's inside host as fast as one thread can, or at a set rate, and a count of what
//! arrives.

use std::fs::File;
use std::io::IoSlice;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use nix::sys::socket::{MsgFlags, MultiHeaders, sendmmsg, setsockopt, sockopt};

use super::frames::UDP_HEADERS;
use super::lab::{Lab, Namespace, OUTSIDE};

pub const PORT: u16 = 9000;
const BATCH: usize = 32;
const LONGEST: Duration = Duration::from_secs(90);

#[derive(Clone, Copy)]
pub struct Flood {
    pub payload: usize,
    pub flows: usize,
    /// Of whole frames.
    pub bits_per_second: Option<f64>,
    /// Each batch goes down the stack as one super-packet, and is cut just before the link. That
    /// makes the sender far cheaper. It takes ethtool.
    pub is_cut: bool,
}

pub fn senders(lab: &Lab, count: usize) -> Vec<UdpSocket> {
    let open = |_| {
        let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
        socket.connect((OUTSIDE, PORT)).unwrap();
        socket
    };
    lab.inside.enter(|| (0..count).map(open).collect())
}

impl Flood {
    pub fn of(payload: usize) -> Self {
        Self { payload, flows: 1, bits_per_second: None, is_cut: false }
    }

    pub fn during<T: Send>(self, lab: &Lab, meanwhile: impl FnOnce() -> T + Send) -> T {
        let sockets = senders(lab, self.flows);
        if self.is_cut {
            lab.inside.run("ethtool -K eth0 tx-udp-segmentation off");
            let size = self.payload as i32;
            sockets.iter().for_each(|it| setsockopt(it, sockopt::UdpGsoSegment, &size).unwrap());
        }
        // At a set rate a batch is a millisecond's worth, so that the load is steady.
        let frame_bits = ((UDP_HEADERS + self.payload) * 8) as f64;
        let batch = self.bits_per_second.map_or(BATCH, |rate| (rate / 1e3 / frame_bits) as usize);
        let batch = batch.clamp(1, BATCH);
        let (len, messages) = if self.is_cut { (batch, 1) } else { (1, batch) };
        let payload = vec![0; len * self.payload];
        let (slices, addresses) = (vec![[IoSlice::new(&payload)]; messages], vec![None; messages]);
        let mut headers = MultiHeaders::<()>::preallocate(messages, None);
        let bits = batch as f64 * frame_bits;
        let gap = Duration::from_secs_f64(self.bits_per_second.map_or(0.0, |rate| bits / rate));
        std::thread::scope(|scope| {
            let (watcher, start) = (scope.spawn(meanwhile), Instant::now());
            for (n, socket) in (0..).zip(sockets.iter().cycle()) {
                // It starts a batch ahead, so that the queue has no gaps.
                std::thread::sleep((gap * n).saturating_sub(gap + start.elapsed()));
                if watcher.is_finished() || start.elapsed() > LONGEST {
                    break;
                }
                let fd = socket.as_raw_fd();
                let _ = sendmmsg(fd, &mut headers, &slices, &addresses, [], MsgFlags::empty());
            }
            watcher.join().unwrap()
        })
    }
}

/// The counters of a host's interface.
pub struct Arrivals(File);

impl Arrivals {
    pub fn at(host: &Namespace) -> Self {
        Self(host.enter(|| File::open("/proc/thread-self/net/dev")).unwrap())
    }

    fn column(&self, n: usize) -> u64 {
        let mut table = [0; 4096];
        let len = self.0.read_at(&mut table, 0).unwrap();
        let (_, row) = str::from_utf8(&table[..len]).unwrap().split_once("eth0:").unwrap();
        row.split_whitespace().nth(n).unwrap().parse().unwrap()
    }

    pub fn packets(&self) -> u64 {
        self.column(1)
    }

    /// Measured from the arrival of one large frame to that of another, so that it is exact at any rate.
    pub fn bits_per_second<T>(&self, meanwhile: impl FnOnce() -> T) -> (f64, T) {
        let next_arrival = || {
            let (before, start) = (self.column(0), Instant::now());
            loop {
                std::thread::sleep(Duration::from_micros(50));
                match (self.column(0), Instant::now()) {
                    (bytes, now) if bytes > before + 1000 => return (bytes, now),
                    (_, now) => assert!(now - start < Duration::from_secs(5), "nothing arrives"),
                }
            }
        };
        let (first, result, last) = (next_arrival(), meanwhile(), next_arrival());
        ((last.0 - first.0) as f64 * 8.0 / (last.1 - first.1).as_secs_f64(), result)
    }
}
