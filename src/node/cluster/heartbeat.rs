//! Heartbeats to the managers, the updates that they return, and what a node does when no manager
//! responds.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, timeout};

use super::membership::Membership;
use crate::config::BaseUrl;
use crate::http_cache::Rule;
use crate::overlay::placement::PlacementMode;
use crate::support::spawn;
use crate::telemetry::Causes;
use crate::wire::{
    CallError, Heartbeat, NodeStats, OriginReport, Phase, Progress, Purged, Update, route,
};

const INTERVAL: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(2);
const PURGE_TIMEOUT: Duration = Duration::from_millis(3500);
/// After this long without a leader, a node that may have missed a purge marks its purges unsynced.
const LEADERLESS_TIMEOUT: Duration = Duration::from_secs(3);

/// The part of a heartbeat that describes the node's load and health.
pub struct NodeStatus {
    pub connections: u32,
    pub max_connections: u32,
    pub stats: NodeStats,
    pub origins: Vec<OriginReport>,
}

/// The node, as far as its heartbeats need to know it.
pub trait StatusSource: Send + Sync {
    /// [`NodeStatus::origins`] is empty unless `with_origins` is set.
    fn node_status(&self, with_origins: bool) -> NodeStatus;
}

/// How far the response to a heartbeat brought this node's purges up to date.
pub(super) enum SyncProgress {
    /// The manager is not the leader, or its update was not applied.
    Nothing,
    /// More purges remain to be fetched.
    SomePurges,
    AllPurges,
}

impl Membership {
    /// Starts one heartbeat task for each manager.
    pub fn start_heartbeats(self: &Arc<Self>, node: Arc<dyn StatusSource>) {
        for manager in &self.managers {
            spawn(self.clone().run_heartbeats(node.clone(), manager.clone()));
        }
    }

    async fn run_heartbeats(self: Arc<Self>, node: Arc<dyn StatusSource>, manager: BaseUrl) {
        let mut phase = self.phase.subscribe();
        loop {
            phase.mark_unchanged();
            let result = self.send_heartbeat(&*node, &manager).await;
            let error = result.err().map(|cause| Causes(&cause).to_string());
            let delay = if error.is_some() {
                INTERVAL / 2
            } else {
                INTERVAL
            };
            self.record_heartbeat_error(&manager, error);
            let _ = timeout(delay, phase.changed()).await;
        }
    }

    /// Stores the result of the last heartbeat to `manager`, and logs it if it has changed.
    fn record_heartbeat_error(&self, manager: &BaseUrl, error: Option<String>) {
        let previous = match error.clone() {
            Some(cause) => self
                .heartbeat_errors
                .lock()
                .insert(manager.to_string(), cause),
            None => self.heartbeat_errors.lock().remove(manager.as_str()),
        };
        if error == previous {
            return;
        }
        match error {
            Some(cause) => tracing::warn!("cannot report to the manager at {manager}: {cause}"),
            None => tracing::info!("the manager at {manager} is reachable again"),
        }
    }

    /// One warning for each manager to which the last heartbeat failed.
    pub fn warnings(&self) -> Vec<String> {
        let warning =
            |(manager, cause)| format!("it cannot report to the manager at {manager}: {cause}");
        self.heartbeat_errors.lock().iter().map(warning).collect()
    }

    pub(super) async fn send_heartbeat(
        &self,
        node: &dyn StatusSource,
        manager: &BaseUrl,
    ) -> Result<SyncProgress, CallError> {
        // Read before sending: only a heartbeat sent after purges were marked unsynced can mark
        // them synced.
        let unsynced_since = self.purges.unsynced_since();
        let forms_groups = self.member.placement == PlacementMode::Group;
        let status = node.node_status(forms_groups);
        let heartbeat = Heartbeat {
            member: self.member.clone(),
            phase: *self.phase.borrow(),
            progress: self.progress(),
            links: self.peers.links.measurements(),
            connections: status.connections,
            max_connections: status.max_connections,
            stats: status.stats,
            origins: status.origins,
        };
        let update: Option<Update> = self
            .peers
            .rpc
            .call(manager.as_str(), route::HEARTBEAT, &heartbeat, TIMEOUT)
            .await?;
        let Some(update) = update else {
            return Ok(SyncProgress::Nothing);
        };
        let has_all_purges = update.purges.is_last;
        if !self.apply_update(update).await {
            return Ok(SyncProgress::Nothing);
        }
        *self.leader.lock() = Some((manager.clone(), Instant::now()));
        self.has_marked_unsynced.store(false, Relaxed);
        if !has_all_purges {
            self.send_heartbeats_now();
            return Ok(SyncProgress::SomePurges);
        }
        if let Some(purge_seq) = unsynced_since {
            self.purges.mark_synced(purge_seq);
        }
        Ok(SyncProgress::AllPurges)
    }

    pub fn progress(&self) -> Progress {
        Progress {
            epoch: self.peers.view().epoch,
            purges: self.purges.cursor(),
        }
    }

    /// Applies an update, unless it is for another node or from a manager that has been superseded.
    /// Returns whether it was applied.
    pub async fn apply_update(&self, update: Update) -> bool {
        let Update {
            to,
            epoch,
            view,
            purges,
        } = update;
        if to != self.member.name || epoch < self.peers.view().epoch {
            return false;
        }
        if self.purges.apply_cluster_tail(&purges) {
            // A failure is safe, because the next start marks purges unsynced.
            let _ = self.store.save_purges().await;
        }
        if view.is_some_and(|view| self.peers.install_view(epoch, view)) {
            tracing::debug!("installed the cluster view of epoch {}", epoch.0);
            self.view_changed.notify_one();
        }
        true
    }

    /// Sends a purge to the managers in turn, until one accepts it.
    pub async fn forward_purge(&self, rule: Rule) -> Result<Purged, String> {
        let mut causes = Vec::new();
        // The leader is tried first, so that a frozen manager costs nothing once it is replaced.
        let mut managers: Vec<_> = self.managers.iter().collect();
        let leader = self
            .leader
            .lock()
            .as_ref()
            .map(|(leader, _)| leader.clone());
        managers.sort_by_key(|&manager| Some(manager) != leader.as_ref());
        for manager in managers {
            match self
                .peers
                .rpc
                .call(manager.as_str(), route::PURGE, &rule, PURGE_TIMEOUT)
                .await
            {
                Ok(purged) => return Ok(purged),
                Err(cause) => causes.push(format!("{manager}: {}", Causes(&cause))),
            }
        }
        Err(causes.join("; "))
    }

    pub async fn leave(&self, node: &dyn StatusSource) {
        self.set_phase(Phase::Gone);
        let heartbeats = self
            .managers
            .iter()
            .map(|manager| self.send_heartbeat(node, manager));
        let _ = timeout(INTERVAL, join_all(heartbeats)).await;
    }

    /// Called when the peers cannot confirm that this node has every purge. If no leader has
    /// responded lately either, the objects cached so far are not served until one does.
    pub(super) fn mark_unsynced_if_leaderless(&self) {
        let is_leaderless = self
            .leader
            .lock()
            .as_ref()
            .is_some_and(|(_, seen_at)| seen_at.elapsed() > LEADERLESS_TIMEOUT);
        if is_leaderless && !self.has_marked_unsynced.swap(true, Relaxed) {
            tracing::warn!(
                "cut off from the cluster, and so from its purges; refetching what is requested"
            );
            self.purges.mark_unsynced();
        }
    }
}
