//! Puts a configuration in force, at the start and at each reload.
//!
//! All that can fail is done first, so a configuration takes effect whole or not at all. A stream
//! is known by its name and keeps its number; a fixed receiver is known by its stream and label.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::mpsc;

use anyhow::{Context, Result};

use super::file_source::{self, Video};
use super::outlets::Outlet;
use super::udp::{self, Pair};
use super::{Proxy, Task, USUAL_PAYLOAD_TYPE, camera, origin, rtp_source};
use crate::edge::Track;
use crate::edge::config::{Config, Receiver, Source, Stream};
use crate::edge::receiver::Settings;
use crate::io::web::{Roots, Site};
use crate::units::Rate;
use crate::wire::codec::Codec;
use crate::wire::sdp::Description;

/// A configuration, with the files that its streams play and the authorities that they trust, by
/// the streams' names.
pub(crate) struct Checked {
    pub config: Config,
    pub videos: BTreeMap<String, Video>,
    pub roots: BTreeMap<String, Roots>,
}

/// A configuration for a running proxy, and where to say whether it was taken.
pub(crate) type Reload = (Checked, mpsc::Sender<Result<()>>);

/// What is in force.
#[derive(Default)]
pub(super) struct Lineup {
    /// By number. `None` where a stream has been removed.
    streams: Vec<Option<Feed>>,
    fixed: BTreeMap<(String, String), Fixed>,
    next_id: u64,
    next_era: u64,
}

struct Feed {
    config: Rc<Stream>,
    video: Option<Video>,
    roots: Option<Roots>,
    sockets: Vec<(Track, SocketAddr, Pair)>,
    _tasks: Vec<Task>,
    /// Changes when the stream's players cannot go on.
    era: u64,
}

struct Fixed {
    id: u64,
    config: Receiver,
    has_audio: bool,
}

type Sockets = Vec<(Track, SocketAddr, Pair)>;
/// A fixed receiver with its new outlets, or with none if it keeps those that it has.
type Readied = (Fixed, Vec<(Track, udp::Outlet)>);

fn bits(rate: Option<Rate>) -> Option<f64> {
    rate.map(|rate| rate.bits_per_second() as f64)
}

impl Lineup {
    fn feeds(&self) -> impl Iterator<Item = (usize, &Feed)> {
        self.streams.iter().enumerate().filter_map(|(number, feed)| Some((number, feed.as_ref()?)))
    }

    pub fn streams(&self) -> impl Iterator<Item = (usize, &Stream)> {
        self.feeds().map(|(number, feed)| (number, &*feed.config))
    }

    pub fn number_of(&self, name: &str) -> Option<usize> {
        self.streams().find(|(_, stream)| stream.name == name).map(|(number, _)| number)
    }

    pub fn stream(&self, number: usize) -> Option<&Stream> {
        Some(&self.streams.get(number)?.as_ref()?.config)
    }

    pub fn video(&self, number: usize) -> Option<&Video> {
        self.streams.get(number)?.as_ref()?.video.as_ref()
    }

    pub fn era(&self, number: usize) -> Option<u64> {
        Some(self.streams.get(number)?.as_ref()?.era)
    }
}

impl Feed {
    fn suits(&self, new: &Checked) -> bool {
        new.videos.get(&self.config.name) == self.video.as_ref()
            && new.roots.get(&self.config.name) == self.roots.as_ref()
            && new
                .config
                .streams()
                .any(|stream| stream.name == self.config.name && stream.is_fed_as(&self.config))
    }
}

impl Proxy {
    pub(super) fn apply(self: &Rc<Self>, new: Checked) -> Result<()> {
        let (sockets, receivers) = (self.bind_streams(&new)?, self.ready_receivers(&new.config)?);
        self.remove_what_has_gone(&new.config, &receivers);
        for (stream, sockets) in new.config.streams().zip(sockets) {
            self.put_stream(stream, &new, sockets);
        }
        receivers.into_iter().for_each(|receiver| self.put_receiver(receiver));
        let edge = &mut self.hub.borrow_mut().edge;
        edge.set_radio(new.config.radio());
        // Whether a player's link is measured is settled when it sets up.
        if let Some(rate) = bits(new.config.player_link_rate)
            .filter(|_| self.config.borrow().player_link_rate.is_some())
        {
            let lineup = self.lineup.borrow();
            let all: Vec<u64> =
                lineup.streams().flat_map(|(number, _)| edge.receivers_of(number)).collect();
            all.into_iter()
                .filter(|&id| id >= super::listener::FIRST_ID)
                .for_each(|id| edge.set_link(id, Some(rate), 1.0));
        }
        *self.config.borrow_mut() = new.config;
        Ok(())
    }

