//! Three network namespaces in a row: `inside` hosts, the `router` and an `outside` host.
//! All interfaces keep their default offloads.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::program::{Running, command, stdout};

/// Inside host `n` is 198.18.0.n and 2001:db8::n, for n from 1 to `HOSTS`.
pub const HOSTS: u32 = 12;
pub const OUTSIDE: &str = "198.18.0.200";
pub const OUTSIDE_V6: &str = "2001:db8::200";
pub const BACK_ENDS: [&str; 2] = ["xdp", "packet"];

/// Measurements would disturb each other.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

pub struct Namespace(String);

impl Namespace {
    pub fn new(role: &str) -> Self {
        let name = format!("layergate-{}-{role}", std::process::id());
        stdout(&mut command(&format!("ip netns add {name}")));
        let namespace = Self(name);
        namespace.run("ip link set lo up");
        namespace
    }

    pub fn name(&self) -> &str {
        &self.0
    }

    pub fn command(&self, line: &str) -> Command {
        command(&format!("ip netns exec {} {line}", self.0))
    }

    /// Runs commands, separated by semicolons, and gives the output of the last.
    #[track_caller]
    pub fn run(&self, lines: &str) -> String {
        lines
            .split(';')
            .map(|line| stdout(&mut self.command(line)))
            .fold(String::new(), |_, last| last)
    }

    pub fn start(&self, line: &str) -> Running {
        Running::start(&mut self.command(line))
    }

    /// Runs `work` on a thread inside. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let file = File::open(format!("/run/netns/{}", self.0)).unwrap();
        let inside = || {
            nix::sched::setns(&file, nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    /// A counter from /proc/net/snmp, such as `Tcp:` `InCsumErrors`, or from /proc/net/netstat.
    pub fn counter(&self, group: &str, name: &str) -> u64 {
        let text = self.run("cat /proc/net/snmp /proc/net/netstat");
        let mut lines =
            text.lines().filter(|line| line.starts_with(group)).map(str::split_whitespace);
        let mut pairs = lines.next().unwrap().zip(lines.next().unwrap());
        pairs.find(|pair| pair.0 == name).unwrap().1.parse().unwrap()
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = command(&format!("ip netns delete {}", self.0)).status();
    }
}

pub struct Lab {
    pub inside: Namespace,
    pub router: Namespace,
    pub outside: Namespace,
    _turn: MutexGuard<'static, ()>,
}

impl Lab {
    pub fn new() -> Self {
        Self::with_links("")
    }

    pub fn with_queues(queues: u32) -> Self {
        Self::with_links(&format!("numrxqueues {queues} numtxqueues {queues}"))
    }

    /// `options` are those of `ip link add`, for both ends of both links.
    pub fn with_links(options: &str) -> Self {
        let turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
        let [inside, router, outside] = ["inside", "router", "outside"].map(Namespace::new);
        for (port, host) in [("in", &inside), ("out", &outside)] {
            router.run(&format!(
                "ip link add name {port} {options} type veth peer name eth0 {options} netns {}",
                host.0
            ));
            router.run(&format!("ip link set dev {port} up"));
            host.run("ip link set eth0 up");
        }
        for n in 1..=HOSTS {
            inside.run(&format!("ip address add 198.18.0.{n}/24 dev eth0"));
        }
        inside.run("ip address add 2001:db8::1/64 dev eth0 nodad");
        outside.run(&format!(
            "ip address add {OUTSIDE}/24 dev eth0; ip address add {OUTSIDE_V6}/64 dev eth0 nodad"
        ));
        Self { inside, router, outside, _turn: turn }
    }

    /// Starts the router, with metrics, and waits until a ping has crossed it.
    pub fn route(&self, flags: &str) -> Running {
        let mut router = self
            .router
            .start(&format!("layergate route --inside in --outside out --metrics 9464 {flags}"));
        router.line_after("routing");
        self.inside.run(&format!("ping -c1 -i0.05 -w10 {OUTSIDE}"));
        router
    }

    pub fn metrics(&self) -> String {
        let mut stream = self.router.enter(|| TcpStream::connect("127.0.0.1:9464")).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: router\r\n\r\n").unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        response.split_once("\r\n\r\n").unwrap().1.to_owned()
    }

    /// The sum of the samples of `layergate_NAME` whose labels include all of `labels`.
    pub fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let (page, start) = (self.metrics(), format!("layergate_{name}{{"));
        let lines = page
            .lines()
            .filter(|line| line.starts_with(&start) && labels.iter().all(|l| line.contains(l)));
        lines.map(|line| line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap()).sum()
    }

    /// Runs iperf3 from inside, and gives its report.
    pub fn iperf(&self, flags: &str) -> serde_json::Value {
        let _server = self.outside.start("iperf3 --server --one-off");
        super::program::wait_for("iperf3", 10, || {
            self.outside.run("ss -ltn").contains(":5201").then_some(())
        });
        self.inside.start(&format!("iperf3 --json --connect-timeout 5000 {flags}")).json()
    }
}

/// The most memory that a process has had, in MiB.
pub fn peak_memory(process: &Running) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
}

/// Runs a measurement, and again if it fails, three times at most. A shared machine now and then
/// stalls for seconds, while a fault fails every time. Each failure is printed.
pub fn with_retries(measure: impl Fn()) {
    let passes = || std::panic::catch_unwind(std::panic::AssertUnwindSafe(&measure)).is_ok();
    if !passes() && !passes() {
        measure();
    }
}
