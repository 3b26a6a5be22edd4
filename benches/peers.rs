//! What ten times the peers cost in virtual time, for each design: `cargo bench --bench peers`.

#[allow(dead_code)]
#[path = "../tests/support"]
mod support {
    pub mod program;
}

use std::process::Command;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use support::program::{command, stdout};

/// Enough for every peer to have all its senders.
const PEERS: u32 = 40;
/// The round with the median ratio of times is shown.
const ROUNDS: usize = 3;
const DESIGNS: [(&str, &str); 4] = [
    ("abboud", "rates = [['100kbit', '200kbit']]"),
    ("hu", "rates = [['100kbit', '200kbit']], piece = '1s', tax = 0.5"),
    ("petrocco", "rates = [['60kbit'], ['140kbit']], tracks = 'renditions'"),
    ("gurler", "rates = [['50kbit', '100kbit']], tracks = 'views', count = 2"),
];

/// The servers grow with the swarm, so that each viewer gets as much.
fn scenario(video: &str, peers: u32) -> String {
    format!(
        "seeds = 1
        [swarm]
        duration = '80s'
        arrivals = [{{ over = '10s' }}]
        video = {{ length = '60s', {video} }}
        servers = {{ count = {}, receivers = 10, up.rate = '3mbit' }}
        viewers.all = {{ count = {peers}, up.rate = '400kbit', down.rate = '4mbit' }}",
        peers / PEERS
    )
}

/// Seconds of processor time, and MiB. A process knows only the largest of its children, so each
/// run has a parent of its own.
fn cost(scenario: &str) -> [f64; 2] {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, scenario).unwrap();
    let mut parent = Command::new(std::env::current_exe().unwrap());
    serde_json::from_str(&stdout(parent.arg("--run").arg(file.path()))).unwrap()
}

fn main() {
    if let Some(file) = std::env::args().skip_while(|word| word != "--run").nth(1) {
        stdout(command("layergate testbed run --virtual --jobs 1").arg(file));
        let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
        let seconds = (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6;
        return println!("[{seconds}, {}]", usage.max_rss() as f64 / 1024.0);
    }
    println!("{:10} {:>27} {:>27}", format!("{PEERS} and {}", 10 * PEERS), "seconds", "MiB");
    for (design, video) in DESIGNS {
        let round = |_| [PEERS, 10 * PEERS].map(|peers| cost(&scenario(video, peers)));
        let mut rounds = Vec::from_iter((0..ROUNDS).map(round));
        let ratio = |[few, many]: &[[f64; 2]; 2]| many[0] / few[0];
        rounds.sort_by(|a, b| ratio(a).total_cmp(&ratio(b)));
        let [few, many] = rounds[ROUNDS / 2];
        let column = |n: usize| format!("{:8.1} {:8.1} {:8.1}x", few[n], many[n], many[n] / few[n]);
        println!("{design:10} {} {}", column(0), column(1));
    }
}
