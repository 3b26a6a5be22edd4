//! Streams that the proxy fetches, from a web server of the test's own that misbehaves on request.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crate::support::program::{assert_fails, command, json, stdout, wait_for};
use crate::support::proxy::Proxy;
use crate::support::viewer::{svc_unit, svc_units, watch, whole_units};

const UNIT: usize = 700;
/// A picture parameter set, which is DASH's initialization segment here.
const PARAMETERS: &[u8] = &[0, 0, 0, 1, 0x68, 0xce, 0x3c, 0x80];
type Files = HashMap<String, Vec<u8>>;

/// A request's path and range, and what an honest server answers.
struct Exchange<'a> {
    path: &'a str,
    /// It counts the requests with a range.
    nth: usize,
    file: &'a [u8],
    head: String,
    body: &'a [u8],
}

impl Exchange<'_> {
    fn honest(&self) -> Vec<u8> {
        [self.head.as_bytes(), self.body].concat()
    }

    fn whole(&self) -> Vec<u8> {
        [
            format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", self.file.len()).as_bytes(),
            self.file,
        ]
        .concat()
    }
}

fn status(line: &str) -> Vec<u8> {
    format!("HTTP/1.1 {line}\r\nContent-Length: 0\r\n\r\n").into()
}

/// Gives its URL. It closes each connection after the answer.
fn server(files: Files, answer: impl Fn(Exchange) -> Vec<u8> + Send + Sync + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, shared) = (
        format!("http://{}", listener.local_addr().unwrap()),
        Arc::new((files, answer, AtomicUsize::new(0))),
    );
    let serve = move |mut stream: TcpStream| {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let lines: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
        let path = lines.first()?.split([' ', '?']).nth(1)?;
        let file = shared.0.get(path.rsplit('/').next()?).map_or(&[][..], |file| file);
        let range =
            lines.iter().find_map(|line| line.strip_prefix("range: bytes=")?.split_once('-'));
        let nth = shared.2.fetch_add(range.is_some().into(), Ordering::Relaxed);
        let (first, last) =
            range.map_or((0, usize::MAX - 1), |(a, b)| (a.parse().unwrap(), b.parse().unwrap()));
        let body = &file[first.min(file.len())..file.len().min(last + 1)];
        let place = format!(
            "Content-Range: bytes {first}-{}/{}",
            (first + body.len()).wrapping_sub(1),
            file.len()
        );
        let line = if file.is_empty() {
            "404 Not Found"
        } else if range.is_some() {
            "206 Partial Content"
        } else {
            "200 OK"
        };
        let head = format!("HTTP/1.1 {line}\r\n{place}\r\nContent-Length: {}\r\n\r\n", body.len());
        stream.write_all(&shared.1(Exchange { path, nth, file, head, body })).ok()
    };
    std::thread::spawn(move || {
        for (stream, serve) in listener.incoming().flatten().zip(std::iter::repeat(serve)) {
            std::thread::spawn(move || serve(stream));
        }
    });
    url
}

/// Four segments of half a second, in three layers.
fn dash() -> Files {
    let mpd = "<MPD mediaPresentationDuration='PT2S'><Period><AdaptationSet>\
        <SegmentTemplate initialization='start' media='$Number$-$RepresentationID$' startNumber='0' duration='15' timescale='30'/>\
        <Representation id='0' bandwidth='168000'/><Representation id='1' dependencyId='0' bandwidth='336000'/>\
        <Representation id='2' dependencyId='1' bandwidth='504000'/></AdaptationSet></Period></MPD>";
    let layer = |nth: usize| {
        let (segment, quality) = (nth / 3, (nth % 3) as u8);
        let units =
            (15 * segment..15 * segment + 15).flat_map(|picture| svc_unit(picture, quality, UNIT));
        (format!("{segment}-{quality}"), units.collect())
    };
    (0..12)
        .map(layer)
        .chain([("a.mpd".into(), mpd.into()), ("start".into(), PARAMETERS.into())])
        .collect()
}

/// The same as `swarm pack` writes it.
fn packed() -> Files {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.264"), svc_units(60, UNIT).concat()).unwrap();
    stdout(command("layergate swarm pack a.264 --piece 500ms --output .").current_dir(&folder));
    ["manifest.toml", "blocks.bin"]
        .map(|name| (name.into(), std::fs::read(folder.path().join(name)).unwrap()))
        .into()
}

fn fetch(source: &str) -> Proxy {
    let keys = "fetch = { chunk-bytes = 4096, pause = '10ms', buffer = '3s' }";
    Proxy::start(&format!("http-listen = 0\n[[stream]]\nname = 's'\nsource = '{source}'\n{keys}"))
}

