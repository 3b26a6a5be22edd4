//! What the demo's viewers see, as SVG. It has no background, and its colours stand out from both
//! white and black.

use std::fmt::{self, Display, Formatter};

use crate::testbed::ladder::{Ladder, STRETCH};
use crate::testbed::score::Score;
use crate::units::Rate;

const PLAYING: &str = "#2f81f7";
const FROZEN: &str = "#e5672b";
const INK: &str = "#757d88";
/// The margin for the viewers' names, a panel's width, and the gap between the two.
const LEFT: f64 = 64.0;
const PANEL: f64 = 336.0;
const GAP: f64 = 28.0;
/// Where the first viewer's row begins, the height of a row, and that of a bar with all layers.
const TOP: f64 = 30.0;
const ROW: f64 = 30.0;
const FULL: f64 = 26.0;
const ALL_LAYERS_BPS: f64 = 1e6;

pub(super) struct Picture<'a> {
    pub ladder: &'a Ladder,
    pub rate: Rate,
    /// Each with its title.
    pub panels: [(&'static str, &'a Score); 2],
}

impl Picture<'_> {
    fn bottom(&self) -> f64 {
        TOP + ROW * f64::from(self.ladder.streams)
    }

    fn panel(&self, f: &mut Formatter, title: &str, score: &Score) -> fmt::Result {
        let (step, frozen) = (PANEL / f64::from(self.ladder.stretches), 1.0 - score.base_playable);
        writeln!(
            f,
            r#"<text y="16" font-size="15"><tspan font-weight="bold">{title}:</tspan> frozen {:.0}% of the time</text>"#,
            frozen * 100.0
        )?;
        for (viewer, row) in (0..).zip(&score.playable_bps) {
            let floor = TOP + ROW * f64::from(viewer) + FULL;
            let [mut sent, mut playing, mut crosses] = [const { String::new() }; 3];
            for (index, bps) in (0..).zip(row) {
                let (Some(bps), x) = (*bps, step * f64::from(index)) else { continue };
                let bar = |height: f64| {
                    format!("M{x:.1} {floor}v-{height:.1}h{:.1}V{floor}z", step - 1.0)
                };
                sent += &bar(FULL);
                match bps {
                    0 => {
                        let (x, y) = (x + step / 2.0 - 4.0, floor - FULL / 2.0 - 3.5);
                        crosses += &format!("M{x:.1} {y}l7 7m0-7l-7 7");
                    }
                    _ => playing += &bar(FULL * bps as f64 / ALL_LAYERS_BPS),
                }
            }
            writeln!(f, r#"<path opacity=".14" d="{sent}"/>"#)?;
            writeln!(f, r#"<path fill="{PLAYING}" d="{playing}"/>"#)?;
            writeln!(f, r#"<path stroke="{FROZEN}" stroke-width="2" d="{crosses}"/>"#)?;
        }
        for index in (0..self.ladder.stretches).step_by(4) {
            let (x, seconds) = (step * f64::from(index), (STRETCH * index).as_secs_f64());
            writeln!(f, r#"<text x="{x:.1}" y="{}">{seconds} s</text>"#, self.bottom() + 12.0)?;
        }
        Ok(())
    }
}

impl Display for Picture<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let (width, legend) = (LEFT + 2.0 * PANEL + GAP, self.bottom() + 40.0);
        let (height, rate) = (legend + 8.0, self.rate);
        writeln!(
            f,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13" fill="{INK}">
<title>What each viewer can play, half a second to a bar</title>"#
        )?;
        for viewer in 0..self.ladder.streams {
            let y = TOP + ROW * f64::from(viewer) + FULL / 2.0 + 4.0;
            writeln!(f, r#"<text y="{y}">viewer {}</text>"#, viewer + 1)?;
        }
        for (nth, (title, score)) in (0..).zip(self.panels) {
            writeln!(f, r#"<g transform="translate({})">"#, LEFT + (PANEL + GAP) * f64::from(nth))?;
            self.panel(f, title, score)?;
            writeln!(f, "</g>")?;
        }
        writeln!(
            f,
            r#"<g transform="translate({LEFT} {legend})">
<text>Streams of 1 Mbit/s share {rate}.</text>
<path fill="{PLAYING}" d="M364 0v-4h5v-4h5v-4h5V0z"/><text x="386">playing; taller is better</text>
<path stroke="{FROZEN}" stroke-width="2" d="M562-8l7 7m0-7l-7 7"/><text x="576">frozen</text>
</g>
</svg>"#
        )
    }
}
