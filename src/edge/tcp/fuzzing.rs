//! Harnesses for viewers on TCP, whose sockets take what they like.

use serde::Deserialize;

use super::group::Recording;
use super::*;
use crate::edge::config::Config;
use crate::edge::{Nowhere, Track};
use crate::fuzzing::{Harness, Input, script};
use crate::media::block_stream::BlockStream;
use crate::media::fuzzing::PLAYOUT;
use crate::media::reel::Reel;
use crate::wire::codec::Codec;
use crate::wire::fuzzing::video::{Encoder, KINDS};

pub(crate) const LIVE: Harness = Harness { name: "live-viewer", check: live, seed: script };
pub(crate) const RECORDING: Harness =
    Harness { name: "recording", check: recording, seed: PLAYOUT.seed };

const PLAIN: Form = Form::Container { is_chunked: false };

#[derive(Default)]
struct Socket {
    room: usize,
    taken: Vec<u8>,
}

impl Pipe for Socket {
    fn write(&mut self, bytes: &[u8]) -> usize {
        let len = bytes.len().min(self.room);
        self.room -= len;
        self.taken.extend(&bytes[..len]);
        len
    }

    fn window(&self) -> Option<(usize, Span)> {
        Some((self.room % 5000, Span::from_millis(self.taken.len() as u64 % 100)))
    }
}

fn edge(codec: Codec, terms: Terms) -> Edge {
    let config = Config::default();
    let mut edge = Edge::new(config.radio(), [(codec, Default::default())], 0, 1);
    edge.add_receiver(0, config.player(0, None, false));
    edge.put_on_tcp(0, terms);
    edge
}

/// Whether the bytes are nothing but pieces, each behind a header of `len` bytes that gives its size.
fn is_framed(mut rest: &[u8], len: usize, size: impl Fn(&[u8]) -> usize) -> bool {
    while let Some(after) = rest.get(..len).and_then(|header| rest.get(len + size(header)..)) {
        rest = after;
    }
    rest.is_empty()
}

/// However the source is damaged, what is written keeps its form.
fn live(mut input: Input) -> bool {
    let mut source = Encoder::new(input.pick(&KINDS), 1);
    let (codec, name) =
        (source.kind.codec, input.pick(&["priority", "deadline", "timed-writes", "tcp-state"]));
    let form = input.pick(&[
        PLAIN,
        Form::Interleaved(0),
        if codec.has_start_codes() { Form::Blocks } else { PLAIN },
    ]);
    let control = Method::deserialize(toml::Value::from(name)).unwrap();
    let mut edge = edge(codec, Terms { control, ..Config::default().terms(form, false) });
    let (mut now, mut socket, from) =
        (Time::default(), Socket::default(), ([192, 0, 2, 1], 1).into());
    while !input.is_empty() {
        for mut packet in source.picture(&mut input, 300) {
            match input.byte() {
                250..=252 => continue,
                253.. => input.damage(&mut packet, 40),
                _ => {}
            }
            edge.take_from_source(now, (0, Track::Video), from, &packet, &mut Nowhere);
        }
        now = now + Span::from_millis(input.pick(&[33, 33, 33, 33, 0, 100, 100, 1500]));
        edge.advance(now, &mut Nowhere);
        socket.room = input.pick(&[0, 7, 500, 500, 500, 100_000]);
        edge.serve(now, 0, &mut socket);
    }
    socket.room = usize::MAX;
    assert!(matches!(edge.serve(now, 0, &mut socket), Wait::Pictures | Wait::Until(_)));
    let bytes = &socket.taken[..];
    assert!(match form {
        _ if bytes.is_empty() => true,
        Form::Blocks => BlockStream::default().take(bytes, &mut Vec::new()).is_ok(),
        Form::Interleaved(_) =>
            is_framed(bytes, 4, |own| u16::from_be_bytes([own[2], own[3]]).into()),
        _ if codec.has_start_codes() => bytes.starts_with(&[0, 0, 0, 1]),
        _ => is_framed(&bytes[32..], 12, |own| u32::from_le_bytes(*own.first_chunk().unwrap())
            as usize),
    });
    !bytes.is_empty()
}

/// What a viewer of a file is written on a link without a limit.
fn watch(file: &[u8], form: Form) -> Option<(Codec, Vec<u8>)> {
    let reel = Reel::open(file, 2.0).ok()?;
    let (codec, mut recording) = (reel.codec, Recording::new(reel).ok()?);
    let mut edge = edge(codec, Config::default().terms(form, true));
    let (mut now, mut socket) = (Time::default(), Socket { room: usize::MAX, taken: Vec::new() });
    loop {
        match edge.serve(now, 0, &mut socket) {
            Wait::Group => edge.give_group(now, 0, recording.next_group().ok()?),
            Wait::Until(time) => now = time,
            Wait::Done => return Some((codec, socket.taken)),
            other => panic!("it waits for {other:?}"),
        }
    }
}

/// The same bytes are also given to `receive`, as if they were blocks.
fn recording(Input(file): Input) -> bool {
    let _ = BlockStream::default().take(file, &mut Vec::new());
    let Some((codec, plain)) = watch(file, PLAIN) else { return false };
    assert!(plain.len() <= file.len());
    if let Some((_, blocks)) = watch(file, Form::Blocks).filter(|_| codec.has_start_codes()) {
        let (mut stream, mut restored) = (BlockStream::default(), Vec::new());
        stream.take(&blocks, &mut restored).unwrap();
        stream.end(&mut restored);
        assert!(restored.len() <= plain.len());
    }
    true
}

#[test]
fn what_a_live_viewer_is_written_keeps_its_form() {
    LIVE.exercise(200, 0);
}
