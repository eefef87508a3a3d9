//! The threads that write to one disk. All jobs for one key go to the same thread, in order.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::cache::{DiskCache, Holder};
use super::files::Addition;
use super::format1::EntryKey;
use super::record::{Record, StoredObject, Variant};
use super::small::MAX_SMALL;
use crate::http_cache::SliceIndex;
use crate::store::buffer::SECTOR;
use crate::store::location::Location;
use crate::store::object::{MAX_VARIANTS, Object};
use crate::store::tombstones::Serial;

const THREADS: usize = 4;
/// A disk whose writes end this long after they were queued counts as slow.
const SLOW: Duration = Duration::from_secs(1);
/// A period of [`Shared`](super::shared::Shared) ends each time that a thread has written the
/// disk's capacity divided by this.
const PERIOD_DIVISOR: u64 = 256;

/// A request to a writer thread.
pub enum Job {
    /// Writes an object's head if that is due, and a slice if one is given.
    Write {
        object: Arc<Object>,
        slice: Option<(SliceIndex, Bytes)>,
        /// A tombstone after this one kills the job.
        queued_at: Serial,
    },
    /// Writes a slice for which the queue had no space, if memory still has it by then.
    WriteIfInMemory {
        object: Arc<Object>,
        index: SliceIndex,
        queued_at: Serial,
    },
    /// Deletes a key's dead objects.
    Sweep,
}

/// A job in the queue.
struct Queued {
    cache: Arc<DiskCache>,
    fingerprint: u64,
    job: Job,
    since: Instant,
    _permit: OwnedSemaphorePermit,
    /// Lasts until the job is done.
    _pending: Arc<()>,
}

/// One disk's queue of writes, bounded in bytes.
pub struct Writers {
    queues: Vec<Sender<Queued>>,
    /// One permit for each byte that the queue can take.
    space: Arc<Semaphore>,
    /// As many again, for jobs that do not keep their bytes in memory.
    overflow: Arc<Semaphore>,
    capacity: u32,
    /// Each job holds a clone of the one that its key hashes to.
    pending: Vec<Arc<()>>,
}

impl Writers {
    pub fn start(capacity: usize) -> io::Result<Self> {
        const PENDING_BUCKETS: usize = 1024;
        let mut queues = Vec::new();
        for _ in 0..THREADS {
            let (queue, jobs) = channel::<Queued>();
            std::thread::Builder::new()
                .name("disk-writer".to_owned())
                .spawn(move || {
                    let mut written = 0;
                    for queued in jobs {
                        written += run(&queued);
                        if written >= queued.cache.capacity() / PERIOD_DIVISOR {
                            written = 0;
                            queued.cache.shared.end_period();
                        }
                    }
                })?;
            queues.push(queue);
        }
        Ok(Self {
            queues,
            space: Arc::new(Semaphore::new(capacity)),
            overflow: Arc::new(Semaphore::new(capacity)),
            capacity: capacity as u32,
            pending: (0..PENDING_BUCKETS).map(|_| Arc::new(())).collect(),
        })
    }

    fn cost(&self, bytes: usize) -> u32 {
        ((bytes + SECTOR) as u32).min(self.capacity)
    }

    /// Space in the queue for a job with `bytes`, if there is that much now.
    pub fn try_reserve(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.space
            .clone()
            .try_acquire_many_owned(self.cost(bytes))
            .ok()
    }

    /// The same for a [`Job::WriteIfInMemory`].
    pub fn try_reserve_overflow(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.overflow
            .clone()
            .try_acquire_many_owned(self.cost(bytes))
            .ok()
    }

    /// Waits until the queue has space for a job with `bytes`, but takes none.
    pub async fn wait_for_space(&self, bytes: usize) {
        const POLL: Duration = Duration::from_millis(2);
        // Polled, since a waiter at the semaphore would hold up the jobs of viewers. Half of the
        // queue is left to them.
        let wanted = (self.cost(bytes) + self.capacity / 2).min(self.capacity);
        while self.space.available_permits() < wanted as usize {
            tokio::time::sleep(POLL).await;
        }
    }

    pub fn send(
        &self,
        cache: Arc<DiskCache>,
        fingerprint: u64,
        job: Job,
        permit: OwnedSemaphorePermit,
    ) {
        let queued = Queued {
            cache,
            fingerprint,
            job,
            since: Instant::now(),
            _permit: permit,
            _pending: self.pending_for(fingerprint).clone(),
        };
        let _ = self.queues[fingerprint as usize % THREADS].send(queued);
    }

    fn pending_for(&self, fingerprint: u64) -> &Arc<()> {
        &self.pending[fingerprint as usize % self.pending.len()]
    }

    /// Whether a job for this key may be waiting.
    pub fn may_be_pending(&self, fingerprint: u64) -> bool {
        Arc::strong_count(self.pending_for(fingerprint)) > 1
    }

