//! A stream that the proxy fetches from a web server, round and round, and again if need be.

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tokio::sync::Notify;
use tokio::time::{timeout, timeout_at};

use super::file_source::Sender;
use super::{BackOff, Proxy, Task};
use crate::edge::config::Stream;
use crate::edge::fetch::catalog::{Catalog, Place, file_name};
use crate::edge::fetch::join::Joiner;
use crate::edge::fetch::{Event, Failure, Fetcher, MAX_LOST, Request};
use crate::io::web::{Client, Site};
use crate::media::playout::Frame;
use crate::units::{Span, Time};

/// For the manifest, and for the initialization segment.
const PATIENCE: Duration = Duration::from_secs(15);
/// Within this time a warning is not repeated, and there are only so many.
const QUIET: Duration = Duration::from_secs(60);
const MAX_WARNINGS: usize = 10;

/// One stream's ties to its server.
struct Origin {
    proxy: Rc<Proxy>,
    number: usize,
    config: Rc<Stream>,
    site: Site,
    sender: Sender,
    said: (Instant, BTreeSet<String>),
}

/// What the tasks of the requests share with the loop.
struct Shared {
    fetcher: RefCell<Fetcher>,
    /// By connection, those that are at rest.
    clients: RefCell<Vec<Option<Client>>>,
    replied: Notify,
}

pub(super) async fn follow(proxy: Rc<Proxy>, (number, config): (usize, Rc<Stream>), site: Site) {
    let said = (Instant::now(), BTreeSet::new());
    let mut origin = Origin { proxy, number, config, site, sender: Sender::default(), said };
    origin.proxy.hub.borrow_mut().origins.entry(number).or_default();
    let mut back_off = BackOff::default();
    loop {
        let start = Instant::now();
        let Err(error) = origin.play().await;
        let failed = u64::from(error.is::<Failure>());
        origin.proxy.hub.borrow_mut().origins.entry(number).or_default().failures += failed;
        let pause = back_off.after(start);
        origin.note(&format!("{error:#}; trying again in {pause:?}"));
        tokio::time::sleep(pause).await;
    }
}

async fn patiently<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let is_late = |_| Failure::Passing(format!("it has not come in {PATIENCE:?}"));
    timeout(PATIENCE, work).await.map_err(is_late)?
}

impl Origin {
    fn note(&self, trouble: &str) {
        let (name, host) = (&self.config.name, self.site.name());
        // Some of it is the server's text.
        let trouble = trouble.replace(char::is_control, " ");
        (self.proxy.note)(format!("warning: stream {name}: server {host}: {trouble:.400}"));
    }

    fn warn(&mut self, trouble: String) {
        if self.said.0.elapsed() > QUIET {
            self.said = (Instant::now(), BTreeSet::new());
        }
        if self.said.1.len() < MAX_WARNINGS && self.said.1.insert(trouble.clone()) {
            self.note(&trouble);
        }
    }

    /// The initialization segment. It is done without only if asking again would not help.
    async fn start(&mut self, client: &mut Client, place: &Place) -> Result<Vec<u8>> {
        let Place { file, range } = place;
        let bytes = match range.clone() {
            Some(range) => {
                let request = Request { file: file.clone(), range, takes_all: false };
                patiently(client.chunk(&request, drop)).await.map(|reply| reply.bytes)
            }
            None => patiently(client.file(file)).await.map(|(bytes, _)| bytes),
        };
        let name = file_name(file);
        let check = |bytes| Joiner::check_start(bytes).map_err(|why| Failure::Lasting(why.into()));
        match bytes.and_then(check) {
            Ok(bytes) => Ok(bytes),
            Err(failure @ Failure::Passing(_)) => Err(failure).context(name.to_owned()),
            Err(Failure::Lasting(why)) => {
                self.warn(format!("{name}: {why}; going by the segments' own parameter sets"));
                Ok(Vec::new())
            }
        }
    }

    async fn play(&mut self) -> Result<std::convert::Infallible> {
        let (proxy, mut client) = (self.proxy.clone(), Client::new(self.site.clone()));
        let (text, url) = patiently(client.file(&self.site.url)).await.context("the manifest")?;
        let catalog = tokio::task::spawn_blocking(move || Catalog::parse(&url, &text)).await?;
        let catalog = Arc::new(catalog.map_err(anyhow::Error::msg).context("the manifest")?);
        let mut joiner = Joiner::default();
        if let Some(place) = &catalog.start {
            joiner.start = self.start(&mut client, place).await?;
        }
        let settings = self.config.fetch.unwrap_or_default();
        let tally = proxy.hub.borrow().origins.get(&self.number).copied().unwrap_or_default();
        let mut clients = vec![Some(client)];
        clients.resize_with(settings.connections, || None);
        let shared = Rc::new(Shared {
            fetcher: Fetcher::new(proxy.now(), catalog.clone(), settings, tally).into(),
            clients: clients.into(),
            replied: Notify::new(),
        });
        let mut tasks = Vec::from_iter((0..settings.connections).map(|_| None));
        let (mut frames, mut is_playing, mut blanks) = (VecDeque::<Frame>::new(), false, 0);
        let due = |frame: &Frame| Time::default() + Span::from_seconds(frame.send_at);
        loop {
            let now = proxy.now();
            shared.fetcher.borrow_mut().advance(now);
            proxy.hub.borrow_mut().origins.insert(self.number, shared.fetcher.borrow().tally());
            for event in std::mem::take(&mut shared.fetcher.borrow_mut().events) {
                match event {
                    Event::Ask(connection, request) => {
                        tasks[connection] = Some(self.ask(&shared, connection, request))
                    }
                    Event::Close(connection) => tasks[connection] = None,
                    Event::Play(delivery) => {
                        let (own, trouble) = joiner.join(&catalog, &delivery);
                        trouble.into_iter().for_each(|trouble| self.warn(trouble));
                        blanks = if own.is_empty() { blanks + 1 } else { 0 };
                        ensure!(blanks < MAX_LOST, "none of its segments can be decoded");
                        if !own.is_empty() && !std::mem::replace(&mut is_playing, true) {
                            (proxy.note)(format!(
                                "stream {} is playing from {}",
                                self.config.name,
                                self.site.name()
                            ));
                        }
                        frames.extend(own);
                    }
                    Event::Trouble(trouble) => self.warn(trouble),
                    Event::GiveUp(why) => bail!(why),
                }
            }
            while let Some(frame) = frames.pop_front_if(|frame| due(frame) <= now) {
                self.sender.send(&proxy, self.number, &frame);
            }
            let wake =
                shared.fetcher.borrow().next_wake().min(frames.front().map_or(Time::NEVER, due));
            let wake = proxy.start + wake.min(now + Span::from_millis(1000)).into();
            let _ = timeout_at(wake.into(), shared.replied.notified()).await;
        }
    }

    fn ask(&self, shared: &Rc<Shared>, connection: usize, request: Request) -> Task {
        let client = shared.clients.borrow_mut()[connection].take();
        let mut client = client.unwrap_or_else(|| Client::new(self.site.clone()));
        let (proxy, shared) = (self.proxy.clone(), shared.clone());
        Task::spawn(async move {
            let progress =
                |bytes| shared.fetcher.borrow_mut().progress(proxy.now(), connection, bytes);
            let reply = client.chunk(&request, progress).await;
            shared.clients.borrow_mut()[connection] = Some(client);
            shared.fetcher.borrow_mut().finish(proxy.now(), connection, reply);
            shared.replied.notify_one();
        })
    }
}
