//! Manifests, and the fetcher against a server in virtual time.

use super::catalog::Place;
use super::*;

const BASE: &str = "http://example.org/films/a.mpd?token=1";

fn parse(text: &str) -> Result<Catalog, String> {
    Catalog::parse(&BASE.parse().unwrap(), text.as_bytes())
}

fn mpd(inside: &str) -> String {
    format!(
        "<MPD mediaPresentationDuration='P0Y0M0DT0H1M1.5S'><Period><AdaptationSet>{inside}</AdaptationSet></Period></MPD>"
    )
}

const LAYERS: &str = "<SegmentTemplate media='$RepresentationID$/$Number%03d$$$' initialization='i' duration='180000' timescale='90000'/>\
    <Representation id='c' dependencyId='a b' bandwidth='3000000'/>\
    <Representation id='a' bandwidth='1000000'/><Representation id='b' dependencyId='a' bandwidth='2000000'/>\
    <Representation id='d' mimeType='audio/mp4' bandwidth='9000000'/>";

#[test]
fn a_template_gives_each_layer_s_files_in_the_order_of_their_dependencies() {
    let catalog = parse(&mpd(&format!("<BaseURL>../v/</BaseURL>{LAYERS}"))).unwrap();
    assert_eq!(catalog.rates, [1e6, 2e6, 3e6]);
    let last = &catalog.segments[30];
    assert_eq!((catalog.segments.len(), last.length), (31, Span::from_millis(1500)));
    let files = Vec::from_iter(last.parts.iter().map(|part| part.place.file.path()));
    assert_eq!(files, ["/v/a/031$", "/v/b/031$", "/v/c/031$"]);
    assert_eq!(catalog.start.unwrap().file.as_str(), "http://example.org/v/i");
}

#[test]
fn a_list_may_name_ranges_of_one_file() {
    let list = "<Representation bandwidth='1'><BaseURL>all.264</BaseURL><SegmentList duration='2'>\
        <SegmentURL mediaRange='0-9'/><SegmentURL mediaRange='10-99'/></SegmentList></Representation>";
    let file = Arc::new("http://example.org/films/all.264".parse().unwrap());
    assert_eq!(
        parse(&mpd(list)).unwrap().segments[1].parts[0].place,
        Place { file, range: Some(10..100) }
    );
}

#[test]
fn a_manifest_that_cannot_be_followed_is_refused_with_the_cause() {
    let changed = |from, to| mpd(&LAYERS.replace(from, to));
    for (text, cause) in [
        (changed("media='", "media='file:///etc/"), "it names file:, and only"),
        (changed("media='", "media='//example.org:81/"), "http://example.org:81, and only"),
        (
            mpd(&format!("<BaseURL>https://example.org/</BaseURL>{LAYERS}")),
            "https://example.org, and only",
        ),
        (changed("id='a'", "id='a' dependencyId='c'"), "circle"),
        (changed("id='c'", "id='c' mimeType='video/mp4'"), "container"),
        (changed("90000", "0"), "needs a duration"),
        (changed("Number", "Time"), "may have only"),
        (changed("media='", &format!("media='{}", "$$".repeat(1500))), "over 2048 bytes"),
        (mpd(LAYERS).replace("0H", "99H"), "1 to 50000 segments"),
        (mpd(LAYERS).replace("<MPD", "<MPD type='dynamic'"), "live"),
        (format!("<!DOCTYPE a [<!ENTITY b 'c'>]>{}", mpd(LAYERS)), "not the XML"),
        ("<a b='/>'><!-- </a> -->".repeat(100_000), "nested too deeply"),
        ("<html></html>".into(), "no MPD"),
        ("#EXTM3U\nlow.m3u8".into(), "neither an MPD nor"),
    ] {
        let error = parse(&text).err().unwrap();
        assert!(error.contains(cause), "{error}");
    }
}

/// Every file has 250,000 bytes, which tell their place.
const SIZE: u64 = 250_000;

fn honest(request: &Request) -> Result<Reply, Failure> {
    let bytes = (request.range.start..request.range.end.min(SIZE)).map(|at| (at % 251) as u8);
    Ok(Reply { start: request.range.start, bytes: bytes.collect(), size: Some(SIZE), edition: 0 })
}

#[derive(Default)]
struct Log {
    /// With their milliseconds and connections.
    requests: Vec<(u64, usize, Request)>,
    levels: Vec<usize>,
    troubles: Vec<String>,
    has_given_up: bool,
    tally: Tally,
}

/// Runs for 20 s. `server` gives a reply and the milliseconds after which that comes, all at once.
fn run(mut server: impl FnMut(&Request) -> (u64, Result<Reply, Failure>)) -> Log {
    let (mut now, catalog) = (Time::default(), parse(&mpd(LAYERS)).unwrap().into());
    let mut fetcher = Fetcher::new(now, catalog, Settings::default(), Tally::default());
    let (mut log, mut pending) = (Log::default(), Vec::new());
    let file = Vec::from_iter((0..SIZE).map(|at| (at % 251) as u8));
    while now < Time::default() + Span::from_millis(20_000) {
        for (_, connection, reply) in
            Vec::from_iter(pending.extract_if(.., |own: &mut (Time, _, _)| own.0 <= now))
        {
            let reply: Result<Reply, Failure> = reply;
            fetcher.progress(
                now,
                connection,
                reply.as_ref().map_or(0, |own| own.bytes.len() as u64),
            );
            fetcher.finish(now, connection, reply);
        }
        fetcher.advance(now);
        for event in fetcher.events.drain(..) {
            match event {
                Event::Ask(connection, request) => {
                    assert!(pending.iter().all(|own| own.1 != connection));
                    let (millis, reply) = server(&request);
                    pending.push((now + Span::from_millis(millis), connection, reply));
                    log.requests.push((now.nanos() / 1_000_000, connection, request));
                }
                Event::Close(connection) => pending.retain(|own| own.1 != connection),
                Event::Play(delivery) => {
                    assert!(
                        delivery.parts.len() == delivery.level + 1
                            && delivery.parts.iter().all(|own| *own == file)
                    );
                    log.levels.push(delivery.level);
                }
                Event::Trouble(trouble) => log.troubles.push(trouble),
                Event::GiveUp(_) => log.has_given_up = true,
            }
        }
        now = pending.iter().map(|own| own.0).fold(fetcher.next_wake(), Time::min).max(now);
    }
    Log { tally: fetcher.tally(), ..log }
}

