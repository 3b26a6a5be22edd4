//! Prometheus metrics. docs/metrics.md lists them.

pub(crate) mod edge;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
pub(crate) mod router;
pub(crate) mod scraped;
pub(crate) mod server;

use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

use crate::io::service::Reloads;
use crate::router::stats::Waits;
use crate::units::Span;

type Labels<'a> = &'a [(&'a str, &'a str)];

/// One scrape's metrics, built from counters that are kept elsewhere.
#[derive(Default)]
pub(crate) struct Page(Vec<MetricFamily>);

impl Page {
    /// Adds a sample of `layergate_NAME`. A name that ends in `_total` is a counter, any other a gauge.
    pub fn add(&mut self, name: &str, help: &str, labels: Labels, value: f64) {
        let mut metric = Metric::default();
        let kind = if name.ends_with("_total") {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
            MetricType::COUNTER
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
            MetricType::GAUGE
        };
        self.push(name, help, labels, kind, metric);
    }

    fn add_waits(&mut self, name: &str, help: &str, labels: Labels, waits: &Waits) {
        let bucket = |(end, count): (Span, u64)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(end.seconds());
            bucket.set_cumulative_count(count);
            bucket
        };
        let (mut metric, mut histogram) = (Metric::default(), Histogram::default());
        histogram.set_bucket(waits.cumulative().map(bucket).collect());
        histogram.set_sample_count(waits.count());
        histogram.set_sample_sum(waits.total_seconds());
        metric.set_histogram(histogram);
        self.push(name, help, labels, MetricType::HISTOGRAM, metric);
    }

    fn push(
        &mut self,
        name: &str,
        help: &str,
        labels: Labels,
        kind: MetricType,
        mut metric: Metric,
    ) {
        let name = format!("layergate_{name}");
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        };
        metric.set_label(labels.iter().map(pair).collect());
        let at = self.0.iter().position(|family| family.name() == name).unwrap_or_else(|| {
            let mut family = MetricFamily::default();
            family.set_name(name);
            family.set_help(help.into());
            family.set_field_type(kind);
            self.0.push(family);
            self.0.len() - 1
        });
        self.0[at].mut_metric().push(metric);
    }

    pub fn with_reloads(mut self, Reloads { done, failed, last_failed }: Reloads) -> Self {
        for (result, count) in [("done", done), ("failed", failed)] {
            self.add(
                "reloads_total",
                "Reloads of the settings.",
                &[("result", result)],
                count as f64,
            );
        }
        let help = "1 if the last reload failed, so that older settings are in force.";
        self.add("last_reload_failed", help, &[], u8::from(last_failed).into());
        self
    }

    fn text(&self) -> prometheus::Result<String> {
        prometheus::TextEncoder::new().encode_to_string(&self.0)
    }
}