/// How many units of each layer a viewer gets, of `count`. Each is one of the video's, and has what it needs.
fn layers_seen(proxy: &Proxy, count: usize) -> [usize; 3] {
    let (bytes, all, mut seen) =
        (watch(proxy.url(), ((count + 1) * UNIT) as u64), svc_units(60, UNIT), [0; 3]);
    let place = |unit: &[u8]| all.iter().position(|own| own == unit).expect("a unit is broken");
    let slices = whole_units(&bytes).into_iter().filter(|unit| *unit != PARAMETERS);
    let places: Vec<usize> = slices.map(place).collect();
    for pair in places.windows(2) {
        let is_next_picture =
            pair[1] % 3 == 0 && (pair[1] / 3 == pair[0] / 3 + 1 || pair[1] % 45 == 0);
        assert!(pair[1] == pair[0] + 1 || is_next_picture, "{pair:?}");
    }
    places.iter().for_each(|place| seen[place % 3] += 1);
    seen
}

fn warning(proxy: &mut Proxy) -> String {
    proxy.process.line_after("warning: stream s: server 127.0.0.1:")
}

#[test]
fn both_kinds_play_whole_and_round_and_round_through_a_redirect() {
    for (files, name) in [(dash(), "a.mpd"), (packed(), "manifest.toml")] {
        let url = server(files, |exchange| match exchange.path.strip_prefix("/old") {
            Some(rest) => status(&format!("302 Found\r\nLocation: /new{rest}")),
            None => exchange.honest(),
        });
        let proxy = fetch(&format!("{url}/old/{name}"));
        assert_eq!(layers_seen(&proxy, 225), [75; 3]);
        assert!(
            proxy.metric("fetch_level") == [2.0]
                && proxy.metric("fetch_failed_requests_total") == [0.0]
        );
        proxy.assert_metrics_are_documented();
    }
}

#[test]
fn errors_cut_replies_and_silence_are_retried_and_no_broken_unit_is_passed_on() {
    for (files, name) in [(dash(), "a.mpd"), (packed(), "manifest.toml")] {
        let url = server(files, |exchange| match exchange.nth % 40 {
            3 => status("503 Service Unavailable"),
            11 => exchange.honest()[..exchange.head.len() + 100].into(),
            19 => b"nonsense\r\n\r\n".into(),
            27 => {
                std::thread::sleep(Duration::from_secs(8));
                Vec::new()
            }
            _ => exchange.honest(),
        });
        let mut proxy = fetch(&format!("{url}/{name}"));
        assert!(layers_seen(&proxy, 150)[0] >= 50);
        let said = [(); 3].map(|()| warning(&mut proxy)).join("\n");
        assert!(
            ["503", "cut short", "no proper answer"].iter().all(|word| said.contains(word)),
            "{said}"
        );
        assert!(
            proxy.metric("fetch_lost_segments_total") == [0.0]
                && proxy.metric("fetch_timeouts_total")[0] > 0.0
        );
    }
}

#[test]
fn a_server_that_ignores_ranges_serves_dash_and_is_named_for_a_packed_video() {
    let url = server(dash().into_iter().chain(packed()).collect(), |exchange| exchange.whole());
    assert_eq!(layers_seen(&fetch(&format!("{url}/a.mpd")), 90), [30; 3]);
    assert!(
        warning(&mut fetch(&format!("{url}/manifest.toml")))
            .contains("blocks.bin: the server ignores ranges")
    );
}

#[test]
fn a_damaged_layer_is_named_and_left_out() {
    let (mut dash, mut packed) = (dash(), packed());
    (0..4).for_each(|segment| {
        drop(dash.insert(format!("{segment}-2"), b"<html>Sorry</html>".into()))
    });
    let blocks = packed.get_mut("blocks.bin").unwrap();
    let piece = blocks.len() / 4;
    (1..=4).for_each(|nth| blocks[nth * piece - 9] ^= 1);
    for (files, name, words) in [
        (dash, "a.mpd", "-2: it is not H.264"),
        (packed, "manifest.toml", "not those of the manifest"),
    ] {
        let mut proxy = fetch(&format!("{}/{name}", server(files, |exchange| exchange.honest())));
        assert_eq!(layers_seen(&proxy, 60), [30, 30, 0]);
        assert!(warning(&mut proxy).contains(words));
    }
}

#[test]
fn segments_without_parameter_sets_are_named_and_play_once_those_are_there() {
    let asked = AtomicUsize::new(0);
    let url = server(dash(), move |exchange| match exchange.path {
        "/start" if asked.fetch_add(1, Ordering::Relaxed) == 0 => status("404 Not Found"),
        _ => exchange.honest(),
    });
    let mut proxy = fetch(&format!("{url}/a.mpd"));
    assert!(warning(&mut proxy).contains("going by the segments' own parameter sets"));
    assert!(warning(&mut proxy).contains("0-0: no parameter sets of H.264 have come"));
    proxy.process.line_after("stream s is playing from");
    assert_eq!(layers_seen(&proxy, 45), [15; 3]);
}

