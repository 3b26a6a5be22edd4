//! Several workers on links with several queues.

use std::net::UdpSocket;
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt};

use crate::support::flood::Arrivals;
use crate::support::frames::UDP_HEADERS;
use crate::support::lab::{BACK_ENDS, Lab, OUTSIDE, with_retries};
use crate::support::ladder::{Ladder, Score};
use crate::support::program::{Running, wait_for};
use crate::support::stream::{plain, stream};
use crate::video::play;

const MODES: [&str; 3] = ["xdp", "packet", "wan"];
const PAYLOAD: usize = 1000;

/// Four workers on four queues.
fn start(mode: &str, flags: &str) -> (Running, Lab) {
    let lab = Lab::with_queues(4);
    let (router, lab) = match (mode, format!("--workers 4 {flags}")) {
        ("wan", flags) => {
            let lab = lab.into_gateway();
            (lab.route_wan(&flags), lab)
        }
        (io, flags) => (lab.route(&format!("--io {io} {flags}")), lab),
    };
    assert!(router.said.contains("with 4 workers"), "{}", router.said);
    (router, lab)
}

/// The id of each worker but the first, and how often it has slept.
fn other_workers(router: &Running) -> Vec<(i32, u32)> {
    let worker = |thread: std::io::Result<std::fs::DirEntry>| {
        let status = std::fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim();
        let (id, sleeps) = (field("Pid:"), field("voluntary_ctxt_switches:"));
        field("Name:").starts_with("worker").then(|| (id.parse().unwrap(), sleeps.parse().unwrap()))
    };
    std::fs::read_dir(format!("/proc/{}/task", router.id())).unwrap().filter_map(worker).collect()
}

/// For as long as `meanwhile` runs, each flow sends a numbered datagram every `gap`, from its entry
/// in `hosts`. Gives how many each sent, and the flow and number of each that arrived.
fn flows(
    lab: &Lab,
    hosts: &[u8],
    gap: Duration,
    meanwhile: impl FnOnce() + Send,
) -> (u32, Vec<(u8, u32)>) {
    let receiver = lab.outside.enter(|| UdpSocket::bind((OUTSIDE, 9000))).unwrap();
    setsockopt(&receiver, sockopt::RcvBufForce, &(64 << 20)).unwrap();
    receiver.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
    let bind = |host| UdpSocket::bind(format!("198.18.0.{host}:0")).unwrap();
    let senders: Vec<_> = lab.inside.enter(|| hosts.iter().map(bind).collect());
    let (mut sent, mut bytes) = (0u32, [0; PAYLOAD]);
    std::thread::scope(|scope| {
        let (watcher, start) = (scope.spawn(meanwhile), Instant::now());
        while !watcher.is_finished() && start.elapsed() < Duration::from_secs(30) {
            for (flow, sender) in senders.iter().enumerate() {
                bytes[0] = flow as u8;
                bytes[PAYLOAD - 4..].copy_from_slice(&sent.to_be_bytes());
                sender.send_to(&bytes, (OUTSIDE, 9000)).unwrap();
            }
            sent += 1;
            std::thread::sleep((gap * sent).saturating_sub(start.elapsed()));
        }
    });
    let mut arrived = Vec::new();
    while receiver.recv(&mut bytes).is_ok() {
        arrived.push((bytes[0], u32::from_be_bytes(*bytes.last_chunk().unwrap())));
    }
    (sent, arrived)
}

fn numbers_of(flow: u8, arrived: &[(u8, u32)]) -> impl Iterator<Item = u32> {
    arrived.iter().filter(move |it| it.0 == flow).map(|it| it.1)
}

/// A stall of the machine excuses a loss but no reordering, so that counts in whichever try it comes.
#[derive(Default)]
struct Order {
    was_broken: std::cell::Cell<bool>,
}

impl Order {
    fn check(&self, arrived: &[(u8, u32)]) {
        let is_kept =
            (0..=u8::MAX).all(|flow| numbers_of(flow, arrived).is_sorted_by(|a, b| a < b));
        self.was_broken.set(self.was_broken.get() || !is_kept);
    }

