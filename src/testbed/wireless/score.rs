//! Turns what was sent, played and downloaded into a run's metrics and curves.

use super::clip::{GROUP, VIDEO_HEADERS};
use super::network::Path;
use super::{Video, Wireless};
use crate::testbed::experiment::{Curve, Metric, Outcome};
use crate::units::{Span, Time};

/// With more groups than this, none gets curves of its own.
const MAX_GROUP_CURVES: usize = 4;

/// Sums by time.
type Bins = Vec<f64>;

pub(super) struct Score {
    duration: Span,
    step: Span,
    /// Bytes of video that were sent towards each station.
    sent: Vec<Bins>,
    downloaded: Bins,
    /// The mean of the stations that follow a trace, in kbit/s.
    link: Option<Bins>,
}

/// What some stations have had, together.
#[derive(Clone, Default)]
struct Tally {
    stations: f64,
    /// Groups of pictures, and the sum of their qualities.
    groups: Bins,
    quality: Bins,
    blank: f64,
    played_bits: f64,
    sent: Bins,
}

fn sum(bins: &Bins) -> f64 {
    bins.iter().sum()
}

impl Score {
    pub fn new(duration: Span, paths: &[Path]) -> Self {
        let step = Span::from_millis(1000) * (duration.seconds() / 300.0).ceil() as u64;
        let count = duration.nanos().div_ceil(step.nanos());
        let mean_rate = |bin: u64| {
            let start = Time::default() + step * bin;
            let rates: Bins =
                paths.iter().filter_map(|path| path.speed.traced_rate(start, step)).collect();
            (!rates.is_empty()).then(|| sum(&rates) / rates.len() as f64 / 1e3)
        };
        let (link, downloaded) = ((0..count).map(mean_rate).collect(), vec![0.0; count as usize]);
        Self { duration, step, sent: vec![downloaded.clone(); paths.len()], downloaded, link }
    }

    fn bin(&self, time: Time) -> usize {
        ((time.nanos() / self.step.nanos()) as usize).min(self.downloaded.len() - 1)
    }

    /// `len` is that of the UDP payload.
    pub fn count_video(&mut self, now: Time, station: usize, len: usize) {
        let bin = self.bin(now);
        self.sent[station][bin] += len.saturating_sub(VIDEO_HEADERS) as f64;
    }

    pub fn count_download(&mut self, now: Time, bytes: usize) {
        if now - Time::default() <= self.duration {
            let bin = self.bin(now);
            self.downloaded[bin] += bytes as f64;
        }
    }

    /// Of all that watch, and of each group.
    fn tallies<'a>(
        &self,
        cell: &'a Wireless,
        videos: Vec<Option<Video>>,
    ) -> (Tally, Vec<(&'a str, Tally)>) {
        let none = vec![0.0; self.downloaded.len()];
        let empty =
            Tally { groups: none.clone(), quality: none.clone(), sent: none, ..Tally::default() };
        let (mut all, mut groups, mut videos) = (empty.clone(), Vec::new(), videos.into_iter());
        for group in &cell.groups {
            let mut own = empty.clone();
            for Video { station, viewer, .. } in videos.by_ref().take(group.count).flatten() {
                let (schedule, played) = (viewer.judge.schedule, viewer.judge.finish());
                for tally in [&mut all, &mut own] {
                    tally.stations += 1.0;
                    tally
                        .sent
                        .iter_mut()
                        .zip(&self.sent[station])
                        .for_each(|(sum, more)| *sum += more);
                    for (nth, pair) in (0..).zip(&played) {
                        let bin = self.bin(schedule.time(nth, 0));
                        tally.groups[bin] += 1.0;
                        tally.quality[bin] += pair.map_or(0.0, |pair| pair.quality);
                        tally.played_bits += pair.map_or(0.0, |pair| pair.rate * GROUP.seconds());
                        tally.blank += f64::from(u8::from(pair.is_none()));
                    }
                }
            }
            groups.extend((own.stations > 0.0).then_some((group.name.as_str(), own)));
        }
        (all, groups)
    }

    pub fn finish(self, cell: &Wireless, videos: Vec<Option<Video>>) -> Outcome {
        let (all, mut groups) = self.tallies(cell, videos);
        groups.truncate(if groups.len() > 1 { usize::MAX } else { 0 });
        let download_seconds: f64 = (cell.groups.iter())
            .filter_map(|group| {
                Some((self.duration - group.download?).seconds() * group.count as f64)
            })
            .sum();

        let mut metrics = Vec::new();
        let mut metric =
            |name: &str, meaning: &str, value| metrics.push(Metric::new(name, meaning, value));
        metric("quality", "Mean quality played, 0 to 1", all.mean_quality());
        if all.stations > 1.0 {
            metric("total_quality", "That times the viewers", all.mean_quality() * all.stations);
        }
        metric("sending_kbit", "Video sent to a viewer, kbit/s", all.kbit(sum(&all.sent) * 8.0));
        metric("playback_kbit", "Video played by a viewer, kbit/s", all.kbit(all.played_bits));
        metric("blank", "Share of the time with no picture", all.blank / sum(&all.groups));
        if download_seconds > 0.0 {
            let kbit = sum(&self.downloaded) * 8e-3 / download_seconds;
            metric("download_kbit", "Rate of a download, kbit/s", kbit);
        }
        for (name, own) in &groups {
            metric(
                &format!("quality_{name}"),
                &format!("Mean quality of {name}"),
                own.mean_quality(),
            );
        }
        for (name, own) in &groups {
            let meaning = format!("Video sent to one of {name}, kbit/s");
            metric(&format!("sending_kbit_{name}"), &meaning, own.kbit(sum(&own.sent) * 8.0));
        }

        let mut curves = Vec::new();
        let mut curve = |meaning: &str, values| {
            curves.push(Curve { meaning: meaning.into(), step: self.step, values })
        };
        let rates = |bytes: &Bins| bytes.iter().map(|n| n * 8e-3 / self.step.seconds()).collect();
        curve("Quality played, 0 to 1", all.qualities());
        curve("Video sent to all viewers, kbit/s", rates(&all.sent));
        self.link.iter().for_each(|link| curve("Speed of the link, kbit/s", link.clone()));
        if download_seconds > 0.0 {
            curve("All downloads, kbit/s", rates(&self.downloaded));
        }
        for (name, own) in groups.iter().filter(|_| groups.len() <= MAX_GROUP_CURVES) {
            curve(&format!("Video sent to {name}, kbit/s"), rates(&own.sent));
        }
        Outcome { metrics, curves }
    }
}

impl Tally {
    fn mean_quality(&self) -> f64 {
        sum(&self.quality) / sum(&self.groups)
    }

    /// Over the time that they watched.
    fn kbit(&self, bits: f64) -> f64 {
        bits / 1e3 / (sum(&self.groups) * GROUP.seconds())
    }

    /// While no group of pictures begins, the last value holds.
    fn qualities(&self) -> Bins {
        let means = self.quality.iter().zip(&self.groups).scan(0.0, |last, (quality, groups)| {
            *last = if *groups > 0.0 { quality / groups } else { *last };
            Some(*last)
        });
        means.collect()
    }
}
