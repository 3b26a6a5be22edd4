//! RTP and the payloads of each codec, RTCP, and session descriptions.

use fastrand::Rng;

use super::video::{Encoder, KINDS};
use crate::fuzzing::{Harness, Input, noise, parts};
use crate::wire::codec::{Codec, LayerReader, Marking, h264, h265, vp9};
use crate::wire::rtcp::{self, Message};
use crate::wire::rtp::Rtp;
use crate::wire::sdp::{self, Audio, Description, Offer};
use crate::wire::{be16, demux};

pub(crate) const STREAM: Harness = Harness { name: "stream", check: stream, seed: any_stream };
pub(crate) const FRAGMENTS: Harness = Harness {
    name: "fragments",
    check: fragments,
    seed: |random| [vec![random.u8(..), random.u8(..), 0x21, 1], noise(random, 300)].concat(),
};
pub(crate) const RTCP: Harness = Harness { name: "rtcp", check: rtcp, seed: any_rtcp };
pub(crate) const SDP: Harness =
    Harness { name: "sdp", check: sdp, seed: |random| any_description(random).into() };

fn any_stream(random: &mut Rng) -> Vec<u8> {
    let mut encoder = Encoder::new(random.choice(KINDS).unwrap(), 1);
    let script = noise(random, 20);
    let mut input = Input(&script);
    parts((0..4).flat_map(|_| encoder.picture(&mut input, 0)))
}

/// Every reader gets every packet, as when a payload type is named wrongly.
fn stream(input: Input) -> bool {
    let codecs = Codec::NAMES.iter().map(|(_, codec)| codec.reader());
    let markings = Marking::NAMES.iter().map(|(_, marking)| marking.reader(super::video::ID));
    let (mut readers, mut is_read) = (Vec::from_iter(codecs.chain(markings)), false);
    for bytes in input.parts() {
        let Some(clear) = Rtp::parse_clear(bytes) else { continue };
        assert_eq!(demux::protocol(bytes), Some(demux::Protocol::Rtp));
        assert!(bytes.ends_with(clear.payload));
        let Some(rtp) = Rtp::parse(bytes) else { continue };
        assert!(clear.payload.starts_with(rtp.payload));
        for extension in rtp.extensions().map(Some).chain([None]) {
            let mut again = Vec::new();
            rtp.header.emit(extension, &mut again);
            let again = Rtp::parse(&again).unwrap();
            assert_eq!((again.header, again.extensions().next()), (rtp.header, extension));
        }
        assert!(Marking::find_descriptor(&rtp).is_none_or(|id| rtp.extension(id).is_some()));
        readers.iter_mut().for_each(|reader| is_read |= read(reader.as_mut(), &rtp));
        plain_vp9(rtp.payload);
    }
    is_read
}

fn read(reader: &mut dyn LayerReader, rtp: &Rtp) -> bool {
    let units = reader.units(rtp.payload).unwrap_or(vec![rtp.payload]);
    assert!(units.iter().map(|unit| unit.len()).sum::<usize>() <= rtp.payload.len());
    let mut is_read = false;
    for unit in units {
        let Some(reading) = reader.read(&rtp.with_payload(unit)) else { continue };
        for counter in [reading.picture_id, reading.base_index].into_iter().flatten() {
            let (mut moved, step) = (unit.to_vec(), rtp.header.sequence);
            counter.add(&mut moved, step);
            assert_eq!(reader.read(&rtp.with_payload(&moved)), Some(reading));
            counter.add(&mut moved, step.wrapping_neg());
            assert_eq!(moved, unit);
        }
        is_read = true;
    }
    is_read
}

fn plain_vp9(payload: &[u8]) {
    let Some((layered, len)) = vp9::parse(payload) else { return };
    let mut out = Vec::new();
    vp9::emit_plain(payload, 0, &mut out);
    let (plain, plain_len) = vp9::parse(&out).unwrap();
    assert_eq!((&out[plain_len..], plain.picture_id), (&payload[len..], layered.picture_id));
}

