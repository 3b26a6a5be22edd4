//! The manifest of DASH-SVC (ISO/IEC 23009-1): a representation for each layer, tied by `dependencyId`.

use std::sync::Arc;

use roxmltree::{Document, Node, ParsingOptions};
use url::Url;

use super::catalog::{Catalog, Part, Place, Segment, on_same_server};
use crate::media::video::MAX_PIECES;
use crate::units::Span;

const MAX_REPRESENTATIONS: usize = 64;
const MAX_NODES: u32 = 1 << 20;
/// The parser takes stack for each level, and time for each pair of an element's attributes.
const MAX_DEPTH: usize = 64;
const MAX_ATTRIBUTES: usize = 256;
/// What all addresses may take in memory, and one of them.
const MAX_MEMORY: usize = 64 << 20;
const MAX_URL: usize = 2048;

type Result<T> = std::result::Result<T, String>;

fn children<'a>(node: Node<'a, 'a>, name: &'static str) -> impl Iterator<Item = Node<'a, 'a>> {
    node.children().filter(move |child| child.tag_name().name() == name)
}

/// The elements of this name in a representation and in what encloses it, the nearest first.
fn inherited<'a>(node: Node<'a, 'a>, name: &'static str) -> Vec<Node<'a, 'a>> {
    node.ancestors().filter_map(|outer| children(outer, name).next()).collect()
}

fn attribute<'a>(nodes: &[Node<'a, 'a>], name: &str) -> Option<&'a str> {
    nodes.iter().find_map(|node| node.attribute(name)).map(str::trim)
}

fn number(nodes: &[Node], name: &str) -> Result<Option<u64>> {
    let parse = |text: &str| text.parse().map_err(|_| format!("{name} is not a whole number"));
    attribute(nodes, name).map(parse).transpose()
}

pub(super) fn parse(url: &Url, text: &str) -> Result<Catalog> {
    if !is_tame(text) {
        return Err("its XML is nested too deeply, or has too many attributes".into());
    }
    let options = ParsingOptions { nodes_limit: MAX_NODES, ..ParsingOptions::default() };
    let document = Document::parse_with_options(text, options)
        .map_err(|error| format!("it is not the XML of an MPD, at {}", error.pos()))?;
    let root = document.root_element();
    let periods: Vec<_> = children(root, "Period").collect();
    let period = match (root.tag_name().name(), root.attribute("type"), &periods[..]) {
        ("MPD", Some("dynamic"), _) => {
            return Err("it is live, and only a static MPD is read".into());
        }
        ("MPD", _, [only]) => *only,
        ("MPD", ..) => return Err("an MPD must have exactly one Period".into()),
        _ => return Err("it is XML, but no MPD: check the path in source".into()),
    };
    let total = attribute(&[period], "duration").or(root.attribute("mediaPresentationDuration"));
    let total =
        total.map(|text| seconds(text).ok_or("its duration is not like PT1M30S")).transpose()?;
    let mut catalog =
        Catalog { rates: Vec::new(), segments: Vec::new(), start: None, packed: None };
    let mut memory = 0;
    for (level, node) in layers(period)?.into_iter().enumerate() {
        let layer = Layer::new(url, node)?;
        let rate = layer.bandwidth as f64;
        catalog.rates.push(catalog.rates.last().map_or(rate, |lower| lower.max(rate)));
        let (length, count) = layer.timing(total)?;
        if level == 0 {
            catalog.start = layer.start()?;
            let segment = |nth: usize| {
                let rest =
                    total.map(|total| total - length * nth as f64).filter(|rest| *rest >= 0.001);
                let length = Span::from_seconds(rest.map_or(length, |rest| rest.min(length)));
                Segment { length, parts: Vec::new() }
            };
            catalog.segments = (0..count).map(segment).collect();
        } else if count != catalog.segments.len() {
            return Err("its layers have different numbers of segments".into());
        }
        for (nth, segment) in catalog.segments.iter_mut().enumerate() {
            let place = layer.segment(nth)?;
            memory += 2 * size_of::<Part>() + size_of::<Url>() + place.file.as_str().len();
            if memory > MAX_MEMORY {
                return Err(
                    "it names too many files: cut the video up, or into longer segments".into()
                );
            }
            segment.parts.push(Part { level, place, block: 0 });
        }
    }
    Ok(catalog)
}

