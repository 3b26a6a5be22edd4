//! `layergate check`

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use super::print;
use super::settings::{self, Settings};
use crate::files;
use crate::router::{Policy, policy};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A policy, or a configuration for `route --config`
    file: PathBuf,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub(super) fn run(Arguments { file, json }: &Arguments) -> Result<()> {
    let text = settings::read_text(file)?;
    let kind = if is_configuration(&text) {
        Settings::from_text(file, &text)?.check()?;
        "router configuration"
    } else {
        settings::in_file(file, Policy::from_toml(&text))?;
        "policy"
    };
    print::result(*json, &json!({ "kind": kind }), || format!("{}: a valid {kind}", file.display()))
}

/// Goes by which kind of file most of the keys are nearest to, so that a misspelt key is corrected
/// in the right one.
fn is_configuration(text: &str) -> bool {
    let (own, other) = (files::keys::<Settings>(), policy::keys());
    let table: toml::Table = text.parse().unwrap_or_default();
    let nearest =
        table.keys().take(100).map(|key| files::nearest(key, own.iter().chain(other).copied()));
    nearest.map(|key| i32::from(own.contains(&key)) - i32::from(other.contains(&key))).sum::<i32>()
        > 0
}
