//! The state store for several managers. The leader is the manager that created the `leader` key,
//! which is attached to an etcd lease. Every write is conditional on that key, so a deposed leader
//! can store nothing.

mod compaction;
mod election;
mod endpoint;
mod error;
mod fencing;
mod gateway;
mod state;
mod txn;

use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use tokio::time::Instant;

use self::gateway::Gateway;
use crate::config::ManagerSettings;

/// A state store in etcd.
pub struct Etcd {
    gateway: Gateway,
    prefix: String,
    /// How much of etcd's history a compaction keeps; zero turns compaction off.
    history: Duration,
    /// This manager's URL, which is the value of the `leader` key while it leads.
    url: String,
    term: Mutex<Option<Term>>,
    /// Held during a write, so that writes reach etcd in the order of [`Term::version`].
    write_lock: tokio::sync::Mutex<()>,
    /// The value of the `leader` key when it was last polled.
    leader_url: Mutex<Option<String>>,
}

/// One period of this manager's leadership.
#[derive(Clone, Copy)]
struct Term {
    lease: i64,
    /// The etcd revision at which the `leader` key was created.
    revision: i64,
    /// The version that the `leader` key has once every write sent so far has been applied.
    version: i64,
    /// When this manager must stop acting as the leader. It is counted from before the last renewal
    /// was sent, so it comes before etcd expires the lease.
    ends: Instant,
}

impl Etcd {
    pub fn new(settings: &ManagerSettings, url: String) -> Result<Self> {
        Ok(Self {
            gateway: Gateway::new(settings)?,
            prefix: settings.etcd_prefix.trim_end_matches('/').to_owned(),
            history: settings.etcd_options.etcd_history,
            url,
            term: Mutex::new(None),
            write_lock: tokio::sync::Mutex::new(()),
            leader_url: Mutex::new(None),
        })
    }

    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.prefix)
    }

    /// The current term, unless it has expired.
    fn live_term(&self) -> Option<Term> {
        self.term.lock().filter(|term| Instant::now() < term.ends)
    }

    /// Changes the stored copy of `term`, unless it has expired or another term has begun.
    fn update_term(&self, term: Term, change: impl FnOnce(&mut Term)) {
        if let Some(current) = &mut *self.term.lock()
            && current.lease == term.lease
            && Instant::now() < current.ends
        {
            change(current);
        }
    }

    pub fn is_leader(&self) -> bool {
        self.live_term().is_some()
    }

    pub fn leader_url(&self) -> Option<String> {
        self.leader_url
            .lock()
            .clone()
            .filter(|leader| *leader != self.url)
    }
}
