//! The metrics that every response moves. Each thread counts by itself, so that hits on different cores
//! share no cache line, and the counts are gathered when they are read.

use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use prometheus::Histogram;
use prometheus::local::{LocalHistogram, LocalIntCounter};
use thread_local::ThreadLocal;

use super::labels::{Outcome, Source, StatusClass};
use super::registry::Family;

/// The per-response metrics, with counters of type `C` and histograms of type `H`.
pub struct Counts<C, H> {
    pub requests: Family<Outcome, C>,
    classes: Family<StatusClass, C>,
    sources: Family<Source, C>,
    pub bytes: Family<Source, C>,
    pub waits: Family<Source, H>,
}

/// One thread's counts since they were last gathered.
type Local = Counts<LocalIntCounter, LocalHistogram>;
/// The registered metrics.
type Shared = Counts<prometheus::IntCounter, Histogram>;

/// The per-response metrics, with a copy for each thread to count in.
pub struct LocalCounters {
    shared: Shared,
    threads: ThreadLocal<Mutex<Local>>,
}

impl LocalCounters {
    pub(super) fn new(
        requests: Family<Outcome>,
        classes: Family<StatusClass>,
        sources: Family<Source>,
        bytes: Family<Source>,
        waits: Family<Source, Histogram>,
    ) -> Self {
        Self {
            shared: Counts {
                requests,
                classes,
                sources,
                bytes,
                waits,
            },
            threads: ThreadLocal::new(),
        }
    }

    fn local(&self) -> MutexGuard<'_, Local> {
        let Counts {
            requests,
            classes,
            sources,
            bytes,
            waits,
        } = &self.shared;
        let make = || Counts {
            requests: requests.map(|it| it.local()),
            classes: classes.map(|it| it.local()),
            sources: sources.map(|it| it.local()),
            bytes: bytes.map(|it| it.local()),
            waits: waits.map(Histogram::local),
        };
        self.threads.get_or(|| make().into()).lock()
    }

    /// `source` is `None` for the node's own errors.
    pub fn count_response(
        &self,
        outcome: Outcome,
        status: u16,
        source: Option<Source>,
        wait: Duration,
    ) {
        let local = self.local();
        local.requests[outcome].inc();
        local.classes[StatusClass::of(status)].inc();
        if let Some(source) = source {
            local.sources[source].inc();
            local.waits[source].observe(wait.as_secs_f64());
        }
    }

    pub fn count_bytes(&self, source: Source, bytes: usize) {
        self.local().bytes[source].inc_by(bytes as u64);
    }

    pub fn gather(&self) -> &Shared {
        for local in self.threads.iter().map(Mutex::lock) {
            let counters = [
                local.requests.values(),
                local.classes.values(),
                local.sources.values(),
                local.bytes.values(),
            ];
            for counter in counters.into_iter().flatten() {
                counter.flush();
            }
            for histogram in local.waits.values() {
                histogram.flush();
            }
        }
        &self.shared
    }
}