    /// For each stream, its sockets if it needs a new source. One that another stream is about to
    /// close is taken over.
    fn bind_streams(&self, new: &Checked) -> Result<Vec<Option<Sockets>>> {
        let lineup = self.lineup.borrow();
        let (staying, closing): (Vec<_>, Vec<_>) =
            lineup.feeds().map(|(_, feed)| feed).partition(|feed| feed.suits(new));
        let mut spare: BTreeMap<SocketAddr, Pair> = closing
            .iter()
            .flat_map(|feed| &feed.sockets)
            .map(|(_, address, pair)| (*address, pair.clone()))
            .collect();
        let bind = |stream: &Stream| {
            if staying.iter().any(|feed| feed.config.name == stream.name) {
                return Ok(None);
            }
            let mut sockets = Vec::new();
            for (track, address) in
                [(Track::Video, stream.listen), (Track::Audio, stream.audio_listen)]
            {
                let Some(address) = address.map(|address| address.0) else { continue };
                let pair = spare.remove(&address).map_or_else(|| udp::bind_pair(address), Ok).with_context(|| {
                    format!("stream {}: cannot listen on {address}; give an address of this machine and a free port", stream.name)
                })?;
                sockets.push((track, address, pair));
            }
            Ok(Some(sockets))
        };
        new.config.streams().map(bind).collect()
    }

    fn ready_receivers(self: &Rc<Self>, config: &Config) -> Result<Vec<Readied>> {
        let lineup = &mut *self.lineup.borrow_mut();
        let ready = |(stream, receiver): (usize, &Receiver)| {
            let (stream, address) = (config.stream(stream), receiver.address.0);
            let has_audio =
                matches!(stream.source, Some(Source::Rtsp(_))) || stream.audio().is_some();
            let is_measured = receiver.link_rate.is_none();
            let old = lineup.fixed.get(&receiver.key());
            let old = old.filter(|old| {
                old.config.address.0 == address && old.config.plain == receiver.plain
            });
            let id = old.map_or(lineup.next_id, |old| old.id);
            let keeps_outlets = old.is_some_and(|old| {
                old.has_audio == has_audio && old.config.link_rate.is_none() == is_measured
            });
            lineup.next_id += u64::from(old.is_none());
            let open = |(track, step)| {
                let ports = [address.port() + step, address.port() + step + 1];
                Ok((
                    track,
                    udp::Outlet::open(self, (id, track), None, (address, ports), is_measured)?,
                ))
            };
            let count = if keeps_outlets { 0 } else { 1 + usize::from(has_audio) };
            let outlets = [(Track::Video, 0), (Track::Audio, 2)].into_iter().take(count).map(open);
            let outlets = outlets.collect::<Result<_>>().with_context(|| {
                format!("cannot send to {address}; check the address and the route to it")
            })?;
            Ok((Fixed { id, config: receiver.clone(), has_audio }, outlets))
        };
        config.receivers().map(ready).collect()
    }

    fn remove_what_has_gone(&self, config: &Config, receivers: &[Readied]) {
        let (hub, lineup) = (&mut *self.hub.borrow_mut(), &mut *self.lineup.borrow_mut());
        let staying: std::collections::HashSet<u64> =
            receivers.iter().map(|(fixed, _)| fixed.id).collect();
        for (_, gone) in lineup.fixed.extract_if(.., |_, fixed| !staying.contains(&fixed.id)) {
            hub.edge.remove_receiver(gone.id);
            hub.outlets.close(gone.id);
            hub.labels.remove(&gone.id);
        }
        for (number, place) in lineup.streams.iter_mut().enumerate() {
            if place.take_if(|feed| config.stream_number(&feed.config.name).is_none()).is_some() {
                // Its players' connections end when they see that its era has.
                hub.edge
                    .receivers_of(number)
                    .into_iter()
                    .for_each(|id| hub.edge.remove_receiver(id));
                hub.outlets.sources.remove(&number);
                hub.origins.remove(&number);
                hub.descriptions[number] = None;
            }
        }
    }

