//! Every metric, defined once. Labels are resolved here, so that counting is one atomic addition.

use std::marker::PhantomData;
use std::ops::Index;

use prometheus::core::Collector;
use prometheus::{Gauge, IntCounter, IntCounterVec, IntGauge, Opts, Registry, Result, TextEncoder};

use super::words::{DiskFault, Outcome, QueryResult, Source, Word};

/// One counter for each value of a label.
#[derive(Clone)]
pub struct Counters<W>(Vec<IntCounter>, PhantomData<W>);

impl<W: Word> Index<W> for Counters<W> {
    type Output = IntCounter;

    fn index(&self, word: W) -> &IntCounter {
        &self.0[word.position()]
    }
}

/// The metrics of one node or manager. Several may share a process.
#[derive(Clone)]
pub struct Catalogue(Registry);

impl Catalogue {
    fn new() -> Result<Self> {
        let catalogue = Self(Registry::new_custom(Some("spancast".to_owned()), None)?);
        #[cfg(target_os = "linux")]
        catalogue.0.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
        let build = Opts::new("build_info", "Always 1; the label gives the version.");
        catalogue.add(IntGauge::with_opts(build.const_label("version", env!("CARGO_PKG_VERSION")))?)?.set(1);
        Ok(catalogue)
    }

    fn add<C: Collector + Clone + 'static>(&self, metric: C) -> Result<C> {
        self.0.register(Box::new(metric.clone()))?;
        Ok(metric)
    }

    fn counter(&self, name: &str, help: &str) -> Result<IntCounter> {
        self.add(IntCounter::new(name, help)?)
    }

    fn gauge(&self, name: &str, help: &str) -> Result<IntGauge> {
        self.add(IntGauge::new(name, help)?)
    }

    fn counters<W: Word>(&self, name: &str, label: &str, help: &str) -> Result<Counters<W>> {
        let family = self.add(IntCounterVec::new(Opts::new(name, help), &[label])?)?;
        Ok(Counters(W::ALL.iter().map(|value| family.with_label_values(&[value.word()])).collect(), PhantomData))
    }

    /// The Prometheus text format.
    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.0.gather()).unwrap_or_default()
    }
}

#[derive(Clone)]
pub struct StoreMetrics {
    pub evictions: IntCounter,
}

#[derive(Clone)]
pub struct DiskMetrics {
    pub healthy: IntGauge,
    pub errors: Counters<DiskFault>,
    pub read_bytes: IntCounter,
    pub written_bytes: IntCounter,
    pub skipped_bytes: IntCounter,
}

#[derive(Clone)]
pub struct FetchMetrics {
    pub served_bytes: Counters<Source>,
    pub origin_requests: IntCounter,
    pub origin_errors: IntCounter,
    pub origin_bytes: IntCounter,
    pub peer_bytes: IntCounter,
    pub peer_errors: IntCounter,
    pub fills_active: IntGauge,
    pub fills_failed: IntCounter,
    pub queries: Counters<QueryResult>,
    pub query_messages: IntCounter,
    pub supplied_bytes: IntCounter,
    pub relayed_bytes: IntCounter,
    pub epoch: IntGauge,
}

#[derive(Clone)]
pub struct NodeMetrics {
    pub catalogue: Catalogue,
    pub store: StoreMetrics,
    pub fetch: FetchMetrics,
    pub requests: Counters<Outcome>,
    pub connections: IntGauge,
    pub memory_used: IntGauge,
    pub memory_limit: IntGauge,
    pub urls: IntGauge,
    pub slices: IntGauge,
    pub connections_refused: IntCounter,
    pub purges: IntCounter,
    pub disk: DiskMetrics,
}

