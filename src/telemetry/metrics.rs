//! Every metric, defined once.

use std::sync::Arc;

use prometheus::{
    Counter, Gauge, GaugeVec, Histogram, IntCounter, IntCounterVec, IntGauge, Result,
};

use super::counters::LocalCounters;
use super::fallbacks::Fallbacks;
use super::labels::{
    DiskFault, HomeFetchResult, List, OwnerResult, PrefetchResult, QueryResult, StatusClass,
};
use super::registry::{Family, MetricsRegistry};

/// The metrics of the memory tier.
#[derive(Clone)]
pub struct StoreMetrics {
    pub evictions: IntCounter,
}

/// The metrics of the disk tier.
#[derive(Clone)]
pub struct DiskMetrics {
    pub limit: IntGauge,
    pub healthy: IntGauge,
    pub errors: Family<DiskFault>,
    pub read_bytes: IntCounter,
    pub written_bytes: IntCounter,
    pub skipped_bytes: IntCounter,
    pub refused_bytes: IntCounter,
    pub used: GaugeVec,
    pub capacity: GaugeVec,
    pub up: GaugeVec,
}

/// The metrics of responses, origins and peers.
#[derive(Clone)]
pub struct FetchMetrics {
    pub counters: Arc<LocalCounters>,
    pub fallbacks: Arc<Fallbacks>,
    pub origin_responses: Family<StatusClass>,
    pub origin_wait: Histogram,
    pub origin_failovers: IntCounter,
    pub link_bytes: IntCounterVec,
    pub origin_requests: IntCounter,
    pub origin_errors: IntCounter,
    pub origin_credential_refusals: IntCounter,
    pub origin_bytes: IntCounter,
    pub peer_bytes: IntCounter,
    pub peer_errors: IntCounter,
    pub fills_active: IntGauge,
    pub fetches_refused: IntCounter,
    pub fills_failed: IntCounter,
    pub queries: Family<QueryResult>,
    pub query_messages: IntCounter,
    pub owner_fetches: Family<OwnerResult>,
    pub home_fetches: Family<HomeFetchResult>,
    pub supplied_bytes: IntCounter,
    pub relayed_bytes: IntCounter,
    pub epoch: IntGauge,
}

/// The metrics of the placements other than `edge`.
#[derive(Clone)]
pub struct PlacementMetrics {
    pub kept_bytes: IntGauge,
    pub room_bytes: IntGauge,
    pub blocks: IntGauge,
    pub pointers: IntGauge,
    pub segments: IntGauge,
    pub notices: IntCounter,
    pub backlog: IntGauge,
    pub moves: IntCounter,
    pub taken_bytes: IntCounter,
    pub pinned_bytes: GaugeVec,
    pub origin_rate: GaugeVec,
    pub edge_rate: Gauge,
    pub seconds_saved: Counter,
}

/// All the metrics of a node.
#[derive(Clone)]
pub struct NodeMetrics {
    pub placement: PlacementMetrics,
    pub registry: MetricsRegistry,
    pub store: StoreMetrics,
    pub fetch: FetchMetrics,
    pub origin_up: GaugeVec,
    pub link_rtt: GaugeVec,
    pub neighbours: IntGauge,
    pub policy_bytes: Family<List, IntGauge>,
    pub prefetched_bytes: Family<PrefetchResult>,
    pub reloads: IntCounter,
    pub config_ok: IntGauge,
    pub handshake_errors: IntCounter,
    pub token_refusals: IntCounter,
    pub limited_requests: IntCounter,
    pub compressions: IntCounter,
    pub unlogged: IntCounter,
    pub max_connections: IntGauge,
    pub draining: IntGauge,
    pub connections: IntGauge,
    pub memory_used: IntGauge,
    pub memory_limit: IntGauge,
    pub copied_sends: IntCounter,
    pub urls: IntGauge,
    pub slices: IntGauge,
    pub connections_refused: IntCounter,
    pub requests_shed: IntCounter,
    pub purges: IntCounter,
    pub purges_current: IntGauge,
    pub cache_drops: IntCounter,
    pub detours_suspended: IntGauge,
    pub info: GaugeVec,
    pub disk: DiskMetrics,
}

