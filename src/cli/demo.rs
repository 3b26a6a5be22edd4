//! `layergate demo`

mod picture;

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use self::picture::Picture;
use super::print;
use crate::io::namespace;
use crate::io::output::Output;
use crate::io::stop::Stop;
use crate::router::{Config, Policy};
use crate::testbed::ladder::Ladder;
use crate::testbed::live_link::LiveLink;
use crate::testbed::score::{self, Score};
use crate::testbed::virtual_link;
use crate::units::Rate;

const TOGETHER: Ladder = Ladder { streams: 6, stretches: 18, apart: 0 };
const ONE_BY_ONE: Ladder = Ladder { stretches: 24, apart: 4, ..TOGETHER };
const LINK: &str = "3mbit";
const POLICIES: [(&str, &str); 3] = [
    ("fifo", "a plain router"),
    ("diffserv", "video in a priority class"),
    ("default", "layergate, shedding layers"),
];

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Run in virtual time, without namespaces
    #[arg(long = "virtual")]
    is_virtual: bool,
    /// Start the streams 2 s apart, so that the link congests bit by bit
    #[arg(long)]
    one_by_one: bool,
    /// Draw what the viewers see under fifo and default, as SVG
    #[arg(long, value_name = "FILE")]
    picture: Option<PathBuf>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let path = arguments.picture.as_deref();
    path.map(|path| print::check_one_use_of_stdout(path, arguments.json)).transpose()?;
    let (stop, output) = (Stop::on_signals()?, path.map(Output::create).transpose()?);
    let (rate, ladder): (Rate, _) =
        (LINK.parse()?, if arguments.one_by_one { ONE_BY_ONE } else { TOGETHER });
    print::note(format_args!(
        "{} live video streams of 1 Mbit/s, each in 12 layers, have to share a link of {rate}.",
        ladder.streams
    ));
    let link = if arguments.is_virtual { None } else { live_link() };
    let setting = link.as_ref().map_or("in virtual time".into(), |link| {
        format!("between network namespaces, on {}", link.back_end.description())
    });
    print::note(format_args!("They go through the router under three policies, {setting}.\n"));

    let (load, mut scores) = (ladder.datagrams(), Vec::new());
    for (number, (name, meaning)) in (1..).zip(POLICIES) {
        let config = Config { policy: Policy::built_in(name)?, ..Config::new(rate) };
        print::note(format_args!("[{number}/{}] {name}: {meaning}", POLICIES.len()));
        let arrivals = match &link {
            Some(link) => {
                let bar = progress_bar(ladder.end())?;
                link.run(config, &load, ladder.end(), &stop, &|time: Duration| {
                    bar.set_position(time.as_millis() as u64)
                })
            }
            None => Ok(virtual_link::run(config, &load)),
        };
        if stop.is_asked() {
            print::note("Stopped. Nothing is left behind.");
            return Ok(());
        }
        scores.push(score::judge(&ladder, rate, &arrivals?));
    }
    print::note("");
    let document = json!({
        "virtual": link.is_none(),
        "io": link.as_ref().map(|link| link.back_end.name()),
        "policies": POLICIES.iter().map(|policy| policy.0).zip(&scores).collect::<BTreeMap<_, _>>(),
    });
    let text = || comparison(&ladder, &scores, &setting);
    let Some((path, mut output)) = path.zip(output) else {
        return print::result(arguments.json, &document, text);
    };
    let panels = [("A plain router", &scores[0]), ("layergate", &scores[2])];
    output.put(Picture { ladder: &ladder, rate, panels }.to_string().as_bytes())?;
    output.finish()?;
    print::result_beside(path, arguments.json, &document, text)
}

fn live_link() -> Option<LiveLink> {
    let link = namespace::gain_privilege().and_then(|()| LiveLink::new());
    link.inspect_err(|error| {
        print::note(format_args!(
            "Network namespaces are not to be had here ({error:#}). With sudo they may be."
        ));
    })
    .ok()
}

fn progress_bar(end: Duration) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("      {bar:40} {percent:>3}%")?;
    Ok(ProgressBar::new(end.as_millis() as u64)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear))
}

fn comparison(ladder: &Ladder, scores: &[Score], setting: &str) -> String {
    let mut text = format!("What the six viewers see, half a second to a mark, {setting}.\n");
    text += "A taller mark is a better picture; a dot is a frozen one.\n\n";
    let width = ladder.stretches as usize + 4;
    let names: String = POLICIES.iter().map(|(name, _)| format!("{name:width$}")).collect();
    let _ = writeln!(text, "{:10}{}", "", names.trim_end());
    for viewer in 0..ladder.streams as usize {
        let marks = |score: &Score| {
            format!(
                "{:width$}",
                score.playable_bps[viewer]
                    .iter()
                    .map(|bps| bps.map_or(' ', mark))
                    .collect::<String>()
            )
        };
        let _ = writeln!(
            text,
            "viewer {}  {}",
            viewer + 1,
            scores.iter().map(marks).collect::<String>().trim_end()
        );
    }
    let row = |((name, meaning), score): ((&str, &str), &Score)| {
        let picture = format!("{} kbit/s", print::kbit(score.mean_bps()));
        [
            name.into(),
            meaning.into(),
            print::percent(score.base_playable),
            picture,
            print::percent(score.link_useful),
        ]
    };
    let table = print::table(
        2,
        ["policy", "", "playing", "picture", "link useful"],
        POLICIES.into_iter().zip(scores).map(row),
    );
    format!(
        "{text}\n{table}\n\
         playing      how much of the time a viewer has a picture\n\
         picture      how much of the 1000 kbit/s a viewer can decode, on average\n\
         link useful  how much of the link carried video that could be shown"
    )
}

fn mark(bits_per_second: u64) -> char {
    const MARKS: [char; 9] = ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    MARKS[(bits_per_second * 8).div_ceil(1_000_000).min(8) as usize]
}
