//! Cluster-wide purges: the leader stores each purge, and then gets it to every node on the roster.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout_at};

use super::leader_state::LeaderState;
use super::shared::Manager;
use crate::http_cache::cluster_purge::{KnownNode, Unconfirmed};
use crate::http_cache::{Cursor, Rule};
use crate::wire::{ApiError, Purged};

const PURGE_TIMEOUT: Duration = Duration::from_millis(2500);
/// The least time that pushes get after the grace period.
const LAST_PUSH_TIMEOUT: Duration = Duration::from_millis(750);
/// How long a push to an absent node is waited for. It seldom succeeds.
const ABSENT_PUSH_TIMEOUT: Duration = Duration::from_millis(300);
/// How often to look whether heartbeats have confirmed what pushes could not.
const POLL_INTERVAL: Duration = Duration::from_millis(25);

impl Manager {
    /// Stores a purge, then waits for the nodes to confirm it for as long as the deadline allows.
    pub(super) async fn purge(
        self: &Arc<Self>,
        leader: Arc<LeaderState>,
        rule: Rule,
    ) -> Result<Purged, ApiError> {
        let deadline = Instant::now() + PURGE_TIMEOUT;
        // The write runs in its own task, so that a client that disconnects cannot leave the purge
        // in the state store but not in the log.
        let stored = tokio::spawn(self.clone().store_purge(leader.clone(), rule));
        match timeout_at(deadline, stored).await {
            Ok(Ok(Ok(purge))) => Ok(self.distribute(&leader, purge, deadline).await),
            Ok(Ok(Err(cause))) => Err(ApiError::unavailable(format_args!(
                "the purge could not be stored: {cause:#}"
            ))),
            _ => Err(ApiError::unavailable(
                "the purge could not be stored in time; send it again",
            )),
        }
    }

    /// Pushes the log to each node that lacks `purge`. A node that cannot be pushed to gets it with
    /// its next heartbeat.
    async fn distribute(
        self: &Arc<Self>,
        leader: &Arc<LeaderState>,
        purge: Cursor,
        deadline: Instant,
    ) -> Purged {
        let absent_deadline = Instant::now() + ABSENT_PUSH_TIMEOUT;
        // Each node that has been considered, and whether it was absent then.
        let mut considered = BTreeSet::new();
        let mut pushes = FuturesUnordered::new();
        loop {
            let now = self.started.elapsed();
            let (applied, unconfirmed) =
                self.roster
                    .lock()
                    .confirmations(&leader.log.lock(), purge, now);
            for Unconfirmed { node, is_absent } in &unconfirmed {
                if considered.insert((node.instance, *is_absent))
                    && self.roster.lock().claim_push(node.instance, now)
                {
                    pushes.push(tokio::spawn(
                        self.clone().push_to(leader.clone(), node.clone()),
                    ));
                }
            }
            // After a start or a stall, nodes that are serving may not have been heard from yet.
            let grace_period_end = self.grace_period_end();
            let mut end = grace_period_end;
            if unconfirmed.iter().any(|it| !it.is_absent) {
                end = deadline.max(grace_period_end + LAST_PUSH_TIMEOUT);
            } else if !unconfirmed.is_empty() && !pushes.is_empty() {
                end = end.max(absent_deadline);
            }
            if Instant::now() >= end {
                let pending: BTreeSet<_> = unconfirmed.into_iter().map(|it| it.node.name).collect();
                let applied: BTreeSet<_> = applied
                    .into_iter()
                    .filter(|name| !pending.contains(name))
                    .collect();
                return Purged {
                    applied: applied.into_iter().collect(),
                    pending: pending.into_iter().collect(),
                };
            }
            // Pushes that end together are followed by one look at the roster.
            let next_look = sleep(POLL_INTERVAL);
            if pushes.is_empty() {
                next_look.await;
            } else {
                let _ = timeout_at(next_look.deadline(), pushes.by_ref().count()).await;
            }
        }
    }

    pub(super) async fn push_to(self: Arc<Self>, leader: Arc<LeaderState>, node: KnownNode) {
        self.push(&leader, &node.name, node.instance, &node.peer_url)
            .await;
    }

    /// Returns the log's position after the purge.
    async fn store_purge(self: Arc<Self>, leader: Arc<LeaderState>, rule: Rule) -> Result<Cursor> {
        let _guard = leader.write_lock.lock().await;
        self.state_store
            .save_purge(rule, &leader.log, leader.published().epoch)
            .await?;
        let mut log = leader.log.lock();
        log.push(rule);
        self.metrics.purges.inc();
        Ok(log.end())
    }
}
