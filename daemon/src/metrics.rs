//! Prometheus metrics.

use std::{collections::BTreeMap, fmt, time::Duration};

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeLabelSet, MetricEncoder, text},
    metrics::{
        MetricType,
        counter::Counter,
        family::Family,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

/// The content type of [`Metrics::render`].
pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Call {
    method: String,
    code: String,
}

/// A daemon's metrics: its calls, and whatever it reads from its own state at each scrape.
#[derive(Debug)]
pub struct Metrics {
    registry: Registry,
    calls: Family<Call, Counter>,
    seconds: Family<[(&'static str, String); 1], Histogram>,
}

impl Metrics {
    /// Metrics that call `sample` at each scrape.
    pub fn new(sample: impl Fn(&mut Samples) + Send + Sync + 'static) -> Self {
        let mut registry = Registry::with_prefix("regrow");
        let calls = Family::default();
        let histogram: fn() -> Histogram = || Histogram::new(exponential_buckets(0.001, 4.0, 8));
        let seconds = Family::new_with_constructor(histogram);
        registry.register("requests", "Requests answered", calls.clone());
        registry.register("request_seconds", "Time until the answer began", seconds.clone());
        registry.register_collector(Box::new(Sampler(sample)));
        Self { registry, calls, seconds }
    }

    /// Counts a call. Both labels must come from a bounded set.
    pub fn observe(&self, method: &str, code: &str, took: Duration) {
        self.calls.get_or_create(&Call { method: method.to_owned(), code: code.to_owned() }).inc();
        self.seconds.get_or_create(&[("method", method.to_owned())]).observe(took.as_secs_f64());
    }

    /// The text for a scrape.
    pub fn render(&self) -> String {
        let mut out = String::new();
        text::encode(&mut out, &self.registry).expect("writing to a String cannot fail");
        out
    }
}

struct Sampler<F>(F);

impl<F> fmt::Debug for Sampler<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Sampler")
    }
}

impl<F: Fn(&mut Samples) + Send + Sync + 'static> Collector for Sampler<F> {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let mut samples = Samples::default();
        self.0(&mut samples);
        for (name, Series { help, kind, values }) in &samples.by_name {
            let mut metric = encoder.encode_descriptor(name, help, None, *kind)?;
            for (labels, value) in values {
                if labels.is_empty() {
                    encode_value(&mut metric, *kind, *value)?;
                } else {
                    encode_value(&mut metric.encode_family(labels)?, *kind, *value)?;
                }
            }
        }
        Ok(())
    }
}

fn encode_value(metric: &mut MetricEncoder, kind: MetricType, value: u64) -> fmt::Result {
    match kind {
        MetricType::Counter => metric.encode_counter::<[(&str, &str); 0], _, u64>(&value, None),
        _ => metric.encode_gauge(&(value as f64)),
    }
}

type Labels = Vec<(&'static str, String)>;

struct Series {
    help: &'static str,
    kind: MetricType,
    values: Vec<(Labels, u64)>,
}

/// Takes the values of one scrape, in any order.
#[derive(Default)]
pub struct Samples {
    by_name: BTreeMap<&'static str, Series>,
    /// Those that the next value gets.
    labels: Labels,
}

impl Samples {
    /// A value that goes up and down.
    pub fn gauge(&mut self, name: &'static str, help: &'static str, value: u64) {
        self.add(name, help, MetricType::Gauge, value);
    }

    /// A total; `_total` is added to its name.
    pub fn counter(&mut self, name: &'static str, help: &'static str, value: u64) {
        self.add(name, help, MetricType::Counter, value);
    }

    /// Gauges of one name that differ in one label.
    pub fn gauges(&mut self, name: &'static str, help: &'static str, label: &'static str, values: &[(&str, u64)]) {
        for &(text, value) in values {
            self.with_label(label, text, |out| out.gauge(name, help, value));
        }
    }

    /// Gives a label to all the values that `sample` adds.
    pub fn with_label(&mut self, label: &'static str, text: &str, sample: impl FnOnce(&mut Self)) {
        self.labels.push((label, text.to_owned()));
        sample(self);
        self.labels.pop();
    }

    fn add(&mut self, name: &'static str, help: &'static str, kind: MetricType, value: u64) {
        let series = self.by_name.entry(name).or_insert(Series { help, kind, values: Vec::new() });
        series.values.push((self.labels.clone(), value));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_values_of_one_name_stand_together_and_a_label_stays_text() {
        let metrics = Metrics::new(|out| {
            for disk in ["/a", "/b\"\\\n"] {
                out.with_label("disk", disk, |out| {
                    out.gauge("free", "Free", 1);
                    out.counter("sent", "Sent", 2);
                });
            }
        });
        let expected =
            [r#"free{disk="/a"} 1.0"#, r#"free{disk="/b\"\\\n"} 1.0"#].map(|line| format!("regrow_{line}\n"));
        assert!(metrics.render().contains(&expected.concat()), "{}", metrics.render());
    }
}
