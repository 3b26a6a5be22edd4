//! A scenario file: one kind of experiment, and variants that each change some of its settings.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use toml::Spanned;
use toml::de::{DeTable, DeValue, ValueDeserializer};

use super::experiment::{Experiment, Source};
use crate::files::{self, FileError};

/// The name of a kind's table, and what makes an experiment of it.
type Kind = (&'static str, Prepare);
type Prepare = fn(Value, &Source) -> Result<Box<dyn Experiment>, FileError>;
type Value<'a> = Spanned<DeValue<'a>>;

const KINDS: &[Kind] = &[
    ("autorate", |table, source| read::<super::autorate::Setup>(table, source)?.prepare(source)),
    ("http", |table, source| read::<super::dumbbell::HttpSetup>(table, source)?.prepare(source)),
    ("tcp", |table, source| read::<super::dumbbell::TcpSetup>(table, source)?.prepare(source)),
    ("swarm", |table, source| read::<super::swarm::Setup>(table, source)?.prepare(source)),
    ("wireless", |table, source| read::<super::wireless::Setup>(table, source)?.prepare(source)),
];

/// The name and text of each file in `testbed/scenarios`.
pub(crate) const SHIPPED: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/scenarios.rs"));

pub(crate) const MAX_SEEDS: u32 = 1000;
const DEFAULT_SEEDS: u32 = 5;
const MAX_VARIANTS: usize = 500;
const MAX_NAME: usize = 100;
const VARIANTS: &str = "variants";

pub(crate) struct Scenario {
    pub head: Head,
    /// In the order of the file.
    pub variants: Vec<Variant>,
}

pub(crate) struct Variant {
    pub name: String,
    pub experiment: Box<dyn Experiment>,
}

/// The keys beside the tables.
#[derive(Deserialize)]
pub(crate) struct Head {
    #[serde(default, rename = "version")]
    _version: files::Version,
    #[serde(default)]
    pub title: String,
    #[serde(default)]
    pub description: String,
    #[serde(default = "default_seeds", deserialize_with = "seeds")]
    pub seeds: u32,
}

fn default_seeds() -> u32 {
    DEFAULT_SEEDS
}

fn seeds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    let text = files::value_as_text(deserializer)?;
    text.parse().ok().filter(|seeds| (1..=MAX_SEEDS).contains(seeds)).ok_or_else(|| {
        serde::de::Error::custom(format!(
            "seeds is how many runs each variant gets: write 1 to {MAX_SEEDS}, not {text}"
        ))
    })
}

/// The top-level keys of a scenario.
pub(crate) fn keys() -> Vec<&'static str> {
    keys_with(KINDS)
}

fn keys_with(kinds: &[Kind]) -> Vec<&'static str> {
    let tables = kinds.iter().map(|kind| kind.0).chain([VARIANTS]);
    files::keys::<Head>().iter().copied().chain(tables).collect()
}

impl Scenario {
    /// Checks every variant.
    pub fn read(source: &Source) -> Result<Self, FileError> {
        Self::read_one_of(KINDS, source)
    }

    fn read_one_of(kinds: &[Kind], source: &Source) -> Result<Self, FileError> {
        let text = &files::lower_booleans(source.text);
        let head = files::parse(text)?;
        let root = DeTable::parse(text).map_err(|error| FileError::of_toml(text, &error))?;
        let (root, known) = (root.get_ref(), keys_with(kinds));
        if let Some(key) = root.keys().find(|key| !known.contains(&key.get_ref().as_ref())) {
            return Err(FileError::at(
                text,
                key.span().start,
                files::unknown(key.get_ref(), known),
            ));
        }
        let (prepare, base) = only_kind(kinds, root, text)?;
        let mut variants = Vec::new();
        for (name, changes) in variants_in(root, text)? {
            let mut settings = base.clone();
            merge(&mut settings, changes);
            let experiment = prepare(settings, source)
                .map_err(|error| error.noting(format_args!("in variant {name:?}")))?;
            variants.push(Variant { name: name.into(), experiment });
        }
        if variants.is_empty() {
            let experiment = prepare(base.clone(), source)?;
            variants.push(Variant { name: "default".into(), experiment });
        }
        Ok(Self { head, variants })
    }

