//! What a viewer's senders say and send. Nothing is kept before it has been checked.

use super::Viewer;
use crate::swarm::block_map::BlockMap;
use crate::swarm::channel::{Broken, Incoming};
use crate::swarm::peer::Holdings;
use crate::swarm::peer::roster::Parting;
use crate::swarm::peer::scene::REST;
use crate::swarm::peer::seals::PATIENCE;
use crate::swarm::peer::sender::Pending;
use crate::swarm::{Event, Net};
use crate::units::Time;
use crate::wire::swarm::{Message, Signed};

impl Viewer {
    /// Gives whether the event was for a sender.
    pub fn handle(
        &mut self,
        now: Time,
        event: Event,
        holdings: &mut Holdings,
        net: &mut dyn Net,
    ) -> bool {
        let (Event::Data(link, _) | Event::Writable(link) | Event::Closed(link)) = event else {
            return false;
        };
        let Some(at) = self.roster.senders.iter().position(|s| s.channel.link == link) else {
            return false;
        };
        let parting = match event {
            Event::Data(_, input) => {
                self.hear(now, (at, input), holdings, net).err().map(|_| Parting::Cheated)
            }
            Event::Closed(_) => Some(Parting::Failed),
            _ => {
                self.roster.senders[at].channel.flush(0, net);
                None
            }
        };
        if let Some(why) = parting {
            self.roster.dismiss(now, (at, why), &mut self.requests, &holdings.video, net);
            self.has_news = true;
        }
        true
    }

    fn hear(
        &mut self,
        now: Time,
        (at, mut input): (usize, &[u8]),
        holdings: &mut Holdings,
        net: &mut dyn Net,
    ) -> Result<(), Broken> {
        while let Some(incoming) = self.roster.senders[at].channel.next(&mut input)? {
            match incoming {
                Incoming::Bytes(header, bytes) => {
                    let (sender, len) = (&mut self.roster.senders[at], bytes.len() as u64);
                    holdings.counts.bytes_received += len;
                    holdings.counts.bytes_from_servers += if sender.is_server() { len } else { 0 };
                    let Some(whole) = sender.take(now, &header, bytes, &holdings.video)? else {
                        continue;
                    };
                    self.take_block(now, (at, whole), holdings, net)?;
                }
                Incoming::Message(message) => self.take_message(now, (at, message), holdings)?,
            }
            self.has_news = true;
        }
        Ok(())
    }

    fn take_block(
        &mut self,
        now: Time,
        (at, Pending { block, bytes, .. }): (usize, Pending),
        holdings: &mut Holdings,
        net: &mut dyn Net,
    ) -> Result<(), Broken> {
        if !holdings.video.is_genuine(block, &bytes) {
            holdings.counts.wrong_blocks += 1;
            self.roster.release(block, &mut self.requests, &holdings.video);
            return Err(Broken);
        }
        let (own, sender) = (*holdings.video.block(block), &mut self.roster.senders[at]);
        sender.reward();
        sender.merit += self.design.worth(&own);
        holdings.keep(block, &bytes);
        holdings.useful +=
            if own.piece as usize >= self.player.next() { u64::from(own.len) } else { 0 };
        // Of two copies the first wins.
        let others = self.roster.senders.iter_mut().filter(|sender| sender.owes(block));
        others.for_each(|sender| sender.cancel(now, block, net));
        Ok(())
    }

    fn take_message(
        &mut self,
        now: Time,
        (at, message): (usize, Message),
        holdings: &mut Holdings,
    ) -> Result<(), Broken> {
        let (sender, blocks) = (&mut self.roster.senders[at], holdings.video.block_range());
        let mut given_up = Vec::new();
        match message {
            Message::Welcome { upload, map } if sender.map.is_none() => {
                upload.into_iter().for_each(|upload| sender.state_upload(upload));
                sender.map = Some(BlockMap::new(blocks.clone()));
                BlockMap::from_bytes(blocks, &map)
                    .iter()
                    .for_each(|block| self.roster.learn(at, block));
            }
            Message::Have { blocks } => {
                blocks.into_iter().for_each(|block| self.roster.learn(at, block))
            }
            Message::Decline { block } => {
                if sender.forget(now, block) {
                    sender.penalise();
                    sender.rests_until = now + REST;
                    given_up.push(block);
                }
            }
            Message::Refusal | Message::Choke(true) => {
                *(if message == Message::Refusal {
                    &mut sender.is_leaving
                } else {
                    &mut sender.is_choking
                }) = true;
                let unbegun = sender.pending.extract_if(.., |pending| pending.bytes.is_empty());
                given_up.extend(unbegun.map(|pending| pending.block));
            }
            Message::Choke(false) => sender.is_choking = false,
            Message::Seals { seals, has_more } if std::mem::take(&mut sender.owes_seals) => {
                return self.take_seals(now, at, (&seals, has_more), holdings);
            }
            _ => return Err(Broken),
        }
        given_up
            .into_iter()
            .for_each(|block| self.roster.release(block, &mut self.requests, &holdings.video));
        Ok(())
    }

    fn take_seals(
        &mut self,
        now: Time,
        at: usize,
        (seals, has_more): (&[Signed], bool),
        holdings: &mut Holdings,
    ) -> Result<(), Broken> {
        self.recall.answered(self.roster.senders[at].channel.link);
        // To skip ahead lets all pieces go, so no sender can make a viewer do it that has any left to play.
        let result = holdings.extend(seals, self.player.coming().is_empty());
        let (video, is_new) = (&holdings.video, matches!(result, Ok(true)));
        self.roster.slide(video.block_range());
        self.requests.slide(video.block_range());
        self.player.follow(now, video.clone(), !(has_more && is_new) || video.is_complete);
        if !is_new {
            let sender = &mut self.roster.senders[at];
            sender.recall_turn = now + PATIENCE;
            sender.unknown.retain(|_| has_more);
        }
        holdings.counts.wrong_blocks += u64::from(result.is_err());
        result.map(drop).or(Err(Broken))
    }
}
