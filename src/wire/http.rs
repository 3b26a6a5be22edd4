//! The little of HTTP (RFC 9110) that is read here: a viewer's request, and which bytes a reply holds.

use std::ops::Range;

/// The most bytes of a request, and the most headers.
pub(crate) const MAX_REQUEST: usize = 16 << 10;
const MAX_HEADERS: usize = 64;

/// The media type of a stream of blocks.
pub(crate) const BLOCKS: &str = "application/vnd.layergate.blocks";

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Request {
    pub method: String,
    /// Its path without the slashes round it. It is only ever compared with the names of streams.
    pub name: String,
    /// The `plain` of its query.
    pub plain: Option<bool>,
    /// Its query has `order=priority`.
    pub wants_blocks: bool,
    /// It is of HTTP/1.1, which has chunks.
    pub takes_chunks: bool,
    pub agent: String,
    pub authorization: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RequestError {
    TooLarge,
    Malformed,
    WrongQuery,
}

impl Request {
    /// `None` while more has to come.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, RequestError> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut head = httparse::Request::new(&mut headers);
        match head.parse(&bytes[..bytes.len().min(MAX_REQUEST)]) {
            Ok(httparse::Status::Complete(_)) => {}
            Ok(httparse::Status::Partial) if bytes.len() < MAX_REQUEST => return Ok(None),
            Ok(_) | Err(httparse::Error::TooManyHeaders) => return Err(RequestError::TooLarge),
            Err(_) => return Err(RequestError::Malformed),
        }
        let header = |name: &str| {
            let found = head.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
            found.map(|header| String::from_utf8_lossy(header.value).into()).unwrap_or_default()
        };
        let target = head.path.unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        // RFC 9112, 3.2.2: a server takes a whole URL too.
        let path = path
            .strip_prefix("http://")
            .map_or(path, |rest| rest.split_once('/').unwrap_or_default().1);
        let mut request = Self {
            method: head.method.unwrap_or_default().into(),
            name: path.trim_matches('/').into(),
            takes_chunks: head.version == Some(1),
            agent: header("user-agent"),
            authorization: header("authorization"),
            ..Self::default()
        };
        for (key, value) in url::form_urlencoded::parse(query.as_bytes()) {
            match (&*key, &*value.to_lowercase()) {
                ("plain", "true" | "1" | "") => request.plain = Some(true),
                ("plain", "false" | "0") => request.plain = Some(false),
                ("order", "priority") => request.wants_blocks = true,
                ("order", "decoding") => request.wants_blocks = false,
                ("plain" | "order", _) => return Err(RequestError::WrongQuery),
                _ => {}
            }
        }
        Ok(Some(request))
    }
}

/// The bytes that a `Content-Range` gives, and the size of their file if it says that.
pub(crate) fn content_range(value: &str) -> Option<(Range<u64>, Option<u64>)> {
    let (unit, rest) = value.trim().split_once(' ')?;
    let (range, size) = rest.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    let range = first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?;
    let size = if size == "*" { None } else { Some(size.parse().ok()?) };
    let is_sound = !range.is_empty() && size.is_none_or(|size| range.end <= size);
    (is_sound && unit.eq_ignore_ascii_case("bytes")).then_some((range, size))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_examples_of_rfc_9110_14_4_are_read_and_its_invalid_ranges_refused() {
        assert_eq!(content_range("bytes 42-1233/1234"), Some((42..1234, Some(1234))));
        assert_eq!(content_range("bytes 42-1233/*"), Some((42..1234, None)));
        for wrong in [
            "bytes */1234",
            "bytes 5-4/9",
            "bytes 0-9/9",
            "lines 0-1/2",
            "bytes 0-18446744073709551615/*",
        ] {
            assert_eq!(content_range(wrong), None, "{wrong}");
        }
    }

    #[test]
    fn a_request_is_read_once_it_is_whole() {
        let text = b"GET http://a:80/lobby/?x=1&plain=FALSE&order=priority HTTP/1.0\r\nUSER-AGENT: curl\r\n\r\n";
        assert!((0..text.len()).all(|len| Request::parse(&text[..len]) == Ok(None)));
        let expected = Request {
            method: "GET".into(),
            name: "lobby".into(),
            plain: Some(false),
            wants_blocks: true,
            agent: "curl".into(),
            ..Request::default()
        };
        assert_eq!(Request::parse(text), Ok(Some(expected)));
    }
}
