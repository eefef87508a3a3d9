//! The disk tier. A slice that is kept is written as it arrives, and read back when memory has lost it.
//! The disk has threads of its own, and nobody waits for it for longer than [`TIMEOUT`].

mod engine;
mod health;
mod key_index;
mod record;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::runtime::{self, Handle};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;

use self::engine::{Engine, Name, footprint};
use self::health::{Direction, Health};
use self::key_index::Catalogue;
use self::record::{Record, Setting};
use self::writer::{DiskWriter, Job, Queued};
use super::data_dir::DataDir;
use super::index::Store;
use super::memory::Memory;
use super::object::{CopyId, Object, ObjectPin};
use super::purges::Purges;
use crate::http_cache::{Key, SliceIndex};
use crate::telemetry::{DiskFault, DiskMetrics};

pub const MIN_DISK_SIZE: u64 = 64 << 20;
pub const MAX_SLICE_ON_DISK: u64 = 8 << 20;
const TIMEOUT: Duration = Duration::from_millis(500);
/// The bytes that may wait to be written, unless a slice is larger.
const QUEUE: usize = 6 << 20;

struct Shared {
    engine: Engine,
    catalogue: Catalogue,
    health: Health,
    setting: Setting,
}

pub struct Disk {
    shared: Arc<Shared>,
    runtime: Handle,
    queue: mpsc::UnboundedSender<Queued>,
    /// One permit for each byte that the queue can take.
    room: Arc<Semaphore>,
    capacity: usize,
    /// Held while a head from the disk is put in the index, so that only one copy is.
    recalling: Mutex<()>,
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
        let capacity = QUEUE.max(footprint(memory.slicing.size as usize));
        let (slices, keys) = (folder.file("slices"), folder.file("keys"));
        let opened = runtime.spawn(async move {
            let engine = Engine::open(slices, size, capacity).await?;
            anyhow::Ok((Catalogue::open(keys, &engine), engine))
        });
        let (catalogue, engine) = opened.await?.context("cannot open its file of slices")?;
        let setting = Setting {
            journal: purges.id,
            slice_size: memory.slicing.size,
        };
        let shared = Arc::new(Shared {
            engine,
            catalogue,
            health: Health::new(metrics),
            setting,
        });
        let (queue, jobs) = mpsc::unbounded_channel();
        runtime.spawn(DiskWriter::new(shared.clone(), capacity, memory).run(jobs));
        Ok(Self {
            shared,
            runtime,
            queue,
            room: Arc::new(Semaphore::new(capacity)),
            capacity,
            recalling: Mutex::new(()),
        })
    }

    pub fn is_healthy(&self) -> bool {
        self.shared.health.metrics.healthy.get() == 1
    }

    pub(super) fn fingerprints(&self) -> Vec<u64> {
        self.shared.catalogue.fingerprints()
    }

    fn may_contain(&self, name: Name) -> bool {
        let Shared { engine, health, .. } = &*self.shared;
        if !engine.may_contain(name) {
            return false;
        }
        // No viewer waits on a trial.
        if health.is_due_a_trial(Direction::Read) {
            self.runtime.spawn(read(self.shared.clone(), name));
        }
        health.is_well(Direction::Read)
    }

    pub fn may_have(&self, key: &Key) -> bool {
        self.may_contain(Name::heads(key.fingerprint()))
    }

    /// The disk's threads only read the file. The checksum runs on the caller's, which saves two hand-overs.
    async fn load(&self, name: Name) -> Option<Bytes> {
        self.may_contain(name).then_some(())?;
        read(self.shared.clone(), name).await
    }

    pub async fn load_slice(&self, object: &Object, index: SliceIndex) -> Option<Bytes> {
        let bytes = self.load(Name::slice(object.copy, index)).await?;
        self.shared
            .health
            .metrics
            .read_bytes
            .inc_by(bytes.len() as u64);
        (object.slice_length(index) == Some(bytes.len())).then_some(bytes)
    }

    /// Queues a slice and its object's head. A healthy disk that is behind makes the caller wait.
    pub async fn save_slice(&self, object: &Arc<Object>, index: SliceIndex, bytes: Bytes) {
        if object.is_invalidated() || object.head().vary_key.is_personal() {
            return;
        }
        let (health, cost) = (&self.shared.health, footprint(bytes.len()) as u32);
        let permit = if health.is_well(Direction::Write) {
            let waited = timeout(TIMEOUT, self.room.clone().acquire_many_owned(cost)).await;
            let waited = waited.inspect_err(|_| {
                health.failed(Direction::Write, DiskFault::Slow, "writes are slow")
            });
            waited.ok().and_then(Result::ok)
        } else if !health.is_failing(Direction::Write) || health.is_due_a_trial(Direction::Write) {
            self.room.clone().try_acquire_many_owned(cost).ok()
        } else {
            None
        };
        match permit {
            Some(permit) => drop(
                self.queue
                    .send((Job::Slice(object.clone(), index, bytes), permit)),
            ),
            None => health.metrics.skipped_bytes.inc_by(bytes.len() as u64),
        }
    }

    pub fn save_head(&self, object: &Arc<Object>) {
        self.offer(Job::Head(object.clone()));
    }

    pub(super) fn forget(&self, key: &Key, copy: Option<CopyId>) {
        self.offer(Job::Forget(key.clone(), copy));
    }

    /// Queues a small job without making the caller wait.
    fn offer(&self, job: Job) {
        let (room, queue) = (self.room.clone(), self.queue.clone());
        match room.clone().try_acquire_many_owned(footprint(0) as u32) {
            Ok(permit) => drop(queue.send((job, permit))),
            Err(_) => drop(self.runtime.spawn(async move {
                if let Ok(Ok(permit)) =
                    timeout(2 * TIMEOUT, room.acquire_many_owned(footprint(0) as u32)).await
                {
                    let _ = queue.send((job, permit));
                }
            })),
        }
    }

    /// Waits until all that is queued has been written.
    pub async fn flush(&self) {
        let _ = self.room.acquire_many(self.capacity as u32).await;
    }
}