    /// Waits until all that is queued has been done, and takes no more.
    pub async fn close(&self) {
        for space in [&self.space, &self.overflow] {
            if let Ok(all) = space.acquire_many(self.capacity).await {
                all.forget();
            }
        }
    }
}

/// Does a job, and returns the bytes that it wrote.
fn run(queued: &Queued) -> u64 {
    let Queued {
        cache, fingerprint, ..
    } = queued;
    let health = &cache.device.health;
    let (object, slice, queued_at) = match &queued.job {
        Job::Write {
            object,
            slice,
            queued_at,
        } => (object, slice.clone(), queued_at),
        Job::WriteIfInMemory {
            object,
            index,
            queued_at,
        } => {
            let Some(bytes) = object
                .slice(*index)
                .and_then(|slice| slice.complete_bytes().cloned())
            else {
                let length = object.slice_length(*index).unwrap_or(0);
                health.metrics.skipped_bytes.inc_by(length as u64);
                return 0;
            };
            (object, Some((*index, bytes)), queued_at)
        }
        Job::Sweep => {
            // If this fails, the tombstone still keeps the objects from being served.
            if !cache.is_closed.load(Relaxed)
                && let Err(cause) = cache.sweep(*fingerprint)
            {
                tracing::debug!("cannot delete dead objects from the disk: {cause}");
            }
            return 0;
        }
    };
    let length = slice.as_ref().map_or(0, |(_, bytes)| bytes.len() as u64);
    if cache.is_closed.load(Relaxed) || !health.may_write() {
        health.metrics.skipped_bytes.inc_by(length);
        return 0;
    }
    let write = Write {
        cache,
        object,
        fingerprint: *fingerprint,
        queued_at: *queued_at,
    };
    let written = write.run(slice.as_ref());
    if queued.since.elapsed() > SLOW {
        health.write_was_slow();
    }
    match written {
        Ok(true) => {
            health.metrics.written_bytes.inc_by(length);
            return length + SECTOR as u64;
        }
        Ok(false) => {}
        Err(cause) => {
            health.write_failed(cause);
            health.metrics.skipped_bytes.inc_by(length);
        }
    }
    0
}

/// Whether an object belongs in the store of small objects.
pub fn is_small(object: &Object) -> bool {
    object
        .length()
        .is_some_and(|length| length <= MAX_SMALL.min(object.slicing.size))
}

/// A job that writes to one object.
struct Write<'a> {
    cache: &'a Arc<DiskCache>,
    object: &'a Object,
    fingerprint: u64,
    queued_at: Serial,
}

