//! Prometheus metrics.

use std::{fmt, time::Duration};

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeLabelSet, text},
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
    pub fn new(sample: impl Fn(&mut Samples<'_, '_>) -> fmt::Result + Send + Sync + 'static) -> Self {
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

impl<F: Fn(&mut Samples<'_, '_>) -> fmt::Result + Send + Sync + 'static> Collector for Sampler<F> {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        self.0(&mut Samples(&mut encoder))
    }
}

/// Takes the values of one scrape.
pub struct Samples<'a, 'b>(&'a mut DescriptorEncoder<'b>);

impl Samples<'_, '_> {
    /// A value that goes up and down.
    pub fn gauge(&mut self, name: &str, help: &str, value: u64) -> fmt::Result {
        self.0.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&(value as f64))
    }

    /// A total; `_total` is added to its name.
    pub fn counter(&mut self, name: &str, help: &str, value: u64) -> fmt::Result {
        let mut metric = self.0.encode_descriptor(name, help, None, MetricType::Counter)?;
        metric.encode_counter::<[(&str, &str); 0], _, u64>(&value, None)
    }

    /// Gauges of one name that differ in one label.
    pub fn gauges(&mut self, name: &str, help: &str, label: &str, values: &[(&str, u64)]) -> fmt::Result {
        let mut metric = self.0.encode_descriptor(name, help, None, MetricType::Gauge)?;
        values
            .iter()
            .try_for_each(|(text, value)| metric.encode_family(&[(label, *text)])?.encode_gauge(&(*value as f64)))
    }
}
