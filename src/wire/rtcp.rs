//! The RTCP messages that the proxy reads and writes (RFC 3550, RFC 4585, RFC 5104).

use super::{array, be16, be32};

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const DESCRIPTION: u8 = 202;
const TRANSPORT_FEEDBACK: u8 = 205;
const PAYLOAD_FEEDBACK: u8 = 206;
const PADDED: u8 = 0x20;
const CNAME: &[u8] = b"layergate";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Message {
    /// The sender's clock, in units of 2^-32 s, at this RTP timestamp.
    Clock { ssrc: u32, ntp: u64, timestamp: u32 },
    /// What a receiver has had of `ssrc` so far.
    Reception { ssrc: u32, lost: i32, highest: u16 },
    /// The packet of `ssrc` with this number is missing, and so is each of the next 16 whose bit is set.
    Nack { ssrc: u32, first: u16, following: u16 },
    /// A picture loss indication or a full intra request.
    KeyFrameRequest,
    /// The receiver's own estimate of its link (REMB), in bits a second.
    Estimate(u64),
}

/// The messages of a compound packet, up to the first part that is broken.
pub(crate) fn parse(mut bytes: &[u8]) -> Vec<Message> {
    let mut messages = Vec::new();
    while let Some([first @ 0x80..=0xbf, kind, high, low]) = array(bytes, 0)
        && let Some((body, rest)) =
            bytes[4..].split_at_checked(4 * usize::from(u16::from_be_bytes([high, low])))
        && let padding =
            body.last().filter(|_| first & PADDED != 0).map_or(0, |&count| count.into())
        && let Some(end) = body.len().checked_sub(padding)
        && parse_part(kind, first & 0x1f, &body[..end], &mut messages).is_some()
    {
        bytes = rest;
    }
    messages
}

fn parse_part(kind: u8, count: u8, body: &[u8], messages: &mut Vec<Message>) -> Option<()> {
    match (kind, count) {
        (SENDER_REPORT | RECEIVER_REPORT, _) => {
            if kind == SENDER_REPORT {
                let ntp = u64::from_be_bytes(array(body, 4)?);
                messages.push(Message::Clock {
                    ssrc: be32(body, 0)?,
                    ntp,
                    timestamp: be32(body, 12)?,
                });
            }
            let blocks = body.get(if kind == SENDER_REPORT { 24 } else { 4 }..)?;
            for block in blocks.chunks_exact(24).take(count.into()) {
                let lost = (be32(block, 4)? << 8) as i32 >> 8;
                messages.push(Message::Reception {
                    ssrc: be32(block, 0)?,
                    lost,
                    highest: be16(block, 10)?,
                });
            }
        }
        (TRANSPORT_FEEDBACK, 1) => {
            for entry in body.get(8..)?.chunks_exact(4) {
                let (first, following) = (be16(entry, 0)?, be16(entry, 2)?);
                messages.push(Message::Nack { ssrc: be32(body, 4)?, first, following });
            }
        }
        (PAYLOAD_FEEDBACK, 1 | 4) => messages.push(Message::KeyFrameRequest),
        (PAYLOAD_FEEDBACK, 15) if array(body, 8) == Some(*b"REMB") => {
            let word = be32(body, 12)?;
            messages
                .push(Message::Estimate(u64::from(word & 0x3ffff) << (word >> 18 & 0x3f).min(40)));
        }
        _ => {}
    }
    Some(())
}

fn emit_part(kind: u8, count: u8, words: &[u32], out: &mut Vec<u8>) {
    out.extend([0x80 | count, kind]);
    out.extend((words.len() as u16).to_be_bytes());
    out.extend(words.iter().flat_map(|word| word.to_be_bytes()));
}

/// Every track has the same name, which tells a player to keep them in step.
fn emit_name(ssrc: u32, out: &mut Vec<u8>) {
    let mut item = [&[1, CNAME.len() as u8], CNAME, &[0]].concat();
    item.resize(item.len().next_multiple_of(4), 0);
    let words = item.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word));
    emit_part(DESCRIPTION, 1, &[ssrc].into_iter().chain(words).collect::<Vec<_>>(), out);
}

/// `octets` counts payload only.
pub(crate) fn sender_report(
    ssrc: u32,
    ntp: u64,
    timestamp: u32,
    packets: u32,
    octets: u32,
) -> Vec<u8> {
    let mut out = Vec::new();
    emit_part(
        SENDER_REPORT,
        0,
        &[ssrc, (ntp >> 32) as u32, ntp as u32, timestamp, packets, octets],
        &mut out,
    );
    emit_name(ssrc, &mut out);
    out
}

/// A report of how many packets of `media` were lost up to the number `highest`, and a NACK for each
/// of `missing`.
pub(crate) fn receiver_report(
    own: u32,
    media: u32,
    lost: i32,
    highest: u32,
    missing: &[u16],
) -> Vec<u8> {
    let mut out = Vec::new();
    emit_part(
        RECEIVER_REPORT,
        1,
        &[own, media, lost as u32 & 0xff_ffff, highest, 0, 0, 0],
        &mut out,
    );
    emit_name(own, &mut out);
    if !missing.is_empty() {
        let entries = missing.iter().map(|&number| u32::from(number) << 16);
        let words: Vec<u32> = [own, media].into_iter().chain(entries).collect();
        emit_part(TRANSPORT_FEEDBACK, 1, &words, &mut out);
    }
    out
}

/// A picture loss indication, after the empty report and the name that must come first.
pub(crate) fn key_frame_request(own: u32, media: u32) -> Vec<u8> {
    let mut out = empty_report(own);
    emit_part(PAYLOAD_FEEDBACK, 1, &[own, media], &mut out);
    out
}

/// The least that a receiver can send.
pub(crate) fn empty_report(own: u32) -> Vec<u8> {
    let mut out = Vec::new();
    emit_part(RECEIVER_REPORT, 0, &[own], &mut out);
    emit_name(own, &mut out);
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_compound_packet_is_read_as_the_rfcs_lay_it_out() {
        let words: [u32; 18] = [
            0x81c9_0007,
            1,
            7,
            0x19ff_fffe,
            0x0002_0064,
            0,
            0,
            0, // a report: -2 lost, up to 100
            0x81cd_0003,
            1,
            7,
            0x0009_8001, // a NACK
            0x8fce_0005,
            1,
            0,
            0x5245_4d42,
            0x0108_0005,
            7, // REMB: 5 * 2^2
        ];
        let bytes = words.map(u32::to_be_bytes).concat();
        let expected = [
            Message::Reception { ssrc: 7, lost: -2, highest: 100 },
            Message::Nack { ssrc: 7, first: 9, following: 0x8001 },
            Message::Estimate(20),
        ];
        assert_eq!(parse(&bytes), expected);
        assert!((0..bytes.len()).all(|len| expected.starts_with(&parse(&bytes[..len]))));
        let report = receiver_report(1, 7, -2, 0x2_0064, &[9]);
        assert_eq!(
            parse(&report),
            [expected[0], Message::Nack { ssrc: 7, first: 9, following: 0 }]
        );
        let padded = [0xa1cd_0004, 1, 7, 9 << 16, 4].map(u32::to_be_bytes).concat();
        assert_eq!(parse(&padded), [Message::Nack { ssrc: 7, first: 9, following: 0 }]);
        assert_eq!(key_frame_request(1, 7)[28..], [0x81, 206, 0, 2, 0, 0, 0, 1, 0, 0, 0, 7]);
    }
}
