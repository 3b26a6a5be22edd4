//! How a peer behaves. The same names are the flags of `swarm watch` and the keys of a scenario.

use std::str::FromStr;

use clap::{Args, FromArgMatches};
use serde::Deserialize;

use super::adaptation::decision::Decision;
use super::adaptation::switching::Switching;
use super::peer::designs::Author;
use super::peer::designs::gurler::{Picker, Unchoking};
use super::prefetch::Prefetch;
use super::ranking::Ranking;
use crate::files::{Family, Named, from_text};
use crate::media::priority::Weights;
use crate::media::video::{Kind, Video};
use crate::units::{Rate, Span};
use crate::wire::layer::Layer;

const ABBOUD: &str = "Layered video on demand, after Abboud";
const GURLER: &str = "Views, descriptions and chunks, after Gürler";
const PETROCCO: &str = "Renditions, after Petrocco";

#[derive(Clone, Args, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[command(next_help_heading = "Tuning")]
pub(crate) struct Settings {
    /// Whose peer this is: abboud, gurler, petrocco or hu [default: the one made for the video]
    #[arg(long, value_name = "NAME")]
    pub design: Option<Named<Author>>,
    /// How much video has to be there before it plays. The urgent zone is twice this
    #[arg(long, value_name = "TIME", default_value = "7s")]
    pub buffer: Wait,
    /// When a layer is late: skip it and play those below, wait for it, or drop even a base layer and play on
    #[arg(long, value_name = "NAME", default_value = "skip")]
    pub late_layers: Named<LateLayers>,
    /// How fast P_Q falls in each dimension, like 1,0.1,1; or equal, resolution, frame-rate or quality
    #[arg(long, value_name = "S,T,Q", default_value = "equal")]
    #[serde(deserialize_with = "from_text")]
    pub weights: Weights,
    /// How many peers to download from
    #[arg(long, value_name = "N", default_value = "10")]
    pub senders: Count,
    /// How many peers to upload to
    #[arg(long, value_name = "N", default_value = "15")]
    pub receivers: Count,

    /// none plays the top layer, initial the best that the device allows, progressive what the swarm gives
    #[arg(long, value_name = "NAME", default_value = "progressive", help_heading = ABBOUD)]
    pub adaptation: Named<Adapting>,
    /// The time between two decisions on the layer
    #[arg(long, value_name = "TIME", default_value = "10s", help_heading = ABBOUD)]
    pub period: Wait,
    /// Which of the possible layers to aim for: bandwidth, qoe, simple or priority
    #[arg(long, value_name = "NAME", default_value = "bandwidth", help_heading = ABBOUD)]
    pub decision: Named<dyn Decision>,
    /// The way to that layer: simple, priority, bandwidth or qoe
    #[arg(long, value_name = "NAME", default_value = "simple", help_heading = ABBOUD)]
    pub switching: Named<dyn Switching>,
    /// How long each step on that way is held
    #[arg(long, value_name = "TIME", default_value = "3s", help_heading = ABBOUD)]
    pub hold: Wait,
    /// The layer falls to what the throughput allows when less of the urgent zone is there than this
    #[arg(long, value_name = "SHARE", default_value = "0.25", help_heading = ABBOUD)]
    pub low_fill: Share,
    /// The layer may rise when more of it is there than this
    #[arg(long, value_name = "SHARE", default_value = "0.8", help_heading = ABBOUD)]
    pub high_fill: Share,
    /// How much a block's deadline counts in the order of requests; the rest is its layer's part
    #[arg(long, value_name = "SHARE", default_value = "0.5", help_heading = ABBOUD)]
    pub deadline_weight: Share,
    /// What to fetch beyond the urgent zone: soon-most-needed, rarest-first, deadline or none
    #[arg(long, value_name = "NAME", default_value = "soon-most-needed", help_heading = ABBOUD)]
    pub prefetch: Named<dyn Prefetch>,
    /// The share of uploads that urgent requests get before prefetching [default: as the tracker says]
    #[arg(long, value_name = "SHARE", help_heading = ABBOUD)]
    pub bias: Option<Share>,