async fn read(shared: Arc<Shared>, name: Name) -> Option<Bytes> {
    let Shared { engine, health, .. } = &*shared;
    match timeout(TIMEOUT, engine.get(name)).await {
        Ok(Ok(value)) => {
            health.worked(Direction::Read);
            if value.is_none() {
                health.metrics.errors[DiskFault::Read].inc();
            }
            return value;
        }
        Ok(Err(cause)) => health.failed(
            Direction::Read,
            DiskFault::Read,
            format_args!("a read failed: {cause}"),
        ),
        Err(_) => health.failed(Direction::Read, DiskFault::Slow, "reads are slow"),
    }
    None
}

impl Store {
    pub fn is_on_disk(&self, object: &Object, index: SliceIndex) -> bool {
        self.disk
            .as_ref()
            .is_some_and(|disk| disk.may_contain(Name::slice(object.copy, index)))
    }

    /// The object that answers a request, from memory or else from the disk.
    pub async fn get(self: &Arc<Self>, key: &Key, request: &HeaderMap) -> Option<ObjectPin> {
        let in_memory = || self.get_in_memory(key, request).map(|object| object.pin());
        if let Some(object) = in_memory() {
            return Some(object);
        }
        let disk = self.disk.as_ref()?;
        let stored = disk.load(Name::heads(key.fingerprint())).await?;
        let variants = Record::read(Some(&stored), key, disk.shared.setting)
            .variants
            .into_iter();
        let mut variants = variants.filter_map(|variant| Some((variant.head()?, variant)));
        let (head, variant) = variants.find(|(head, _)| head.vary_key.matches(request))?;
        let _alone = disk.recalling.lock();
        in_memory().or_else(|| {
            let object = variant.into_object(self, key.clone(), head).pin();
            (self.is_valid(&object) && self.insert(&object, request)).then_some(())?;
            self.insert_metadata_only(&object);
            Some(object)
        })
    }
}
