//! Harnesses for what users write: flags, files and traces.

use std::fmt::{Debug, Display};
use std::path::Path;
use std::str::FromStr;

use fastrand::Rng;

use super::allocate;
use super::settings::Settings;
use crate::edge::config::Config;
use crate::files;
use crate::fuzzing::{Harness, Input, noise};
use crate::media::priority::Weights;
use crate::router::names::{Format, Name};
use crate::router::{Policy, policy};
use crate::swarm::settings::{Count, Indices, Screen, Share, Wait};
use crate::testbed::experiment::Source;
use crate::testbed::scenario::{SHIPPED, Scenario};
use crate::testbed::trace;
use crate::testbed::wireless::tfrc;
use crate::units::{Rate, Span, Time};
use crate::wire::layer::Layer;
use crate::wire::overhead::Overhead;
use crate::wire::swarm::Digest;

/// Files are read as if they lay here, where nothing that they name can be.
const FILE: &str = "/dev/null/file.toml";

const VALUES: [&str; 12] = [
    "1.5 Mbit/s",
    "50ms",
    "overhead 44 mpu 96 atm",
    "ether-vlan pppoe-ptm",
    "1,0.1,1",
    "96=h.264@10.0.0.0/24",
    "frame-marking:3",
    "[::1]:9464",
    "2001:db8::/32",
    "1280x720",
    "0.25",
    "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
];
const RULES: &str = "trust = ['10.0.0.0/24', '::1']\nscone = True\n[[rule]]\naddress = '10.0.0.9'\n\
    dscp = ['ef', 'af41', 'cs1', 7]\npriority = 'ordinary'\n[[rule]]\nprotocol = 'udp'\n\
    port = [5060, '10000-20000']\npriority = 1";
const ROUTERS: [&str; 3] = [
    include_str!("../../deploy/config/route.toml"),
    "inside = 'a'\noutside = 'b'\nrate = '3mbit'\nio = 'xdp'\nrtp = ['96=vp8']\nmetrics = 9464",
    "wan = 'a'\nrate = '3mbit'\nreflectors = '192.0.2.1'\nmin-rate = '1mbit'\ndelay-limit = '9ms'\n\
     overhead = 'docsis'\npolicy = 'fair'\nobserve = false",
];
const PROXIES: [&str; 2] = [
    "rtsp-listen = 8554\nrtsp-user = 'u'\nrtsp-password = 'p'\nmax-players = 9\nairtime = 0.8\n\
     allocator = 'primal-dual'\n[[stream]]\nname = 'a'\nsource = 'rtsp://u:p@host/a'\n\
     transport = 'udp'\nquality = [{ temporal = 1, value = 0.6 }]",
    "[[stream]]\nname = 'a'\nlisten = 5000\ncodec = 'vp8'\npayload-type = 96\nquality = 'crew'\n\
     audio-listen = 5002\naudio-codec = 'opus/48000/2'\n[[receiver]]\nstream = 'a'\n\
     address = '192.0.2.7:5000'\nlink-rate = '2mbit'\nweight = 2\nsdp = 'a.sdp'\nplain = true",
];
const CELLS: [&str; 1] = ["airtime = 0.8\nbackground = 0.1\nequal-quality = true\n[[receiver]]\n\
    name = 'a'\nlink-rate = '2mbit'\npreset = 'crew'\n[[receiver]]\nname = 'b'\nweight = 2\n\
    link-rate = '1mbit'\npoints = [{ rate = '320kbit', quality = 0.9 }]"];
const TRACES: [&str; 4] = [
    "1\n1\n4\n9\n",
    "time;Mbit/s\n0;1,5\n2;0 # a tunnel\n3.5;12\n",
    "[{\"duration_ms\": 1000, \"bandwidth_kbps\": \"800\", \"latency_ms\": 20}]",
    "Station 02:00:00:00:00:01 (on wlan0)\n\ttx bitrate:\t54.0 MBit/s\n\texpected throughput:\t9Mbps",
];

fn one_of<'a>(random: &mut Rng, texts: impl IntoIterator<Item = &'a str>) -> Vec<u8> {
    random.choice(Vec::from_iter(texts)).unwrap().into()
}

pub(crate) const VALUE: Harness =
    Harness { name: "value", check: value, seed: |random| one_of(random, VALUES) };
pub(crate) const ENCODING: Harness =
    Harness { name: "encoding", check: encoding, seed: |random| one_of(random, TRACES) };
