//! What is wrong with a disk, if anything. Reads and writes fail apart: a full disk is still read.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::telemetry::{DiskFault, DiskMetrics};

/// How long a failed read or a slow write counts against the disk, if nothing follows it.
const MEMORY: Duration = Duration::from_secs(5);
/// After this many reads in a row have failed or timed out, reads are not tried for a while.
const MAX_FAILED_READS: u32 = 3;

/// One disk's faults.
pub struct Health {
    path: PathBuf,
    state: Mutex<State>,
    pub metrics: DiskMetrics,
}

/// The faults that count against a disk, each with its cause.
#[derive(Default)]
struct State {
    offline: Option<String>,
    write_error: Option<String>,
    read_error: Option<(Instant, String)>,
    failed_reads: u32,
    slow_write_at: Option<Instant>,
    /// Whether the log last said that something is wrong.
    is_reported: bool,
}

impl State {
    fn recent_read_error(&self) -> Option<&str> {
        let (time, cause) = self.read_error.as_ref()?;
        (time.elapsed() < MEMORY).then_some(cause)
    }

    fn problem(&self) -> Option<&str> {
        let is_slow = self
            .slow_write_at
            .is_some_and(|time| time.elapsed() < MEMORY);
        let lasting = self.offline.as_deref().or(self.write_error.as_deref());
        lasting
            .or(self.recent_read_error())
            .or(is_slow.then_some("writes are slow"))
    }
}

impl Health {
    pub fn new(path: PathBuf, metrics: DiskMetrics) -> Self {
        let state = State {
            offline: Some("it is still being opened".to_owned()),
            ..State::default()
        };
        Self {
            path,
            state: Mutex::new(state),
            metrics,
        }
    }

    /// What is wrong, in an operator's words.
    pub fn problem(&self) -> Option<String> {
        self.state.lock().problem().map(str::to_owned)
    }

    /// Logs whether the disk has begun or ceased to have a problem.
    pub fn report(&self) {
        self.update(|_| ());
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        let path = self.path.display();
        match state.problem() {
            Some(problem) if !state.is_reported => {
                tracing::warn!("bypassing the disk {path}: {problem}")
            }
            None if state.is_reported => tracing::info!("the disk {path} works again"),
            _ => {}
        }
        state.is_reported = state.problem().is_some();
    }

    pub fn set_offline(&self, cause: impl Display) {
        self.update(|state| state.offline = Some(cause.to_string()));
    }

    pub fn set_online(&self) {
        self.update(|state| {
            state.offline = None;
            state.write_error = None;
        });
    }

    /// False from a failed write until [`Self::write_succeeded`].
    pub fn may_write(&self) -> bool {
        self.state.lock().write_error.is_none()
    }

    pub fn write_failed(&self, cause: impl Display) {
        self.metrics.errors[DiskFault::Write].inc();
        self.update(|state| state.write_error = Some(format!("a write failed: {cause}")));
    }

    pub fn write_succeeded(&self) {
        self.update(|state| state.write_error = None);
    }

    pub fn write_was_slow(&self) {
        self.metrics.errors[DiskFault::Slow].inc();
        self.update(|state| state.slow_write_at = Some(Instant::now()));
    }

    /// Why a read should not be tried now.
    pub fn read_refusal(&self) -> Option<String> {
        let state = self.state.lock();
        let cause = state
            .recent_read_error()
            .filter(|_| state.failed_reads >= MAX_FAILED_READS);
        cause.map(str::to_owned)
    }

    pub fn failed_reads_in_a_row(&self) -> u32 {
        self.state.lock().failed_reads
    }

    pub fn read_failed(&self, fault: DiskFault, cause: impl Display) {
        self.metrics.errors[fault].inc();
        self.update(|state| {
            state.failed_reads = state.failed_reads.saturating_add(1);
            state.read_error = Some((Instant::now(), cause.to_string()));
        });
    }

    pub fn read_succeeded(&self) {
        self.state.lock().failed_reads = 0;
    }
}
