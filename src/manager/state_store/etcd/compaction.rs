//! Compaction of etcd's history. etcd keeps every replaced or deleted value until a client compacts
//! it, and stops taking writes when its database is full.
//!
//! A compaction applies to all of etcd's keys, including those of its other users, so it keeps much
//! recent history. The managers themselves need none.

use std::time::Duration;

use serde_json::json;
use tokio::time::sleep;

use super::Etcd;
use super::error::{EtcdError, Failure};
use super::gateway::Timeouts;

/// The newest revisions are kept whatever their age, so a quiet etcd is never compacted.
const KEPT_REVISIONS: i64 = 10_000;
const RETRY_DELAY: Duration = Duration::from_secs(1);

impl Etcd {
    /// Once in each period of `history`, the leader compacts up to the revision at which the period
    /// began. Every manager keeps the time, so that a change of leader does not put compaction off.
    pub async fn compact_periodically(&self) {
        if self.history.is_zero() {
            return;
        }
        let mut has_warned = false;
        let mut at_start = self.wait_for_revision().await;
        loop {
            sleep(self.history).await;
            let at_end = self.wait_for_revision().await;
            let revision = at_start.min(at_end - KEPT_REVISIONS);
            at_start = at_end;
            if revision <= 0 || !self.is_leader() {
                continue;
            }
            let Err(failure) = self.compact(revision).await else {
                has_warned = false;
                continue;
            };
            if !has_warned {
                has_warned = true;
                let cause = match failure.cause {
                    EtcdError::PermissionDenied => "--etcd-user may not do so".to_owned(),
                    _ => format!("{:#}", anyhow::Error::new(failure)),
                };
                tracing::warn!(
                    "cannot compact etcd's history: {cause}; if this lasts, start etcd with --auto-compaction-retention=1h"
                );
            }
        }
    }

    /// etcd's current revision, once etcd responds. The election reports why it does not.
    async fn wait_for_revision(&self) -> i64 {
        loop {
            // An unknown leader means that etcd is out of reach, or that it refuses this manager.
            let is_in_use = self.is_leader() || self.leader_url().is_some();
            if is_in_use && let Ok(response) = self.read_leader().await {
                return response.revision();
            }
            sleep(RETRY_DELAY).await;
        }
    }

    async fn compact(&self, revision: i64) -> Result<(), Failure> {
        let request = json!({"revision": revision.to_string()});
        let compacted = self.gateway.call("kv/compaction", &request, Timeouts::LONG);
        match compacted.await {
            Ok(_) => tracing::debug!("compacted etcd's history up to revision {revision}"),
            // etcd itself or another client has got further already.
            Err(failure) if matches!(failure.cause, EtcdError::Compacted) => {}
            Err(failure) => return Err(failure),
        }
        Ok(())
    }
}