pub(crate) const POLICY: Harness = Harness {
    name: "policy",
    check: |input| file(input, Policy::from_toml),
    seed: |random| one_of(random, policy::BUILT_IN.map(|it| it.1).into_iter().chain([RULES; 3])),
};
pub(crate) const ROUTER_SETTINGS: Harness = Harness {
    name: "router-settings",
    check: |input| file(input, |text| Settings::from_text(Path::new(FILE), text)?.check()),
    seed: |random| one_of(random, ROUTERS),
};
pub(crate) const PROXY_SETTINGS: Harness = Harness {
    name: "proxy-settings",
    check: |input| file(input, Config::parse),
    seed: |random| one_of(random, PROXIES),
};
pub(crate) const CELL: Harness = Harness {
    name: "cell",
    check: |input| file(input, |text| allocate::validate(Path::new(FILE), text)),
    seed: |random| one_of(random, CELLS),
};
pub(crate) const SCENARIO: Harness = Harness {
    name: "scenario",
    check: |input| {
        file(input, |text| Scenario::read(&Source { text, folder: Path::new(FILE), trace: None }))
    },
    seed: |random| one_of(random, SHIPPED.iter().map(|shipped| shipped.1)),
};
pub(crate) const TRACE: Harness =
    Harness { name: "trace", check: trace, seed: |random| one_of(random, TRACES) };
pub(crate) const TFRC: Harness =
    Harness { name: "tfrc", check: tfrc, seed: |random| noise(random, 40) };

/// Whether it reads as a `T`, whose own text must read as the same.
fn round_trip<T: FromStr + Display + PartialEq + Debug>(text: &str) -> bool {
    let Ok(value) = text.parse::<T>() else { return false };
    assert_eq!(value.to_string().parse().ok(), Some(value));
    true
}

fn value(Input(bytes): Input) -> bool {
    let Ok(text) = str::from_utf8(bytes) else { return false };
    let top = Layer::new(2, 3, 1);
    let weights = text.parse::<Weights>().inspect(|weights| {
        assert_eq!([Layer::BASE, top].map(|layer| weights.priority(layer, top)), [u16::MAX, 0]);
    });
    let overhead = text.parse::<Overhead>().inspect(|overhead| {
        assert!((1400..2100).contains(&overhead.count(&[0; 1514])));
    });
    let address = files::socket_address(text).inspect(|address| {
        assert_eq!(files::socket_address(&address.to_string()), Ok(*address));
    });
    let read = [
        round_trip::<Rate>(text),
        round_trip::<Format>(text),
        round_trip::<Digest>(text),
        weights.is_ok(),
        overhead.is_ok(),
        address.is_ok(),
        files::network(text).is_some(),
        text.parse::<Span>().is_ok(),
        text.parse::<Name>().is_ok(),
        text.parse::<Wait>().is_ok(),
        text.parse::<Share>().is_ok(),
        text.parse::<Count>().is_ok(),
        text.parse::<Screen>().is_ok(),
        text.parse::<Indices>().is_ok(),
        Name::all_in(text).is_ok(),
    ];
    read.contains(&true)
}

/// A text is the same however it is saved.
fn encoding(Input(bytes): Input) -> bool {
    let Ok(text) = files::decode(bytes) else { return false };
    assert!(!text.contains('\r'));
    let saved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let [little, big] = [u16::to_le_bytes, u16::to_be_bytes]
        .map(|order| Vec::from_iter(saved.encode_utf16().flat_map(order)));
    for bytes in [saved.as_bytes(), &little, &big] {
        assert_eq!(files::decode(bytes).as_ref(), Ok(&text));
    }
    true
}

fn names_absolute_path(value: &toml::Value) -> bool {
    match value {
        toml::Value::String(text) => text.trim().starts_with('/'),
        toml::Value::Array(list) => list.iter().any(names_absolute_path),
        toml::Value::Table(table) => table.values().any(names_absolute_path),
        _ => false,
    }
}

/// Whether `read` takes the text. An error must point at a line that the text has.
fn file<T, E: Display>(Input(bytes): Input, read: impl Fn(&str) -> Result<T, E>) -> bool {
    let Ok(text) = files::decode(bytes) else { return false };
    // No file of this machine is to be opened.
    if text.contains(['/', '\\']) && files::parse(&text).is_ok_and(|all| names_absolute_path(&all))
    {
        return false;
    }
    let Err(error) = read(&text) else { return true };
    let error = error.to_string();
    let line = error.trim_start_matches(&format!("{FILE}: ")).strip_prefix("line ");
    let line = line.and_then(|rest| rest.split(':').next()?.parse().ok());
    assert!(!error.is_empty() && (1..=text.split('\n').count()).contains(&line.unwrap_or(1)));
    false
}

fn trace(Input(bytes): Input) -> bool {
    let Ok(traces) = trace::parse(bytes) else { return false };
    for trace in &traces {
        assert!((1e3..=1.001e12).contains(&trace.mean_rate()));
        let mut before = 0.0;
        for fifth in 0..12 {
            let time = Time::default() + trace.length() * fifth / 5;
            let carried = trace.carried(time);
            assert!(carried >= before * (1.0 - 1e-9) && trace.at(time).rate >= 0.0);
            assert!(trace.time_of(carried * (1.0 - 1e-9)) <= time + Span::from_micros(1));
            before = carried;
        }
    }
    true
}

fn tfrc(Input(bytes): Input) -> bool {
    let Some(header) = tfrc::Header::parse(bytes) else { return false };
    assert!(bytes.starts_with(&header.to_bytes()));
    // Not a number may come back as another.
    assert!(tfrc::Feedback::parse(bytes).is_none_or(|it| it.to_bytes()[..8] == bytes[..8]));
    true
}
