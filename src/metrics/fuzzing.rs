//! The harness for a page of metrics, as `top` reads it.

use super::Page;
use super::scraped::{Labels, Scraped};
use crate::fuzzing::{Harness, Input};
use crate::router::stats::Waits;

pub(crate) const PAGE: Harness = Harness {
    name: "page",
    check: page,
    seed: |random| text_with("a \"b\"\n\\", random.f64()).into(),
};

fn text_with(label: &str, value: f64) -> String {
    let mut page = Page::default();
    page.add("uptime_seconds", "Help.", &[], value);
    page.add("host_bytes_total", "Help.", &[("host", label)], value);
    page.add_waits("wait_seconds", "Help.", &[("host", label)], &Waits::default());
    page.text().unwrap()
}

fn page(Input(bytes): Input) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let page = Scraped::parse(&text);
    let rates =
        page.rates_since(&Scraped::parse(&text[..text.floor_char_boundary(text.len() / 2)]));
    assert!(!rates.series("host_bytes_total", &[]).iter().any(|series| series.1 < 0.0));
    rates.quantile("wait_seconds", &[], 0.5);

    // Users name the receivers, so any text may be a label.
    let label = &text[..text.floor_char_boundary(40)];
    let labels = Labels::from([("host".into(), label.into())]);
    assert_eq!(
        Scraped::parse(&text_with(label, 0.1)).value("host_bytes_total", &labels),
        Some(0.1)
    );
    page.uptime().is_some()
}
