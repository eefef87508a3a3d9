//! Heartbeats to the managers, and the updates that they return.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use http::StatusCode;
use tokio::time::timeout;

use super::membership::Membership;
use crate::config::BaseUrl;
use crate::overlay::placement::PlacementMode;
use crate::support::spawn;
use crate::telemetry::Causes;
use crate::wire::{
    ApiError, CallError, Heartbeat, NodeStats, OriginReport, Phase, Progress, Update, route,
};

const INTERVAL: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(2);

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

    /// The round trip within which the peers' summaries are of use.
    fn reach(&self) -> Duration;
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
            if matches!(result, Ok(SyncProgress::AllPurges)) {
                self.send_unsent_purges();
            }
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
        let sent_at = self.started.elapsed();
        let report = self
            .contact
            .lock()
            .report(self.peers.view().size(), sent_at);
        let heartbeat = Heartbeat {
            member: self.member.clone(),
            phase: *self.phase.borrow(),
            progress: self.progress(),
            links: self.peers.links.measurements(),
            connections: status.connections,
            max_connections: status.max_connections,
            stats: status.stats,
            origins: status.origins,
            unreachable: self.peers.links.unreachable(),
            contact: Some(report),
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
        let has_purges = !update.purges.rules.is_empty();
        let conflict = update.conflict.clone();
        if !self.apply_update(update).await {
            return Ok(SyncProgress::Nothing);
        }
        *self.leader.lock() = Some(manager.clone());
        // The manager learns at once that the purges were applied, in case it cannot push to this node.
        if has_purges || !has_all_purges {
            self.send_heartbeats_now();
        }
        if !has_all_purges {
            return Ok(SyncProgress::SomePurges);
        }
        let mut contact = self.contact.lock();
        // If the node has been marked unsynced since, the next heartbeat must do this instead.
        if self.purges.unsynced_since() == unsynced_since {
            contact.leader_responded(report, sent_at);
        }
        if let Some(purge_seq) = unsynced_since {
            self.purges.mark_synced(purge_seq);
            self.is_disk_hidden.store(false, Relaxed);
        }
        match conflict {
            Some(cause) => Err(CallError::Rejected(ApiError::new(
                StatusCode::CONFLICT,
                cause,
            ))),
            None => Ok(SyncProgress::AllPurges),
        }
    }

    pub fn progress(&self) -> Progress {
        Progress {
            epoch: self.peers.view().epoch,
            purges: self.purges.cursor(),
            instance: Some(self.member.instance),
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
            ..
        } = update;
        if to != self.member.name || epoch < self.peers.view().epoch {
            return false;
        }
        self.apply_purges(&purges).await;
        if view.is_some_and(|view| self.peers.install_view(epoch, view)) {
            tracing::debug!("installed the cluster view of epoch {}", epoch.0);
            self.view_changed.notify_one();
        }
        true
    }

    pub async fn leave(&self, node: &dyn StatusSource) {
        self.set_phase(Phase::Gone);
        let heartbeats = self
            .managers
            .iter()
            .map(|manager| self.send_heartbeat(node, manager));
        let _ = timeout(INTERVAL, join_all(heartbeats)).await;
    }
}
