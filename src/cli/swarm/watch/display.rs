//! What `swarm watch` shows: one line that keeps changing on a terminal, or else a line now and then.

use std::io::{self, IsTerminal};

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use crate::cli::print;
use crate::media::video::{Kind, Video};
use crate::swarm::peer::Peer;
use crate::swarm::player::{Player, State};
use crate::swarm::session::Played;
use crate::units::{Span, Time};

const REDRAW: Span = Span::from_millis(200);
/// A log gets a line when the player starts or stops or changes layer, and otherwise this often.
const LOG_GAP: Span = Span::from_millis(10_000);

pub(super) struct Display {
    line: Option<ProgressBar>,
    next_look: Time,
    logged: (Time, String),
}

fn clock(time: Span) -> String {
    let seconds = time.seconds().round() as u64;
    format!("{}:{:02}", seconds / 60, seconds % 60)
}

fn tracks(video: &Video, played: &Played) -> Vec<u8> {
    let mut tracks = Vec::from_iter(played.rungs.iter().map(|rung| video.rungs[rung].track));
    tracks.dedup();
    tracks
}

fn playing(video: &Video, played: &Played) -> String {
    match video.layout.kind {
        _ if played.rungs.is_empty() => "skipping".into(),
        Kind::Single => format!("playing {}", played.layer),
        Kind::Renditions => format!("playing rendition {}", played.layer.spatial),
        _ => format!("playing {} of tracks {:?}", played.layer, tracks(video, played)),
    }
}

impl Display {
    pub fn new() -> Self {
        let style =
            ProgressStyle::with_template("{wide_msg}").ok().filter(|_| io::stderr().is_terminal());
        let line = style.map(|style| ProgressBar::no_length().with_style(style));
        Self { line, next_look: Time::default(), logged: Default::default() }
    }

    pub fn show(&mut self, now: Time, peer: &Peer, player: &Player) {
        if now < self.next_look {
            return;
        }
        self.next_look = now + REDRAW;
        let (status, session) = (peer.status(now), &player.session);
        let doing = match (player.state, session.played.last()) {
            (State::Ended, _) => "ended".to_owned(),
            (_, None) => "buffering".to_owned(),
            (State::Buffering { .. }, _) => "stalled".to_owned(),
            (State::Playing { .. }, Some(played)) => playing(peer.video(), played),
        };
        let stalled = session.delay(now) - (session.started().min(now) - session.joined);
        let text = format!(
            "{}/{}  {doing:<16}  buffer {:4.1} s  stalls {} ({:.1} s)  peers {} in, {} out",
            clock(player.position(now)),
            clock(peer.video().duration),
            status.lead.seconds(),
            session.stalls.len(),
            stalled.seconds(),
            status.senders,
            status.receivers,
        );
        match &self.line {
            Some(line) => line.set_message(text),
            None if doing != self.logged.1 || now - self.logged.0 >= LOG_GAP => {
                print::note(text);
                self.logged = (now, doing);
            }
            None => {}
        }
    }

    /// The whole session, as JSON and as text.
    pub fn finish(self, now: Time, peer: &Peer) -> Option<(Value, String)> {
        self.line.inspect(|line| line.finish_and_clear());
        let (player, counts) = (peer.player()?, peer.counts());
        let tally = player.session.tally(peer.video(), Time::default()..now);
        let layers: Vec<_> = player.session.played.iter().map(|piece| piece.layer).collect();
        let seconds = player.session.length.seconds();
        let tracks =
            Vec::from_iter(player.session.played.iter().map(|piece| tracks(peer.video(), piece)));
        let own = json!({ "seconds": seconds, "ended": player.state == State::Ended, "layers": layers, "tracks": tracks });
        let text = format!(
            "played {seconds:.1} of {:.1} s at {} of the layers, after {:.1} s of start-up\n\
             stalls: {} ({:.1} s), layer changes: {}\n\
             received {} bytes, {} of them from servers; sent {}; wrong blocks: {}",
            peer.video().duration.seconds(),
            print::percent(tally.relative_layer.unwrap_or(0.0)),
            tally.startup_seconds,
            tally.stalls,
            tally.stall_seconds,
            tally.layer_changes,
            counts.bytes_received,
            counts.bytes_from_servers,
            counts.bytes_sent,
            counts.wrong_blocks,
        );
        Some((print::merged(own, print::merged(json!(tally), json!(counts))), text))
    }
}