fn fragments(mut input: Input) -> bool {
    let (is_h265, limit, unit) = (input.one_in(2), 12 + input.below(256), input.0);
    let payloads = if is_h265 { h265::payloads(unit, limit) } else { h264::payloads(unit, limit) };
    assert!(payloads.iter().all(|payload| payload.len() <= limit));
    let [first, _, ..] = &payloads[..] else {
        assert_eq!(payloads.concat(), unit);
        return false;
    };
    // RFC 7798, section 4.4.3, and RFC 6184, section 5.8.
    let mut joined = match is_h265 {
        true => vec![first[0] & 0x81 | (first[2] & 0x3f) << 1, first[1]],
        false => vec![first[0] & 0xe0 | first[1] & 0x1f],
    };
    let flags_at = joined.len();
    for (n, payload) in payloads.iter().enumerate() {
        let flags = [0x80, 0x40].map(|flag| payload[flags_at] & flag != 0);
        assert_eq!(flags, [n == 0, n + 1 == payloads.len()]);
        joined.extend(&payload[flags_at + 1..]);
    }
    assert_eq!(joined, unit);
    true
}

fn any_rtcp(random: &mut Rng) -> Vec<u8> {
    let estimate = [0x8fce_0005, 1, 0, 0x5245_4d42, random.u32(..), 7].map(u32::to_be_bytes);
    let mut parts = [
        rtcp::sender_report(1, random.u64(..), 2, 3, 4),
        rtcp::receiver_report(1, 2, random.i32(-9..9), 3, &[random.u16(..)]),
        rtcp::key_frame_request(1, 2),
        estimate.concat(),
    ];
    random.shuffle(&mut parts);
    parts.concat()
}

fn rtcp(Input(bytes): Input) -> bool {
    let messages = rtcp::parse(bytes);
    assert!(messages.len() <= bytes.len() / 4);
    let cut = usize::from(be16(bytes, 6).unwrap_or(0)) % (bytes.len() + 1);
    assert!(messages.starts_with(&rtcp::parse(&bytes[..cut])));
    for &message in &messages {
        let again = match message {
            Message::Clock { ssrc, ntp, timestamp } => {
                rtcp::sender_report(ssrc, ntp, timestamp, 0, 0)
            }
            Message::Reception { ssrc, lost, highest } => {
                rtcp::receiver_report(1, ssrc, lost, highest.into(), &[])
            }
            Message::KeyFrameRequest => rtcp::key_frame_request(1, 2),
            _ => continue,
        };
        assert_eq!(rtcp::parse(&again), [message]);
    }
    !messages.is_empty()
}

pub(crate) fn any_description(random: &mut Rng) -> String {
    let parameters = random.bool().then(|| "stereo=1".into());
    let audio = Audio { payload_type: 111, encoding: "opus/48000/2".into(), parameters };
    let description = Description {
        codec: random.choice(Codec::NAMES).unwrap().1,
        payload_type: random.u8(96..111),
        descriptor_id: random.bool().then_some(3),
        audio: random.bool().then_some(audio),
    };
    let firsts = [0x67, 0x68, 0x40, 0x42, 0x44];
    description.to_text("seed", None, &firsts.map(|first| vec![first, 1, 0x80, random.u8(..)]))
}

fn sdp(Input(bytes): Input) -> bool {
    let payloads = sdp::payloads(&String::from_utf8_lossy(bytes)).unwrap_or_default();
    assert!(payloads.iter().all(|payload| payload.payload_type < 128));
    let Ok(offer) = Offer::parse(bytes) else { return false };
    // What a camera says goes on to players, and must add no line of its own there.
    let text = offer.description.to_text("name", None, &offer.parameter_sets);
    assert!(text.lines().all(|line| !line.contains(char::is_control)));
    let again = Offer::parse(text.as_bytes()).unwrap();
    assert_eq!(again.description, offer.description);
    assert!(again.parameter_sets.iter().all(|set| offer.parameter_sets.contains(set)));
    true
}

#[test]
fn rtp_rtcp_and_descriptions_come_back_as_they_were() {
    [STREAM, FRAGMENTS, RTCP, SDP].iter().for_each(|harness| harness.exercise(200, 20));
}