impl NodeMetrics {
    pub fn new() -> Result<Self> {
        let c = MetricsRegistry::new()?;
        Ok(Self {
            store: StoreMetrics {
                evictions: c.counter("evictions_total", "Slices evicted from memory.")?,
            },
            fetch: FetchMetrics {
                counters: Arc::new(LocalCounters::new(
                    c.counters("requests_total", "outcome", "Viewers' requests.")?,
                    c.counters(
                        "responses_total",
                        "class",
                        "Responses to viewers, by status.",
                    )?,
                    c.counters(
                        "served_requests_total",
                        "source",
                        "Responses, by where their first byte came from.",
                    )?,
                    c.counters(
                        "served_bytes_total",
                        "source",
                        "Body bytes handed to viewers' connections.",
                    )?,
                    c.waits(
                        "first_byte_seconds",
                        "source",
                        "From a request's headers to its response's first byte.",
                    )?,
                )),
                fallbacks: Arc::new(Fallbacks::new(c.counters(
                    "fallbacks_total",
                    "reason",
                    "Times that a miss took a second choice.",
                )?)),
                origin_responses: c.counters(
                    "origin_responses_total",
                    "class",
                    "Responses from origins, by status; health checks are not counted.",
                )?,
                origin_wait: c.wait(
                    "origin_first_byte_seconds",
                    "How long origins take to answer a GET.",
                )?,
                origin_failovers: c.counter(
                    "origin_failovers_total",
                    "Requests that were repeated on another origin.",
                )?,
                link_bytes: c.counters_by(
                    "link_received_bytes_total",
                    "peer",
                    "Bytes that came over the link from a peer.",
                )?,
                origin_requests: c
                    .counter("origin_requests_total", "Requests sent to the origin.")?,
                origin_errors: c.counter(
                    "origin_errors_total",
                    "Origin requests that got no response or a cut body, or whose \
                     credentials, the route's own, were refused.",
                )?,
                origin_credential_refusals: c.counter(
                    "origin_credential_refusals_total",
                    "Origin requests with a route's own credentials that were refused.",
                )?,
                origin_bytes: c.counter(
                    "origin_received_bytes_total",
                    "Body bytes received from the origin.",
                )?,
                peer_bytes: c.counter(
                    "peer_received_bytes_total",
                    "Body bytes received from peers.",
                )?,
                peer_errors: c.counter("peer_errors_total", "Fetches from a peer that failed.")?,
                fills_active: c.gauge("fills_active", "Fills in progress.")?,
                fetches_refused: c.counter(
                    "fetches_refused_total",
                    "Requests to origins that were not sent because of max_fetches.",
                )?,
                fills_failed: c
                    .counter("fills_failed_total", "Fills that no source could finish.")?,
                queries: c.counters(
                    "queries_total",
                    "result",
                    "Queries that this node sent to the cluster.",
                )?,
                query_messages: c.counter(
                    "query_messages_total",
                    "Messages sent for this node's and others' queries.",
                )?,
                home_fetches: c.counters(
                    "pool_home_fetches_total",
                    "result",
                    "Misses that this node sent to a key's home, by whether the home had the bytes, \
                     asked the origin, declined or failed.",
                )?,
                owner_fetches: c.counters(
                    "placement_lookups_total",
                    "result",
                    "Fetches that went to a block's known owner in place of a query, \
                     by whether it had the bytes.",
                )?,
                supplied_bytes: c.counter(
                    "peer_supplied_bytes_total",
                    "Body bytes sent to peers from this cache.",
                )?,
                relayed_bytes: c.counter(
                    "peer_relayed_bytes_total",
                    "Bytes passed on between two other nodes.",
                )?,
                epoch: c.gauge(
                    "epoch",
                    "The epoch of the table in use; 0 if there is none.",
                )?,
            },
            placement: PlacementMetrics {
                kept_bytes: c.gauge(
                    "placement_kept_bytes",
                    "What a placement other than edge keeps here.",
                )?,
                room_bytes: c.gauge("placement_limit_bytes", "The most that it may keep.")?,
                blocks: c.gauge("placement_blocks", "The blocks that it keeps here.")?,
                pointers: c.gauge(
                    "placement_pointers",
                    "The blocks that this node knows others to hold.",
                )?,
                segments: c.gauge(
                    "placement_segments",
                    "Under chain, the segments whose title a playlist has shown.",
                )?,
                notices: c.counter(
                    "placement_notices_total",
                    "Directory updates sent to tell others what this node holds.",
                )?,
                backlog: c.gauge(
                    "placement_backlog",
                    "Directory updates and blocks that have yet to reach another node.",
                )?,
                moves: c.counter(
                    "placement_moves_total",
                    "Blocks that have moved from here to another member.",
                )?,
                taken_bytes: c.counter(
                    "placement_taken_bytes_total",
                    "Bytes that other nodes have handed off to this one.",
                )?,
                pinned_bytes: c.gauges_by(
                    "budget_pinned_bytes",
                    "route",
                    "What is pinned for this slot.",
                )?,
                origin_rate: c.gauges_by(
                    "budget_origin_rate_bytes",
                    "route",
                    "Bytes from the origin for each second of waiting.",
                )?,
                edge_rate: c.real_gauge("budget_edge_rate_bytes", "The same for hits.")?,
                seconds_saved: c.real_counter(
                    "budget_delay_saved_seconds_total",
                    "The waiting that pinned blocks have spared viewers, by those rates.",
                )?,
            },
            origin_up: c.gauges_by(
                "origin_up",
                "origin",
                "1 unless the origin's last connection or health checks failed.",
            )?,
            link_rtt: c.gauges_by("link_rtt_seconds", "peer", "The round trip to a peer.")?,
            neighbours: c.gauge("tree_neighbours", "This node's links in the tree.")?,
            policy_bytes: c.gauges(
                "policy_bytes",
                "list",
                "Bytes in the eviction policy's lists.",
            )?,
            prefetched_bytes: c.counters(
                "prefetched_bytes_total",
                "result",
                "Bytes fetched ahead, by whether a viewer asked for them within a minute.",
            )?,
            reloads: c.counter("config_reloads_total", "Reloads that were tried.")?,
            config_ok: c.gauge(
                "config_ok",
                "0 while the last reload failed, and older settings are in use.",
            )?,
            handshake_errors: c.counter(
                "tls_handshake_errors_total",
                "Viewers' TLS handshakes that failed.",
            )?,
            token_refusals: c.counter(
                "token_refusals_total",
                "Requests whose signed URL was missing, wrong or expired.",
            )?,
            limited_requests: c.counter(
                "limited_requests_total",
                "Requests that got 429 under a route's rate_limit or connection_limit.",
            )?,
            compressions: c.counter(
                "compressions_total",
                "Times that a response was compressed, because no compressed copy of its bytes was kept.",
            )?,
            unlogged: c.counter(
                "access_log_dropped_total",
                "Access log lines that could not be written in time.",
            )?,
            max_connections: c.gauge(
                "connections_limit",
                "The most connections that are taken from viewers.",
            )?,
            draining: c.gauge("draining", "1 once the node has been told to stop.")?,
            connections: c.gauge("connections", "Open connections from viewers.")?,
            memory_used: c.gauge(
                "memory_used_bytes",
                "Bytes counted against the memory budget.",
            )?,
            copied_sends: c.counter(
                "copied_sends_total",
                "Sends that were copied because splice or sendfile was refused.",
            )?,
            memory_limit: c.gauge("memory_limit_bytes", "The memory budget.")?,
            urls: c.gauge("memory_urls", "URLs whose headers are in memory.")?,
            slices: c.gauge("memory_slices", "Slices in memory.")?,
            connections_refused: c.counter(
                "connections_refused_total",
                "Connections refused at the limit.",
            )?,
            requests_shed: c.counter(
                "requests_shed_total",
                "Requests refused at the limit on memory.",
            )?,
            purges: c.counter("purges_total", "Purges applied on this node.")?,
            purges_current: c.gauge(
                "purges_current",
                "0 while the node may have missed a purge, and so refetches.",
            )?,
            cache_drops: c.counter(
                "purge_gaps_total",
                "Times that the node dropped its whole cache because the manager no longer had purges that it missed.",
            )?,
            detours_suspended: c.gauge(
                "pool_detours_suspended",
                "1 while detours have cost this node's viewers more time than its peers have saved them.",
            )?,
            info: c.gauges_by(
                "node_info",
                "name",
                "Always 1; the label gives the node's name in the cluster.",
            )?,
            disk: DiskMetrics {
                limit: c.gauge(
                    "disk_limit_bytes",
                    "The sum of the disks' sizes as set; 0 if there is none.",
                )?,
                healthy: c.gauge(
                    "disk_healthy",
                    "1 while every disk is in use and keeping up.",
                )?,
                errors: c.counters(
                    "disk_errors_total",
                    "fault",
                    "Disk operations that failed or took too long.",
                )?,
                read_bytes: c
                    .counter("disk_read_bytes_total", "Slice bytes read from the disk.")?,
                written_bytes: c.counter(
                    "disk_written_bytes_total",
                    "Slice bytes written to the disk.",
                )?,
                skipped_bytes: c.counter(
                    "disk_skipped_bytes_total",
                    "Slice bytes that were not written because their disk was behind or failing.",
                )?,
                refused_bytes: c.counter(
                    "disk_refused_bytes_total",
                    "Slice bytes that the policy did not admit to a full disk.",
                )?,
                used: c.gauges_by(
                    "disk_used_bytes",
                    "disk",
                    "The bytes that the cache takes on each disk.",
                )?,
                capacity: c.gauges_by(
                    "disk_capacity_bytes",
                    "disk",
                    "Each disk's size, fitted to its free space; 0 while it is offline.",
                )?,
                up: c.gauges_by(
                    "disk_up",
                    "disk",
                    "1 while that disk is in use and keeping up.",
                )?,
            },
            registry: c,
        })
    }
}

