//! How the seals of a live stream spread. A sender that announces blocks beyond the last known piece
//! has the next seals, and one such sender at a time is asked for them.

use super::roster::Roster;
use crate::media::video::Video;
use crate::swarm::{Link, Net};
use crate::units::{Span, Time};
use crate::wire::swarm::{Message, Signed};

/// An answer has at least one seal, and more while they come to less than this.
const ANSWER_BYTES: usize = 12_000;
pub(super) const PATIENCE: Span = Span::from_millis(1000);

/// The seals from this piece on, and the piece after them.
pub(super) fn answer(video: &Video, from: usize) -> (Message, usize) {
    let (mut seals, mut bytes, mut next) = (Vec::new(), 0, from.max(video.seals.range().start));
    while let Some(signed) = video.seals.get(next)
        && let total = bytes + signed.seal.len() + signed.signature.len()
        && (seals.is_empty() || total < ANSWER_BYTES)
    {
        seals.push(Signed::clone(signed));
        (bytes, next) = (total, next + 1);
    }
    (Message::Seals { seals, has_more: next < video.seals.end() }, next)
}

/// The question that is open, and until when it is waited for.
#[derive(Default)]
pub(super) struct Recall(Option<(Link, Time)>);

impl Recall {
    pub fn answered(&mut self, link: Link) {
        self.0.take_if(|(asked, _)| *asked == link);
    }

    pub fn ask(&mut self, now: Time, video: &Video, roster: &mut Roster, net: &mut dyn Net) {
        if video.is_complete || self.0.is_some_and(|(_, until)| now < until) {
            return;
        }
        // They take turns, and one that has yet to answer has none, so that nobody holds the others up.
        let ahead = roster.senders.iter_mut().filter(|sender| {
            !sender.unknown.is_empty() && !sender.owes_seals && sender.recall_turn <= now
        });
        let Some(sender) = ahead.min_by_key(|sender| sender.recall_turn) else { return };
        sender.recall_turn = now;
        sender.channel.say(&Message::Recall { from: video.pieces.end() as u32 }, net);
        (self.0, sender.owes_seals) = (Some((sender.channel.link, now + PATIENCE)), true);
    }
}