    /// How chunks are picked: two-window, tribler or deftpack [default: two-window]
    #[arg(long, value_name = "NAME", help_heading = GURLER)]
    pub picker: Option<Named<dyn Picker>>,
    /// Who gets an upload slot: reputation, tit-for-tat or all [default: reputation]
    #[arg(long, value_name = "NAME", help_heading = GURLER)]
    pub unchoke: Option<Named<Unchoking>>,
    /// The order of views and layers: visible-first, bases-first, stereo, multi-view, or a list of
    /// tracks and layers like "0:0,0,0 1:0,0,0 0:0,1,0" [default: visible-first]
    #[arg(long, value_name = "NAME|LIST", help_heading = GURLER)]
    pub ranking: Option<Ranking>,
    /// How many views the display shows at once
    #[arg(long, value_name = "N", default_value = "2", help_heading = GURLER)]
    pub visible: Count,
    /// The last layer in the ranking is given up when the others reach less far than this
    #[arg(long, value_name = "TIME", default_value = "2s", help_heading = GURLER)]
    pub low_buffer: Wait,
    /// The next is added when all reach further than this
    #[arg(long, value_name = "TIME", default_value = "4s", help_heading = GURLER)]
    pub high_buffer: Wait,

    /// How long before it plays a piece's rendition is chosen
    #[arg(long, value_name = "TIME", default_value = "3s", help_heading = PETROCCO)]
    pub commit: Wait,
    /// How much more of a rendition has to be there for a step up
    #[arg(long, value_name = "TIME", default_value = "3s", help_heading = PETROCCO)]
    pub pre_buffer: Wait,
    /// The next rendition is tried when so many times that is there. More is more careful
    #[arg(long, value_name = "N", default_value = "2", help_heading = PETROCCO)]
    pub risk: Factor,

    /// How far behind the source a live stream is played, up to 45s
    #[arg(
        long,
        value_name = "TIME",
        default_value = "15s",
        help_heading = "Live streams, after Hu"
    )]
    pub delay: Delay,
}

impl Default for Settings {
    fn default() -> Self {
        let no_flags = Self::augment_args(clap::Command::new("")).get_matches_from([""]);
        Self::from_arg_matches(&no_flags).expect("every flag has a default")
    }
}

impl Settings {
    /// How many receivers a server takes unless it is told otherwise.
    pub const SERVER_SLOTS: Count = Count(64);

    /// `dashes` go before the name of a setting: those of a flag, or none for a key.
    pub fn check(&self, dashes: &str) -> Result<(), String> {
        if self.low_fill.0 > self.high_fill.0 {
            return Err(format!("{dashes}low-fill is above {dashes}high-fill"));
        }
        if self.low_buffer.0 > self.high_buffer.0 {
            return Err(format!("{dashes}low-buffer is above {dashes}high-buffer"));
        }
        Ok(())
    }

    fn has_gurlers(&self) -> bool {
        self.picker.is_some() || self.unchoke.is_some() || self.ranking.is_some()
    }

    pub fn author(&self, video: &Video) -> Author {
        let fitting = Author::fitting(video);
        let usual = if self.has_gurlers() && fitting.contains(&Author::Gurler) {
            Author::Gurler
        } else {
            fitting[0]
        };
        self.design.map(|own| *own).filter(|own| fitting.contains(own)).unwrap_or(usual)
    }

