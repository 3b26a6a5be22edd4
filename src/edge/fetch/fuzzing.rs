//! Harnesses for manifests, and for a fetcher whose server does anything.

use std::sync::Arc;

use fastrand::Rng;
use url::Url;

use super::catalog::Catalog;
use super::join::Joiner;
use super::level::Method;
use super::settings::Settings;
use super::{Event, Failure, Fetcher, Reply, Request};
use crate::fuzzing::{Harness, Input, parts, script};
use crate::media::fuzzing::any_h264;
use crate::units::{Span, Time};

pub(crate) const CATALOG: Harness = Harness { name: "catalog", check: catalog, seed: any_manifest };
pub(crate) const FETCHER: Harness = Harness { name: "fetcher", check: fetcher, seed: script };
pub(crate) const SEGMENT: Harness = Harness {
    name: "segment",
    check: segment,
    seed: |random| {
        let (start, layer) = (vec![0, 0, 1, 0x68, 0xce, 0x38, 0x80], any_h264(random));
        parts([start, layer.clone(), layer])
    },
};

const TEMPLATE: &str = "<MPD mediaPresentationDuration='PT0H7.5S'><BaseURL>../a/</BaseURL><Period>\
    <AdaptationSet mimeType='video/264'><SegmentTemplate media='$RepresentationID$-$Number%02d$' \
    initialization='$Bandwidth$' duration='50' timescale='25'/><Representation id='0' bandwidth='20000'/>\
    <Representation id='1' dependencyId='0' bandwidth='40000'/></AdaptationSet></Period></MPD>";
const LIST: &str = "<?xml version='1.0'?><MPD><!-- a --><Period><AdaptationSet>\
    <Representation id='0' bandwidth='1'><SegmentList duration='2'><Initialization range='0-8'/>\
    <SegmentURL media='http://example.org/a' mediaRange='9-99'/></SegmentList></Representation>\
    </AdaptationSet></Period></MPD>";

fn any_manifest(random: &mut Rng) -> Vec<u8> {
    let hash = "0".repeat(64);
    let packed = format!(
        "data = 'a/b'\n[[layer]]\nindices = [0, 0, 0]\nwidth = 1\nheight = 1\nrating = 0.5\n\
         [[layer]]\nindices = [0, 1, 0]\nwidth = 1\nheight = 1\nrating = 0.0\n\
         [[piece]]\nseconds = 1.0\nbytes = [5, {}]\nsha256 = ['{hash}', '{hash}']\n",
        random.u16(1..)
    );
    random.choice([TEMPLATE, LIST, &packed]).unwrap().into()
}

fn parse(bytes: &[u8]) -> Result<Catalog, String> {
    Catalog::parse(&Url::parse("http://example.org/films/a").unwrap(), bytes)
}

fn catalog(Input(bytes): Input) -> bool {
    let Ok(catalog) = parse(bytes) else { return false };
    assert!(!catalog.segments.is_empty() && catalog.rates.is_sorted());
    for segment in &catalog.segments {
        assert!(segment.length > Span::ZERO && segment.parts.is_sorted_by_key(|part| part.level));
        assert!(segment.parts.iter().all(|part| part.level < catalog.rates.len()));
    }
    let parts = catalog.segments.iter().flat_map(|segment| &segment.parts);
    for place in parts.map(|part| &part.place).chain(&catalog.start) {
        assert_eq!(place.file.origin().ascii_serialization(), "http://example.org");
        assert!(place.range.as_ref().is_none_or(|range| !range.is_empty()));
    }
    Fetcher::new(Time::default(), catalog.into(), Settings::default(), Default::default())
        .advance(Time::default());
    true
}

fn segment(input: Input) -> bool {
    let (catalog, mut parts) =
        (parse(TEMPLATE.as_bytes()).unwrap(), input.parts().map(<[u8]>::to_vec));
    let mut joiner = Joiner::default();
    joiner.start = Joiner::check_start(parts.next().unwrap_or_default()).unwrap_or_default();
    let delivery = super::Delivery {
        number: 0,
        segment: 0,
        at: Time::default(),
        level: 1,
        parts: parts.collect(),
    };
    let (frames, trouble) = joiner.join(&catalog, &delivery);
    assert!(frames.is_sorted_by(|a, b| a.send_at < b.send_at));
    assert!(frames.iter().all(|frame| frame.send_at < 2.0 && frame.show_at < 2.0));
    trouble.is_none() && !frames.is_empty()
}

/// Of every file. A byte tells its place.
const SIZE: u64 = 10_000;

fn bytes(range: std::ops::Range<u64>) -> Vec<u8> {
    range.map(|at| (at % 251) as u8).collect()
}

/// It may send other bytes than were asked for, but says truly which.
fn answer(input: &mut Input, Request { range, .. }: Request) -> Result<Reply, Failure> {
    let (range, size) = match input.below(32) {
        25 => return Err(Failure::Lasting(String::new())),
        26 | 27 => return Err(Failure::Passing(String::new())),
        28 => (0..SIZE, Some(SIZE)),
        29 => (input.short().into()..range.end, Some(SIZE)),
        30 => (range.start..input.short().into(), Some(SIZE)),
        31 => (range, input.pick(&[None, Some(u64::MAX), Some(SIZE + 1)])),
        _ => (range, Some(SIZE)),
    };
    Ok(Reply {
        start: range.start,
        bytes: bytes(range.start..range.end.min(SIZE)),
        size,
        edition: 0,
    })
}

fn fetcher(mut input: Input) -> bool {
    let mut settings = Settings::default();
    (settings.connections, settings.chunk_bytes) =
        (1 + input.below(5), input.pick(&[4096, 1 << 20]));
    settings.levels =
        input.pick(&[Method::Smooth, Method::Greedy, Method::FetchTime, Method::Priority]);
    let (mut now, catalog) = (Time::default(), Arc::new(parse(TEMPLATE.as_bytes()).unwrap()));
    let mut fetcher = Fetcher::new(now, catalog, settings, Default::default());
    let (mut asked, mut played, file) = (vec![None; settings.connections], None, bytes(0..SIZE));
    while !input.is_empty() {
        for turn in 0.. {
            fetcher.advance(now);
            assert!(turn < 1000, "it would never sleep");
            if fetcher.next_wake() > now {
                break;
            }
        }
        for event in fetcher.events.drain(..) {
            match event {
                Event::Ask(connection, request) => {
                    assert!(asked[connection].replace(request).is_none())
                }
                Event::Close(connection) => asked[connection] = None,
                Event::Play(delivery) => {
                    assert!(
                        !delivery.parts.is_empty()
                            && delivery.parts.iter().all(|part| *part == file)
                    );
                    assert!(
                        played.replace((delivery.number, delivery.at))
                            < Some((delivery.number, Time::default()))
                    );
                }
                Event::Trouble(_) => {}
                Event::GiveUp(_) => return true,
            }
        }
        let connection = input.below(asked.len());
        if let Some(request) = asked[connection].take_if(|_| !input.one_in(4)) {
            let reply = answer(&mut input, request);
            fetcher.progress(
                now,
                connection,
                reply.as_ref().map_or(0, |own| own.bytes.len() as u64),
            );
            fetcher.finish(now, connection, reply);
        } else {
            now =
                fetcher.next_wake().min(now + Span::from_millis(input.pick(&[1, 100, 100, 6000])));
        }
    }
    played.is_some()
}

#[test]
fn the_fetcher_plays_only_whole_and_true_layers_in_order() {
    FETCHER.exercise(300, 0);
}
