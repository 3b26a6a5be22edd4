//! Turns the bytes of a text file into text, however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::FileError;

pub(crate) const MAX_FILE: u64 = 16 << 20;

/// The text of a file, or an error that names it.
pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    let (mut bytes, name) = (Vec::new(), path.display());
    File::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {name}; check its name and permissions: {error}"))?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(format!(
            "{name}: this is over 16 MiB, so it is no policy or configuration: check the name"
        ));
    }
    decode(&bytes).map_err(|error| format!("{name}: {error}"))
}

/// Reads UTF-8, or UTF-16 in either byte order. A byte-order mark is optional.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, FileError> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text: Result<String, _> = char::decode_utf16(pairs.iter().map(|p| unit(*p))).collect();
        text.ok().filter(|_| odd.is_empty()).ok_or_else(|| {
            FileError::new("the file starts as UTF-16 but is not: save it as UTF-8".into())
        })
    };
    // These files start with an ASCII character, so a zero byte gives UTF-16 away.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(String::from).map_err(|error| {
            let message = "this is not UTF-8 text: save the file as UTF-8".into();
            FileError::at(bytes, error.valid_up_to(), message)
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_encodings_and_line_ends_make_no_difference() {
        for text in ["# café\r\na = 1\r\n", "\u{feff}# café\ra = 1\r"] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "# café\na = 1\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert!(decode(b"a = 1\n# caf\xe9\n").unwrap_err().to_string().starts_with("line 2:"));
    }
}