#[test]
fn on_a_fast_path_every_segment_plays_whole_from_the_first_on_and_connections_rest() {
    let log = run(|request| (20, honest(request)));
    assert_eq!((log.levels, log.troubles), (vec![2; 10], vec![]));
    // A full chunk earns 210 ms.
    let first = Vec::from_iter(log.requests.iter().filter(|own| own.1 == 0).map(|own| own.0));
    assert_eq!(first[..2], [0, 20 + 210]);
    assert!(log.tally.buffered <= Span::from_millis(14_000) && log.tally.stalled == Span::ZERO);
}

#[test]
fn a_chunk_that_is_overdue_is_asked_for_on_two_other_connections() {
    let is_it =
        |request: &Request| request.file.path().ends_with("a/002$") && request.range.start > 0;
    let mut has_hung = false;
    let log = run(|request| {
        let hangs = is_it(request) && !std::mem::replace(&mut has_hung, true);
        (if hangs { 60_000 } else { 20 }, honest(request))
    });
    let asked =
        Vec::from_iter(log.requests.iter().filter(|own| is_it(&own.2)).map(|own| (own.0, own.1)));
    let [(began, stuck), (again, one), (_, other)] = asked[..] else { panic!("{asked:?}") };
    assert!(
        (1000..=3000).contains(&(again - began)) && stuck != one && stuck != other && one != other
    );
    assert_eq!((log.tally.timeouts, log.levels[1], log.troubles), (1, 2, vec![]));
}

#[test]
fn replies_that_fail_or_hold_other_bytes_are_asked_for_again() {
    let mut count = 0;
    let log = run(|request| {
        count += 1;
        let mut reply = honest(request).unwrap();
        match count % 21 {
            0 => return (20, Err(Failure::Passing("it answered 503".into()))),
            7 => reply.bytes.truncate(100),
            14 => reply.start += 1,
            _ => {}
        }
        (20, Ok(reply))
    });
    assert!(log.levels.len() == 10 && log.tally.failures > 9 && log.tally.lost_segments == 0);
    assert!(log.troubles.iter().all(|trouble| trouble.ends_with("trying again")));
}

#[test]
fn a_server_that_cuts_every_range_to_64_kib_is_asked_for_the_rest() {
    let log = run(|request| {
        let mut reply = honest(request).unwrap();
        reply.bytes.truncate(64 << 10);
        (20, Ok(reply))
    });
    assert_eq!((log.levels, log.troubles), (vec![2; 10], vec![]));
}

#[test]
fn a_missing_or_huge_layer_is_played_without_and_a_missing_video_is_given_up() {
    let missing = || Err(Failure::Lasting("it answered 404".into()));
    let log = run(|request| match request.file.path() {
        path if path.contains("/c/") => {
            (20, honest(request).map(|own| Reply { size: Some(u64::MAX), ..own }))
        }
        path if path.ends_with("b/003$") || path.ends_with("a/005$") => (20, missing()),
        _ => (20, honest(request)),
    });
    assert_eq!((&log.levels[..4], log.tally.lost_segments), (&[1, 1, 0, 1][..], 1));
    for trouble in [
        "003$: it answered 404; playing the layers below",
        "005$: it answered 404; skipping the segment",
    ] {
        assert!(log.troubles.iter().any(|own| own == trouble), "{:?}", log.troubles);
    }
    let log = run(|_| (20, missing()));
    assert!(log.has_given_up && log.levels.is_empty() && log.requests.len() <= 3 * 20);
}

#[test]
fn a_server_that_is_too_slow_for_the_base_layer_is_named() {
    let mut count = 0;
    let log = run(|request| {
        count += 1;
        (if count > 12 { 4900 } else { 20 }, honest(request))
    });
    assert!(log.troubles.iter().any(|own| own.contains("too slowly")), "{:?}", log.troubles);
}

#[test]
fn the_chunks_of_two_editions_of_a_file_are_not_joined() {
    let log = run(|request| {
        let is_replaced = request.file.path().ends_with("c/002$") && request.range.start > 0;
        (20, honest(request).map(|own| Reply { edition: is_replaced.into(), ..own }))
    });
    assert_eq!(log.levels[..3], [2, 1, 2]);
    assert_eq!(log.troubles, ["002$: it has changed on the server; playing the layers below"]);
}

#[test]
fn a_file_that_changes_its_size_has_the_manifest_read_again() {
    assert!(!run(|request| (20, honest(request))).has_given_up);
    let log = run(|request| {
        let size = SIZE + u64::from(request.range.start > 0);
        (20, honest(request).map(|own| Reply { size: Some(size), ..own }))
    });
    assert!(log.has_given_up && log.troubles[0].contains("changed on the server"));
}
