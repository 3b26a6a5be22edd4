//! A viewer on HTTP, and a layered stream for it that only looks like H.264 SVC.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

/// Sends a request as it is, and gives the head of the answer and the connection.
pub fn ask(url: &str, request: &str) -> (String, BufReader<TcpStream>) {
    let mut stream = TcpStream::connect(url.split('/').nth(2).unwrap()).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let _ = stream.write_all(request.as_bytes());
    let mut reader = BufReader::new(stream);
    let lines = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    (lines.map(|line| line + "\n").collect(), reader)
}

/// By HTTP/1.0, which has no chunks.
pub fn get(url: &str, headers: &str) -> (String, BufReader<TcpStream>) {
    ask(url, &format!("GET /{} HTTP/1.0\r\n{headers}\r\n", url.splitn(4, '/').nth(3).unwrap()))
}

/// The first so many bytes of a stream, or all.
pub fn watch(url: &str, most: u64) -> Vec<u8> {
    let ((head, reader), mut bytes) = (get(url, ""), Vec::new());
    assert!(head.starts_with("HTTP/1.1 200"), "{head}");
    reader.take(most).read_to_end(&mut bytes).unwrap();
    bytes
}

/// A unit of `len` bytes with its start code. There is a key picture in every 15, and no two units are alike.
pub fn svc_unit(picture: usize, quality: u8, len: usize) -> Vec<u8> {
    let is_key = picture.is_multiple_of(15);
    let header = match quality {
        0 => vec![if is_key { 0x65 } else { 0x41 }],
        _ => vec![0x74, 0x80 | u8::from(is_key) << 6, quality, 3],
    };
    let mut unit = [&[0, 0, 0, 1], &header[..], &[0x88]].concat();
    unit.extend(format!("{picture}.{quality} ").bytes().cycle().take(len - unit.len()));
    unit
}

/// So many pictures, in three layers.
pub fn svc_units(pictures: usize, len: usize) -> Vec<Vec<u8>> {
    (0..3 * pictures).map(|nth| svc_unit(nth / 3, (nth % 3) as u8, len)).collect()
}

/// The units of a stream whose start codes have four bytes, but for the last, which may be cut short.
pub fn whole_units(bytes: &[u8]) -> Vec<&[u8]> {
    let starts: Vec<usize> = memchr::memmem::find_iter(bytes, &[0, 0, 0, 1]).collect();
    starts.windows(2).map(|pair| &bytes[pair[0]..pair[1]]).collect()
}
