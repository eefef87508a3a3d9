//! This node's dealings with the others: what it knows of them, its part in searches, and its
//! fetches from them.

mod links;
mod pull;
mod searching;
mod summaries;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use self::links::Links;
pub(super) use self::pull::{PeerBody, PeerFetchOptions, PeerFetchResult};
use crate::config::ClusterSettings;
use crate::overlay::placement::Group;
use crate::overlay::{Epoch, NodeName, QueryId, QueryOutcome, Search, Table};
use crate::telemetry::FetchMetrics;
use crate::wire::{Member, ObjectRequest, RpcClient, View};

pub struct Peers {
    pub name: NodeName,
    pub caller: RpcClient,
    pub links: Links,
    settings: ClusterSettings,
    chart: ArcSwap<ClusterView>,
    search: Mutex<Search<ObjectRequest>>,
    /// This node's own queries that have not ended.
    asked: Mutex<HashMap<QueryId, oneshot::Sender<QueryOutcome>>>,
    /// The keys that have arrived since the summary's last rebuild began.
    announced: Mutex<Vec<u64>>,
    summaries_changed: AtomicBool,
    started: Instant,
    metrics: FetchMetrics,
}

/// The cluster as of one epoch.
#[derive(Default)]
pub struct ClusterView {
    pub epoch: Epoch,
    /// Every member but this node.
    pub others: BTreeMap<NodeName, Member>,
    pub table: Table,
    /// Those that this node is in.
    pub groups: Vec<Group>,
    tree_rtt_ms: BTreeMap<NodeName, f64>,
}

impl Peers {
    pub fn new(
        name: NodeName,
        caller: RpcClient,
        settings: ClusterSettings,
        metrics: FetchMetrics,
    ) -> Arc<Self> {
        let (links, chart, asked, announced, summaries_changed) = Default::default();
        let (search, started) = (Mutex::new(Search::new(name.clone())), Instant::now());
        Arc::new(Self {
            name,
            caller,
            links,
            settings,
            chart,
            search,
            asked,
            announced,
            summaries_changed,
            started,
            metrics,
        })
    }

    pub fn view(&self) -> Arc<ClusterView> {
        self.chart.load_full()
    }

    /// Takes a view in place of an older one. Tells whether it did.
    pub fn install_view(&self, epoch: Epoch, view: View) -> bool {
        let mut search = self.search.lock();
        let old = self.view();
        if epoch <= old.epoch {
            return false;
        }
        let others = view
            .members
            .into_iter()
            .filter(|member| member.name != self.name);
        let others: BTreeMap<_, _> = others.map(|member| (member.name.clone(), member)).collect();
        self.links
            .retain(|name| others.get(name) == old.others.get(name));
        for name in old.others.keys().filter(|name| !others.contains_key(*name)) {
            let _ = self
                .metrics
                .link_bytes
                .remove_label_values(&[name.as_str()]);
        }
        others.keys().for_each(|name| {
            self.metrics
                .link_bytes
                .with_label_values(&[name.as_str()])
                .inc_by(0)
        });
        search.install_table(epoch, &view.table);
        self.chart.store(Arc::new(ClusterView {
            epoch,
            others,
            table: view.table,
            groups: view.groups,
            tree_rtt_ms: view.tree_rtt_ms,
        }));
        self.summaries_changed.store(true, Relaxed);
        self.metrics.epoch.set(epoch.0 as i64);
        true
    }

    /// `None` if the member is being avoided, or gives no sound answer in time.
    pub(super) async fn call<R: DeserializeOwned>(
        &self,
        name: &NodeName,
        route: &str,
        message: &impl Serialize,
        timeout: Duration,
    ) -> Option<R> {
        self.caller
            .call(&self.url_of(name)?, route, message, timeout)
            .await
            .ok()
    }

    /// Where to reach a member that is not being avoided.
    fn url_of(&self, name: &NodeName) -> Option<String> {
        self.chart
            .load()
            .others
            .get(name)
            .filter(|_| !self.links.is_ejected(name))
            .map(|member| member.peer_url.clone())
    }
}
