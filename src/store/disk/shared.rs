//! What all of a node's disks share.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use tokio::sync::Notify;

use super::layout::Layout;
use super::record::Scope;
use crate::eviction::PolicyKind;
use crate::store::memory::Memory;
use crate::store::purges::Purges;
use crate::store::tombstones::Tombstone;

/// The node's memory and purges, and the settings that are the same for each disk.
pub struct Shared {
    pub memory: Arc<Memory>,
    pub purges: Arc<Purges>,
    pub scope: Scope,
    pub layout: Layout,
    pub policy: PolicyKind,
    /// A slice in memory reports one hit to its disk in each period. A period ends when a disk has
    /// written a small part of its capacity, or after some seconds. It is always odd.
    pub period: AtomicU32,
    /// Wakes the task that saves the purge journal.
    pub journal_changed: Notify,
}

impl Shared {
    pub fn end_period(&self) {
        self.period
            .fetch_add(2, std::sync::atomic::Ordering::Relaxed);
    }

    /// Kills what has been written so far of one variant of a key, or of all.
    pub fn add_tombstone(&self, fingerprint: u64, variant: Option<u8>) {
        self.purges.add_tombstone(Tombstone {
            fingerprint,
            variant,
        });
        self.journal_changed.notify_one();
    }
}

/// One disk's settings, with its share of the node's limits.
#[derive(Clone)]
pub struct DiskSettings {
    pub path: std::path::PathBuf,
    pub size: u64,
    /// Its share of `--memory`, in proportion to its size, from which its indexes are bounded.
    pub memory: u64,
    pub max_open_files: usize,
    /// The most bytes that may wait to be written.
    pub max_queued: usize,
}