impl NodeMetrics {
    pub fn new() -> Result<Self> {
        let c = Catalogue::new()?;
        Ok(Self {
            store: StoreMetrics { evictions: c.counter("evictions_total", "Slices evicted from memory.")? },
            fetch: FetchMetrics {
                served_bytes: c.counters(
                    "served_bytes_total",
                    "source",
                    "Body bytes handed to viewers' connections.",
                )?,
                origin_requests: c.counter("origin_requests_total", "Requests sent to the origin.")?,
                origin_errors: c.counter("origin_errors_total", "Origin requests that got no reply or a cut body.")?,
                origin_bytes: c.counter("origin_received_bytes_total", "Body bytes received from the origin.")?,
                peer_bytes: c.counter("peer_received_bytes_total", "Body bytes received from peers.")?,
                peer_errors: c.counter("peer_errors_total", "Fetches from a peer that failed.")?,
                fills_active: c.gauge("fills_active", "Fills in progress.")?,
                fills_failed: c.counter("fills_failed_total", "Fills that no source could finish.")?,
                queries: c.counters("queries_total", "result", "Queries that this node sent to the cluster.")?,
                query_messages: c
                    .counter("query_messages_total", "Messages sent for this node's and others' queries.")?,
                supplied_bytes: c.counter("peer_supplied_bytes_total", "Body bytes sent to peers from this cache.")?,
                relayed_bytes: c.counter("peer_relayed_bytes_total", "Bytes passed on between two other nodes.")?,
                epoch: c.gauge("epoch", "The epoch of the table in use; 0 if there is none.")?,
            },
            requests: c.counters("requests_total", "outcome", "Viewers' requests.")?,
            connections: c.gauge("connections", "Open connections from viewers.")?,
            memory_used: c.gauge("memory_used_bytes", "Bytes counted against the memory budget.")?,
            memory_limit: c.gauge("memory_limit_bytes", "The memory budget.")?,
            urls: c.gauge("memory_urls", "URLs with a head in memory.")?,
            slices: c.gauge("memory_slices", "Slices in memory.")?,
            connections_refused: c.counter("connections_refused_total", "Connections refused at the limit.")?,
            purges: c.counter("purges_total", "Purges applied on this node.")?,
            disk: DiskMetrics {
                healthy: c.gauge("disk_healthy", "1 while the disk is in use and keeping up.")?,
                errors: c.counters("disk_errors_total", "fault", "Disk operations that failed or took too long.")?,
                read_bytes: c.counter("disk_read_bytes_total", "Slice bytes read from the disk.")?,
                written_bytes: c.counter("disk_written_bytes_total", "Slice bytes written to the disk.")?,
                skipped_bytes: c.counter("disk_skipped_bytes_total", "Slice bytes that the disk did not take.")?,
            },
            catalogue: c,
        })
    }
}

pub struct ManagerMetrics {
    pub catalogue: Catalogue,
    pub nodes: IntGauge,
    pub nodes_behind: IntGauge,
    pub epoch: IntGauge,
    pub tree_rtt: Gauge,
    pub rebuilds: IntCounter,
    pub push_errors: IntCounter,
    pub leader: IntGauge,
    pub purges: IntCounter,
}

impl ManagerMetrics {
    pub fn new() -> Result<Self> {
        let c = Catalogue::new()?;
        Ok(Self {
            nodes: c.gauge("manager_nodes", "Nodes that are reporting.")?,
            nodes_behind: c.gauge("manager_nodes_behind", "Nodes that have not acknowledged the current epoch.")?,
            epoch: c.gauge("manager_epoch", "The current epoch.")?,
            tree_rtt: c
                .add(Gauge::new("manager_tree_rtt_seconds", "The sum of the round trips of the tree's links.")?)?,
            rebuilds: c.counter("manager_rebuilds_total", "Times that the tree has changed.")?,
            push_errors: c.counter("manager_push_errors_total", "Pushes to a node that failed.")?,
            leader: c.gauge("manager_leader", "1 if this manager leads the cluster.")?,
            purges: c.counter("manager_purges_total", "Purges that this manager has stored.")?,
            catalogue: c,
        })
    }
}