    /// Whether they make sense for this video.
    pub fn check_for(&self, video: &Video, dashes: &str) -> Result<(), String> {
        let author = self.author(video);
        let what = match video.layout.kind {
            _ if video.is_live() => "a live stream",
            Kind::Single => "layered video on demand",
            kind => kind.name(),
        };
        if let Some(own) = self.design.filter(|own| **own != author) {
            let [own, right] = [*own, author].map(Author::name);
            return Err(format!(
                "{dashes}design {own} cannot play {what}: leave it out, or give {right}"
            ));
        }
        if self.has_gurlers() && author != Author::Gurler {
            let own = author.name();
            return Err(format!(
                "{dashes}picker, {dashes}unchoke and {dashes}ranking are for the design gurler, and this is {own}"
            ));
        }
        let checked = self.ranking.as_ref().map_or(Ok(()), |ranking| ranking.check(video));
        checked.map_err(|cause| format!("{dashes}ranking: {cause}"))
    }
}

/// What a viewer's machine, link and user allow.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Device {
    pub screen: Option<Screen>,
    pub download: Option<Rate>,
    pub upload: Option<Rate>,
    pub min_layer: Option<Indices>,
    /// Also the way to spare a weak processor.
    pub max_layer: Option<Indices>,
}

impl Device {
    /// Whether its limits leave a layer, of a video with this `top` one if that is known.
    pub fn check(&self, top: Option<Layer>, dashes: &str) -> Result<(), String> {
        let Some(Indices(least)) = self.min_layer else { return Ok(()) };
        if self.max_layer.is_some_and(|most| !most.0.covers(least)) {
            return Err(format!(
                "{dashes}min-layer is above {dashes}max-layer in one of its indices"
            ));
        }
        match top.filter(|top| !top.covers(least)) {
            Some(top) => Err(format!("{dashes}min-layer is above the video's top layer, {top}")),
            None => Ok(()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LateLayers {
    Skip,
    Wait,
    Drop,
}

impl Family for LateLayers {
    const ALL: &[(&str, &Self)] =
        &[("skip", &Self::Skip), ("wait", &Self::Wait), ("drop", &Self::Drop)];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Adapting {
    None,
    Initial,
    Progressive,
}

impl Family for Adapting {
    const ALL: &[(&str, &Self)] =
        &[("none", &Self::None), ("initial", &Self::Initial), ("progressive", &Self::Progressive)];
}

/// Defines a value that is read alike from a flag and from a file.
macro_rules! value {
    ($name:ident($inner:ty), $wanted:literal, $read:expr) => {
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub(crate) struct $name(pub $inner);

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let read: fn(&str) -> Option<$inner> = $read;
                read(text.trim()).map(Self).ok_or_else(|| format!("write {}, not {text}", $wanted))
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                from_text(from)
            }
        }
    };
}

value!(Wait(Span), "a time from 100ms to 10min", |text| {
    text.parse().ok().filter(|span: &Span| (0.1..=600.0).contains(&span.seconds()))
});
value!(Delay(Span), "a time from 1s to 45s", |text| {
    text.parse().ok().filter(|span: &Span| (1.0..=45.0).contains(&span.seconds()))
});
value!(Factor(f64), "a number from 1 to 10", |text| {
    text.parse().ok().filter(|factor| (1.0..=10.0).contains(factor))
});
value!(
    Viewpoint(f64),
    "the number of a view from 0 on, or a place between two, like 1.5",
    |text| { text.parse().ok().filter(|place| (0.0..=128.0).contains(place)) }
);
value!(Share(f64), "a number from 0 to 1", |text| {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share))
});
value!(Count(usize), "a whole number from 1 to 2000", |text| {
    text.parse().ok().filter(|count| (1..=2000).contains(count))
});
value!(Screen((u16, u16)), "a width and a height, like 1280x720", |text| {
    let (width, height) = text.split_once(['x', 'X', '×'])?;
    Some((width.trim().parse().ok()?, height.trim().parse().ok()?))
});
value!(Indices(Layer), "a spatial, a temporal and a quality index, like 1,3,0", |text| {
    let indices = text.trim_matches(['[', ']']).split(',').map(|index| index.trim().parse().ok());
    Some(Layer::from_indices(indices.collect::<Option<Vec<u8>>>()?.try_into().ok()?))
});
