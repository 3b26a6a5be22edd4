//! `layergate testbed`

mod layout;

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use self::layout::{document, legend, tables};
use super::{print, settings, usage};
use crate::files;
use crate::io::namespace;
use crate::io::output::{Output, is_same_file, is_stdout};
use crate::io::stop::Stop;
use crate::testbed::experiment::Source;
use crate::testbed::report::Report;
use crate::testbed::runner::{Mode, Plan, Progress};
use crate::testbed::scenario::{Head, MAX_SEEDS, SHIPPED, Scenario};
use crate::units::Span;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Run each variant of a scenario once for each seed, and compare them
    Run(Arguments),
    /// List the built-in scenarios
    List {
        /// Print one JSON document
        #[arg(long)]
        json: bool,
    },
    /// Print a built-in scenario, as a start for your own
    Show {
        /// A name from `layergate testbed list`
        name: String,
    },
}

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A scenario file, or a name from `layergate testbed list`
    scenario: PathBuf,
    /// Run in virtual time, without namespaces: fast, and the same each time
    #[arg(long = "virtual")]
    is_virtual: bool,
    /// How many runs each variant gets [default: as the scenario says]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_SEEDS.into()))]
    seeds: Option<u32>,
    /// The seed of the first run
    #[arg(long, value_name = "N", default_value_t = 1)]
    first_seed: u32,
    /// Run only this variant; may be repeated
    #[arg(long, value_name = "NAME")]
    variant: Vec<String>,
    /// A link trace to use in place of the scenario's
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// How many virtual runs go on at once [default: one for each core]
    #[arg(long, value_name = "N", requires = "is_virtual")]
    jobs: Option<NonZeroUsize>,
    /// Also write a page with plots, which needs no other file
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub(super) fn run(command: &Command) -> Result<()> {
    match command {
        Command::Run(arguments) => run_scenario(arguments),
        Command::List { json } => list(*json),
        Command::Show { name } => {
            let text = shipped(Path::new(name))?;
            print::result(false, &(), || text.into())
        }
    }
}

pub(super) fn validate(file: &Path, text: &str) -> Result<()> {
    read(file, text, None).map(drop)
}

fn read(file: &Path, text: &str, trace: Option<&Path>) -> Result<Scenario> {
    let folder = file.parent().unwrap_or(Path::new(""));
    let scenario = settings::in_file(file, Scenario::read(&Source { text, folder, trace }))?;
    let warnings = scenario.variants.iter().flat_map(|variant| variant.experiment.warnings());
    for warning in BTreeSet::from_iter(warnings.map(ToString::to_string)) {
        print::note(format_args!("warning: {}: {warning}", file.display()));
    }
    Ok(scenario)
}

fn shipped(name: &Path) -> Result<&'static str> {
    let name = name.to_string_lossy().to_lowercase();
    let name = name.trim_end_matches(".toml");
    SHIPPED.iter().find(|known| known.0 == name).map(|known| known.1).ok_or_else(|| {
        let nearest = files::nearest(name, SHIPPED.iter().map(|known| known.0));
        usage(format!("there is no scenario {name:?}: the nearest built-in one is {nearest:?}"))
    })
}

fn list(json: bool) -> Result<()> {
    let row = |&(name, text): &(&str, &str)| Ok([name.into(), files::parse::<Head>(text)?.title]);
    let rows: Vec<[String; 2]> = SHIPPED.iter().map(row).collect::<Result<_>>()?;
    let items: Vec<_> = rows.iter().map(|row| json!({ "name": row[0], "title": row[1] })).collect();
    print::result(json, &json!({ "scenarios": items }), || print::table(2, ["name", "title"], rows))
}

