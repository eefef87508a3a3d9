//! The disk tier. A slice is written as it arrives, and read back after memory has evicted it. The
//! disk has threads of its own, and no request waits for it for longer than [`TIMEOUT`].

mod engine;
mod health;
mod key_index;
mod record;
mod shared;
mod writer;

use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::HeaderMap;
use tokio::runtime::{self, Handle};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;

use self::engine::{Engine, EntryKey, footprint};
use self::health::{Direction, Health};
use self::key_index::KeyIndex;
use self::record::{Record, RecordScope, Variant};
pub use self::shared::ReadError;
use self::shared::{Shared, TIMEOUT};
use self::writer::{DiskWriter, Job, Queued};
use super::data_dir::DataDir;
use super::memory::Memory;
use super::object::{CopyId, Object};
use super::purges::Purges;
use crate::http_cache::{Head, Key, SliceIndex};
use crate::telemetry::{DiskFault, DiskMetrics};

pub const MIN_DISK_SIZE: u64 = 64 << 20;
pub const MAX_SLICE_ON_DISK: u64 = 8 << 20;
/// The bytes that may wait to be written, unless a slice is larger.
const QUEUE_BYTES: usize = 6 << 20;

/// The disk tier: reads slices and records, and queues writes for the writer task.
pub struct Disk {
    shared: Arc<Shared>,
    runtime: Handle,
    queue: mpsc::UnboundedSender<Queued>,
    /// One permit for each byte that the queue can take.
    queue_free: Arc<Semaphore>,
    queue_capacity: usize,
}

impl Disk {
    pub async fn open(
        folder: &DataDir,
        size: u64,
        memory: &Memory,
        purges: &Purges,
        metrics: DiskMetrics,
    ) -> Result<Self> {
        let mut builder = runtime::Builder::new_multi_thread();
        builder.worker_threads(1).thread_name("disk").enable_time();
        // Never shut down, since that would wait for a disk that may be hung.
        let runtime = Box::leak(Box::new(builder.build()?)).handle().clone();
        let queue_capacity = QUEUE_BYTES.max(footprint(memory.slicing.size as usize));
        let slices = folder.file("slices");
        let keys = folder.file("keys");
        let opened = runtime.spawn(async move {
            let engine = Engine::open(slices, size, queue_capacity).await?;
            anyhow::Ok((KeyIndex::open(keys, &engine), engine))
        });
        let (key_index, engine) = opened.await?.context("cannot open its file of slices")?;
        let scope = RecordScope {
            journal: purges.id,
            slice_size: memory.slicing.size,
        };
        let shared = Arc::new(Shared {
            engine,
            key_index,
            health: Health::new(metrics),
            scope,
        });
        let (queue, jobs) = mpsc::unbounded_channel();
        runtime.spawn(DiskWriter::new(shared.clone(), queue_capacity, memory).run(jobs));
        Ok(Self {
            shared,
            runtime,
            queue,
            queue_free: Arc::new(Semaphore::new(queue_capacity)),
            queue_capacity,
        })
    }

    pub fn is_healthy(&self) -> bool {
        self.shared.health.metrics.healthy.get() == 1
    }

    pub(super) fn fingerprints(&self) -> Vec<u64> {
        self.shared.key_index.fingerprints()
    }

    fn may_contain(&self, entry_key: EntryKey) -> bool {
        let Shared { engine, health, .. } = &*self.shared;
        if !engine.may_contain(entry_key) {
            return false;
        }
        // The probe of an unhealthy disk runs in the background, so that no viewer waits for it.
        if health.try_start_probe(Direction::Read) {
            self.runtime.spawn(self.shared.clone().read(entry_key));
        }
        health.is_healthy(Direction::Read)
    }

    /// Whether the disk may have a record for `key`. Does no I/O.
    pub fn may_have(&self, key: &Key) -> bool {
        self.may_contain(EntryKey::record(key.fingerprint()))
    }

