//! Whether an origin server is up, as requests and health checks find it.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Weak};
use std::time::Duration;

use http::HeaderValue;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config::{BaseUrl, OriginSettings};
use crate::overlay::pool::OriginPath;
use crate::overlay::{OriginDelay, Rate};

const FAILED_CHECKS_TO_GO_DOWN: u32 = 2;
/// A delay that includes a handshake is not told to peers, unless there have been this many.
const SAMPLES_TO_SETTLE: u32 = 16;
/// Without a health check, only a request can show that a server is back. So peers are told that it
/// is down for only this long after it has failed.
const CLOSED_FOR: Duration = Duration::from_secs(30);

/// One server's health and speed. The routes that reach it in the same way share this, and it
/// outlasts a reload.
pub(super) struct Health {
    pub check: Check,
    is_down: AtomicBool,
    failed_checks: AtomicU32,
    next_check: Mutex<Instant>,
    pub delay: Mutex<OriginDelay>,
    delay_samples: AtomicU32,
    failed_at: Mutex<Option<Instant>>,
    pub rate: Mutex<Rate>,
}

/// How a server's health is checked.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Check {
    url: String,
    host: Option<HeaderValue>,
    pub path: Option<String>,
    pub interval: Duration,
}

/// The health of every server that some route uses.
#[derive(Default)]
pub(super) struct HealthRegistry(Mutex<BTreeMap<Check, Weak<Health>>>);

impl HealthRegistry {
    pub fn of(&self, base: &BaseUrl, settings: &OriginSettings) -> Arc<Health> {
        let check = Check {
            url: base.root().to_owned(),
            host: settings.origin_host.clone(),
            path: settings.health_path.clone(),
            interval: settings.health_interval,
        };
        let mut known = self.0.lock();
        known.retain(|_, health| health.strong_count() > 0);
        if let Some(health) = known.get(&check).and_then(Weak::upgrade) {
            return health;
        }
        let health = Arc::new(Health {
            check: check.clone(),
            is_down: AtomicBool::new(false),
            failed_checks: AtomicU32::new(0),
            next_check: Mutex::new(Instant::now()),
            delay: Mutex::default(),
            delay_samples: AtomicU32::new(0),
            failed_at: Mutex::default(),
            rate: Mutex::default(),
        });
        known.insert(check, Arc::downgrade(&health));
        health
    }
}

impl Health {
    pub fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    pub fn note_delay(&self, delay: Duration, is_connection_reused: bool) {
        self.delay.lock().add(delay);
        if self.delay_samples.load(Relaxed) < SAMPLES_TO_SETTLE {
            let weight = if is_connection_reused {
                SAMPLES_TO_SETTLE
            } else {
                1
            };
            self.delay_samples.fetch_add(weight, Relaxed);
        }
    }

    /// What peers are told of the way to this server.
    pub fn path(&self) -> OriginPath {
        if self.is_down()
            && self
                .failed_at
                .lock()
                .is_some_and(|at| at.elapsed() < CLOSED_FOR)
        {
            return OriginPath::Closed;
        }
        match self.delay.lock().min {
            Some(delay) if self.delay_samples.load(Relaxed) >= SAMPLES_TO_SETTLE => {
                OriginPath::Measured(delay)
            }
            _ => OriginPath::Unknown,
        }
    }

    /// Tells whether it was up.
    pub fn mark_down(&self) -> bool {
        *self.failed_at.lock() = Some(Instant::now());
        !self.is_down.swap(true, Relaxed)
    }

    fn mark_up(&self) {
        if self.is_down() && self.is_down.swap(false, Relaxed) {
            tracing::info!("the origin {} is up again", self.check.url);
        }
    }

    /// Where there is a health check, only that says when a server is up again.
    pub fn note_response(&self) {
        if self.check.path.is_none() {
            self.mark_up();
        }
    }

    pub fn note_check(&self, outcome: anyhow::Result<()>) {
        let Err(cause) = outcome else {
            self.failed_checks.store(0, Relaxed);
            return self.mark_up();
        };
        if self.failed_checks.fetch_add(1, Relaxed) >= FAILED_CHECKS_TO_GO_DOWN - 1
            && self.mark_down()
        {
            tracing::warn!(
                "the origin {} fails its health check: {cause:#}",
                self.check.url
            );
        }
    }

    /// Tells whether a check is due. Only one of the routes that share the server is told so.
    pub fn claim_check(&self) -> bool {
        let mut next = self.next_check.lock();
        let now = Instant::now();
        let is_due = *next <= now;
        if is_due {
            *next = now + self.check.interval;
        }
        is_due
    }
}
