//! Prometheus metrics. docs/metrics.md lists them.

pub(crate) mod edge;
pub(crate) mod router;
pub(crate) mod server;

use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

/// One scrape's metrics, built from counters that are kept elsewhere.
#[derive(Default)]
pub(crate) struct Page(Vec<MetricFamily>);

impl Page {
    /// Adds a sample of `layergate_NAME`. A name that ends in `_total` is a counter, any other a gauge.
    pub fn add(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: f64) {
        let (name, is_counter) = (format!("layergate_{name}"), name.ends_with("_total"));
        let mut metric = Metric::default();
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        };
        metric.set_label(labels.iter().map(pair).collect());
        if is_counter {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        }
        let at = self.0.iter().position(|family| family.name() == name).unwrap_or_else(|| {
            let mut family = MetricFamily::default();
            family.set_name(name);
            family.set_help(help.into());
            family.set_field_type(if is_counter { MetricType::COUNTER } else { MetricType::GAUGE });
            self.0.push(family);
            self.0.len() - 1
        });
        self.0[at].mut_metric().push(metric);
    }

    fn text(&self) -> prometheus::Result<String> {
        prometheus::TextEncoder::new().encode_to_string(&self.0)
    }
}