    fn assert_kept(&self) {
        assert!(!self.was_broken.get(), "a flow was reordered");
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn workers_share_one_rate_fairly_among_hosts_and_keep_each_flow_in_order() {
    // Each flow offers 1 Mbit/s, so both hosts want more than half of the link.
    let hosts = [[1; 40].as_slice(), &[2; 8]].concat();
    let gap = Duration::from_micros(8 * (UDP_HEADERS + PAYLOAD) as u64);
    for mode in MODES {
        let order = Order::default();
        with_retries(|| {
            let (router, lab) = start(mode, "--rate 10mbit");
            let (arrivals, mut rate) = (Arrivals::at(&lab.outside), 0.0);
            let (_, arrived) = flows(&lab, &hosts, gap, || {
                std::thread::sleep(Duration::from_millis(200));
                rate = arrivals.bits_per_second(|| std::thread::sleep(Duration::from_secs(2))).0;
            });
            order.check(&arrived);
            // The first two seconds, in which both were still sending.
            let share = arrived[..2400].iter().filter(|it| it.0 >= 40).count() as f64 / 2400.0;
            println!("{mode}: {rate:.0} bit/s, {share:.3} of it for the host with few flows");
            assert!((rate / 10e6 - 1.0).abs() < 0.01 && (0.48..0.52).contains(&share));
            assert!((0..48).all(|flow| numbers_of(flow, &arrived).count() > 10));
            let workers = other_workers(&router);
            // An idle worker wakes five times a second.
            assert!(workers.len() == 3 && workers.iter().all(|it| it.1 > 100), "{workers:?}");
        });
        order.assert_kept();
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn base_layers_are_kept_whichever_queue_they_come_on() {
    for io in BACK_ENDS {
        with_retries(|| {
            let (_router, lab) = start(io, "--rate 3mbit");
            let Score { base, useful, .. } =
                play(&lab, &Ladder { stretches: 8, ..Ladder::SIX }, 3000);
            println!("{io}: base {base:.3}, useful {useful:.3}");
            assert!(base >= 0.99 && useful >= 0.9);
        });
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn workers_lose_and_reorder_nothing_at_speed_and_through_reloads() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("route.toml");
    for mode in MODES {
        let order = Order::default();
        with_retries(|| {
            std::fs::write(&config, "rate = '1gbit'").unwrap();
            let (mut router, lab) = start(mode, &format!("--config {}", config.display()));
            // 133 Mbit/s, so at the lower rate a queue builds up.
            let (sent, arrived) = flows(&lab, &[1; 32], Duration::from_millis(2), || {
                for n in 0..30 {
                    let rate = ["100mbit", "1gbit"][n % 2];
                    let text = format!("rate = '{rate}'\nobserve = {}", n % 5 == 3);
                    std::fs::write(&config, text).unwrap();
                    router.signal(Signal::SIGHUP);
                    router.line_after("reloaded");
                    std::thread::sleep(Duration::from_millis(15));
                }
            });
            order.check(&arrived);
            println!("{mode}: {} of {} datagrams arrived", arrived.len(), 32 * sent);
            assert!((0..32).all(|flow| numbers_of(flow, &arrived).eq(0..sent)));
            assert!(lab.metric("received_packets_total", &["up"]) >= f64::from(32 * sent));
            router.signal(Signal::SIGTERM);
            assert!(router.finish().status.success());
        });
        order.assert_kept();
    }
}

/// Holds one thread still for as long as `meanwhile` runs.
#[allow(unsafe_code)]
fn hang(thread: i32, meanwhile: impl FnOnce()) {
    // SAFETY: these requests take no pointer.
    let ask = |request| assert_eq!(unsafe { libc::ptrace(request, thread, 0usize, 0usize) }, 0);
    [libc::PTRACE_SEIZE, libc::PTRACE_INTERRUPT].into_iter().for_each(ask);
    let any_thread = Some(nix::sys::wait::WaitPidFlag::__WALL);
    nix::sys::wait::waitpid(nix::unistd::Pid::from_raw(thread), any_thread).unwrap();
    meanwhile();
    ask(libc::PTRACE_DETACH);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn one_worker_that_hangs_starves_the_watchdog_and_lets_a_wan_fail_open() {
    let (lab, folder) = (Lab::behind_nat(), tempfile::tempdir().unwrap());
    let path = folder.path().join("notify");
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_nonblocking(true).unwrap();
    let is_fed = || std::iter::from_fn(|| manager.recv(&mut [0; 100]).ok()).count() > 0;
    let mut command = lab.router.command("layergate route --wan out --rate 100kbit --workers 2");
    let mut router =
        Running::start(command.env("NOTIFY_SOCKET", &path).env("WATCHDOG_USEC", "400000"));
    router.line_after("routing");
    let thread = wait_for("the worker", 5, || other_workers(&router).pop()).0;
    let (mut crossing, mut was_fed) = (None, true);
    hang(thread, || {
        std::thread::sleep(Duration::from_millis(1200));
        is_fed();
        crossing = Some(stream(&lab, true, plain, || {}));
        was_fed = is_fed();
    });
    // That is 40 times the rate.
    assert!(crossing.unwrap().is_whole_and_in_order() && !was_fed);
    router.line_after("warning: the router stood still");
    wait_for("the watchdog", 5, || is_fed().then_some(()));
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn a_queue_too_few_or_too_many_is_named() {
    let lab = Lab::with_queues(4);
    lab.inside.run("ethtool -L eth0 tx 2");
    lab.router.run("ethtool -L in rx 2");
    let router = lab.route("--io xdp --rate 10mbit --workers 64");
    assert!(router.said.contains("lowered to 2, the number of queues on in"), "{}", router.said);
    lab.router.run("ethtool -L in rx 4");
    lab.inside.run("ethtool -L eth0 tx 4");
    flows(&lab, &[1; 48], Duration::from_millis(10), || {
        std::thread::sleep(Duration::from_millis(50))
    });
    let output = router.finish();
    assert_eq!(output.status.code(), Some(1));
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("in has more queues than at the start")
    );
}

#[test]
#[ignore = "needs root and iproute2"]
fn what_the_machine_itself_sends_does_not_cross_a_group_of_packet_sockets() {
    let (_router, lab) = start("packet", "--rate 10mbit");
    lab.router.run("ip address add 198.18.0.99/24 dev in");
    let bind = || UdpSocket::bind("0.0.0.0:9000").unwrap();
    let [near, far, own] = [&lab.inside, &lab.outside, &lab.router].map(|host| host.enter(bind));
    own.set_broadcast(true).unwrap();
    own.send_to(b"own", "198.18.0.255:9000").unwrap();
    for (socket, hears) in [(near, true), (far, false)] {
        socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        assert_eq!(socket.recv(&mut [0; 8]).is_ok(), hears);
    }
}
