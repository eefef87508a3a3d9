//! A member's purges: those that it gets from the cluster, those that it sends, and what it does
//! while it may be missing some.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;

use super::membership::Membership;
use crate::http_cache::cluster_purge::Loss;
use crate::http_cache::{Rule, Tail};
use crate::store::TailEffect;
use crate::support::spawn;
use crate::telemetry::Causes;
use crate::wire::{Purged, route};

const PURGE_TIMEOUT: Duration = Duration::from_millis(3500);
/// How long a node with content on disk is not ready while no leader responds. It allows for a
/// manager that starts at the same time, and for an election.
const FIRST_SYNC_TIMEOUT: Duration = Duration::from_secs(8);

impl Membership {
    /// Applies the cluster's purges that are new here. Tells whether there were any.
    pub(super) async fn apply_purges(&self, tail: &Tail) -> bool {
        match self.purges.apply_cluster_tail(tail) {
            TailEffect::Nothing => return false,
            TailEffect::Applied => {}
            TailEffect::DroppedCache => {
                self.cache_drops.inc();
                tracing::warn!(
                    "dropping the whole cache, since the manager no longer has the purges that this node \
                     may have missed; without --state or --etcd, a manager loses them at each restart"
                );
            }
        }
        // A failure is safe, because the next start marks purges unsynced.
        let _ = self.store.save_purges().await;
        true
    }

    /// Called at start-up: what is on the disk may have been purged while the node was down.
    pub fn hide_disk_until_synced(self: &Arc<Self>) {
        self.purges.mark_unsynced();
        let mut disks = self.store.disk.iter().flat_map(|tier| tier.status());
        if self.purges.cursor().is_none() && disks.all(|disk| disk.used_bytes == 0) {
            return;
        }
        self.is_disk_hidden.store(true, Relaxed);
        let membership = self.clone();
        spawn(async move {
            sleep(FIRST_SYNC_TIMEOUT).await;
            if membership.is_disk_hidden.swap(false, Relaxed) {
                tracing::warn!(
                    "ready without the disk cache, which stays unused until a manager responds"
                );
            }
        });
    }

    /// Whether the node would refetch what it has on disk, and may soon not have to.
    pub fn awaits_first_sync(&self) -> bool {
        self.is_disk_hidden.load(Relaxed)
    }

    /// See `Contact::counts`.
    pub fn counts_as_leaderless(&self) -> bool {
        self.contact.lock().counts(self.started.elapsed())
    }

    /// See `Contact::is_on_roster`.
    pub fn is_on_roster(&self) -> bool {
        self.contact.lock().is_on_roster()
    }

    /// Hides the cache if the node has been out of touch for too long.
    pub(super) fn check_contact(&self) {
        match self.contact.lock().check(self.started.elapsed()) {
            Some(Loss::CutOff) => {
                tracing::warn!(
                    "cut off from the cluster, and so from its purges; refetching what is requested"
                );
                self.purges.mark_unsynced();
            }
            Some(Loss::Expired) => {
                tracing::error!(
                    "cut off from the manager for so long that purges will no longer wait for this node; \
                     every request goes upstream until a manager responds"
                );
                self.purges.mark_expired();
            }
            None => {}
        }
    }

    /// Sends a purge to the managers in turn, until one accepts it.
    pub async fn forward_purge(&self, rule: Rule) -> Result<Purged, String> {
        let mut causes = Vec::new();
        // The leader is tried first, so that a frozen manager costs nothing once it is replaced.
        let mut managers: Vec<_> = self.managers.iter().collect();
        let leader = self.leader.lock().clone();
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

    /// Starts to send the purges that no manager accepted when they were made, if there are any.
    pub(super) fn send_unsent_purges(self: &Arc<Self>) {
        if self.purges.first_unsent().is_none() || self.is_sending_purges.swap(true, Relaxed) {
            return;
        }
        let membership = self.clone();
        spawn(async move {
            while let Some((purge_seq, rule)) = membership.purges.first_unsent() {
                if let Err(cause) = membership.forward_purge(rule).await {
                    tracing::warn!(
                        "cannot yet send the cluster a purge that was made on this node: {cause}"
                    );
                    break;
                }
                tracing::info!("sent the cluster a purge that was made on this node alone");
                membership.purges.mark_sent(purge_seq);
            }
            // After a failure, the purges are only sent twice.
            let _ = membership.store.save_purges().await;
            membership.is_sending_purges.store(false, Relaxed);
        });
    }
}
