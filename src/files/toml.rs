//! Strict TOML, with errors that give the line and the nearest known word.

use std::fmt;

use serde::de::{Deserialize, DeserializeOwned, Deserializer, Error, Visitor};
use toml_parser::lexer::TokenKind;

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

    /// Without the line.
    pub fn cause(&self) -> &str {
        &self.message
    }

    /// An error at byte `offset` of `text`.
    pub fn at(text: impl AsRef<[u8]>, offset: usize, message: String) -> Self {
        let line = 1 + text.as_ref().iter().take(offset).filter(|&&byte| byte == b'\n').count();
        Self { line: Some(line), message }
    }

    pub fn of_toml(text: &str, error: &toml::de::Error) -> Self {
        let message = reword(error.message());
        let Some(span) = error.span() else { return Self::new(message) };
        let error = Self::at(text, span.start, message);
        let (before, after) = text.split_at_checked(span.start).unwrap_or_default();
        let line = &text[before.rfind('\n').map_or(0, |end| end + 1)..];
        match lookalike(line).or_else(|| lookalike(after)) {
            Some(cause) => error.noting(cause),
            None => error,
        }
    }

    pub fn noting(self, circumstance: impl fmt::Display) -> Self {
        Self { message: format!("{} ({circumstance})", self.message), ..self }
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
pub(crate) struct Version<const LATEST: i64 = 1>;

impl<'de, const LATEST: i64> Deserialize<'de> for Version<LATEST> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match i64::deserialize(deserializer)? {
            known if (1..=LATEST).contains(&known) => Ok(Self),
            other => {
                let later = if LATEST > 1 { format!(" to {LATEST}") } else { String::new() };
                Err(D::Error::custom(format!(
                    "this layergate reads version 1{later}, not {other}: upgrade layergate"
                )))
            }
        }
    }
}

pub(crate) fn parse<T: DeserializeOwned>(text: &str) -> Result<T, FileError> {
    parse_up_to::<1, T>(text)
}

/// For a format that has later versions than the first.
pub(crate) fn parse_up_to<const LATEST: i64, T: DeserializeOwned>(
    text: &str,
) -> Result<T, FileError> {
    /// Read first, since a newer file's version explains its unknown keys.
    #[derive(serde::Deserialize)]
    struct Head<const LATEST: i64> {
        #[serde(default, rename = "version")]
        _version: Version<LATEST>,
    }
    let text = &lower_booleans(text);
    let value = toml::from_str::<Head<LATEST>>(text).and_then(|_| toml::from_str(text));
    value.map_err(|error| FileError::of_toml(text, &error))
}

/// Turns `True` and `FALSE`, which TOML forbids, into what they mean. Every offset stays.
pub(crate) fn lower_booleans(text: &str) -> String {
    let mut text = text.to_owned();
    let tokens = toml_parser::Source::new(&text).lex();
    let (mut values, mut previous) = (Vec::new(), TokenKind::Newline);
    for token in tokens.filter(|token| token.kind() != TokenKind::Whitespace) {
        let span = token.span().start()..token.span().end();
        let is_boolean = |word: &&str| text[span.clone()].eq_ignore_ascii_case(word);
        if previous == TokenKind::Equals && ["true", "false"].iter().any(is_boolean) {
            values.push(span);
        }
        previous = token.kind();
    }
    values.into_iter().for_each(|span| text[span].make_ascii_lowercase());
    text
}

/// Web pages and word processors put in characters that look like those of TOML. It looks as
/// far as the first string or comment, where they do no harm.
fn lookalike(faulty: &str) -> Option<String> {
    let mut signs = faulty.chars().take_while(|sign| !matches!(sign, '\n' | '#' | '"' | '\''));
    signs.find_map(|sign| match sign {
        '\u{2018}'..='\u{201f}' => Some(format!("{sign} is a curly quote: type \" in its place")),
        _ if !sign.is_ascii() && (sign.is_whitespace() || sign == '\u{200b}') => {
            Some(format!("U+{:04X} is not a plain space: type the line again", sign as u32))
        }
        _ => None,
    })
}

/// serde's words for types are Rust's.
fn in_plain_words(message: &str) -> String {
    let plain = |(start, kind): (&str, &str)| {
        let kind = match kind {
            "f32" | "f64" => "a number",
            "i32" | "i64" | "u8" | "u16" | "u32" | "u64" | "usize" if start.contains("type") => {
                "a whole number"
            }
            "literal string" if start.contains("quoted") => return Some(start.to_owned()),
            _ => return None,
        };
        Some(format!("{start}, expected {kind}"))
    };
    let reworded = message.rsplit_once(", expected ").and_then(plain);
    reworded.unwrap_or_else(|| message.replace("missing field", "missing key"))
}

/// serde lists every known key after an unknown one. The nearest says more.
fn reword(message: &str) -> String {
    let rest = message.strip_prefix("unknown field `");
    let Some((key, known)) = rest.and_then(|rest| rest.rsplit_once("`, expected ")) else {
        return in_plain_words(message);
    };
    unknown(key, known.split('`').skip(1).step_by(2))
}

/// What to say of a key that is none of `known`.
pub(crate) fn unknown<'a>(key: &str, known: impl IntoIterator<Item = &'a str>) -> String {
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

/// The keys of a struct that derives `Deserialize`.
pub(crate) fn keys<T: DeserializeOwned>() -> &'static [&'static str] {
    /// Reads nothing. It only notes which fields it is asked for.
    struct Asked<'a>(&'a mut &'static [&'static str]);

    impl<'de> Deserializer<'de> for Asked<'_> {
        type Error = serde::de::value::Error;

        fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
            Err(Error::custom("there is nothing to read"))
        }

        fn deserialize_struct<V: Visitor<'de>>(
            self,
            _: &str,
            fields: &'static [&'static str],
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            *self.0 = fields;
            self.deserialize_any(visitor)
        }

        serde::forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
            unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
        }
    }

    let mut keys: &[&str] = &[];
    let _ = T::deserialize(Asked(&mut keys));
    keys
}

/// Reads any value as text, so that its parser can say what a bare number lacks.
pub(crate) fn value_as_text<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<String, D::Error> {
    Ok(match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    })
}

/// A list, or its one item without the brackets.
pub(crate) fn one_or_more<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    let list = match toml::Value::deserialize(deserializer)? {
        toml::Value::Array(list) => list,
        one => vec![one],
    };
    let item = |value| {
        T::deserialize(value).map_err(|error: toml::de::Error| D::Error::custom(error.message()))
    };
    list.into_iter().map(item).collect()
}

/// Reads one of a few names, in any letter case.
pub(crate) fn choice<'de, D: Deserializer<'de>, T: Copy>(
    deserializer: D,
    choices: &[(&str, T)],
) -> Result<T, D::Error> {
    super::named::pick(&String::deserialize(deserializer)?, choices).map_err(Error::custom)
}
