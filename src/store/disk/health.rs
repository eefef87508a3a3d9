//! Whether the disk is worth waiting for.

use std::fmt::Display;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::telemetry::{DiskFault, DiskMetrics};

/// How long reads or writes are passed over after a fault.
const REST: Duration = Duration::from_secs(5);

pub struct Health {
    state: Mutex<State>,
    pub metrics: DiskMetrics,
}

#[derive(Default)]
struct State {
    reads: LastFault,
    writes: LastFault,
}

/// When a direction last failed, unless it has worked since.
type LastFault = Option<(Instant, DiskFault)>;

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

    fn with<T>(&self, direction: Direction, change: impl FnOnce(&mut LastFault) -> T) -> T {
        let mut state = self.state.lock();
        let outcome = change(match direction {
            Direction::Read => &mut state.reads,
            Direction::Write => &mut state.writes,
        });
        self.metrics
            .healthy
            .set((state.reads.is_none() && state.writes.is_none()).into());
        outcome
    }

    pub fn is_well(&self, direction: Direction) -> bool {
        self.with(direction, |ailment| ailment.is_none())
    }

    /// Whether an ailing direction is due another try, which this call then takes.
    pub fn is_due_a_trial(&self, direction: Direction) -> bool {
        self.with(direction, |ailment| {
            let due = ailment
                .as_mut()
                .filter(|(since, _)| since.elapsed() >= REST);
            due.map(|(since, _)| *since = Instant::now()).is_some()
        })
    }

    pub fn is_failing(&self, direction: Direction) -> bool {
        self.with(direction, |ailment| {
            ailment.is_some_and(|(_, fault)| fault != DiskFault::Slow)
        })
    }

    pub fn failed(&self, direction: Direction, fault: DiskFault, cause: impl Display) {
        self.metrics.errors[fault].inc();
        if self
            .with(direction, |ailment| {
                ailment.replace((Instant::now(), fault))
            })
            .is_none()
        {
            tracing::warn!("passing over the disk: {cause}");
        }
    }

    pub fn worked(&self, direction: Direction) {
        if self.with(direction, Option::take).is_some() {
            tracing::info!("the disk works again");
        }
    }
}
