//! Session descriptions (RFC 8866): those that the proxy gives players, and those of its sources.

mod sections;

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};

use self::sections::Section;
use super::be32;
use super::codec::{Codec, Marking};
use super::h264::kind;

const DEPENDENCY_DESCRIPTOR: &str =
    "https://aomediacodec.github.io/av1-rtp-spec/#dependency-descriptor-rtp-header-extension";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Description {
    pub codec: Codec,
    pub payload_type: u8,
    pub descriptor_id: Option<u8>,
    pub audio: Option<Audio>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Audio {
    pub payload_type: u8,
    /// As in `a=rtpmap`, like `opus/48000/2`.
    pub encoding: String,
    /// As in `a=fmtp`.
    pub parameters: Option<String>,
}

/// What a source offers, with the control addresses of its session, video and audio.
#[derive(Debug)]
pub(crate) struct Offer {
    pub description: Description,
    pub parameter_sets: Vec<Vec<u8>>,
    pub controls: [Option<String>; 3],
}

/// What a description says of one payload type.
pub(crate) struct Payload {
    pub payload_type: u8,
    pub is_audio: bool,
    pub is_encrypted: bool,
    pub codec: Option<Codec>,
    /// The header extension that says the most of its layers, and its id.
    pub marking: Option<(Marking, u8)>,
}

/// The codec of an encoding like `VP8/90000`.
fn codec_of(encoding: &str) -> Option<Codec> {
    let name = encoding.split('/').next()?.trim().to_ascii_lowercase();
    Codec::NAMES.iter().find(|known| known.0 == name.trim_end_matches("-svc")).map(|known| known.1)
}

/// Every payload type in a description.
pub(crate) fn payloads(text: &str) -> Result<Vec<Payload>, String> {
    let (session, medias) = sections::read(text)
        .ok_or("this is no session description: give one with a line v=0 and a line m=")?;
    let marking_in = |section: &Section| {
        let markings = section.numbered("extmap");
        let known = markings.filter_map(|(id, uri)| Some((Marking::of_uri(uri)?, id)));
        known.min_by_key(|&(marking, _)| marking as u8)
    };
    let (shared, mut payloads) = (marking_in(&session), Vec::new());
    for media in &medias {
        let markings = marking_in(media).into_iter().chain(shared);
        let marking = markings.min_by_key(|&(marking, _)| marking as u8);
        payloads.extend(media.payload_types.iter().map(|&payload_type| {
            Payload {
                payload_type,
                is_audio: media.is("audio"),
                is_encrypted: media.is_encrypted,
                codec: [media, &session]
                    .iter()
                    .find_map(|own| own.of("rtpmap", payload_type))
                    .and_then(codec_of),
                marking,
            }
        }));
    }
    Ok(payloads)
}

impl Audio {
    /// `None` unless the encoding is a name, a clock rate and perhaps a number of channels.
    pub fn clock(&self) -> Option<u32> {
        let is_plain =
            self.encoding.chars().all(|c| c.is_ascii_alphanumeric() || "/-._".contains(c));
        self.encoding.split('/').nth(1)?.parse().ok().filter(|&clock| is_plain && clock > 0)
    }
}

impl Description {
    /// What `a=fmtp` says of a stream with these sets (RFC 6184, 8.1; RFC 7798, 7.1). `None` if it
    /// lacks one. Only the first of each kind is given, since Android's player takes no more.
    pub fn parameters_of(&self, parameter_sets: &[Vec<u8>]) -> Option<Vec<String>> {
        let first = |kind: u8| {
            let kind_of =
                |&byte: &u8| if self.codec == Codec::H264 { byte & 0x1f } else { byte >> 1 };
            parameter_sets.iter().find(|set| set.first().map(kind_of) == Some(kind))
        };
        let text = |kind| first(kind).map(|set| STANDARD.encode(set));
        match self.codec {
            Codec::H264 => Some(vec![
                format!("profile-level-id={:06x}", be32(first(kind::SPS)?, 0)? & 0xff_ffff),
                format!("sprop-parameter-sets={},{}", text(kind::SPS)?, text(kind::PPS)?),
            ]),
            Codec::H265 => {
                let named = |(kind, name)| Some(format!("sprop-{name}={}", text(kind)?));
                (32..).zip(["vps", "sps", "pps"]).map(named).collect()
            }
            Codec::Vp8 | Codec::Vp9 | Codec::Av1 => Some(Vec::new()),
        }
    }

    /// For a fixed receiver at `address`, whose audio is two ports up, or else for RTSP.
    pub fn to_text(
        &self,
        name: &str,
        address: Option<SocketAddr>,
        parameter_sets: &[Vec<u8>],
    ) -> String {
        let ip = address.map_or(Ipv4Addr::UNSPECIFIED.into(), |address| address.ip());
        let network = format!("IN {} {ip}", if ip.is_ipv4() { "IP4" } else { "IP6" });
        let mut lines = vec![
            "v=0".into(),
            format!("o=- 0 0 {network}"),
            format!("s={name}"),
            format!("c={network}"),
            "t=0 0".into(),
        ];
        lines.extend(address.is_none().then(|| "a=control:*".into()));
        let mut media =
            |kind: &str, step: u16, payload_type: u8, encoding: &str, more: Vec<String>| {
                lines.push(format!(
                    "m={kind} {} RTP/AVP {payload_type}",
                    address.map_or(0, |address| address.port().saturating_add(step))
                ));
                lines.push(format!("a=rtpmap:{payload_type} {encoding}"));
                lines.extend(more);
                lines.extend(address.is_none().then(|| format!("a=control:{kind}")));
            };
        let video = self.payload_type;
        // RFC 4585 allows these only under RTP/AVPF, which not every player takes.
        let mut more: Vec<String> =
            ["nack", "nack pli", "ccm fir"].map(|kind| format!("a=rtcp-fb:{video} {kind}")).into();
        let mut parameters = self.parameters_of(parameter_sets).unwrap_or_default();
        parameters.extend((self.codec == Codec::H264).then(|| "packetization-mode=1".into()));
        more.extend(
            (!parameters.is_empty()).then(|| format!("a=fmtp:{video} {}", parameters.join(";"))),
        );
        more.extend(self.descriptor_id.map(|id| format!("a=extmap:{id} {DEPENDENCY_DESCRIPTOR}")));
        media("video", 0, video, &format!("{}/90000", self.codec.name().to_uppercase()), more);
        if let Some(Audio { payload_type, encoding, parameters }) = &self.audio {
            media(
                "audio",
                2,
                *payload_type,
                encoding,
                parameters.iter().map(|text| format!("a=fmtp:{payload_type} {text}")).collect(),
            );
        }
        lines.iter().fold(String::new(), |mut text, line| {
            let _ = write!(text, "{line}\r\n");
            text
        })
    }
}

impl Offer {
    /// Takes the first video in a known codec, and the first audio.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = String::from_utf8_lossy(bytes);
        let (session, medias) = sections::read(&text).ok_or("it gives no session description")?;
        let plain = |value: Option<&str>| Some(value?.replace(char::is_control, "").trim().into());
        let control = |section: &Section| plain(section.values("control").next());
        let formats = |kind: &'static str| {
            medias.iter().filter(|media| media.is(kind)).flat_map(|media| {
                media.payload_types.iter().map(|&payload_type| {
                    let [encoding, parameters]: [Option<String>; 2] =
                        ["rtpmap", "fmtp"].map(|name| plain(media.of(name, payload_type)));
                    (payload_type, encoding, parameters.filter(|it| !it.is_empty()), control(media))
                })
            })
        };

        let video = formats("video").find_map(|(payload_type, encoding, parameters, control)| {
            Some((payload_type, codec_of(&encoding?)?, parameters, control))
        });
        let (payload_type, codec, parameters, video_control) =
            video.ok_or("it has no video in H.264, H.265, VP8, VP9 or AV1")?;
        let audio = formats("audio").find_map(|(payload_type, encoding, parameters, control)| {
            // These payload types need no rtpmap (RFC 3551).
            let fixed = [(0, "PCMU/8000"), (8, "PCMA/8000"), (9, "G722/8000"), (14, "MPA/90000")]
                .into_iter()
                .find(|known| known.0 == payload_type);
            let audio = Audio {
                payload_type,
                encoding: encoding.or(fixed.map(|known| known.1.into()))?,
                parameters,
            };
            audio.clock().map(|_| (audio, control))
        });
        let (audio, audio_control) = audio.unzip();
        let pairs = parameters
            .iter()
            .flat_map(|text| text.split(';'))
            .filter_map(|pair| pair.trim().split_once('='));
        let is_interleaved = |(key, value): (&str, &str)| match (key, value.trim().parse::<u32>()) {
            ("packetization-mode", Ok(mode)) => mode == 2,
            ("sprop-max-don-diff", Ok(most)) => most > 0,
            _ => false,
        };
        if pairs.clone().any(is_interleaved) {
            return Err(
                "it sends its video out of decoding order: turn off interleaved packetization"
                    .into(),
            );
        }
        let sets = pairs.filter(|(key, _)| {
            matches!(*key, "sprop-parameter-sets" | "sprop-vps" | "sprop-sps" | "sprop-pps")
        });
        let decode = |text: &str| STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok();
        Ok(Self {
            description: Description { codec, payload_type, descriptor_id: None, audio },
            parameter_sets: sets.flat_map(|(_, sets)| sets.split(',')).filter_map(decode).collect(),
            controls: [control(&session), video_control, audio_control.flatten()],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_in_a_line_that_is_of_no_use_does_no_harm() {
        // As cameras are reported to write them.
        let lines: [&[u8]; 6] = [
            b"o=- 1001 1 IN ",
            b"o=- 1001 1 IN IP4",
            b"c=IN 192.168.4.27",
            b"b=AS:fast",
            b"s=caf\xe9",
            b"m=application -1353744643 RTP/AVP 107",
        ];
        let video = b"\r\nm=video -1 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:one\0\r\n\0";
        for line in lines {
            let text = [b"v=0\r\n", line, video].concat();
            let Offer { description, controls, .. } = Offer::parse(&text).unwrap();
            assert_eq!((description.codec, description.payload_type), (Codec::H264, 96));
            assert_eq!(controls[1].as_deref(), Some("one"));
            let payloads = payloads(&String::from_utf8_lossy(&text)).unwrap();
            assert_eq!(payloads.last().unwrap().codec, Some(Codec::H264));
        }
    }

    #[test]
    fn a_payload_type_may_be_named_before_its_medium() {
        let named = payloads("v=0\na=rtpmap:96 VP8/90000\nm=video 5004 RTP/AVP 96\n").unwrap();
        assert_eq!(named[0].codec, Some(Codec::Vp8));
    }

    #[test]
    fn interleaved_video_is_refused() {
        let is_taken = |(codec, parameter): (&str, &str)| {
            let media = format!("m=video 0 RTP/AVP 96\r\na=rtpmap:96 {codec}/90000");
            Offer::parse(format!("v=0\r\n{media}\r\na=fmtp:96 {parameter}\r\n").as_bytes()).is_ok()
        };
        let offers = [
            ("H264", "packetization-mode=1"),
            ("H264", "packetization-mode=2"),
            ("H265", "sprop-max-don-diff=0"),
            ("H265", "sprop-max-don-diff=2"),
        ];
        assert_eq!(offers.map(is_taken), [true, false, true, false]);
    }

    #[test]
    fn players_are_given_one_parameter_set_of_each_kind() {
        let line = |codec, sets: &[&[u8]]| {
            let description =
                Description { codec, payload_type: 96, descriptor_id: None, audio: None };
            let text = description.to_text(
                "a",
                None,
                &Vec::from_iter(sets.iter().map(|set| set.to_vec())),
            );
            text.lines().find_map(|line| line.strip_prefix("a=fmtp:96 ")).map(String::from)
        };
        let h264: [&[u8]; 4] =
            [&[0x67, 100, 0, 31, 0x80], &[0x6f, 83], &[0x68, 0xce], &[0x68, 0x40]];
        assert_eq!(
            line(Codec::H264, &h264).unwrap(),
            "profile-level-id=64001f;sprop-parameter-sets=Z2QAH4A=,aM4=;packetization-mode=1"
        );
        assert_eq!(line(Codec::H264, &h264[..2]).unwrap(), "packetization-mode=1");
        let h265: [&[u8]; 3] = [&[0x40, 1, 12], &[0x42, 1, 1], &[0x44, 1, 0xc0]];
        assert_eq!(
            line(Codec::H265, &h265).unwrap(),
            "sprop-vps=QAEM;sprop-sps=QgEB;sprop-pps=RAHA"
        );
        assert_eq!([line(Codec::H265, &h265[1..]), line(Codec::Vp8, &[])], [None, None]);
    }

    #[test]
    fn an_error_quotes_nothing_of_a_camera_s() {
        assert!(!Offer::parse(b"v=\x1b[2J\r\n").unwrap_err().contains('\x1b'));
    }
}
