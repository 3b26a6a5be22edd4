//! Several ordinary encodings of one video (Petrocco 2008). The lowest is always fetched, as insurance,
//! and the `controller` says which others.

mod controller;

use self::controller::{Buffer, Controller, Set};
use super::{Design, Start};
use crate::media::video::{Selection, Video};
use crate::swarm::adaptation;
use crate::swarm::peer::Holdings;
use crate::swarm::peer::requests::Requests;
use crate::swarm::peer::scene::Scene;
use crate::swarm::player::{Player, Terms};
use crate::swarm::settings::{Device, Settings};
use crate::units::{Span, Time};

/// How many pieces from the cursor on are fetched, and how many of the lowest when that is short.
const DEPTH: usize = 10;
const FORCED_DEPTH: usize = 3;
/// The first of them go in order, and then two bands go rarest first.
const BANDS: [usize; 2] = [2, 6];

struct Petrocco {
    controller: Controller,
    /// The rungs of the renditions that the device allows, the lowest first.
    renditions: Vec<usize>,
}

pub(super) fn start(_: Time, video: &Video, settings: &Settings, device: &Device) -> Start {
    // The controller finds out by itself what the link carries.
    let fit = adaptation::fit(&video.rungs, &Device { download: None, ..*device });
    let renditions = Vec::from_iter(fit.iter().map(|rung| usize::from(rung.track)));
    let (commit, pre_buffer) = (settings.commit.0, settings.pre_buffer.0);
    let controller = Controller {
        commit,
        pre_buffer,
        probe_buffer: Span::from_seconds(pre_buffer.seconds() * settings.risk.0),
        top: renditions.len() - 1,
        cursor: 0,
        rendition: 0,
        set: Set::Initial,
    };
    let all = Selection::from_iter(renditions.iter().copied());
    let mut requests = Requests::new(video, all, device.download);
    requests.rank(&renditions);
    // It plays once the controller has handed over more than its margin.
    let (buffer, first) = (commit + Span::from_nanos(1), fit[0].needs);
    let terms = Terms { buffer, first, ceiling: video.layer_of(all), ..Terms::of(settings) };
    (Box::new(Petrocco { controller, renditions }), terms, requests)
}

impl Petrocco {
    /// One step of the controller.
    fn commit(&mut self, scene: &Scene) -> Option<Selection> {
        let (video, controller) = (scene.video(), &mut self.controller);
        let (piece, end) = (controller.cursor, video.pieces.end());
        video.pieces.get(piece)?;
        let rungs = |rendition: usize| Selection::of(self.renditions[rendition]);
        let is_whole = &|piece: usize, rendition| {
            piece >= end || scene.player.has(&scene.holdings.have, piece, rungs(rendition))
        };
        let hole = (piece..end).take(DEPTH).find(|&piece| !is_whole(piece, controller.rendition));
        let buffer = Buffer {
            lead: scene.player.due(scene.now, piece),
            // With all that it would fetch, however short the pieces are, it is as safe as can be.
            safe: hole
                .map_or(controller.probe_buffer, |hole| video.start(hole) - video.start(piece)),
            has_started: scene.player.next() > 0,
            is_whole,
        };
        controller.step(&buffer).map(rungs)
    }

    /// How soon a rendition of the nth piece from the cursor is fetched, if it is. The least goes first.
    fn urgency(&self, nth: usize, rendition: usize) -> Option<usize> {
        let Controller { set, rendition: own, top, cursor, .. } = self.controller;
        let band = BANDS.partition_point(|&end| end <= nth);
        match set {
            _ if nth >= DEPTH => None,
            Set::ForceLow => (rendition == 0 && nth < FORCED_DEPTH).then_some(0),
            // A probe takes bandwidth from the present rendition, and none from the insurance.
            Set::Probe if rendition == 0 => Some(band.min(1)),
            Set::Probe if rendition == own + 1 => Some(2 + 2 * band),
            Set::Initial if rendition > own && rendition == cursor + nth && rendition <= top => {
                Some(1)
            }
            _ if rendition == 0 || rendition == own => Some([0, 3, 5][band]),
            _ => None,
        }
    }

    fn urgency_of(&self, piece: usize, rung: u8) -> Option<usize> {
        let rendition = self.renditions.iter().position(|&own| own == usize::from(rung))?;
        self.urgency(piece.checked_sub(self.controller.cursor)?, rendition)
    }
}

impl Design for Petrocco {
    fn aim(&self) -> Selection {
        Selection::of(self.renditions[self.controller.rendition])
    }

    fn adapt(&mut self, scene: &mut Scene) {
        self.controller.cursor = self.controller.cursor.max(scene.player.next());
        while let piece = self.controller.cursor
            && let Some(rungs) = self.commit(scene)
        {
            scene.player.want(piece..piece + 1, rungs);
        }
    }

    /// What has begun is finished even if the set has changed, since a probe is soon taken up again.
    fn review(&mut self, scene: &mut Scene) {
        scene.review(|_, block| {
            let is_ahead = block.piece as usize >= self.controller.cursor;
            self.urgency_of(block.piece as usize, block.rung).is_some()
                || (is_ahead && self.controller.set != Set::ForceLow)
        });
    }

    fn place(&mut self, scene: &mut Scene) {
        let (first, mut open) = (self.controller.cursor, Vec::new());
        for piece in (first..scene.video().pieces.end()).take(DEPTH) {
            for block in
                scene.video().pieces[piece].blocks.clone().filter(|&block| scene.is_open(block))
            {
                let rung = scene.block(block).rung;
                let is_begun = || {
                    scene
                        .video()
                        .needed(piece, Selection::of(rung.into()))
                        .any(|own| !scene.is_open(own))
                };
                // A probe begins with the piece after the cursor's, which it has time for.
                let is_above = usize::from(rung) > self.renditions[self.controller.rendition];
                if self.controller.set == Set::Probe && piece == first && is_above && !is_begun() {
                    continue;
                }
                let rarity = if piece < first + BANDS[0] { 0 } else { scene.replicas(block) };
                open.extend(self.urgency_of(piece, rung).map(|own| (own, rarity, block)));
            }
        }
        open.sort_unstable();
        for (.., block) in open {
            if !scene.has_room() {
                return;
            }
            let best = scene
                .good_offers(block)
                .min_by(|a, b| a.1.is_server().cmp(&b.1.is_server()).then(a.2.total_cmp(&b.2)));
            if let Some((at, ..)) = best {
                scene.ask_by_zone(at, block);
            }
        }
    }

    fn is_low(&self, now: Time, player: &Player, holdings: &Holdings) -> bool {
        let (enough, low) = (player.terms.buffer * 2, Selection::of(self.renditions[0]));
        player.lead_of(now, &holdings.have, low, enough) < enough
    }
}
