//! What passes between a node and its managers, and what the node does when nothing has.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::timeout;

use super::Membership;
use crate::config::BaseUrl;
use crate::http_cache::Rule;
use crate::node::Node;
use crate::overlay::placement::PlacementMode;
use crate::telemetry::Causes;
use crate::wire::{CallError, Heartbeat, Phase, Progress, Purged, Update, route};

const INTERVAL: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(2);
const PURGE_TIMEOUT: Duration = Duration::from_millis(3500);
/// After this long without a manager, a node that may have missed a purge stops trusting its cache.
const LEADERLESS: Duration = Duration::from_secs(3);

/// What the answer to a report brought.
pub(super) enum SyncProgress {
    /// That manager does not lead.
    Nothing,
    SomePurges,
    AllPurges,
}

impl Membership {
    pub(super) async fn keep_reporting(self: Arc<Self>, node: Arc<Node>, manager: BaseUrl) {
        let mut touched = self.phase.subscribe();
        loop {
            touched.mark_unchanged();
            let now = self
                .report(&node, &manager)
                .await
                .err()
                .map(|cause| Causes(&cause).to_string());
            let before = match now.clone() {
                Some(cause) => self.complaints.lock().insert(manager.to_string(), cause),
                None => self.complaints.lock().remove(manager.as_str()),
            };
            match &now {
                _ if now == before => {}
                Some(cause) => tracing::warn!("cannot report to the manager at {manager}: {cause}"),
                None => tracing::info!("the manager at {manager} answers again"),
            }
            let _ = timeout(
                if now.is_some() {
                    INTERVAL / 2
                } else {
                    INTERVAL
                },
                touched.changed(),
            )
            .await;
        }
    }

    /// One for each manager that did not take the last report.
    pub fn warnings(&self) -> Vec<String> {
        let trouble =
            |(manager, cause)| format!("it cannot report to the manager at {manager}: {cause}");
        self.complaints.lock().iter().map(trouble).collect()
    }

    pub(super) async fn report(
        &self,
        node: &Node,
        manager: &BaseUrl,
    ) -> Result<SyncProgress, CallError> {
        // Only an answer to a report that left after the doubt began can end it.
        let doubt = self.purges.unsynced_since();
        let (routes, forms_groups) = (
            node.routes.load_full(),
            self.member.placement == PlacementMode::Group,
        );
        let report = Heartbeat {
            member: self.member.clone(),
            phase: *self.phase.borrow(),
            progress: self.progress(),
            links: self.peers.links.measurements(),
            connections: node.metrics.connections.get() as u32,
            max_connections: node.settings.limits.max_connections,
            stats: node.stats(),
            origins: routes
                .all()
                .filter(|route| forms_groups && !route.bypasses)
                .map(|it| it.origin.report())
                .collect(),
        };
        let update: Option<Update> = self
            .peers
            .caller
            .call(manager.as_str(), route::REPORT, &report, TIMEOUT)
            .await?;
        let Some(update) = update else {
            return Ok(SyncProgress::Nothing);
        };
        let is_whole = update.purges.is_last;
        if !self.take(update).await {
            return Ok(SyncProgress::Nothing);
        }
        *self.led.lock() = Some((manager.clone(), Instant::now()));
        self.has_doubted.store(false, Relaxed);
        if !is_whole {
            self.report_now();
            return Ok(SyncProgress::SomePurges);
        }
        doubt
            .into_iter()
            .for_each(|mark| self.purges.mark_synced(mark));
        Ok(SyncProgress::AllPurges)
    }

    pub(super) fn progress(&self) -> Progress {
        Progress {
            epoch: self.peers.view().epoch,
            purges: self.purges.cursor(),
        }
    }

    /// Applies an update, unless it is for another node or from a manager that has been superseded.
    pub(super) async fn take(
        &self,
        Update {
            to,
            epoch,
            view,
            purges,
        }: Update,
    ) -> bool {
        if to != self.member.name || epoch < self.peers.view().epoch {
            return false;
        }
        if self.purges.follow(&purges) {
            // If this fails, the doubt at the next start covers for it.
            let _ = self.purges.save().await;
        }
        if view.is_some_and(|view| self.peers.install_view(epoch, view)) {
            tracing::debug!("took the table of epoch {}", epoch.0);
            self.view_changed.notify_one();
        }
        true
    }

    pub async fn forward_purge(&self, rule: Rule) -> Result<Purged, String> {
        let mut causes = Vec::new();
        // The leader first, so that a manager which has frozen costs nothing once it is replaced.
        let mut managers: Vec<_> = self.managers.iter().collect();
        let leader = self.led.lock().as_ref().map(|(leader, _)| leader.clone());
        managers.sort_by_key(|&manager| Some(manager) != leader.as_ref());
        for manager in managers {
            match self
                .peers
                .caller
                .call(manager.as_str(), route::PURGE, &rule, PURGE_TIMEOUT)
                .await
            {
                Ok(purged) => return Ok(purged),
                Err(cause) => causes.push(format!("{manager}: {}", Causes(&cause))),
            }
        }
        Err(causes.join("; "))
    }

    pub(in crate::node) async fn leave(&self, node: &Node) {
        self.enter(Phase::Gone);
        let _ = timeout(
            INTERVAL,
            join_all(
                self.managers
                    .iter()
                    .map(|manager| self.report(node, manager)),
            ),
        )
        .await;
    }

    /// Called when the peers cannot show that this node has every purge. If no manager can either,
    /// what the node holds now is hidden until one can.
    pub(super) fn doubt_if_leaderless(&self) {
        let is_leaderless = self
            .led
            .lock()
            .as_ref()
            .is_some_and(|(_, led)| led.elapsed() > LEADERLESS);
        if is_leaderless && !self.has_doubted.swap(true, Relaxed) {
            tracing::warn!(
                "cut off from the cluster, and so from its purges; refetching what is asked for"
            );
            self.purges.mark_unsynced();
        }
    }
}
