//! Tracks disk faults, so that requests bypass a disk that is slow or failing.

use std::fmt::Display;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::telemetry::{DiskFault, DiskMetrics};

/// How long after a fault, or after a probe, the next probe is due.
const BACKOFF: Duration = Duration::from_secs(5);

/// The disk's health, tracked separately for reads and writes.
pub struct Health {
    state: Mutex<State>,
    pub metrics: DiskMetrics,
}

/// The last fault in each direction.
#[derive(Default)]
struct State {
    reads: LastFault,
    writes: LastFault,
}

/// The time and kind of a direction's last fault, unless it has worked since.
type LastFault = Option<(Instant, DiskFault)>;

/// Reads or writes. A full disk fails only the writes.
#[derive(Clone, Copy)]
pub enum Direction {
    Read,
    Write,
}

impl Health {
    pub fn new(metrics: DiskMetrics) -> Self {
        metrics.healthy.set(1);
        Self {
            state: Mutex::default(),
            metrics,
        }
    }

    fn update<T>(&self, direction: Direction, change: impl FnOnce(&mut LastFault) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(match direction {
            Direction::Read => &mut state.reads,
            Direction::Write => &mut state.writes,
        });
        self.metrics
            .healthy
            .set((state.reads.is_none() && state.writes.is_none()).into());
        result
    }

    pub fn is_healthy(&self, direction: Direction) -> bool {
        self.update(direction, |last_fault| last_fault.is_none())
    }

    /// Whether an unhealthy direction is due a probe. If so, the caller must make it, and the
    /// back-off starts again.
    pub fn try_start_probe(&self, direction: Direction) -> bool {
        self.update(direction, |last_fault| match last_fault {
            Some((since, _)) if since.elapsed() >= BACKOFF => {
                *since = Instant::now();
                true
            }
            _ => false,
        })
    }

    /// Whether the last fault was an error, rather than slowness.
    pub fn is_failing(&self, direction: Direction) -> bool {
        self.update(direction, |last_fault| {
            last_fault.is_some_and(|(_, fault)| fault != DiskFault::Slow)
        })
    }

    pub fn record_fault(&self, direction: Direction, fault: DiskFault, cause: impl Display) {
        self.metrics.errors[fault].inc();
        let previous = self.update(direction, |last_fault| {
            last_fault.replace((Instant::now(), fault))
        });
        if previous.is_none() {
            tracing::warn!("bypassing the disk: {cause}");
        }
    }

    pub fn record_success(&self, direction: Direction) {
        if self.update(direction, Option::take).is_some() {
            tracing::info!("the disk works again");
        }
    }
}