/// Whether the nesting and the attributes are within bounds. It may err towards no.
fn is_tame(mut text: &str) -> bool {
    let mut depth = 0usize;
    while let Some((_, tag)) = text.split_once('<') {
        let skipped = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")];
        if let Some((rest, end)) = skipped.iter().find_map(|(a, b)| Some((tag.strip_prefix(a)?, b)))
        {
            text = rest.split_once(end).map_or("", |(_, after)| after);
            continue;
        }
        let (mut quote, mut values) = (None, 0);
        let end = tag.find(|letter| {
            match quote {
                Some(open) if open == letter => quote = None,
                None if matches!(letter, '"' | '\'') => {
                    (quote, values) = (Some(letter), values + 1)
                }
                _ => {}
            }
            quote.is_none() && letter == '>'
        });
        let inside;
        (inside, text) = tag.split_at(end.unwrap_or(tag.len()));
        depth = match inside.starts_with('/') {
            true => depth.saturating_sub(1),
            false => depth + usize::from(!inside.ends_with('/')),
        };
        if depth > MAX_DEPTH || values > MAX_ATTRIBUTES {
            return false;
        }
    }
    true
}

/// The video with the highest bandwidth, after all that it depends on.
fn layers<'a>(period: Node<'a, 'a>) -> Result<Vec<Node<'a, 'a>>> {
    let kind = |node: Node<'a, 'a>| node.ancestors().find_map(|own| own.attribute("mimeType"));
    let all = children(period, "AdaptationSet").flat_map(|set| children(set, "Representation"));
    let all: Vec<_> =
        all.filter(|node| kind(*node).is_none_or(|own| own.starts_with("video/"))).collect();
    if all.len() > MAX_REPRESENTATIONS {
        return Err(format!("it has over {MAX_REPRESENTATIONS} representations of video"));
    }
    let best = all.iter().max_by_key(|node| number(&[**node], "bandwidth").ok().flatten());
    let best = *best.ok_or("it has no representation of video")?;
    if kind(best).is_some_and(|kind| ["mp4", "webm", "mp2t"].iter().any(|own| kind.contains(own))) {
        return Err(
            "its video is in a container, and DASH-SVC has bare H.264 in each segment".into()
        );
    }
    let (mut ordered, mut pending) = (Vec::new(), vec![best]);
    while let Some(&node) = pending.last() {
        let mut ids = node.attribute("dependencyId").unwrap_or_default().split_whitespace();
        let has_id = |own: &Node, id| own.attribute("id") == Some(id);
        match ids.find(|id| !ordered.iter().any(|own| has_id(own, id))) {
            None => ordered.extend(pending.pop()),
            Some(id) => pending.push(
                *(all.iter().find(|own| has_id(own, id) && !pending.contains(own))).ok_or(
                    "a dependencyId names no other representation, or goes round in a circle",
                )?,
            ),
        }
    }
    Ok(ordered)
}

/// One representation.
struct Layer<'a> {
    node: Node<'a, 'a>,
    base: Url,
    bandwidth: u64,
    /// Its `SegmentList`s or `SegmentTemplate`s, the nearest first.
    rules: Vec<Node<'a, 'a>>,
    listed: Vec<Node<'a, 'a>>,
    /// Of a template. They are read once, since an attribute may be as long as the manifest.
    media: Option<&'a str>,
    first_number: u64,
}

impl<'a> Layer<'a> {
    fn new(url: &Url, node: Node<'a, 'a>) -> Result<Self> {
        let mut bases = inherited(node, "BaseURL").into_iter().rev();
        let base = bases
            .try_fold(url.clone(), |base, own| resolve(&base, own.text().unwrap_or_default()))?;
        let bandwidth = number(&[node], "bandwidth")?.ok_or("a representation has no bandwidth")?;
        let lists = inherited(node, "SegmentList");
        let listed =
            Vec::from_iter(lists.iter().take(1).flat_map(|list| children(*list, "SegmentURL")));
        let rules = if listed.is_empty() { inherited(node, "SegmentTemplate") } else { lists };
        if rules.is_empty() || rules.iter().any(|own| children(*own, "SegmentTimeline").count() > 0)
        {
            return Err("it needs a SegmentList or SegmentTemplate, with no SegmentTimeline".into());
        }
        let (media, first_number) =
            (attribute(&rules, "media"), number(&rules, "startNumber")?.unwrap_or(1));
        Ok(Self { node, base, bandwidth, rules, listed, media, first_number })
    }

