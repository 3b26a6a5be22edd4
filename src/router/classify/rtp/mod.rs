//! Finds video in RTP and SRTP, and what goes with it on the same ports.
//!
//! Nothing is remembered of a flow until a stream in it is named by the operator, or has shown the
//! dependency descriptor of a layered key frame.

mod source;

use self::source::Source;
use super::Kind;
use crate::router::Policy;
use crate::router::codel::Spared;
use crate::router::names::{Format, Names};
use crate::router::piece::{Part, Piece};
use crate::router::policy::Detected;
use crate::router::store::{Key, KeyMap};
use crate::units::{Span, Time};
use crate::wire::codec::Marking;
use crate::wire::demux::{self, Protocol};
use crate::wire::rtp::{self, Rtp};

const MAX_SOURCES: usize = 4096;
const MAX_FOR_HOST: usize = 256;
const MAX_FOR_FLOW: usize = 32;
/// A silent stream is remembered this long, since its templates come only with a key frame.
const KEEP: Span = Span::from_millis(60_000);
const SWEEP: Span = Span::from_millis(5000);
/// A stream that has sent a longer payload is not taken for audio.
const LONGEST_AUDIO: usize = 700;

/// A flow with video.
struct Call {
    host: Key,
    sources: Vec<Source>,
    /// Its other streams that are not audio.
    bulky: Vec<u32>,
}

/// A UDP payload, and whose it is.
pub(super) struct Datagram<'a> {
    pub flow: Key,
    pub host: Key,
    pub addresses: [u128; 2],
    pub bytes: &'a [u8],
    /// How many more it has than were captured.
    pub missing: usize,
}

pub(super) struct Calls {
    names: Names,
    detected: Detected,
    calls: KeyMap<Call>,
    sources: usize,
    by_host: KeyMap<usize>,
    swept: Time,
}

/// The key of a queue within `flow`. No block's name has the high bits.
fn queue(flow: Key, ssrc: Option<u32>) -> Key {
    flow.and(ssrc.map_or(1 << 96, |ssrc| 2 << 96 | u128::from(ssrc)))
}

impl Calls {
    /// `None` if the policy leaves all RTP ordinary.
    pub fn new(policy: &Policy) -> Option<Self> {
        policy.reads_rtp().then(|| Self {
            names: policy.names.clone(),
            detected: policy.detected_video,
            calls: KeyMap::default(),
            sources: 0,
            by_host: KeyMap::default(),
            swept: Time::default(),
        })
    }

    /// False only if `read` would give nothing. Other UDP often starts like RTP or DTLS by chance.
    #[inline(always)]
    pub fn may_concern(&self, flow: Key, payload: &[u8]) -> bool {
        let may_begin = match self.names.is_empty() {
            true => rtp::has_known_extensions(payload),
            false => demux::protocol(payload) == Some(Protocol::Rtp),
        };
        may_begin || self.calls.contains_key(&flow)
    }

    /// `None` for ordinary traffic.
    #[inline(never)]
    pub fn read(&mut self, now: Time, datagram: &Datagram) -> Option<Kind> {
        let (flow, protocol) = (datagram.flow, demux::protocol(datagram.bytes)?);
        if now - self.swept >= SWEEP {
            self.sweep(now);
        }
        let urgent = Piece::bare(queue(flow, None), Part::Urgent);
        let piece = if protocol == Protocol::Rtp {
            let rtp = Rtp::parse_clear(datagram.bytes).filter(Rtp::has_sound_extensions)?;
            self.read_rtp(now, datagram, &rtp, urgent)
        } else {
            self.calls.get(&flow).filter(|call| call.has_video()).map(|_| urgent)
        };
        if self.detected != Detected::Protect
            || piece.is_some_and(|piece| piece.is_named)
            || !self.calls.get(&flow).is_some_and(Call::has_detected_video)
        {
            return piece.map(Kind::Rtp);
        }
        let is_long = datagram.bytes.len() + datagram.missing > LONGEST_AUDIO;
        let spared = match piece {
            // A data channel, which slows down only for a loss.
            _ if protocol == Protocol::Dtls && is_long => Spared::Nothing,
            Some(Piece { part: Part::Urgent, .. }) => Spared::Patience,
            _ => Spared::Signals,
        };
        let Piece { layer, quality, .. } = piece.unwrap_or(urgent);
        Some(Kind::Call { layer, quality, spared })
    }