    /// Keeps the variants that are named, in any letter case. No names keep all.
    pub fn keep(&mut self, names: &[String]) -> Result<(), String> {
        let known = || self.variants.iter().map(|variant| variant.name.as_str());
        let find = |name: &String| {
            let exact = known().find(|known| known == name);
            let found = exact.or_else(|| known().find(|known| known.eq_ignore_ascii_case(name)));
            found.map(String::from).ok_or_else(|| {
                let nearest = files::nearest(name, known());
                format!("there is no variant {name:?}: the nearest is {nearest:?}")
            })
        };
        let kept: Vec<String> = names.iter().map(find).collect::<Result<_, _>>()?;
        self.variants.retain(|variant| kept.is_empty() || kept.contains(&variant.name));
        Ok(())
    }
}

/// Reads a kind's settings. They keep their places in the file, through the merging too.
fn read<T: DeserializeOwned>(table: Value, source: &Source) -> Result<T, FileError> {
    T::deserialize(ValueDeserializer::from(table))
        .map_err(|error| FileError::of_toml(source.text, &error))
}

fn only_kind<'a, 'i>(
    kinds: &[Kind],
    root: &'a DeTable<'i>,
    text: &str,
) -> Result<(Prepare, &'a Value<'i>), FileError> {
    let mut found: Vec<_> =
        kinds.iter().filter_map(|kind| Some((kind, root.get(kind.0)?))).collect();
    found.sort_by_key(|(_, table)| table.span().start);
    match found[..] {
        [(&(name, prepare), table)] => table_in(table, name, text).map(|_| (prepare, table)),
        [] => {
            let names: Vec<_> = kinds.iter().map(|kind| format!("[{}]", kind.0)).collect();
            let message = format!("there is no experiment: add a table {}", names.join(" or "));
            Err(FileError::new(message))
        }
        [((first, _), _), ((second, _), table), ..] => {
            let message =
                format!("[{second}] cannot share a scenario with [{first}]: give each a file");
            Err(FileError::at(text, table.span().start, message))
        }
    }
}

/// Each variant's name and changes, in the order of the file.
fn variants_in<'a, 'i>(
    root: &'a DeTable<'i>,
    text: &str,
) -> Result<Vec<(&'a str, &'a Value<'i>)>, FileError> {
    let Some(variants) = root.get(VARIANTS) else { return Ok(Vec::new()) };
    let mut variants: Vec<_> = table_in(variants, "variants.NAME", text)?.iter().collect();
    variants.sort_by_key(|(name, _)| name.span().start);
    let mut checked = Vec::new();
    for (key, changes) in variants {
        let name: &str = key.get_ref();
        let refusal = |message| Err(FileError::at(text, key.span().start, message));
        if checked.len() == MAX_VARIANTS {
            return refusal(format!("there are over {MAX_VARIANTS} variants: split the scenario"));
        }
        let length = name.trim().chars().count();
        if !(1..=MAX_NAME).contains(&length) || name.contains(char::is_control) {
            return refusal(format!(
                "give this variant a name of 1 to {MAX_NAME} printable characters"
            ));
        }
        table_in(changes, "variants.NAME", text)?;
        checked.push((name, changes));
    }
    Ok(checked)
}

fn table_in<'a, 'i>(
    value: &'a Value<'i>,
    heading: &str,
    text: &str,
) -> Result<&'a DeTable<'i>, FileError> {
    value.get_ref().as_table().ok_or_else(|| {
        let message = format!("this must be a table: write [{heading}], and its keys below that");
        FileError::at(text, value.span().start, message)
    })
}

/// Tables merge, and any other value replaces.
fn merge<'i>(base: &mut Value<'i>, changes: &Value<'i>) {
    let (DeValue::Table(table), DeValue::Table(changed)) = (base.get_mut(), changes.get_ref())
    else {
        return base.clone_from(changes);
    };
    for (key, change) in changed {
        match table.get_mut(key) {
            Some(value) => merge(value, change),
            None => drop(table.insert(key.clone(), change.clone())),
        }
    }
}

#[cfg(test)]
pub(super) mod tests;