    /// The seconds of a segment, and how many there are.
    fn timing(&self, total: Option<f64>) -> Result<(f64, usize)> {
        let scale = number(&self.rules, "timescale")?.unwrap_or(1) as f64;
        let length = number(&self.rules, "duration")?.map(|ticks| ticks as f64 / scale).or(total);
        let length = length.filter(|length| (0.01..=600.0).contains(length));
        let length = length.ok_or("a segment needs a duration, from 0.01 to 600 seconds")?;
        let count = match self.listed.len() {
            0 => (total.ok_or("it needs a mediaPresentationDuration")? / length - 1e-6).ceil()
                as usize,
            count => count,
        };
        let is_sane = (1..=MAX_PIECES).contains(&count);
        is_sane.then_some((length, count)).ok_or(format!("a video has 1 to {MAX_PIECES} segments"))
    }

    fn start(&self) -> Result<Option<Place>> {
        if let Some(template) = attribute(&self.rules, "initialization") {
            return self.place(&self.expand(template, 0)?, None).map(Some);
        }
        let holders = self.rules.iter().copied().chain(inherited(self.node, "SegmentBase"));
        let own = holders.flat_map(|holder| children(holder, "Initialization")).next();
        own.map(|own| {
            self.place(own.attribute("sourceURL").unwrap_or_default(), own.attribute("range"))
        })
        .transpose()
    }

    fn segment(&self, nth: usize) -> Result<Place> {
        if let Some(own) = self.listed.get(nth) {
            return self
                .place(own.attribute("media").unwrap_or_default(), own.attribute("mediaRange"));
        }
        let template = self.media.ok_or("a SegmentTemplate has no media")?;
        self.place(&self.expand(template, self.first_number.saturating_add(nth as u64))?, None)
    }

    fn place(&self, reference: &str, range: Option<&str>) -> Result<Place> {
        let bytes = |text: &str| {
            let (first, last) = text.trim().split_once('-')?;
            Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?)
                .filter(|range| !range.is_empty())
        };
        let range = range.map(|text| bytes(text).ok_or("a range is not like 0-499")).transpose()?;
        Ok(Place { file: Arc::new(resolve(&self.base, reference)?), range })
    }

    /// Fills in what stands between dollar signs.
    fn expand(&self, template: &str, number: u64) -> Result<String> {
        let mut text = String::new();
        for (nth, piece) in of_bearable_length(template)?.split('$').enumerate() {
            let (name, format) = piece.split_once("%0").unwrap_or((piece, "1d"));
            let width = format
                .strip_suffix('d')
                .and_then(|width| width.parse::<u8>().ok())
                .map(usize::from);
            match (name, width) {
                _ if nth % 2 == 0 => text += piece,
                ("", _) => text += "$",
                ("RepresentationID", _) => text += self.node.attribute("id").unwrap_or_default(),
                ("Number", Some(width)) => text += &format!("{number:0width$}"),
                ("Bandwidth", Some(width)) => text += &format!("{:0width$}", self.bandwidth),
                _ => {
                    return Err(
                        "a template may have only $RepresentationID$, $Number$ and $Bandwidth$"
                            .into(),
                    );
                }
            }
            if text.len() > MAX_URL {
                break;
            }
        }
        Ok(text)
    }
}

fn of_bearable_length(address: &str) -> Result<&str> {
    let is_bearable = address.len() <= MAX_URL;
    is_bearable
        .then_some(address)
        .ok_or_else(|| format!("an address in it has over {MAX_URL} bytes"))
}

fn resolve(base: &Url, reference: &str) -> Result<Url> {
    on_same_server(base, of_bearable_length(reference)?)
        .map_err(|other| format!("it names {other}"))
}

/// An `xs:duration`. Years and months have no fixed length, so they must be 0.
fn seconds(text: &str) -> Option<f64> {
    let text = text.trim().strip_prefix('P')?;
    let (date, time) = text.split_once('T').unwrap_or((text, ""));
    let sum = |text: &str, units: [(char, f64); 3]| {
        let add = |(sum, rest): (f64, _), (letter, unit): (char, f64)| match str::split_once(
            rest, letter,
        ) {
            Some((count, rest)) => {
                let count = count.parse::<f64>().ok().filter(|count| *count >= 0.0)?;
                Some((if count == 0.0 { sum } else { sum + count * unit }, rest))
            }
            None => Some((sum, rest)),
        };
        units
            .into_iter()
            .try_fold((0.0, text), add)
            .filter(|(_, rest)| rest.is_empty())
            .map(|own| own.0)
    };
    let days = sum(date, [('Y', f64::NAN), ('M', f64::NAN), ('D', 86_400.0)])?;
    Some(days + sum(time, [('H', 3600.0), ('M', 60.0), ('S', 1.0)])?).filter(|sum| sum.is_finite())
}
