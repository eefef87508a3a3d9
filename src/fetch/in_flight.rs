//! The table of misses that are waiting for headers, which other requests for the same key can wait on.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use foldhash::HashMap;
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::result::CachedResponse;
use crate::http_cache::{Key, PurgeSeq, VaryKey};
use crate::overlay::FillSource;
use crate::plan::FetchError;
use crate::store::Store;

/// How far a leader's fetch has got.
#[derive(Clone)]
pub(super) enum LeaderProgress {
    Fetching(FillSource),
    Cached(CachedResponse),
    Failed(FetchError),
    /// The response was for the leader's viewer alone.
    Private,
}

/// What requests must have in common to be collapsed.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct CollapseKey {
    key: Key,
    vary_key: VaryKey,
    is_head_request: bool,
    /// Zero at first. A request that has given up on a leader of fewer hops puts its own number here.
    pub hops: usize,
}

impl CollapseKey {
    pub fn new(store: &Store, key: &Key, headers: &HeaderMap, is_head_request: bool) -> Self {
        let vary_key = store.likely_vary_key(key, headers).unwrap_or_default();
        Self {
            key: key.clone(),
            vary_key,
            is_head_request,
            hops: 0,
        }
    }
}

/// A waiter's view of the request that is fetching.
#[derive(Clone)]
pub(super) struct Leader {
    pub progress: watch::Receiver<LeaderProgress>,
    /// The last purge before the leader began.
    pub purge_seq: PurgeSeq,
    /// How many instances of spancast its request has passed through.
    pub hops: usize,
}

/// Held by the request that fetches. It leaves the table however that request ends.
pub(super) struct LeaderGuard {
    table: InFlight,
    key: CollapseKey,
    pub progress: watch::Sender<LeaderProgress>,
}

/// A request's part in the fetch of its key.
pub(super) enum Role {
    Leader(LeaderGuard),
    Waiter(Leader),
}

/// The leader of each key that has one.
#[derive(Clone, Default)]
pub(super) struct InFlight(Arc<Mutex<HashMap<CollapseKey, Leader>>>);

impl InFlight {
    pub fn join(&self, key: CollapseKey, purge_seq: PurgeSeq, hops: usize) -> Role {
        match self.0.lock().entry(key.clone()) {
            Entry::Occupied(leader) => Role::Waiter(leader.get().clone()),
            Entry::Vacant(vacancy) => {
                let (progress, receiver) =
                    watch::channel(LeaderProgress::Fetching(FillSource::Undecided));
                vacancy.insert(Leader {
                    progress: receiver,
                    purge_seq,
                    hops,
                });
                Role::Leader(LeaderGuard {
                    table: self.clone(),
                    key,
                    progress,
                })
            }
        }
    }

    pub fn leader(&self, key: &CollapseKey) -> Option<Leader> {
        self.0.lock().get(key).cloned()
    }
}

impl LeaderGuard {
    /// Leaves the table before it wakes the waiters, so that one who tries again does not meet this leader.
    pub fn finish(self, outcome: LeaderProgress) {
        let progress = self.progress.clone();
        drop(self);
        progress.send_replace(outcome);
    }
}

impl Drop for LeaderGuard {
    fn drop(&mut self) {
        // The entry may hold an object's last pin, which must not be dropped under the lock.
        let entry = self.table.0.lock().remove(&self.key);
        drop(entry);
    }
}
