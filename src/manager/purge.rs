//! Cluster-wide purges: the leader stores each purge, and then pushes it to every live node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::leader_state::LeaderState;
use super::shared::Manager;
use crate::http_cache::Rule;
use crate::wire::{ApiError, Purged};

const PURGE_TIMEOUT: Duration = Duration::from_millis(2500);
/// The least time that pushes get after the grace period. A node that cannot accept a push in this
/// time has paused for long enough to notice, and syncs its purges by itself.
const LAST_PUSH_TIMEOUT: Duration = Duration::from_millis(750);

impl Manager {
    /// Stores a purge, then pushes it to every live node for as long as the deadline allows.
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
            Ok(Ok(Ok(()))) => {}
            Ok(Ok(Err(cause))) => {
                return Err(ApiError::unavailable(format_args!(
                    "the purge could not be stored: {cause:#}"
                )));
            }
            _ => {
                return Err(ApiError::unavailable(
                    "the purge could not be stored in time; send it again",
                ));
            }
        }
        loop {
            let grace_period_end = self.grace_period_end();
            let push_deadline = deadline.max(grace_period_end + LAST_PUSH_TIMEOUT);
            let purged = self
                .push_to_all(&leader, grace_period_end, push_deadline)
                .await;
            // If the manager stalled meanwhile, it cannot tell which nodes are live or which were
            // slow, so it pushes again.
            if self.grace_period_end() == grace_period_end {
                return Ok(purged);
            }
        }
    }

    /// Pushes the purge log to the nodes that are listed now, and then to those that have appeared
    /// by the end of the grace period.
    async fn push_to_all(
        &self,
        leader: &LeaderState,
        grace_period_end: Instant,
        deadline: Instant,
    ) -> Purged {
        let mut outcomes = BTreeMap::new();
        for start in [Instant::now(), grace_period_end] {
            sleep_until(start).await;
            let mut members = self.members.lock().list();
            members.retain(|member| !outcomes.contains_key(&member.name));
            let pushes = members.iter().map(async |member| {
                let pushed = timeout_at(deadline, self.push(leader, member)).await;
                (member.name.clone(), pushed.unwrap_or(false))
            });
            outcomes.extend(join_all(pushes.collect::<Vec<_>>()).await);
        }
        let mut applied = Vec::new();
        let mut pending = Vec::new();
        for (name, is_applied) in outcomes {
            if is_applied {
                applied.push(name);
            } else {
                pending.push(name);
            }
        }
        Purged { applied, pending }
    }

    async fn store_purge(self: Arc<Self>, leader: Arc<LeaderState>, rule: Rule) -> Result<()> {
        let _guard = leader.write_lock.lock().await;
        self.state_store
            .save_purge(rule, &leader.log, leader.published().epoch)
            .await?;
        leader.log.lock().push(rule);
        self.metrics.purges.inc();
        Ok(())
    }
}
