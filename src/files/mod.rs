//! The text of policy and configuration files: its encoding, its TOML, and errors that point at a line.

mod address;
mod named;
mod text;
mod toml;

pub(crate) use self::address::{network, socket_address, url};
pub(crate) use self::named::{Family, Named, from_text};
pub(crate) use self::text::{MAX_FILE, decode, read_text};
pub(crate) use self::toml::{
    FileError, Version, choice, keys, lower_booleans, nearest, one_or_more, parse, parse_up_to,
    unknown, value_as_text,
};
