//! The tracker: it knows who has which video at which layer, and introduces them. All that it needs
//! comes from the last 20 s of reports, so it can be restarted at any time.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::{IpAddr, SocketAddr};

use super::channel::{Broken, Channel};
use super::reputation::{MAX_CREDITS, Named, Scores};
use super::{Event, Link, Net, Node, bias};
use crate::units::{Span, Time};
use crate::wire::layer::Layer;
use crate::wire::swarm::{Contact, Matching, Message, Report, Role, VideoId};

pub(crate) const MAX_MEMBERS: usize = 8192;
/// From one address, which may be a NAT's.
const MAX_PER_ADDRESS: usize = 512;
/// Four reports.
const EXPIRY: Span = Span::from_millis(20_000);
const REVIEW: Span = Span::from_millis(2500);
const LISTED: usize = 50;
/// They are the best of at most this many, so that a query costs no more in a large swarm.
const CONSIDERED: usize = 512;
/// With fewer matches than this an asker gets a server.
const FEW: usize = 4;
/// One in so many who ask for random peers is named a server, which then picks among them.
const SERVER_ODDS: usize = 4;
/// A member's queries are answered at most this often.
const QUERY_GAP: Span = Span::from_millis(500);

struct Member {
    channel: Channel,
    ip: IpAddr,
    heard: Time,
    next_query: Time,
    report: Option<Report>,
    matching: Matching,
    /// Only of one that asks for its cluster, from its first answer on.
    named: Option<Named>,
}

/// A value for each link, in groups. Each is in the order of its links, and none is empty.
struct Groups<K, V>(BTreeMap<K, Vec<(Link, V)>>);

impl<K: Ord, V> Groups<K, V> {
    fn get(&self, key: &K) -> &[(Link, V)] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    fn put(&mut self, key: K, link: Link, value: V) {
        let group = self.0.entry(key).or_default();
        match group.binary_search_by_key(&link, |entry| entry.0) {
            Ok(at) => group[at].1 = value,
            Err(at) => group.insert(at, (link, value)),
        }
    }

    fn remove(&mut self, key: K, link: Link) {
        let Entry::Occupied(mut group) = self.0.entry(key) else { return };
        if let Ok(at) = group.get().binary_search_by_key(&link, |entry| entry.0) {
            group.get_mut().remove(at);
        }
        if group.get().is_empty() {
            group.remove();
        }
    }
}

/// What a choice of peers needs to know of one.
struct Listed {
    contact: Contact,
    position: u32,
    layer: Layer,
    matching: Matching,
}

impl Listed {
    fn new(member: &Member, &Report { port, role, position, layer, .. }: &Report) -> Self {
        let contact = Contact { address: SocketAddr::new(member.ip, port), role };
        Self { contact, position, layer: Layer::from_indices(layer), matching: member.matching }
    }

    /// How badly it suits an asker. At 0 it is a match.
    fn distance(&self, asker: &Report, matching: Matching) -> u8 {
        match (matching, self.matching) {
            (Matching::Progress, _) => {
                let is_lower = !self.layer.covers(Layer::from_indices(asker.layer));
                2 * u8::from(self.position < asker.position) + u8::from(is_lower)
            }
            (Matching::Cluster(wanted), Matching::Cluster(own)) => wanted.abs_diff(own),
            _ => 0,
        }
    }
}

/// The video under which a member is listed, and whether as a server. One that takes no
/// connections is not listed.
fn listing(report: Option<Report>) -> Option<(VideoId, bool)> {
    let report = report.filter(|report| report.port != 0)?;
    Some((report.video, report.role == Role::Server))
}

pub(crate) struct Tracker {
    members: BTreeMap<Link, Member>,
    by_address: Groups<IpAddr, ()>,
    by_listing: Groups<(VideoId, bool), Listed>,
    biases: BTreeMap<VideoId, f32>,
    scores: Scores,
    next_review: Time,
    random: fastrand::Rng,
}

impl Tracker {
    pub fn new(seed: u64) -> Self {
        let (members, biases, scores, next_review) = Default::default();
        let (by_address, by_listing) = (Groups(BTreeMap::new()), Groups(BTreeMap::new()));
        let random = fastrand::Rng::with_seed(seed);
        Self { members, by_address, by_listing, biases, scores, next_review, random }
    }

    fn forget(&mut self, link: Link) {
        let Some(member) = self.members.remove(&link) else { return };
        self.by_address.remove(member.ip, link);
        listing(member.report).into_iter().for_each(|key| self.by_listing.remove(key, link));
    }

    /// How many videos there are, and how many peers.
    pub fn census(&self) -> (usize, usize) {
        (self.biases.len(), self.members.values().filter(|member| member.report.is_some()).count())
    }

