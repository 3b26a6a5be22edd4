//! Strict TOML, with errors that give the line and the nearest known word.

use std::fmt;

use serde::de::{Deserialize, DeserializeOwned, Deserializer, Error};

/// What is wrong with a file's text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) struct FileError {
    line: Option<usize>,
    message: String,
}

impl FileError {
    pub fn new(message: String) -> Self {
        Self { line: None, message }
    }

    /// An error at byte `offset` of `text`.
    pub fn at(text: impl AsRef<[u8]>, offset: usize, message: String) -> Self {
        let line = 1 + text.as_ref().iter().take(offset).filter(|&&byte| byte == b'\n').count();
        Self { line: Some(line), message }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        f.write_str(&self.message)
    }
}

/// The `version` key of a stored format. A file without one is version 1.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Version;

impl<'de> Deserialize<'de> for Version {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match i64::deserialize(deserializer)? {
            1 => Ok(Self),
            other => Err(D::Error::custom(format!(
                "this layergate reads version 1, not {other}: upgrade layergate"
            ))),
        }
    }
}

pub(crate) fn parse<T: DeserializeOwned>(text: &str) -> Result<T, FileError> {
    /// Read first, since a newer file's version explains its unknown keys.
    #[derive(serde::Deserialize)]
    struct Head {
        #[serde(default, rename = "version")]
        _version: Version,
    }
    toml::from_str::<Head>(text).and_then(|_| toml::from_str(text)).map_err(|error| {
        let message = reword(error.message());
        match error.span() {
            Some(span) => FileError::at(text, span.start, message),
            None => FileError::new(message),
        }
    })
}

/// serde lists every known key after an unknown one. The nearest says more.
fn reword(message: &str) -> String {
    let unknown = message.strip_prefix("unknown field `");
    let Some((key, known)) = unknown.and_then(|rest| rest.rsplit_once("`, expected ")) else {
        return message.replace("missing field", "missing key");
    };
    let known = known.split('`').skip(1).step_by(2);
    format!("unknown key {key:?}: the nearest known key is {:?}", nearest(key, known))
}

/// The one of `known` that is most like `word`.
pub(crate) fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> &'a str {
    let word: String = word.to_lowercase().chars().take(100).collect();
    let likeness = |known: &str| {
        strsim::normalized_damerau_levenshtein(&word, known) + strsim::sorensen_dice(&word, known)
    };
    known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
}

/// Reads one of a few names, in any letter case.
pub(crate) fn choice<'de, D: Deserializer<'de>, T: Copy>(
    deserializer: D,
    choices: &[(&str, T)],
) -> Result<T, D::Error> {
    let word = String::deserialize(deserializer)?;
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word.trim()));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
        D::Error::custom(format!("{word:?} is not known here: write one of {}", names.join(", ")))
    })
}
