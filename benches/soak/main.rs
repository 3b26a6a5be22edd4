//! The router, the proxy and the swarm at work together while one fault follows another. As root:
//!
//!     cargo bench --bench soak -- [MINUTES] [xdp|packet|wan]
//!
//! It fails if a program ends or panics, if a service does not come back after a fault, or if memory,
//! descriptors or threads grow. It runs whole rounds of faults, for 30 minutes on `xdp` by default.

#[allow(dead_code)]
#[path = "../../tests/support"]
mod support {
    pub mod bitstream;
    pub mod gateway;
    pub mod lab;
    pub mod program;
    pub mod proxy;
}

mod faults;
mod growth;
mod process;
mod site;

use std::ops::Range;
use std::process::ExitCode;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use faults::FAULTS;
use site::{MODES, Site};

/// A service is back once it has gone on for `STEADY` with no gap of `GAP`. That is longer than a
/// viewer can play from its buffer.
const STEADY: Duration = Duration::from_secs(6);
const GAP: Duration = Duration::from_millis(2500);
/// A player tries again after 30 s at most, and a peer that has failed is left alone for 60 s.
const PATIENCE: Duration = Duration::from_secs(90);
/// The videos have to outlast the last round, however slowly it recovers.
const SPARE_MINUTES: u32 = 10;

struct Service {
    name: &'static str,
    progress: u64,
    /// From the first to the latest sign of progress since the last gap.
    going: Option<Range<Instant>>,
}

impl Service {
    fn observe(&mut self, now: Instant, progress: u64) {
        self.going.take_if(|going| now - going.end > GAP);
        if std::mem::replace(&mut self.progress, progress) != progress {
            self.going.get_or_insert(now..now).end = now;
        }
    }

    fn back_since(&self) -> Option<Instant> {
        self.going
            .as_ref()
            .filter(|going| going.end - going.start >= STEADY)
            .map(|going| going.start)
    }
}

/// Waits until all services are back. Gives how long the last one took to begin, and its name.
fn recovery(site: &mut Site) -> (Duration, &'static str) {
    let start = Instant::now();
    site.tend();
    let service = |(name, progress)| Service { name, progress, going: None };
    let mut services = Vec::from_iter(site.progress().into_iter().map(service));
    while let Some(late) = services.iter().find(|service| service.back_since().is_none()) {
        assert!(start.elapsed() < PATIENCE, "the {} has not come back", late.name);
        sleep(Duration::from_millis(100));
        site.tend();
        for (service, (_, progress)) in services.iter_mut().zip(site.progress()) {
            service.observe(Instant::now(), progress);
        }
    }
    let times =
        services.iter().filter_map(|service| Some((service.back_since()? - start, service.name)));
    times.max().unwrap()
}

fn main() -> ExitCode {
    let (mut minutes, mut mode) = (30, MODES[0]);
    for word in std::env::args().skip(1).filter(|word| word != "--bench") {
        match (word.parse(), MODES.into_iter().find(|mode| *mode == word)) {
            (Ok(number @ 1..=720), _) => minutes = number,
            (_, Some(known)) => mode = known,
            _ => {
                eprintln!("error: give 1 to 720 minutes, or one of {MODES:?}, not {word:?}");
                return ExitCode::from(2);
            }
        }
    }
    // Ctrl-C then ends only the programs. That fails the soak, which removes its namespaces.
    signal_hook::flag::register(signal_hook::consts::SIGINT, Arc::default()).unwrap();

    let (mut site, start) = (Site::start(mode, minutes + SPARE_MINUTES), Instant::now());
    let (mut slowest, mut samples, mut rounds) = ([Duration::ZERO; FAULTS.len()], Vec::new(), 0);
    recovery(&mut site);
    while start.elapsed().as_secs() < u64::from(minutes) * 60 {
        for ((name, fault), slowest) in FAULTS.iter().zip(&mut slowest) {
            fault(&mut site, rounds);
            let (took, last) = recovery(&mut site);
            site.check_health();
            samples.push(site.lasting().map(|process| process.usage()));
            *slowest = took.max(*slowest);
            let (at, took) = (start.elapsed().as_secs(), took.as_secs_f64());
            println!("{:3}:{:02}  {name:40} {took:5.1} s  {last}", at / 60, at % 60);
        }
        rounds += 1;
    }

    println!("\n{mode}: {rounds} rounds in {:.1} minutes\n", start.elapsed().as_secs_f64() / 60.0);
    println!("{:40} slowest recovery", "fault");
    for ((name, _), slowest) in FAULTS.iter().zip(slowest) {
        println!("{name:40} {:14.1} s", slowest.as_secs_f64());
    }
    let names = site.lasting().map(|process| process.name);
    let has_grown = growth::report(&names, &samples, rounds, start.elapsed());
    site.stop();
    if has_grown { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}
