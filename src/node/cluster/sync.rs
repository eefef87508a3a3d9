//! Syncs purges at start-up and after the process was suspended. A purge skips a node that is not
//! running, and the manager may forget the node. So a node that starts or resumes syncs with a
//! manager before it serves a viewer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::heartbeat::{StatusSource, SyncProgress};
use super::membership::Membership;
use crate::support::spawn;

/// After a suspension this long, the node may have missed a purge and must sync first. Keep this
/// plus the heartbeat interval within the manager's start-up grace period.
const PAUSE: Duration = Duration::from_millis(750);
/// After a suspension this long, cached objects are not served until a manager has responded.
const LONG_PAUSE: Duration = Duration::from_secs(2);
/// How long viewers wait for a manager that neither responds nor refuses the connection. It must be
/// less than `PAUSE`.
const TIMEOUT: Duration = Duration::from_millis(500);

impl Membership {
    pub fn was_paused(&self, now: Instant) -> bool {
        self.pause_detector.gap_until(now) > PAUSE
    }

    /// Syncs with a manager if a suspension ended by `now`, unless another task already has.
    pub async fn sync_if_paused(&self, node: &dyn StatusSource, now: Instant) {
        let _guard = self.pause_detector.sync_lock.lock().await;
        if self.pause_detector.gap_until(now) > LONG_PAUSE {
            self.purges.mark_unsynced();
            self.check_contact();
        }
        if self.was_paused(now) {
            self.catch_up(node).await;
        }
        // Recording the current time instead would hide a second suspension during the sync.
        self.pause_detector.mark_running(now);
    }

    /// Syncs with a manager for the first time, then starts the task that watches for suspensions.
    pub async fn start_pause_detector(self: &Arc<Self>, node: Arc<dyn StatusSource>) {
        let membership = self.clone();
        self.pause_detector.mark_running(Instant::now());
        self.catch_up(&*node).await;
        spawn(async move {
            let mut ticks = interval(PAUSE / 4);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                ticks.tick().await;
                membership.sync_if_paused(&*node, Instant::now()).await;
            }
        });
    }

    /// Sends heartbeats until the leader has returned every purge, every manager has failed, or
    /// `TIMEOUT` has passed.
    async fn catch_up(&self, node: &dyn StatusSource) {
        let syncs = self.managers.iter().map(|manager| async move {
            loop {
                match self.send_heartbeat(node, manager).await {
                    Ok(SyncProgress::SomePurges) => {}
                    result => return matches!(result, Ok(SyncProgress::AllPurges)),
                }
            }
        });
        let syncs: FuturesUnordered<_> = syncs.collect();
        let _ = timeout(TIMEOUT, syncs.any(std::future::ready)).await;
    }
}
