//! A harness for a viewer's request, and for a reply's range.

use crate::fuzzing::{Harness, Input};
use crate::wire::http::{MAX_REQUEST, Request, content_range};

pub(crate) const REQUEST: Harness = Harness {
    name: "request",
    check: request,
    seed: |random| {
        let texts = [
            "GET /a?plain=true&order=priority HTTP/1.1\r\nUser-Agent: Lavf\r\nAuthorization: Basic YTph\r\n\r\n",
            "HEAD http://host/a/ HTTP/1.0\r\n\r\n",
            "bytes 0-499/1234",
        ];
        random.choice(texts).unwrap().into()
    },
};

fn request(Input(bytes): Input) -> bool {
    let range = content_range(&String::from_utf8_lossy(bytes));
    assert!(
        range
            .iter()
            .all(|(range, size)| !range.is_empty() && range.end <= size.unwrap_or(u64::MAX))
    );
    let whole = Request::parse(bytes);
    assert!(bytes.len() < MAX_REQUEST || whole != Ok(None), "it would wait for more without end");
    // However the bytes come, the answer is the same.
    let half = Request::parse(&bytes[..bytes.len() / 2]);
    assert!(!matches!(half, Ok(Some(_))) || half == whole);
    range.is_some() || matches!(whole, Ok(Some(_)))
}
