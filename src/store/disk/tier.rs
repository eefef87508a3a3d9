//! All of a node's disks as one tier: opening, status and closing. Its reads are in `tier_reads`,
//! and its writes and removals in `tier_writes`. None of them blocks on a device.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::join_all;
use prometheus::IntCounter;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::cache::DiskCache;
use super::device::Device;
use super::layout::Layout;
use super::open::JOURNAL;
use super::record::Scope;
use super::shared::{DiskSettings, Shared};
use super::supervisor::Disk;
use super::writer::Job;
use crate::eviction::PolicyKind;
use crate::http_cache::Key;
use crate::store::location::Location;
use crate::store::memory::Memory;
use crate::store::purge_journal::Recorded;
use crate::store::purges::Purges;
use crate::telemetry::DiskMetrics;

/// A disk that takes longer to open comes online after the node has started.
const OPEN_TIMEOUT: Duration = Duration::from_secs(30);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(10);

/// One disk's state, for the status and the metrics.
#[derive(Serialize, Deserialize)]
pub struct DiskStatus {
    pub path: String,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
    pub problem: Option<String>,
}

/// The disk tier.
pub struct DiskTier {
    pub(super) disks: Vec<Arc<Disk>>,
    pub(super) shared: Arc<Shared>,
    /// Whether slices go to disk as they arrive, rather than when a placement keeps them.
    pub(super) stores_all: bool,
    pub(super) metrics: DiskMetrics,
}

impl DiskTier {
    /// Fails only if a folder is refused. A disk that is failing stays offline until it works.
    /// `policy` is `None` under a placement.
    pub async fn open(
        settings: Vec<DiskSettings>,
        policy: Option<PolicyKind>,
        memory: Arc<Memory>,
        metrics: DiskMetrics,
        applied_purges: IntCounter,
    ) -> Result<Arc<Self>> {
        let new_device = |disk: &DiskSettings| Device::new(disk.path.clone(), metrics.clone());
        let devices = settings
            .iter()
            .map(new_device)
            .collect::<Result<Vec<_>, _>>();
        let devices = devices.context("cannot start the disks' threads")?;
        // A journal that cannot be read now is merged when its disk comes online.
        let reads = settings.iter().zip(&devices).map(|(disk, device)| {
            let path = disk.path.join(JOURNAL);
            timeout(OPEN_TIMEOUT, device.run(move || Recorded::read(&path)))
        });
        let replicas: Vec<_> = join_all(reads)
            .await
            .into_iter()
            .flatten()
            .flatten()
            .flatten()
            .collect();
        let purges = Arc::new(Purges::recover(&replicas, applied_purges));
        let slice_size = memory.slicing.size;
        let shared = Arc::new(Shared {
            scope: Scope {
                journal: purges.id,
                slice_size,
            },
            layout: Layout::new(slice_size),
            // A placement decides what is kept. What it has let go should be the first to leave.
            policy: policy.unwrap_or(PolicyKind::Lru),
            memory,
            purges,
            period: AtomicU32::new(1),
            journal_changed: Notify::new(),
        });
        let mut disks = Vec::new();
        let mut openings = Vec::new();
        for (number, (settings, device)) in settings.into_iter().zip(devices).enumerate() {
            let (disk, opened) = Disk::start(settings, number as u8, device, shared.clone())?;
            disks.push(disk);
            openings.push(timeout(OPEN_TIMEOUT, opened));
        }
        for opened in join_all(openings).await.into_iter().flatten().flatten() {
            opened?;
        }
        for disk in &disks {
            disk.device.health.report();
        }
        Ok(Arc::new(Self {
            disks,
            shared,
            stores_all: policy.is_some(),
            metrics,
        }))
    }

    pub fn purges(&self) -> &Arc<Purges> {
        &self.shared.purges
    }

    pub fn status(&self) -> Vec<DiskStatus> {
        let status = |disk: &Arc<Disk>| {
            let cache = disk.cache.load_full();
            DiskStatus {
                path: disk.settings.path.display().to_string(),
                used_bytes: cache.as_ref().map_or(0, |cache| cache.used_bytes()),
                capacity_bytes: cache.as_ref().map_or(0, |cache| cache.capacity()),
                problem: disk.device.health.problem(),
            }
        };
        self.disks.iter().map(status).collect()
    }

    pub(super) fn online(&self) -> impl Iterator<Item = Arc<DiskCache>> {
        self.disks.iter().filter_map(|disk| disk.cache.load_full())
    }

    pub(super) fn cache_at(&self, location: &Location) -> Option<Arc<DiskCache>> {
        self.disks
            .get(usize::from(location.disk))?
            .cache
            .load_full()
    }

    pub(in crate::store) fn fingerprints(&self) -> Vec<u64> {
        self.online()
            .flat_map(|cache| cache.fingerprints())
            .collect()
    }

    /// Whether a disk lists an object with this key.
    pub fn lists(&self, key: &Key) -> bool {
        let fingerprint = key.fingerprint();
        self.online().any(|cache| cache.lists(fingerprint))
    }

    /// Queues the deletion of a key's dead objects. If the queue is full, they stay until they are
    /// next found or are evicted.
    pub(super) fn sweep(&self, cache: &Arc<DiskCache>, fingerprint: u64) {
        let writers = &self.disks[usize::from(cache.number)].writers;
        if let Some(permit) = writers.try_reserve(0) {
            writers.send(cache.clone(), fingerprint, Job::Sweep, permit);
        }
    }

    /// Finishes the queued writes and saves the indexes, within a limit. Nothing is written afterwards.
    pub async fn close(&self) {
        let close = |disk: &Arc<Disk>| {
            let disk = disk.clone();
            async move {
                let is_idle = timeout(FLUSH_TIMEOUT, disk.writers.close()).await.is_ok();
                let device = disk.device.clone();
                let _ = timeout(SNAPSHOT_TIMEOUT, device.run(move || disk.close(is_idle))).await;
            }
        };
        let _ = tokio::join!(join_all(self.disks.iter().map(close)), self.save_journal());
    }
}
