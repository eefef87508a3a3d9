//! A purge passes over a node that is not running, and the manager may forget the node. So one that
//! starts, or wakes from a freeze, reports before it answers a viewer.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::Mutex;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::Membership;
use super::heartbeat::SyncProgress;
use crate::node::Node;

/// A process that has not run for this long may have been passed over. The manager's roll call outlasts it.
const PAUSE: Duration = Duration::from_millis(750);
/// After a pause this long, what the node holds stays hidden for as long as no manager answers.
const FREEZE: Duration = Duration::from_secs(2);
/// How long viewers wait for a manager that neither answers nor refuses. Less than `PAUSE`.
const TIMEOUT: Duration = Duration::from_millis(500);

/// When the process was last known to be running, and in touch.
pub(super) struct PauseDetector {
    started: Instant,
    /// In milliseconds since `started`.
    last: AtomicU64,
    /// Held by the one who catches up for all.
    turn: Mutex<()>,
}

impl PauseDetector {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            last: AtomicU64::new(0),
            turn: Mutex::new(()),
        }
    }

    fn beat(&self, now: Instant) {
        self.last
            .fetch_max((now - self.started).as_millis() as u64, SeqCst);
    }

    fn silence_at(&self, now: Instant) -> Duration {
        (now - self.started).saturating_sub(Duration::from_millis(self.last.load(SeqCst)))
    }
}

impl Membership {
    pub(in crate::node) fn was_paused(&self, now: Instant) -> bool {
        self.pulse.silence_at(now) > PAUSE
    }

    /// Catches up, unless somebody has since the pause that ended by `now`.
    pub(in crate::node) async fn wake(&self, node: &Node, now: Instant) {
        let _turn = self.pulse.turn.lock().await;
        if self.pulse.silence_at(now) > FREEZE {
            self.purges.mark_unsynced();
        }
        if self.was_paused(now) {
            self.catch_up(node).await;
        }
        // Not the present time, which would hide a second freeze.
        self.pulse.beat(now);
    }

    /// Returns once the node has first caught up.
    pub(super) async fn start_pulse(self: &Arc<Self>, node: &Arc<Node>) {
        let (membership, node) = (self.clone(), node.clone());
        self.pulse.beat(Instant::now());
        self.catch_up(&node).await;
        tokio::spawn(async move {
            let mut beats = interval(PAUSE / 4);
            beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                beats.tick().await;
                membership.wake(&node, Instant::now()).await;
            }
        });
    }

    /// Ends when the leader has given every purge, or no manager can.
    async fn catch_up(&self, node: &Node) {
        let asked = self.managers.iter().map(|manager| async move {
            loop {
                match self.report(node, manager).await {
                    Ok(SyncProgress::SomePurges) => {}
                    heard => return matches!(heard, Ok(SyncProgress::AllPurges)),
                }
            }
        });
        let _ = timeout(
            TIMEOUT,
            asked
                .collect::<FuturesUnordered<_>>()
                .any(std::future::ready),
        )
        .await;
    }
}
