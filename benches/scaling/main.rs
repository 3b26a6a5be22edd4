//! The processor time of every command for an input, and for ten times as much in one dimension:
//! `cargo bench --bench scaling [-- WORDS]` runs the cases whose names have the words. It fails if
//! a ratio is over 15, which leaves room for sorting and for caches.

#[allow(dead_code)]
#[path = "../../tests/support"]
mod support {
    pub mod bitstream;
    pub mod capture;
    pub mod floods;
    pub mod folder;
    pub mod frames;
    pub mod program;
    pub mod proxy;
}

mod settings;
mod streams;
mod swarm;
mod testbed;

use std::process::ExitCode;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use support::folder::Folder;
use support::program::stdout;

const LIMIT: f64 = 15.0;
/// A case is measured again while it is over the limit, and the least times count.
const ROUNDS: usize = 3;

/// Does its work on an input of the given size, and gives the seconds that count.
type Measure = Box<dyn Fn(&Folder, u32) -> f64>;

struct Case {
    /// The command, and what grows.
    name: String,
    size: u32,
    measure: Measure,
}

fn case(
    name: impl Into<String>,
    size: u32,
    measure: impl Fn(&Folder, u32) -> f64 + 'static,
) -> Case {
    Case { name: name.into(), size, measure: Box::new(measure) }
}

/// A command that reads the file `in`.
fn on_file<T: AsRef<[u8]>>(
    name: impl Into<String>,
    size: u32,
    arguments: impl Into<String>,
    input: impl Fn(u32) -> T + 'static,
) -> Case {
    let arguments = arguments.into();
    case(name, size, move |folder, size| {
        write(folder, "in", input(size));
        run(folder, &arguments)
    })
}

fn write(folder: &Folder, name: &str, bytes: impl AsRef<[u8]>) {
    std::fs::write(folder.path(name), bytes).unwrap();
}

fn lines(count: u32, line: impl Fn(u32) -> String) -> String {
    (0..count).map(|n| line(n) + "\n").collect()
}

/// The processor time of the programs that end during `work`.
fn seconds_of<T>(work: impl FnOnce() -> T) -> f64 {
    let so_far = || {
        let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
        (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6
    };
    let before = so_far();
    drop(work());
    so_far() - before
}

fn run(folder: &Folder, arguments: &str) -> f64 {
    seconds_of(|| stdout(&mut folder.layergate(arguments)))
}

fn main() -> ExitCode {
    let words: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let cases = [streams::cases(), settings::cases(), swarm::cases(), testbed::cases()];
    let cases = cases.into_iter().flatten().filter(|case| case.name.contains(&words.join(" ")));
    let (mut count, mut over) = (0, 0);
    println!(
        "{:52} {:>9} {:>8} {:>12} {:>6}",
        "command: what grows", "size", "ms", "tenfold, ms", "ratio"
    );
    for Case { name, size, measure } in cases {
        let mut least = [f64::INFINITY; 2];
        for _ in 0..ROUNDS {
            let seconds = [size, 10 * size].map(|size| measure(&Folder::with(&[]), size));
            least = [0, 1].map(|n| least[n].min(seconds[n]));
            if least[1] <= LIMIT * least[0] {
                break;
            }
        }
        let [once, tenfold] = least.map(|seconds| seconds * 1e3);
        let (ratio, is_over) = (tenfold / once, tenfold > LIMIT * once);
        let verdict = if is_over { "  too slow" } else { "" };
        println!("{name:52} {size:>9} {once:>8.0} {tenfold:>12.0} {ratio:>6.1}{verdict}");
        (count, over) = (count + 1, over + u32::from(is_over));
    }
    println!("{over} of {count} are over {LIMIT}");
    if count > 0 && over == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
