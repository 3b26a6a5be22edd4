//! The proxy's configuration file. docs/edge.md describes the keys.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Deserializer, de::Error};
use toml::Spanned;

use super::Radio;
use super::allocation::Method;
use super::fetch;
use super::receiver::Settings;
use super::tcp::control::{self, Buffering};
use super::tcp::{Form, Terms};
use crate::files::{self, FileError, Version};
use crate::media::quality::Quality;
use crate::media::summary::FRAME_RATES;
use crate::units::{Rate, Span};
use crate::wire::codec::Codec;
use crate::wire::sdp::Audio;

const MAX_STREAMS: usize = 256;
const MAX_RECEIVERS: usize = 10_000;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Config {
    #[serde(default, rename = "version")]
    _version: Version,
    pub rtsp_listen: Option<Address>,
    pub http_listen: Option<Address>,
    #[serde(alias = "rtsp-user")]
    player_user: Option<Spanned<String>>,
    #[serde(alias = "rtsp-password")]
    player_password: Option<Spanned<Secret>>,
    max_players: Option<Spanned<usize>>,
    pub player_link_rate: Option<Rate>,
    #[serde(default)]
    rate_control: control::Method,
    playback_delay: Option<Spanned<Span>>,
    pub metrics: Option<Address>,
    #[serde(default)]
    allocator: Method,
    airtime: Option<Spanned<f64>>,
    background: Option<Spanned<f64>>,
    #[serde(default)]
    equal_quality: bool,
    #[serde(default)]
    stream: Vec<Spanned<Stream>>,
    #[serde(default)]
    receiver: Vec<Spanned<Receiver>>,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Stream {
    pub name: String,
    pub listen: Option<Address>,
    pub source: Option<Source>,
    pub codec: Option<Codec>,
    #[serde(default)]
    pub transport: Transport,
    pub fetch: Option<fetch::settings::Settings>,
    pub ca_file: Option<PathBuf>,
    pub frame_rate: Option<f64>,
    pub payload_type: Option<u8>,
    #[serde(default)]
    pub quality: Quality,
    pub audio_listen: Option<Address>,
    audio_codec: Option<String>,
    audio_parameters: Option<String>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Receiver {
    name: Option<String>,
    stream: String,
    pub address: Address,
    pub link_rate: Option<Rate>,
    weight: Option<f64>,
    pub sdp: Option<PathBuf>,
    #[serde(default)]
    pub plain: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Address(pub SocketAddr);

/// A password. It has no `Debug` and no `Display`, and no error quotes it.
pub(crate) struct Secret(pub String);

#[derive(Clone, PartialEq)]
pub(crate) enum Source {
    /// It may hold a password.
    Rtsp(Box<url::Url>),
    /// A manifest on a web server. It may hold a password.
    Http(Box<url::Url>),
    File(PathBuf),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Transport {
    #[default]
    Tcp,
    Udp,
}

impl Config {
    pub fn parse(text: &str) -> Result<Self, FileError> {
        let config: Self = files::parse(text)?;
        config.check().map_err(|(at, message)| FileError::at(text, at, message))?;
        Ok(config)
    }

    /// What is wrong, and at which byte.
    fn check(&self) -> Result<(), (usize, String)> {
        fn demand<T>(
            value: &Spanned<T>,
            holds: bool,
            message: impl Into<String>,
        ) -> Result<(), (usize, String)> {
            if holds { Ok(()) } else { Err((value.span().start, message.into())) }
        }
        if self.stream.is_empty() {
            return Err((
                0,
                "there is no stream: add a [[stream]] with a name and a listen address or a source"
                    .into(),
            ));
        }
        for share in self.airtime.iter().chain(&self.background) {
            demand(
                share,
                (0.0..=1.0).contains(share.get_ref()),
                "write a share from 0 to 1, like 0.8",
            )?;
        }
        self.max_players.iter().try_for_each(|most| {
            demand(most, *most.get_ref() <= MAX_RECEIVERS, format!("the most is {MAX_RECEIVERS}"))
        })?;
        self.player_user.iter().try_for_each(|user| {
            demand(user, self.player_password.is_some(), "give player-password too")
        })?;
        self.player_password.iter().try_for_each(|password| {
            demand(password, self.player_user.is_some(), "give player-user too")
        })?;
        self.playback_delay.iter().try_for_each(|delay| {
            demand(
                delay,
                Buffering::DELAYS.contains(delay.get_ref()),
                "write a time from 500ms to 60s",
            )
        })?;
        let mut names = HashSet::new();
        for (nth, entry) in self.stream.iter().enumerate() {
            let stream = entry.get_ref();
            let is_plain =
                stream.name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
            demand(
                entry,
                nth < MAX_STREAMS,
                format!("there may be {MAX_STREAMS} streams at most"),
            )?;
            demand(
                entry,
                is_plain && (1..=64).contains(&stream.name.len()),
                "a stream's name is part of a URL: use 1 to 64 letters, digits, - and _",
            )?;
            demand(
                entry,
                names.insert(stream.name.clone()),
                format!("there are two streams named {:?}: rename one", stream.name),
            )?;
            demand(
                entry,
                stream.listen.is_some() != stream.source.is_some(),
                "give a stream either listen or source",
            )?;
            demand(
                entry,
                stream.listen.is_none() || stream.codec.is_some(),
                "a stream that listens needs codec: h264, h265, vp8, vp9 or av1",
            )?;
            demand(
                entry,
                stream.frame_rate.is_none_or(|rate| FRAME_RATES.contains(&rate)),
                "frame-rate must be from 0.1 to 1000",
            )?;
            demand(
                entry,
                stream.payload_type.is_none_or(|number| number < 128 && stream.listen.is_some()),
                "payload-type goes with listen, and is from 0 to 127",
            )?;
            stream.check_fetching().or_else(|message| demand(entry, false, message))?;
            let has_audio = stream.audio().is_some_and(|audio| audio.clock().is_some())
                && stream.listen.is_some();
            let wants_audio = stream.audio_listen.is_some() || stream.audio_codec.is_some();
            demand(
                entry,
                !wants_audio || (has_audio && stream.audio_listen.is_some()),
                "audio needs listen, audio-listen, and an audio-codec like \"opus/48000/2\"",
            )?;
        }
        let mut labels = HashSet::new();
        for (nth, entry) in self.receiver.iter().enumerate() {
            let (receiver, streams) =
                (entry.get_ref(), self.streams().map(|stream| stream.name.as_str()));
            demand(
                entry,
                nth < MAX_RECEIVERS,
                format!("there may be {MAX_RECEIVERS} receivers at most"),
            )?;
            if !names.contains(&receiver.stream) {
                return demand(
                    entry,
                    false,
                    format!(
                        "there is no stream {:?}: the nearest is {:?}",
                        receiver.stream,
                        files::nearest(&receiver.stream, streams)
                    ),
                );
            }
            let address = receiver.address.0;
            demand(
                entry,
                !address.ip().is_unspecified() && (1..=65_532).contains(&address.port()),
                "a receiver needs its own address, and a port from 1 to 65532",
            )?;
            demand(
                entry,
                (0.001..=1000.0).contains(&receiver.weight()),
                "weight must be from 0.001 to 1000",
            )?;
            demand(
                entry,
                labels.insert(receiver.key()),
                format!("there are two receivers {:?}: give each its own name", receiver.label()),
            )?;
        }
        Ok(())
    }

    pub fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.stream.iter().map(Spanned::get_ref)
    }

    pub fn stream_number(&self, name: &str) -> Option<usize> {
        self.streams().position(|stream| stream.name == name)
    }

    pub fn stream(&self, number: usize) -> &Stream {
        self.stream[number].get_ref()
    }

    /// Each receiver, with the number of its stream.
    pub fn receivers(&self) -> impl Iterator<Item = (usize, &Receiver)> {
        self.receiver
            .iter()
            .map(Spanned::get_ref)
            .filter_map(|receiver| Some((self.stream_number(&receiver.stream)?, receiver)))
    }

    /// The SDP files of a stream's receivers, with their addresses.
    pub fn sdp_files(&self, stream: &str) -> impl Iterator<Item = (&PathBuf, SocketAddr)> {
        self.receiver.iter().map(Spanned::get_ref).filter_map(move |receiver| {
            let path = receiver.sdp.as_ref().filter(|_| receiver.stream == stream)?;
            Some((path, receiver.address.0))
        })
    }

    pub fn radio(&self) -> Radio {
        let share = |value: &Option<Spanned<f64>>, default| {
            value.as_ref().map_or(default, |value| *value.get_ref())
        };
        Radio {
            method: self.allocator,
            airtime: share(&self.airtime, 1.0),
            background: share(&self.background, 0.0),
            equal_quality: self.equal_quality,
        }
    }

    pub fn max_players(&self) -> usize {
        self.max_players.as_ref().map_or(1000, |most| *most.get_ref())
    }

    /// For one who has asked for a stream.
    pub fn player(&self, stream: usize, payload_type: Option<u8>, plain: bool) -> Settings {
        let link_rate = self.player_link_rate.map(|rate| rate.bits_per_second() as f64);
        Settings { stream, link_rate, weight: 1.0, payload_type, plain }
    }

    /// For such a player on TCP.
    pub fn terms(&self, form: Form, is_recorded: bool) -> Terms {
        let delay =
            self.playback_delay.as_ref().map_or(Buffering::USUAL_DELAY, |own| *own.get_ref());
        Terms {
            control: self.rate_control,
            buffering: Buffering { delay, lead: delay },
            form,
            is_recorded,
        }
    }

    pub fn login(&self) -> Option<(&str, &Secret)> {
        Some((self.player_user.as_ref()?.get_ref(), self.player_password.as_ref()?.get_ref()))
    }
}

impl Stream {
    fn check_fetching(&self) -> Result<(), &'static str> {
        let scheme = if let Some(Source::Http(url)) = &self.source { url.scheme() } else { "" };
        match (scheme, self.codec) {
            ("", _) if self.fetch.is_some() => {
                Err("fetch goes with a source of http:// or https://")
            }
            ("" | "http", _) if self.ca_file.is_some() => {
                Err("ca-file goes with a source of https://")
            }
            ("", _) | (_, None | Some(Codec::H264)) => self.fetch.unwrap_or_default().check(),
            _ => Err("only H.264 is fetched from a web server: correct or leave out codec"),
        }
    }

    /// Whether both get their packets in the same way.
    pub fn is_fed_as(&self, other: &Self) -> bool {
        *other == Self { quality: other.quality.clone(), ..self.clone() }
    }

    /// The payload type is a guess until a packet has come.
    pub fn audio(&self) -> Option<Audio> {
        let parameters =
            self.audio_parameters.as_ref().map(|text| text.replace(char::is_control, ""));
        Some(Audio { payload_type: 97, encoding: self.audio_codec.clone()?, parameters })
    }
}

impl Receiver {
    pub fn weight(&self) -> f64 {
        self.weight.unwrap_or(1.0)
    }

    /// Its stream and its label, which no other has.
    pub fn key(&self) -> (String, String) {
        (self.stream.clone(), self.label())
    }

    pub fn label(&self) -> String {
        self.name.clone().unwrap_or_else(|| self.address.0.to_string())
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        files::socket_address(&files::value_as_text(deserializer)?)
            .map(Self)
            .map_err(D::Error::custom)
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        files::value_as_text(deserializer).map(Self)
    }
}

impl<'de> Deserialize<'de> for Source {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = files::value_as_text(deserializer)?;
        // A mistyped URL must not be printed as a file's name, nor part of a password as a host.
        let has_login = text.split_once(':').is_some_and(|(_, rest)| rest.contains('@'));
        let scheme = text.trim().split_once(':').map(|(scheme, _)| scheme.to_lowercase());
        let is_known = matches!(scheme.as_deref(), Some("rtsp" | "http" | "https"));
        if !text.contains("://") && !has_login && scheme.as_deref() != Some("rtsp") {
            return Ok(Self::File(text.into()));
        }
        match files::url(&text).filter(|_| is_known) {
            Some(url) if url.scheme() == "rtsp" => Ok(Self::Rtsp(url.into())),
            Some(url) => Ok(Self::Http(url.into())),
            None => Err(D::Error::custom(
                "write a file, or rtsp://USER:PASSWORD@HOST:PORT/PATH, or the same with http or https, with any / ? # or @ in the password as %2F %3F %23 %40",
            )),
        }
    }
}

impl<'de> Deserialize<'de> for Transport {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        files::choice(deserializer, &[("tcp", Self::Tcp), ("udp", Self::Udp)])
    }
}

impl<'de> Deserialize<'de> for Codec {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        files::choice(deserializer, &Self::NAMES)
    }
}
