//! A registry of metrics. Labels are resolved as a metric is made, so that counting is one addition.

use std::marker::PhantomData;
use std::ops::Index;

use prometheus::core::Collector;
use prometheus::{
    Counter, Gauge, GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec,
    IntGauge, IntGaugeVec, Opts, Registry, Result, TextEncoder,
};

use super::labels::Label;

/// In seconds, from a hit in memory to an origin that is about to be given up.
const WAITS: [f64; 15] = [
    0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0,
];

/// One metric for each value of a label.
#[derive(Clone)]
pub struct Family<W, M = IntCounter>(Vec<M>, PhantomData<W>);

impl<W: Label, M> Family<W, M> {
    fn of(make: impl Fn(&[&str]) -> M) -> Self {
        Self(
            W::ALL.iter().map(|value| make(&[value.label()])).collect(),
            PhantomData,
        )
    }

    pub(super) fn map<N>(&self, change: impl Fn(&M) -> N) -> Family<W, N> {
        Family(self.0.iter().map(change).collect(), PhantomData)
    }

    pub(super) fn values(&self) -> &[M] {
        &self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = (W, &M)> {
        W::ALL.iter().copied().zip(&self.0)
    }
}

impl<W: Label, M> Index<W> for Family<W, M> {
    type Output = M;

    fn index(&self, word: W) -> &M {
        &self.0[word.position()]
    }
}

/// The metrics of one node or manager. Several may share a process.
#[derive(Clone)]
pub struct MetricsRegistry(pub(super) Registry);

impl MetricsRegistry {
    pub(super) fn new() -> Result<Self> {
        let registry = Self(Registry::new_custom(Some("spancast".to_owned()), None)?);
        #[cfg(target_os = "linux")]
        registry.0.register(Box::new(
            prometheus::process_collector::ProcessCollector::for_self(),
        ))?;
        let build = Opts::new("build_info", "Always 1; the label gives the version.");
        registry
            .add(IntGauge::with_opts(
                build.const_label("version", env!("CARGO_PKG_VERSION")),
            )?)?
            .set(1);
        Ok(registry)
    }

    pub(super) fn add<C: Collector + Clone + 'static>(&self, metric: C) -> Result<C> {
        self.0.register(Box::new(metric.clone()))?;
        Ok(metric)
    }

    pub(super) fn counter(&self, name: &str, help: &str) -> Result<IntCounter> {
        self.add(IntCounter::new(name, help)?)
    }

    pub(super) fn gauge(&self, name: &str, help: &str) -> Result<IntGauge> {
        self.add(IntGauge::new(name, help)?)
    }

    pub(super) fn real_counter(&self, name: &str, help: &str) -> Result<Counter> {
        self.add(Counter::new(name, help)?)
    }

    pub(super) fn real_gauge(&self, name: &str, help: &str) -> Result<Gauge> {
        self.add(Gauge::new(name, help)?)
    }

    pub(super) fn wait(&self, name: &str, help: &str) -> Result<Histogram> {
        self.add(Histogram::with_opts(
            HistogramOpts::new(name, help).buckets(WAITS.into()),
        )?)
    }

    /// For a label whose values the settings or the cluster's members give.
    pub(super) fn counters_by(&self, name: &str, label: &str, help: &str) -> Result<IntCounterVec> {
        self.add(IntCounterVec::new(Opts::new(name, help), &[label])?)
    }

    pub(super) fn gauges_by(&self, name: &str, label: &str, help: &str) -> Result<GaugeVec> {
        self.add(GaugeVec::new(Opts::new(name, help), &[label])?)
    }

    pub(super) fn counters<W: Label>(
        &self,
        name: &str,
        label: &str,
        help: &str,
    ) -> Result<Family<W>> {
        let family = self.counters_by(name, label, help)?;
        Ok(Family::of(|value| family.with_label_values(value)))
    }

    pub(super) fn gauges<W: Label>(
        &self,
        name: &str,
        label: &str,
        help: &str,
    ) -> Result<Family<W, IntGauge>> {
        let family = self.add(IntGaugeVec::new(Opts::new(name, help), &[label])?)?;
        Ok(Family::of(|value| family.with_label_values(value)))
    }

    pub(super) fn waits<W: Label>(
        &self,
        name: &str,
        label: &str,
        help: &str,
    ) -> Result<Family<W, Histogram>> {
        let family = self.add(HistogramVec::new(
            HistogramOpts::new(name, help).buckets(WAITS.into()),
            &[label],
        )?)?;
        Ok(Family::of(|value| family.with_label_values(value)))
    }

    /// The Prometheus text format.
    pub fn render(&self) -> String {
        TextEncoder::new()
            .encode_to_string(&self.0.gather())
            .unwrap_or_default()
    }
}