/// All the metrics of a manager.
pub struct ManagerMetrics {
    pub registry: MetricsRegistry,
    pub nodes: IntGauge,
    pub nodes_behind: IntGauge,
    pub nodes_absent: IntGauge,
    pub nodes_unreachable: IntGauge,
    pub epoch: IntGauge,
    pub tree_rtt: Gauge,
    pub rebuilds: IntCounter,
    pub push_errors: IntCounter,
    pub leader: IntGauge,
    pub purges: IntCounter,
    pub groups: IntGauge,
    pub budget: Gauge,
    pub spend: Gauge,
    pub spent: Counter,
    pub queue: Gauge,
    pub v: Gauge,
}

impl ManagerMetrics {
    pub fn new() -> Result<Self> {
        let c = MetricsRegistry::new()?;
        Ok(Self {
            nodes: c.gauge("manager_nodes", "Nodes that are reporting.")?,
            nodes_behind: c.gauge(
                "manager_nodes_behind",
                "Nodes that have not acknowledged the current epoch.",
            )?,
            nodes_absent: c.gauge(
                "manager_nodes_absent",
                "Nodes that fell silent without leaving. Purges name them as pending.",
            )?,
            nodes_unreachable: c.gauge(
                "manager_nodes_unreachable",
                "Live nodes whose peer port some other node cannot reach.",
            )?,
            epoch: c.gauge("manager_epoch", "The current epoch.")?,
            tree_rtt: c.real_gauge(
                "manager_tree_rtt_seconds",
                "The sum of the round trips of the tree's links.",
            )?,
            rebuilds: c.counter("manager_rebuilds_total", "Times that the tree has changed.")?,
            push_errors: c.counter("manager_push_errors_total", "Pushes to a node that failed.")?,
            leader: c.gauge("manager_leader", "1 if this manager leads the cluster.")?,
            purges: c.counter(
                "manager_purges_total",
                "Purges that this manager has stored.",
            )?,
            groups: c.gauge("manager_groups", "Groups, over all origins.")?,
            budget: c.real_gauge(
                "manager_budget",
                "What nodes may spend in an hour; 0 if there is no limit.",
            )?,
            spend: c.real_gauge(
                "manager_budget_spend",
                "What they spend in an hour, in this slot.",
            )?,
            spent: c.real_counter(
                "manager_budget_spent_total",
                "The money that they have spent.",
            )?,
            queue: c.real_gauge(
                "manager_budget_queue",
                "The virtual queue; it rises while spend is over the budget.",
            )?,
            v: c.real_gauge("manager_budget_v", "The V in use.")?,
            registry: c,
        })
    }
}
