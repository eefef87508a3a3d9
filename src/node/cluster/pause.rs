//! Notices that the process was suspended. This needs the real clock, so it uses
//! `std::time::Instant` and not tokio's, which tests can pause and advance.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

/// A record of when the process was last known to be running and in sync.
pub(super) struct PauseDetector {
    started: Instant,
    /// In milliseconds since `started`.
    last_running: AtomicU64,
    /// Held by the one task that syncs, while the others wait.
    pub sync_lock: Mutex<()>,
}

impl PauseDetector {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            last_running: AtomicU64::new(0),
            sync_lock: Mutex::new(()),
        }
    }

    pub fn mark_running(&self, now: Instant) {
        self.last_running
            .fetch_max((now - self.started).as_millis() as u64, SeqCst);
    }

    pub fn gap_until(&self, now: Instant) -> Duration {
        (now - self.started).saturating_sub(Duration::from_millis(self.last_running.load(SeqCst)))
    }
}
