//! What this node knows of its cluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use anyhow::Context;
use arc_swap::ArcSwap;
use foldhash::HashMap;
use http::HeaderMap;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::links::Links;
use super::pool_state::Pool;
use crate::config::ClusterSettings;
use crate::http_cache::forwarding::purges_passed;
use crate::overlay::placement::Group;
use crate::overlay::pool::Ranker;
use crate::overlay::{Epoch, NodeName, OriginDelay, QueryId, QueryOutcome, Search, Table};
use crate::plan::{PeerError, PeerErrorKind};
use crate::telemetry::FetchMetrics;
use crate::wire::{Member, ObjectRequest, RpcClient, View};

/// This node's peers, and its share of the overlay's state.
pub struct Peers {
    /// This node's own name.
    pub name: NodeName,
    pub rpc: RpcClient,
    pub links: Links,
    /// `None` under any other placement.
    pub pool: Option<Pool>,
    pub(in crate::fetch) settings: ClusterSettings,
    view: ArcSwap<ClusterView>,
    pub(super) search: Mutex<Search<ObjectRequest>>,
    /// This node's own queries that have not ended.
    pub(super) open_queries: Mutex<HashMap<QueryId, oneshot::Sender<QueryOutcome>>>,
    /// The keys that have arrived since the summary's last rebuild began.
    pub(super) announced: Mutex<Vec<u64>>,
    pub(super) summaries_changed: AtomicBool,
    /// Rises when every fetch that is waiting on a peer is to look for a source anew.
    pub(super) interruptions: AtomicU64,
    pub(super) started: Instant,
    pub(super) metrics: FetchMetrics,
}

/// The cluster's members and routes as of one epoch.
#[derive(Default)]
pub struct ClusterView {
    pub epoch: Epoch,
    /// This node's public URL, as the manager gives it to players.
    pub own_url: Option<String>,
    /// Every member but this node.
    pub others: BTreeMap<NodeName, Member>,
    pub table: Table,
    /// The groups that this node is in.
    pub groups: Vec<Group>,
    pub(super) tree_rtt_ms: BTreeMap<NodeName, f64>,
    /// The members with the `pool` placement, which may include this node.
    pub(super) rankers: BTreeMap<NodeName, Ranker>,
}

impl ClusterView {
    /// The number of members, if this node is one.
    pub fn size(&self) -> Option<usize> {
        self.own_url.as_ref().map(|_| self.others.len() + 1)
    }

    /// Whether some member searches the tree, and so needs the summaries of its branches.
    pub(super) fn has_tree_search(&self) -> bool {
        self.rankers.len() < self.others.len() + 1
    }
}

impl Peers {
    pub fn new(
        name: NodeName,
        rpc: RpcClient,
        settings: ClusterSettings,
        pool: Option<Pool>,
        metrics: FetchMetrics,
    ) -> Arc<Self> {
        Arc::new(Self {
            search: Mutex::new(Search::new(name.clone())),
            name,
            rpc,
            links: Links::default(),
            pool,
            settings,
            view: ArcSwap::default(),
            open_queries: Mutex::default(),
            announced: Mutex::default(),
            summaries_changed: AtomicBool::new(false),
            interruptions: AtomicU64::new(0),
            started: Instant::now(),
            metrics,
        })
    }

    pub fn view(&self) -> Arc<ClusterView> {
        self.view.load_full()
    }

    /// Takes a view in place of an older one. Tells whether it did.
    pub fn install_view(&self, epoch: Epoch, view: View) -> bool {
        let mut search = self.search.lock();
        let old = self.view();
        if epoch <= old.epoch {
            return false;
        }
        let own = view.members.iter().find(|member| member.name == self.name);
        let own_url = own.map(|member| member.url.clone());
        let ranker = |member: &Member| {
            Some((
                member.name.clone(),
                Ranker::new(&member.name, member.pool_capacity?),
            ))
        };
        let rankers = view.members.iter().filter_map(ranker).collect();
        let others = view
            .members
            .into_iter()
            .filter(|member| member.name != self.name);
        let others: BTreeMap<_, _> = others.map(|member| (member.name.clone(), member)).collect();
        let is_unchanged =
            |name: &NodeName| others.contains_key(name) && others.get(name) == old.others.get(name);
        self.links.retain(is_unchanged);
        if let Some(pool) = &self.pool {
            pool.retain(is_unchanged);
        }
        for name in old.others.keys().filter(|name| !others.contains_key(*name)) {
            let _ = self
                .metrics
                .link_bytes
                .remove_label_values(&[name.as_str()]);
        }
        for name in others.keys() {
            self.metrics
                .link_bytes
                .with_label_values(&[name.as_str()])
                .inc_by(0);
        }
        search.install_table(epoch, &view.table);
        self.view.store(Arc::new(ClusterView {
            epoch,
            own_url,
            others,
            table: view.table,
            groups: view.groups,
            tree_rtt_ms: view.tree_rtt_ms,
            rankers,
        }));
        self.summaries_changed.store(true, Relaxed);
        self.metrics.epoch.set(epoch.0 as i64);
        true
    }

    /// Whether a request has come through another member, which thus has this node as its origin.
    pub fn has_forwarded(&self, request: &HeaderMap) -> bool {
        self.purges_before(request).is_some()
    }

    /// The most purges that any member had applied when it forwarded the request.
    pub fn purges_before(&self, request: &HeaderMap) -> Option<u64> {
        let is_member = |instance| {
            self.view
                .load()
                .others
                .values()
                .any(|member| member.instance == instance)
        };
        let members = purges_passed(request).filter(|&(instance, _)| is_member(instance));
        members.map(|(_, purges)| purges).max()
    }

    /// Makes every fetch that is waiting on a peer look for a source anew.
    pub fn interrupt_fetches(&self) {
        self.interruptions.fetch_add(1, Relaxed);
    }

    /// How long the queries for one miss may take, given how quick its origin is.
    pub fn query_deadline(&self, origin: OriginDelay) -> Duration {
        origin.deadline(&(self.settings.query_deadline_min..=self.settings.query_deadline_max))
    }

    /// Sends a message to a peer. `None`, with the cause in the debug log, if no valid response comes in time.
    pub async fn call<R: DeserializeOwned>(
        &self,
        name: &NodeName,
        route: &str,
        message: &impl Serialize,
        timeout: Duration,
    ) -> Option<R> {
        let call = async {
            anyhow::Ok(
                self.rpc
                    .call(&self.url_of(name)?, route, message, timeout)
                    .await?,
            )
        };
        call.await
            .inspect_err(|cause| tracing::debug!("{route} to peer {name} failed: {cause:#}"))
            .ok()
    }

    /// Where to reach a member that is not ejected.
    pub(super) fn url_of(&self, name: &NodeName) -> anyhow::Result<String> {
        anyhow::ensure!(!self.links.is_ejected(name), "it is ejected");
        Ok(self
            .view
            .load()
            .others
            .get(name)
            .context("it is not a member")?
            .peer_url
            .clone())
    }

    /// Ejects a peer that has failed a fetch.
    pub(super) fn mark_failed(&self, peer: &NodeName, cause: String) -> PeerError {
        if !self.links.is_ejected(peer) {
            tracing::warn!("ejecting peer {peer}: {cause}");
        }
        self.links.mark_failed(peer);
        self.metrics.peer_errors.inc();
        PeerError {
            peer: peer.clone(),
            kind: PeerErrorKind::Failed,
            cause,
        }
    }
}