#[test]
fn no_other_server_is_asked_and_no_secret_is_printed() {
    let other = TcpListener::bind("127.0.0.1:0").unwrap();
    let elsewhere = format!("http://{}/", other.local_addr().unwrap());
    let mut files = dash();
    let mpd = String::from_utf8(files["a.mpd"].clone()).unwrap();
    files.insert(
        "b.mpd".into(),
        mpd.replace("<Period>", &format!("<Period><BaseURL>{elsewhere}</BaseURL>")).into(),
    );
    let url = server(files, move |exchange| match exchange.path {
        "/away" => status(&format!("301 Moved Permanently\r\nLocation: {elsewhere}")),
        "/circle" => status("302 Found\r\nLocation: /circle"),
        "/huge" => b"HTTP/1.1 200 OK\r\nContent-Length: 999999999\r\n\r\n".into(),
        "/endless" => b"HTTP/1.1 200 OK\r\n\r\n<MPD".into(),
        _ => exchange.honest(),
    });
    for (path, words) in [
        ("b.mpd", "only the server in source"),
        ("away", "redirects to http://127.0.0.1:"),
        ("circle", "more than 5 times"),
        ("huge", "over 16 MiB"),
        ("endless", "no length"),
        ("absent", "404"),
    ] {
        let mut proxy =
            fetch(&format!("{}/{path}?key=hunter2", url.replace("://", "://ann:hunter2@")));
        let said = warning(&mut proxy);
        assert!(said.contains(words) && said.ends_with("trying again in 500ms"), "{said}");
        // That manifest comes whole, so no request fails.
        let is_counted = |failed: &f64| (*failed > 0.0) == (path != "b.mpd");
        wait_for("the count of failures", 5, || {
            proxy.metric("fetch_failed_requests_total").pop().filter(is_counted)
        });
        assert!(!proxy.process.said.contains("hunter2") && !proxy.metrics().contains("hunter2"));
    }
    other.set_nonblocking(true).unwrap();
    assert!(other.accept().is_err());
}

#[test]
fn a_reload_starts_to_fetch_and_stops_again() {
    let url = server(dash(), |exchange| exchange.honest());
    let mut proxy = fetch(&format!("{url}/absent"));
    let config = |feed: String| format!("http-listen = 0\n[[stream]]\nname = 's'\n{feed}");
    crate::reload::reload(&mut proxy, &config(format!("source = '{url}/a.mpd'")), "reloaded");
    assert_eq!(layers_seen(&proxy, 45), [15; 3]);
    crate::reload::reload(&mut proxy, &config("listen = 0\ncodec = 'vp8'".into()), "reloaded");
    wait_for("its metrics to go", 5, || proxy.metric("fetch_level").is_empty().then_some(()));
}

#[test]
fn wrong_keys_are_refused_and_those_that_suggest_prints_are_taken() {
    let folder = tempfile::tempdir().unwrap();
    let check = |source: &str, keys: &str| {
        std::fs::write(
            folder.path().join("edge.toml"),
            format!("[[stream]]\nname = 's'\nsource = '{source}'\n{keys}"),
        )
        .unwrap();
        command(&format!("layergate check {}/edge.toml", folder.path().display()))
    };
    let suggest = "layergate suggest --rate 8192kbit --round-trip 200ms --video 3.7mbit";
    assert!(
        stdout(&mut check("http://127.0.0.1:1/a", &stdout(&mut command(suggest))))
            .contains("valid")
    );
    // Kuschnig's figure 6.6.
    assert_eq!(json(command(suggest).arg("--json"))["enhanced_model_bps"], 4_647_943.0);
    assert_fails(command(suggest).args(["--loss", "5"]), 2, &["0.01 or 1%"]);
    for (source, keys, code, words) in [
        ("http://127.0.0.1:1/a", "fetch.connections = 0", 2, "from 1 to 16"),
        ("http://127.0.0.1:1/a", "fetch.conections = 2", 2, "\"connections\""),
        ("http://127.0.0.1:1/a", "fetch.levels = 'best'", 2, "quality-first"),
        ("http://127.0.0.1:1/a", "codec = 'vp8'", 2, "only H.264"),
        ("http://127.0.0.1:1/a", "ca-file = 'a.pem'", 2, "goes with a source of https"),
        ("https://127.0.0.1:1/a", "ca-file = 'edge.toml'", 1, "no certificate"),
        ("rtsp://127.0.0.1:1/a", "fetch.pause = '1s'", 2, "goes with a source of http"),
        ("file:///a.mpd", "", 2, "http or https"),
    ] {
        assert_fails(&mut check(source, keys), code, &[words]);
    }
}