    fn hear(
        &mut self,
        now: Time,
        link: Link,
        mut input: &[u8],
        net: &mut dyn Net,
    ) -> Result<(), Broken> {
        while let Some(member) = self.members.get_mut(&link)
            && let Some(message) = member.channel.next_message(&mut input)?
        {
            let answer = match (message, member.report) {
                (Message::Report(report), before) => {
                    (member.report, member.heard) = (Some(report), now);
                    let [old, new] = [before, member.report].map(listing);
                    if let Some(key) = old.filter(|_| old != new) {
                        self.by_listing.remove(key, link);
                    }
                    if let Some(key) = new {
                        self.by_listing.put(key, link, Listed::new(member, &report));
                    }
                    Message::Bias(self.biases.get(&report.video).copied().unwrap_or(1.0))
                }
                (Message::Query { .. }, _) if now < member.next_query => continue,
                (Message::Query { mut avoid, has_server }, Some(asker)) => {
                    member.next_query = now + QUERY_GAP;
                    avoid.push(SocketAddr::new(member.ip, asker.port));
                    avoid.sort_unstable();
                    // Gürler's first answer is random.
                    let is_clustered = matches!(member.matching, Matching::Cluster(_));
                    let is_first = is_clustered && member.named.is_none();
                    let matching = if is_first { Matching::Random } else { member.matching };
                    let is_here = member.ip.is_loopback();
                    let contacts = self.choose((&asker, matching), is_here, &avoid, has_server);
                    if let Some(member) = self.members.get_mut(&link).filter(|_| is_clustered) {
                        let named = member.named.get_or_insert_default();
                        contacts.iter().rev().for_each(|&contact| named.add(contact));
                    }
                    Message::Peers(contacts)
                }
                (Message::Prefer(matching), _) => {
                    member.matching = matching;
                    continue;
                }
                (Message::Credit { taken, asked }, Some(own)) => {
                    if let Some(named) = &mut member.named {
                        self.scores.credit(SocketAddr::new(member.ip, own.port), named, &taken);
                    }
                    let asked = asked.into_iter().take(MAX_CREDITS);
                    Message::Scores(asked.map(|peer| (peer, self.scores.of(peer))).collect())
                }
                _ => return Err(Broken),
            };
            let channel = &mut self.members.get_mut(&link).ok_or(Broken)?.channel;
            channel.say(&answer, net);
            if channel.is_clogged() {
                return Err(Broken);
            }
        }
        Ok(())
    }

    /// A server if the asker needs one, then the peers that suit it best. Equals come in random
    /// order. A loopback address is of use only to an asker that `is_here` too.
    fn choose(
        &mut self,
        (asker, matching): (&Report, Matching),
        is_here: bool,
        avoid: &[SocketAddr],
        has_server: bool,
    ) -> Vec<Contact> {
        let (mut servers, mut peers) = (Vec::new(), Vec::new());
        let considered = [true, false].map(|is_server| {
            let all = self.by_listing.get(&(asker.video, is_server));
            let step = all.len().div_ceil(CONSIDERED).max(1);
            let first = if step > 1 { self.random.usize(..step) } else { 0 };
            all[first..].iter().step_by(step)
        });
        for (_, listed) in considered.into_iter().flatten() {
            let contact = listed.contact;
            match contact.role {
                _ if avoid.binary_search(&contact.address).is_ok() => {}
                _ if contact.address.ip().is_loopback() && !is_here => {}
                Role::Server => servers.push(contact),
                _ => peers.push((listed.distance(asker, matching), contact)),
            }
        }
        self.random.shuffle(&mut peers);
        peers.sort_by_key(|peer| peer.0);
        let matches = peers.partition_point(|peer| peer.0 == 0);
        let is_lucky = matching == Matching::Random && self.random.usize(..SERVER_ODDS) == 0;
        let needs_server = asker.is_stalled || ((matches < FEW || is_lucky) && !has_server);
        let server = self.random.choice(servers).filter(|_| needs_server);
        server.into_iter().chain(peers.into_iter().map(|peer| peer.1)).take(LISTED).collect()
    }
}

impl Node for Tracker {
    fn handle(&mut self, now: Time, event: Event, net: &mut dyn Net) {
        match event {
            Event::Accepted(link, from) => {
                let ip = from.ip().to_canonical();
                let own = self.by_address.get(&ip).len();
                if self.members.len() >= MAX_MEMBERS || own >= MAX_PER_ADDRESS {
                    return net.close(link);
                }
                let channel = Channel::new(link);
                let (report, matching, named) = Default::default();
                let member =
                    Member { channel, ip, heard: now, next_query: now, report, matching, named };
                self.members.insert(link, member);
                self.by_address.put(ip, link, ());
            }
            Event::Data(link, input) => {
                if self.hear(now, link, input, net).is_err() {
                    self.forget(link);
                    net.close(link);
                }
            }
            Event::Writable(link) => {
                if let Some(member) = self.members.get_mut(&link) {
                    member.channel.flush(0, net);
                }
            }
            Event::Closed(link) => self.forget(link),
        }
    }

    fn advance(&mut self, now: Time, net: &mut dyn Net) {
        if now < self.next_review {
            return;
        }
        self.next_review = now + REVIEW;
        let late = self.members.iter().filter(|(_, member)| now - member.heard > EXPIRY);
        for link in Vec::from_iter(late.map(|(&link, _)| link)) {
            self.forget(link);
            net.close(link);
        }
        let mut by_video: BTreeMap<VideoId, Vec<&Report>> = BTreeMap::new();
        for report in self.members.values().filter_map(|member| member.report.as_ref()) {
            by_video.entry(report.video).or_default().push(report);
        }
        self.biases =
            by_video.into_iter().map(|(id, all)| (id, bias::of(all.into_iter()))).collect();
    }

    fn next_wake(&self) -> Time {
        self.next_review
    }
}