    pub(super) fn may_have_slice(&self, object: &Object, index: SliceIndex) -> bool {
        self.may_contain(EntryKey::slice(object.copy, index))
    }

    /// The stored variant that matches a request, with its head.
    pub(super) async fn load_variant(
        &self,
        key: &Key,
        request: &HeaderMap,
    ) -> Result<Option<(Head, Variant)>, ReadError> {
        if !self.may_have(key) {
            return Ok(None);
        }
        let stored = self
            .shared
            .clone()
            .read(EntryKey::record(key.fingerprint()))
            .await?;
        Ok(Record::read(Some(&stored), key, self.shared.scope).into_match(request))
    }

    /// Reads a slice that the index lists. The disk's threads only read the file; the checksum is
    /// verified on the caller's thread, which saves two thread switches.
    pub async fn load_slice(&self, object: &Object, index: SliceIndex) -> Result<Bytes, ReadError> {
        let bytes = self
            .shared
            .clone()
            .read(EntryKey::slice(object.copy, index))
            .await?;
        self.shared
            .health
            .metrics
            .read_bytes
            .inc_by(bytes.len() as u64);
        if object.slice_length(index) != Some(bytes.len()) {
            return Err(ReadError::Damaged);
        }
        Ok(bytes)
    }

    /// Queues a slice and its object's head. A healthy disk that is behind makes the caller wait.
    pub async fn save_slice(&self, object: &Arc<Object>, index: SliceIndex, bytes: Bytes) {
        if object.is_invalidated() || object.head().vary_key.varies_on_credentials() {
            return;
        }
        match self.reserve_queue(footprint(bytes.len()) as u32).await {
            Some(permit) => {
                let _ = self
                    .queue
                    .send((Job::Slice(object.clone(), index, bytes), permit));
            }
            None => self
                .shared
                .health
                .metrics
                .skipped_bytes
                .inc_by(bytes.len() as u64),
        }
    }

    /// Reserves `cost` bytes of the write queue. Only a healthy disk is waited for. A slow one gets
    /// what fits at once, and a failing one only an occasional probe.
    async fn reserve_queue(&self, cost: u32) -> Option<OwnedSemaphorePermit> {
        let health = &self.shared.health;
        if health.is_healthy(Direction::Write) {
            let acquire = self.queue_free.clone().acquire_many_owned(cost);
            let Ok(permit) = timeout(TIMEOUT, acquire).await else {
                health.record_fault(Direction::Write, DiskFault::Slow, "writes are slow");
                return None;
            };
            permit.ok()
        } else if !health.is_failing(Direction::Write) || health.try_start_probe(Direction::Write) {
            self.queue_free.clone().try_acquire_many_owned(cost).ok()
        } else {
            None
        }
    }

    pub fn save_head(&self, object: &Arc<Object>) {
        self.enqueue_in_background(Job::Head(object.clone()));
    }

    /// Removes one copy from a URL's record, or all of them if `copy` is `None`.
    pub(super) fn remove(&self, key: &Key, copy: Option<CopyId>) {
        self.enqueue_in_background(Job::Remove(key.clone(), copy));
    }

    /// Queues a small job without making the caller wait.
    fn enqueue_in_background(&self, job: Job) {
        let cost = footprint(0) as u32;
        if let Ok(permit) = self.queue_free.clone().try_acquire_many_owned(cost) {
            let _ = self.queue.send((job, permit));
            return;
        }
        let queue_free = self.queue_free.clone();
        let queue = self.queue.clone();
        self.runtime.spawn(async move {
            if let Ok(Ok(permit)) = timeout(2 * TIMEOUT, queue_free.acquire_many_owned(cost)).await
            {
                let _ = queue.send((job, permit));
            }
        });
    }

    /// Waits until all that is queued has been written.
    pub async fn flush(&self) {
        let _ = self
            .queue_free
            .acquire_many(self.queue_capacity as u32)
            .await;
    }
}