fn run_scenario(arguments: &Arguments) -> Result<()> {
    let stop = Stop::on_signals()?;
    let file = &arguments.scenario;
    let is_name = file.components().count() == 1 && (file.is_dir() || !file.exists());
    let text = if is_name { shipped(file)?.into() } else { settings::read_text(file)? };
    let mut scenario = read(file, &text, arguments.trace.as_deref())?;
    settings::in_file(file, scenario.keep(&arguments.variant))?;
    let output =
        arguments.report.as_deref().map(|path| report_file(path, arguments)).transpose()?;

    let first = u64::from(arguments.first_seed);
    let seeds = first..first + u64::from(arguments.seeds.unwrap_or(scenario.head.seeds));
    let plan = Plan { variants: &scenario.variants, seeds, mode: mode(arguments)? };
    let title = match scenario.head.title.trim() {
        "" => file.file_stem().unwrap_or_default().to_string_lossy(),
        title => title.into(),
    };
    let method = method(&plan);
    print::note(print::printable(&title));
    if !arguments.is_virtual {
        let minutes = (plan.duration().seconds() / 60.0).ceil();
        print::note(format_args!("Live, this takes up to {minutes} min. --virtual is faster."));
    }
    let lines = Lines::new(&plan)?;
    let results = plan.run(&stop, &lines);
    lines.bar.finish_and_clear();
    let results = results?;
    if results.variants.len() < plan.variants.len() {
        print::note(tables(&results).trim_end());
        bail!("interrupted; nothing is left behind");
    }

    let document = document(&title, &plan, &results);
    let table = || format!("{}{}\n{method}", tables(&results), legend(&results));
    // The result comes first, so that a full disk does not cost the runs.
    if !arguments.report.as_deref().is_some_and(is_stdout) {
        print::result(arguments.json, &document, table)?;
    }
    let Some(mut output) = output else { return Ok(()) };
    let report = Report {
        title: &title,
        description: &scenario.head.description,
        method: &method,
        command: &command_line(),
        scenario: &text,
        results: &results,
    };
    output.put(report.to_string().as_bytes())?;
    output.finish()
}

fn report_file(path: &Path, arguments: &Arguments) -> Result<Output> {
    if arguments.json && is_stdout(path) {
        return Err(usage("--json and the report cannot share the standard output: name a file"));
    }
    if arguments.trace.iter().chain([&arguments.scenario]).any(|input| is_same_file(input, path)) {
        return Err(usage(format!("{} is an input: give the report a new name", path.display())));
    }
    Output::create(path)
}

fn mode(arguments: &Arguments) -> Result<Mode> {
    if arguments.is_virtual {
        let jobs = arguments.jobs.or(std::thread::available_parallelism().ok());
        return Ok(Mode::Virtual { threads: jobs.map_or(1, NonZeroUsize::get) });
    }
    namespace::gain_privilege()
        .context("network namespaces are not to be had here; use --virtual, or sudo")?;
    Ok(Mode::Live)
}

fn method(Plan { seeds, mode, .. }: &Plan) -> String {
    let setting = match mode {
        Mode::Virtual { .. } => "in virtual time",
        Mode::Live => "live between network namespaces",
    };
    match (seeds.start, seeds.end - 1) {
        (first, last) if first == last => format!("One run each, with seed {first}, {setting}."),
        (first, last) => {
            format!("Mean ± 95% confidence interval over seeds {first} to {last}, {setting}.")
        }
    }
}

/// The command that is running, as a shell would take it.
fn command_line() -> String {
    let is_plain = |sign: char| sign.is_alphanumeric() || "-_./=:,+@".contains(sign);
    let words = std::env::args_os().skip(1).map(|word| match word.to_string_lossy() {
        word if !word.is_empty() && word.chars().all(is_plain) => format!(" {word}"),
        word => format!(" '{}'", word.replace('\'', r"'\''")),
    });
    format!("layergate{}", words.collect::<String>())
}

/// A line for each run that has finished, and on a terminal a bar below them.
struct Lines {
    bar: ProgressBar,
    finished: AtomicUsize,
    runs: usize,
}

impl Lines {
    fn new(plan: &Plan) -> Result<Self> {
        let style = ProgressStyle::with_template("{bar:40} {percent:>3}%, {eta} to go")?;
        let bar = ProgressBar::new(plan.duration().nanos()).with_style(style);
        Ok(Self { bar, finished: AtomicUsize::new(0), runs: plan.runs() })
    }
}

impl Progress for Lines {
    fn advance(&self, by: Span) {
        self.bar.inc(by.nanos());
    }

    fn finish(&self, variant: &str, seed: u64) {
        self.bar.suspend(|| {
            let number = self.finished.fetch_add(1, Relaxed) + 1;
            print::note(format_args!("[{number}/{}] {variant}, seed {seed}", self.runs));
        });
    }
}
