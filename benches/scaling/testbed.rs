//! `testbed run` in virtual time, with its report.

use crate::{Case, case, lines, on_file, run, write};

const RUN: &str = "testbed run in --virtual --jobs 1 --report out.html";

/// The server grows with the swarm, so that each viewer gets as much.
fn swarm(viewers: u32, seconds: u32) -> String {
    let (duration, upload) = (seconds + 10, 300 * viewers);
    format!(
        "seeds = 1
        [swarm]
        duration = '{duration}s'
        arrivals = [{{ over = '5s' }}]
        video = {{ length = '{seconds}s', rates = [['100kbit', '200kbit']] }}
        servers = {{ count = 1, receivers = {viewers}, up = {{ rate = '{upload}kbit' }} }}
        routers = {{ count = 2, rate = '{upload}kbit' }}
        viewers.all = {{ count = {viewers}, up.rate = '300kbit', down.rate = '2mbit' }}"
    )
}

/// The same for the radio.
fn cell(stations: u32, seconds: u32) -> String {
    format!(
        "seeds = 1
        [wireless]
        duration = '{seconds}s'
        stations.all = {{ count = {stations}, clip = 'foreman', rate = '{stations}mbit' }}"
    )
}

/// Its link is the file `trace`.
fn gateway(seeds: u32, transfers: u32, seconds: u32) -> String {
    format!(
        "seeds = {seeds}
        [autorate]
        rate = 'automatic'
        trace = 'trace'
        transfers = {transfers}
        duration = '{seconds}s'\n"
    )
}

fn autorate(name: &str, size: u32, scenario: fn(u32) -> String, trace: fn(u32) -> String) -> Case {
    case(format!("testbed run: {name}"), size, move |folder, size| {
        write(folder, "in", scenario(size));
        write(folder, "trace", trace(size));
        run(folder, RUN)
    })
}

pub fn cases() -> Vec<Case> {
    let (steady, short) = (|_| "0 2\n1 2\n".into(), |_| gateway(1, 1, 2));
    vec![
        on_file("testbed run: viewers", 50, RUN, |n| swarm(n, 10)),
        on_file("testbed run: seconds of a swarm", 60, RUN, |n| swarm(6, n)),
        on_file("testbed run: stations", 10, RUN, |n| cell(n, 10)),
        on_file("testbed run: seconds of a cell", 60, RUN, |n| cell(2, n)),
        autorate("transfers", 6, |n| gateway(1, n, 60), steady),
        autorate("seconds of a gateway", 100, |n| gateway(1, 4, n), steady),
        autorate("seeds", 50, |n| gateway(n, 1, 2), steady),
        autorate(
            "variants",
            50,
            |n| gateway(1, 1, 2) + &lines(n, |n| format!("[variants.v{n}]")),
            steady,
        ),
        autorate("lines of a Mahimahi trace", 100_000, short, |n| {
            lines(n, |n| (4 * n + 4).to_string())
        }),
        autorate("lines of a trace in columns", 30_000, short, |n| {
            lines(n, |n| format!("{} {}", f64::from(n) / 10.0, 1 + n % 3))
        }),
        autorate("entries of a JSON trace", 30_000, short, |n| {
            let entry =
                |n| format!("{{\"duration_ms\": 100, \"bandwidth_kbps\": {}}},", 1000 + n % 3);
            format!("[{}]", lines(n, entry).trim_end_matches([',', '\n']))
        }),
    ]
}