impl Write<'_> {
    /// Returns false if there was nothing to write.
    fn run(&self, slice: Option<&(SliceIndex, Bytes)>) -> io::Result<bool> {
        if self.is_cancelled() {
            return Ok(false);
        }
        let location = self.locate()?;
        let slice = slice.filter(|(index, _)| self.cache.holder(&location, *index).is_none());
        if location.is_small {
            self.write_small(&location, slice.map(|(_, bytes)| bytes))
        } else {
            self.write_files(&location, slice)
        }
    }

    fn is_cancelled(&self) -> bool {
        self.object.is_invalidated()
            || self.object.disk.lock().is_removed
            || self
                .cache
                .shared
                .purges
                .tombstones()
                .covers(self.fingerprint, None, self.queued_at)
    }

    /// Whether the head of the copy at `location` is on this disk.
    fn has_head(&self, location: &Location) -> bool {
        let is_listed = if location.is_small {
            self.cache.small.may_contain(location.head_id())
        } else {
            self.cache.files.index.lock().block(location, 0).is_some()
        };
        is_listed && location.disk == self.cache.number
    }

    /// Where the object is, or is to be. A new one displaces the stored copy of its variant, or
    /// takes over that copy's blocks if they are known to be the same.
    fn locate(&self) -> io::Result<Location> {
        let Self {
            cache,
            object,
            fingerprint,
            ..
        } = *self;
        let known = object.location();
        if let Some(known) = known.filter(|known| self.has_head(known)) {
            return Ok(known);
        }
        let mut others = cache.sweep(fingerprint).map_err(io::Error::other)?;
        let is_same_variant = |stored: &StoredObject| {
            stored.key == object.key && stored.head.vary_key == object.head().vary_key
        };
        let same = others
            .iter()
            .position(is_same_variant)
            .map(|position| others.swap_remove(position));
        let copy = known.map_or(object.copy, |known| known.copy);
        let mut location = Location {
            disk: cache.number,
            fingerprint,
            variant: 0,
            copy,
            is_small: is_small(object),
        };
        match same {
            Some(same) if same.location.copy == copy || self.may_take_over(&same) => {
                location = same.location
            }
            Some(same) => location.variant = self.displace(&same),
            None => location.variant = self.free_variant(&others),
        }
        let mut state = object.disk.lock();
        state.location = Some(location);
        state.saved = None;
        Ok(location)
    }

    fn may_take_over(&self, stored: &StoredObject) -> bool {
        let object = self.object;
        let unsynced_since = self.cache.shared.purges.unsynced_since();
        // Otherwise it may have been purged without this node knowing.
        unsynced_since.is_none_or(|since| stored.variant.purge_seq >= since)
            && object.version.has_strong_validator()
            && stored.variant.version == object.version
            && stored.variant.length == object.length()
            && stored.head.freshness.visibility == object.head().freshness.visibility
    }

    /// Deletes a stored object for good, and returns its variant's number.
    fn displace(&self, stored: &StoredObject) -> u8 {
        let variant = stored.location.variant;
        self.cache
            .shared
            .add_tombstone(self.fingerprint, Some(variant));
        self.cache.delete(stored);
        variant
    }

    /// A variant's number that none of `others` has, or else that of the oldest, which is deleted.
    fn free_variant(&self, others: &[StoredObject]) -> u8 {
        let is_free = |&variant: &u8| others.iter().all(|other| other.location.variant != variant);
        let mut numbers = (0..MAX_VARIANTS as u8).filter(is_free);
        // Format 1 numbers its variants from zero, and a dead one keeps its number.
        let is_in_format1 = self
            .cache
            .format1_with(EntryKey::record(self.fingerprint))
            .is_some();
        let free = if is_in_format1 {
            numbers.next_back()
        } else {
            numbers.next()
        };
        let oldest = others.iter().min_by_key(|other| other.serial);
        free.or_else(|| oldest.map(|oldest| self.displace(oldest)))
            .unwrap_or(0)
    }

    fn is_head_due(&self, location: &Location) -> bool {
        let saved = self.object.disk.lock().saved;
        !self.has_head(location)
            || saved.is_none_or(|saved| self.object.head_state().outdates(&saved))
    }

    /// Passes the object's record to `write`, unless the object has been removed meanwhile.
    fn write_head(
        &self,
        location: &Location,
        write: impl FnOnce(Bytes) -> io::Result<()>,
    ) -> io::Result<bool> {
        // Taken before the check, so that any tombstone is either seen here or is the later one.
        let serial = self.cache.shared.purges.next_serial();
        if self.is_cancelled() {
            return Ok(false);
        }
        let state = self.object.head_state();
        let variant = Variant::of(self.object, location.copy);
        write(Record::encode(
            &self.object.key,
            self.cache.shared.scope,
            serial,
            variant,
        ))?;
        self.object.disk.lock().saved = Some(state);
        Ok(true)
    }

    fn write_small(&self, location: &Location, body: Option<&Bytes>) -> io::Result<bool> {
        let Self { cache, object, .. } = *self;
        if !self.is_head_due(location) {
            return Ok(false);
        }
        let runtime = &cache.device.runtime;
        let mut body = body.cloned();
        if cache.holder(location, SliceIndex(0)) == Some(Holder::SmallObjects) {
            let stored = runtime.block_on(cache.small.get(location.head_id()))?;
            let is_this_copy = |record: &Bytes| {
                let record = Record::decode(record, cache.shared.scope);
                record.is_some_and(|record| {
                    record
                        .variants
                        .iter()
                        .any(|variant| variant.copy == location.copy)
                })
            };
            body = stored
                .filter(|(record, _)| is_this_copy(record))
                .map(|(_, body)| body);
            // foyer may lose the new value before the old one.
            cache
                .shared
                .add_tombstone(self.fingerprint, Some(location.variant));
        }
        let body = body.unwrap_or_default();
        if Some(body.len() as u64) != object.length() {
            return Ok(false);
        }
        self.write_head(location, |record| {
            cache.small.put(location, &record, &body, runtime)
        })
    }

    fn write_files(
        &self,
        location: &Location,
        slice: Option<&(SliceIndex, Bytes)>,
    ) -> io::Result<bool> {
        let files = &self.cache.files;
        let layout = self.cache.shared.layout;
        let mut slice = slice.map(|(index, bytes)| (layout.place(*index), &bytes[..]));
        let has_slice = slice.is_some();
        // The head goes first, so that it never allows more than the slices on disk do.
        if self.is_head_due(location) {
            let in_first_block = slice.take_if(|(place, _)| place.block == 0);
            let slice = in_first_block.map(|(place, bytes)| (place.position, bytes));
            let add = |record| {
                files.add(
                    location,
                    0,
                    Addition {
                        slice,
                        record: Some(record),
                    },
                )
            };
            if !self.write_head(location, add)? {
                return Ok(false);
            }
        }
        if let Some((place, bytes)) = slice {
            let is_new = files.index.lock().block(location, place.block).is_none();
            files.add_slice(location, place, bytes)?;
            if is_new {
                files.index.lock().touch(location, 0);
            }
        }
        Ok(has_slice)
    }
}
