//! A node's statistics: for Prometheus, for `/v1/status` and for heartbeats.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde_json::{Value, json};

use super::cluster::{NodeStatus, StatusSource};
use super::state::Node;
use crate::store::DiskStatus;
use crate::telemetry::{Label, List};
use crate::wire::NodeStats;

impl Node {
    /// Updates the gauges that are sampled at scrape time, and renders every metric.
    pub(super) fn render_metrics(&self) -> String {
        let metrics = &self.metrics;
        let store = &self.fetcher.store;
        metrics.fetch.counters.gather();
        self.lookahead.count_expired();
        if let Some(placement) = &self.placement {
            placement.set_gauges();
        }
        self.set_disk_gauges();
        metrics.memory_used.set(store.memory.used() as i64);
        metrics
            .copied_sends
            .inc_by(crate::store::take_copied_sends());
        metrics.memory_limit.set(store.memory.limit() as i64);
        metrics.urls.set(store.url_count() as i64);
        metrics.slices.set(store.memory.slice_count() as i64);
        let (hot, cold) = store.memory.hot_and_cold();
        metrics.policy_bytes[List::Hot].set(hot as i64);
        metrics.policy_bytes[List::Cold].set(cold as i64);
        metrics
            .max_connections
            .set(self.settings.limits.max_connections.into());
        metrics.draining.set(self.is_draining.load(Relaxed).into());
        metrics
            .purges_current
            .set(store.purges.unsynced_since().is_none().into());
        metrics.info.with_label_values(&[&self.name]).set(1.0);
        metrics.origin_up.reset();
        for (url, is_up) in self.routes.load().origin_states() {
            metrics
                .origin_up
                .with_label_values(&[url])
                .set(u8::from(is_up).into());
        }
        metrics.link_rtt.reset();
        if let Some(peers) = &self.fetcher.peers {
            if let Some(pool) = &peers.pool {
                metrics
                    .detours_suspended
                    .set(pool.are_detours_suspended().into());
            }
            metrics
                .neighbours
                .set(peers.view().table.neighbours().count() as i64);
            for (peer, link) in peers.links.measurements() {
                metrics
                    .link_rtt
                    .with_label_values(&[peer.as_str()])
                    .set(link.rtt_ms / 1e3);
            }
        }
        metrics.registry.render()
    }

    fn stats(&self) -> NodeStats {
        let counts = self.metrics.fetch.counters.gather();
        let store = &self.fetcher.store;
        NodeStats {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: self.started.elapsed().as_millis() as f64 / 1e3,
            requests: counts
                .requests
                .iter()
                .map(|(outcome, count)| (outcome.label().to_owned(), count.get()))
                .collect(),
            served_bytes: counts
                .bytes
                .iter()
                .map(|(source, count)| (source.label().to_owned(), count.get()))
                .collect(),
            origin_received_bytes: self.metrics.fetch.origin_bytes.get(),
            memory_used_bytes: store.memory.used(),
            memory_limit_bytes: store.memory.limit(),
            kept_bytes: self
                .placement
                .as_ref()
                .map_or(0, |placement| placement.kept_bytes()),
            warnings: self.warnings(),
        }
    }

    fn disks(&self) -> Vec<DiskStatus> {
        self.fetcher
            .store
            .disk
            .iter()
            .flat_map(|tier| tier.status())
            .collect()
    }

    fn set_disk_gauges(&self) {
        let metrics = &self.metrics.disk;
        let disks = self.disks();
        let is_healthy = !disks.is_empty() && disks.iter().all(|disk| disk.problem.is_none());
        metrics.healthy.set(is_healthy.into());
        for disk in disks {
            let label = [&disk.path];
            metrics
                .used
                .with_label_values(&label)
                .set(disk.used_bytes as f64);
            metrics
                .capacity
                .with_label_values(&label)
                .set(disk.capacity_bytes as f64);
            metrics
                .up
                .with_label_values(&label)
                .set(u8::from(disk.problem.is_none()).into());
        }
    }

    fn disk_status(&self) -> Value {
        let disks = self.disks();
        json!({"healthy": disks.iter().all(|disk| disk.problem.is_none()), "disks": disks})
    }

    fn warnings(&self) -> Vec<String> {
        let store = &self.fetcher.store;
        let mut warnings = Vec::new();
        for (url, is_up) in self.routes.load().origin_states() {
            if !is_up {
                warnings.push(format!("the origin {url} is down"));
            }
        }
        for disk in self.disks() {
            if let Some(problem) = disk.problem {
                warnings.push(format!(
                    "the disk {} is failing or slow: {problem}",
                    disk.path
                ));
            }
        }
        if self.metrics.config_ok.get() == 0 {
            warnings.push("the last reload failed".to_owned());
        }
        if store.purges.unsynced_since().is_some() {
            warnings.push("it may have missed a purge, and is refetching".to_owned());
        }
        warnings
    }

    /// The body of the response to `GET /v1/status`.
    pub(super) fn status(&self) -> Value {
        let store = &self.fetcher.store;
        let peers = self.fetcher.peers.as_ref();
        let routes = self.routes.load();
        let view = peers.map(|peers| peers.view()).unwrap_or_default();
        let mut stats = self.stats();
        // Heartbeats omit the warnings about failed heartbeats, since one that arrives makes them
        // obsolete.
        if let Some(membership) = &self.membership {
            stats.warnings.extend(membership.warnings());
        }
        let origins: Vec<_> = routes
            .origin_states()
            .iter()
            .map(|(url, up)| json!({"url": url, "up": up}))
            .collect();
        json!({
            "name": self.name,
            "draining": self.is_draining.load(Relaxed),
            "connections": self.metrics.connections.get(),
            "policy": self.settings.policy,
            "placement": self.settings.placement.kind,
            "memory": {
                "used_bytes": store.memory.used(),
                "limit_bytes": store.memory.limit(),
                "urls": store.url_count(),
                "slices": store.memory.slice_count(),
            },
            "disk": store.disk.as_ref().map(|_| self.disk_status()),
            "routes": routes.all().map(|route| &route.description).collect::<Vec<_>>(),
            "origins": origins,
            "epoch": view.epoch,
            "neighbours": view.table.neighbours().collect::<Vec<_>>(),
            "avoided": peers.map(|peers| peers.links.ejected()).unwrap_or_default(),
            "purges_current": store.purges.unsynced_since().is_none(),
            "vitals": stats,
        })
    }
}

impl StatusSource for Node {
    fn reach(&self) -> Duration {
        self.holder_reach()
    }

    fn node_status(&self, with_origins: bool) -> NodeStatus {
        let mut origins = Vec::new();
        if with_origins {
            let routes = self.routes.load();
            let cached_routes = routes.all().filter(|route| !route.bypasses);
            origins.extend(cached_routes.map(|route| route.origin.report()));
        }
        NodeStatus {
            connections: self.metrics.connections.get() as u32,
            max_connections: self.settings.limits.max_connections,
            stats: self.stats(),
            origins,
        }
    }
}