    fn read_rtp(
        &mut self,
        now: Time,
        datagram: &Datagram,
        rtp: &Rtp,
        urgent: Piece,
    ) -> Option<Piece> {
        let flow = datagram.flow;
        let format = self.names.find(rtp.header.payload_type, datagram.addresses);
        if format == Some(Format::Audio) {
            return Some(Piece { is_named: true, ..urgent });
        }
        let ssrc = rtp.header.ssrc;
        let sources = self.calls.get_mut(&flow).map_or(&mut [][..], |call| &mut call.sources);
        let own = sources.iter().position(|source| source.ssrc == ssrc);
        if let Some(at) = own {
            return sources[at].read(now, rtp, format);
        }
        if let Some(piece) = sources.iter_mut().find_map(|source| source.read_repair(rtp)) {
            return Some(piece);
        }
        match self.add(now, datagram, rtp, format) {
            Some(source) => source.read(now, rtp, format),
            None => self.calls.get_mut(&flow)?.is_audio(rtp, datagram.missing).then_some(urgent),
        }
    }

    /// Starts to follow the packet's stream, if it is video and there is room.
    fn add(
        &mut self,
        now: Time,
        &Datagram { flow, host, .. }: &Datagram,
        rtp: &Rtp,
        named: Option<Format>,
    ) -> Option<&mut Source> {
        let found = || {
            let id = (self.detected != Detected::Ordinary).then(|| Marking::find_descriptor(rtp));
            Some(Format::Marked(Marking::Descriptor, id??))
        };
        let format = named.or_else(found)?;
        if self.sources >= MAX_SOURCES
            || self.by_host.get(&host).is_some_and(|&count| count >= MAX_FOR_HOST)
            || self.calls.get(&flow).is_some_and(|call| call.sources.len() >= MAX_FOR_FLOW)
        {
            return None;
        }
        let ssrc = rtp.header.ssrc;
        let source = Source::new(now, queue(flow, Some(ssrc)), ssrc, format, named)?;
        self.sources += 1;
        *self.by_host.entry(host).or_default() += 1;
        let new = || Call { host, sources: Vec::with_capacity(1), bulky: Vec::new() };
        let call = self.calls.entry(flow).or_insert_with(new);
        call.sources.push(source);
        call.sources.last_mut()
    }

    #[cold]
    fn sweep(&mut self, now: Time) {
        (self.swept, self.sources) = (now, 0);
        self.by_host.clear();
        self.calls.retain(|_, call| {
            call.sources.retain(|source| now - source.seen < KEEP);
            call.sources.shrink_to_fit();
            self.sources += call.sources.len();
            *self.by_host.entry(call.host).or_default() += call.sources.len();
            !call.sources.is_empty()
        });
    }
}

impl Call {
    fn has_video(&self) -> bool {
        self.sources.iter().any(Source::is_believed)
    }

    fn has_detected_video(&self) -> bool {
        self.sources.iter().any(|source| source.is_believed() && !source.is_named())
    }

    /// Whether a stream beside the video has had only short packets.
    fn is_audio(&mut self, rtp: &Rtp, missing: usize) -> bool {
        let ssrc = rtp.header.ssrc;
        if self.bulky.contains(&ssrc) {
            return false;
        }
        let is_short = rtp.payload.len() + missing <= LONGEST_AUDIO;
        if !is_short {
            if self.bulky.len() == MAX_FOR_FLOW {
                self.bulky.remove(0);
            }
            self.bulky.push(ssrc);
        }
        // Padding probes the link for the video's sake, and must not get a better one.
        is_short && !rtp.is_padded && self.has_video()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn streams_are_bounded_for_a_flow_a_host_and_all_and_they_expire() {
        let names = Names::new(vec!["96=vp8".parse().unwrap()]);
        let mut calls = Calls::new(&Policy { names, ..Policy::default() }).unwrap();
        let mut is_video = |seconds: u64, host: u64, flow: u64, ssrc: u32| {
            let bytes = [&[0x80, 96, 0, 0, 0, 0, 0, 0], &ssrc.to_be_bytes()[..], &[0x10, 1]];
            let (flow, host, bytes) = (Key(host).and(flow), Key(0).and(host), &bytes.concat());
            let now = Time::default() + Span::from_millis(1000 * seconds);
            let piece =
                calls.read(now, &Datagram { flow, host, addresses: [0; 2], bytes, missing: 0 });
            matches!(piece, Some(Kind::Rtp(Piece { layer: Some(_), .. })))
        };
        assert_eq!((0..100).filter(|&ssrc| is_video(0, 0, 0, ssrc)).count(), 32);
        assert_eq!((1..1000).filter(|&flow| is_video(0, 0, flow, 0)).count(), 256 - 32);
        assert_eq!((1..9000).filter(|&host| is_video(0, host, 0, 0)).count(), 4096 - 256);
        assert!(!is_video(59, 9999, 0, 0) && is_video(65, 9999, 0, 0));
        assert_eq!((calls.sources, calls.calls.len()), (1, 1));
    }
}
