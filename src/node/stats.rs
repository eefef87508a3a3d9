//! What a node tells of itself: to Prometheus, to an operator and to its managers.

use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Value, json};

use super::Node;
use crate::telemetry::{Label, List};
use crate::wire::NodeStats;

impl Node {
    /// Sets the gauges that nothing moves as it happens, and renders every metric.
    pub(super) fn render_metrics(&self) -> String {
        let (metrics, store) = (&self.metrics, &self.fetcher.store);
        metrics.fetch.counters.gather();
        self.lookahead.settle_accounts();
        self.fetcher
            .placement
            .iter()
            .for_each(|placement| placement.set_gauges());
        metrics.memory_used.set(store.memory.used() as i64);
        metrics.memory_limit.set(store.memory.limit() as i64);
        metrics.urls.set(store.urls() as i64);
        metrics.slices.set(store.memory.slices() as i64);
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
        metrics.catalogue.render()
    }

    pub(super) fn stats(&self) -> NodeStats {
        let (counts, store, routes) = (
            self.metrics.fetch.counters.gather(),
            &self.fetcher.store,
            self.routes.load(),
        );
        let down = routes
            .origin_states()
            .into_iter()
            .filter(|(_, is_up)| !is_up)
            .map(|(url, _)| format!("the origin {url} is down"));
        let others = [
            (
                store.disk.as_ref().is_some_and(|disk| !disk.is_healthy()),
                "the disk is failing or slow",
            ),
            (self.metrics.config_ok.get() == 0, "the last reload failed"),
            (
                store.purges.unsynced_since().is_some(),
                "it may have missed a purge, and is refetching",
            ),
        ];
        let others = others
            .into_iter()
            .filter(|(applies, _)| *applies)
            .map(|(_, trouble)| trouble.to_owned());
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
                .fetcher
                .placement
                .as_ref()
                .map_or(0, |placement| placement.kept_bytes()),
            warnings: down.chain(others).collect(),
        }
    }

    /// `GET /v1/status`.
    pub(super) fn status(&self) -> Value {
        let (store, peers, routes) = (
            &self.fetcher.store,
            self.fetcher.peers.as_ref(),
            self.routes.load(),
        );
        let chart = peers.map(|peers| peers.view()).unwrap_or_default();
        // These are left out of reports: one that arrives has outdated them.
        let mut stats = self.stats();
        stats.warnings.extend(
            self.membership
                .iter()
                .flat_map(|membership| membership.warnings()),
        );
        json!({
            "name": self.name,
            "draining": self.is_draining.load(Relaxed),
            "connections": self.metrics.connections.get(),
            "policy": self.settings.policy,
            "placement": self.settings.placement.kind,
            "memory": {
                "used_bytes": store.memory.used(),
                "limit_bytes": store.memory.limit(),
                "urls": store.urls(),
                "slices": store.memory.slices(),
            },
            "disk": store.disk.as_ref().map(|disk| json!({"healthy": disk.is_healthy()})),
            "routes": routes.all().map(|route| &route.description).collect::<Vec<_>>(),
            "origins": routes.origin_states().iter().map(|(url, up)| json!({"url": url, "up": up})).collect::<Vec<_>>(),
            "epoch": chart.epoch,
            "neighbours": chart.table.neighbours().collect::<Vec<_>>(),
            "avoided": peers.map(|peers| peers.links.ejected()).unwrap_or_default(),
            "purges_current": store.purges.unsynced_since().is_none(),
            "vitals": stats,
        })
    }
}