    fn put_stream(self: &Rc<Self>, stream: &Stream, new: &Checked, sockets: Option<Sockets>) {
        let (video, roots) = (new.videos.get(&stream.name), new.roots.get(&stream.name));
        let (config, lineup) = (Rc::new(stream.clone()), &mut *self.lineup.borrow_mut());
        let vacant =
            lineup.streams.iter().position(Option::is_none).unwrap_or(lineup.streams.len());
        let number = lineup.number_of(&stream.name).unwrap_or(vacant);
        lineup.streams.resize_with(lineup.streams.len().max(number + 1), || None);
        let fetched = matches!(stream.source, Some(Source::Http(_))).then_some(Codec::H264);
        let (codec, mut hub) =
            (video.map(|video| video.codec).or(fetched).or(stream.codec), self.hub.borrow_mut());
        hub.descriptions.resize(lineup.streams.len(), None);
        match lineup.streams[number] {
            Some(_) => hub.edge.set_quality(number, stream.quality.clone()),
            None => {
                hub.edge.put_stream(number, codec.unwrap_or(Codec::H264), stream.quality.clone())
            }
        }
        let Some(sockets) = sockets else {
            return lineup.streams[number].iter_mut().for_each(|feed| feed.config = config.clone());
        };
        let old = lineup.streams[number].take();
        if old.is_some() {
            hub.outlets.sources.remove(&number);
            hub.origins.remove(&number);
            hub.edge.forget_senders(number);
        }
        let described = hub.codec(number);
        let goes_on = old.filter(|_| codec.zip(described).is_none_or(|(new, old)| new == old));
        lineup.next_era += 1;
        let era = goes_on.map_or(lineup.next_era, |old| old.era);
        drop(hub);

        let mut tasks = Vec::new();
        for (track, _, pair) in &sockets {
            let (kind, address) = (["video", "audio"][*track as usize], pair[0].local_addr());
            address
                .into_iter()
                .for_each(|at| (self.note)(format!("stream {} takes {kind} at {at}", stream.name)));
            tasks.extend(rtp_source::attach(self, (number, *track), pair.clone(), None));
        }
        tasks.extend(video.map(|video| file_source::open(self, number, video.clone())));
        if let (Some(Source::Http(url)), Some(roots)) = (&stream.source, roots) {
            let site = Site::new(url, roots);
            tasks.push(Task::spawn(origin::follow(self.clone(), (number, config.clone()), site)));
        }
        if let Some(Source::Rtsp(url)) = &stream.source {
            tasks.push(Task::spawn(camera::follow(
                self.clone(),
                (number, config.clone()),
                (**url).clone(),
            )));
        } else if let Some(codec) = codec {
            let payload_type = stream.payload_type.unwrap_or(USUAL_PAYLOAD_TYPE);
            self.describe(
                number,
                Description { codec, payload_type, descriptor_id: None, audio: stream.audio() },
                &[],
            );
        }
        lineup.streams[number] = Some(Feed {
            config,
            video: video.cloned(),
            roots: roots.cloned(),
            sockets,
            _tasks: tasks,
            era,
        });
    }

    fn put_receiver(&self, (fixed, outlets): Readied) {
        let (hub, lineup) = (&mut *self.hub.borrow_mut(), &mut *self.lineup.borrow_mut());
        let (id, key, receiver) = (fixed.id, fixed.config.key(), &fixed.config);
        let Some(stream) = lineup.number_of(&key.0) else { return };
        if !outlets.is_empty() {
            hub.outlets.close(id);
        }
        hub.outlets
            .receivers
            .extend(outlets.into_iter().map(|(track, it)| ((id, track), Outlet::Udp(it))));
        let (link_rate, weight, plain) =
            (bits(receiver.link_rate), receiver.weight(), receiver.plain);
        match hub.labels.insert(id, receiver.label()) {
            Some(_) => hub.edge.set_link(id, link_rate, weight),
            None => hub.edge.add_receiver(
                id,
                Settings { stream, link_rate, weight, payload_type: None, plain },
            ),
        }
        lineup.fixed.insert(key, fixed);
    }
}
