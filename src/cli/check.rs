//! `layergate check`

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;

use super::settings::{self, Settings};
use super::{allocate, edge, print, testbed};
use crate::edge::config::Config;
use crate::files;
use crate::media::manifest::{self, Manifest};
use crate::router::{Policy, policy};
use crate::testbed::scenario;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A policy, a configuration for `route` or `edge`, a scenario, a packed video, or the input of `allocate`
    file: PathBuf,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

/// A kind of file: its name, its top-level keys, and its check.
type Kind<'a> = (&'static str, &'a [&'static str], fn(&Path, &str) -> Result<()>);

pub(super) fn run(Arguments { file, json }: &Arguments) -> Result<()> {
    let file = &super::swarm::manifest_at(file);
    let text = settings::read_text(file)?;
    let scenario_keys = scenario::keys();
    let kinds: [Kind; _] = [
        ("policy", policy::keys(), |file, text| {
            settings::in_file(file, Policy::from_toml(text)).map(drop)
        }),
        ("router configuration", files::keys::<Settings>(), |file, text| {
            let settings = Settings::from_text(file, text)?;
            settings.check()?;
            for key in settings.missing() {
                print::note(format_args!("note: it sets no {key}, so `route` needs --{key}"));
            }
            Ok(())
        }),
        ("cell for allocate", allocate::keys(), allocate::validate),
        ("proxy configuration", files::keys::<Config>(), edge::validate),
        ("manifest", manifest::keys(), |file, text| {
            settings::in_file(file, Manifest::parse(text)).map(drop)
        }),
        ("scenario", &scenario_keys, testbed::validate),
    ];
    let (kind, _, validate) = likeliest(&kinds, &text);
    validate(file, &text)?;
    if text.trim().is_empty() {
        print::note("note: the file is empty, so every key has its default");
    }
    print::result(*json, &json!({ "kind": kind }), || format!("{}: a valid {kind}", file.display()))
}

/// The first kind that most of the keys are nearest to, so that a misspelt key is corrected in the
/// right one.
fn likeliest<'a>(kinds: &[Kind<'a>], text: &str) -> Kind<'a> {
    let table: toml::Table = files::lower_booleans(text).parse().unwrap_or_default();
    let known = || kinds.iter().flat_map(|kind| kind.1).copied();
    let keys: Vec<&str> = table.keys().take(100).map(|key| files::nearest(key, known())).collect();
    let strangers = |kind: &Kind| keys.iter().filter(|key| !kind.1.contains(key)).count();
    kinds.iter().copied().min_by_key(strangers).unwrap_or(kinds[0])
}
