//! Decides which disk an object goes to and what is worth writing, and removes objects.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use super::cache::DiskCache;
use super::supervisor::Disk;
use super::tier::DiskTier;
use super::writer::{Job, is_small};
use crate::eviction::EntryId;
use crate::http_cache::{Key, SliceIndex, short_digest};
use crate::store::location::{Location, block_id};
use crate::store::object::Object;
use crate::store::slice::{Slice, Viewer};

/// The longest that a prefetch waits for a disk to take a slice.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(2);

/// Who decides whether a slice is written to a full disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    ByPolicy,
    /// The operator or a placement has chosen it.
    Always,
}

impl DiskTier {
    /// Whether this is a slice's first hit in memory in this period.
    pub(in crate::store) fn is_report_due(&self, slice: &Slice) -> bool {
        let period = self.shared.period.load(Relaxed);
        slice.reported_in.load(Relaxed) != period
            && slice.reported_in.swap(period, Relaxed) != period
    }

    /// Lets a hit in memory count on disk too, so that what is hot does not fall off it. A slice
    /// that the disk had refused is offered again.
    pub(in crate::store) fn note_memory_hit(
        &self,
        object: &Arc<Object>,
        index: SliceIndex,
        bytes: &Bytes,
        viewer: Viewer,
    ) {
        match self.holder(object, index) {
            Some((cache, location, _)) => {
                let place = self.shared.layout.place(index);
                cache.files.index.lock().note_read(
                    &location,
                    place,
                    viewer,
                    object.slicing.start(index),
                );
            }
            None if self.stores_all => {
                self.save_slice(object, index, bytes.clone(), Admission::ByPolicy)
            }
            None => {}
        }
    }

    /// The disk for an object's writes: its own, or one that has its key, or the highest of the
    /// disks that take writes in a rendezvous hash weighted by size.
    fn disk_for(&self, location: Option<Location>, fingerprint: u64) -> Option<Arc<DiskCache>> {
        if let Some(cache) = location.and_then(|location| self.cache_at(&location)) {
            return cache.device.health.may_write().then_some(cache);
        }
        let writable: Vec<_> = self
            .online()
            .filter(|cache| cache.device.health.may_write())
            .collect();
        if writable.len() < 2 {
            return writable.into_iter().next();
        }
        if let Some(cache) = writable.iter().find(|cache| cache.lists(fingerprint)) {
            return Some(cache.clone());
        }
        let score = |cache: &Arc<DiskCache>| {
            let path = self.disks[usize::from(cache.number)]
                .settings
                .path
                .as_os_str();
            let [hash, _] =
                short_digest(&[&fingerprint.to_le_bytes(), path.as_encoded_bytes()].concat());
            cache.capacity() as f64 / -(hash as f64 / u64::MAX as f64).ln()
        };
        writable
            .into_iter()
            .max_by(|a, b| score(a).total_cmp(&score(b)))
    }

    fn route(&self, object: &Object) -> (u64, Option<Arc<DiskCache>>) {
        let location = object.location();
        let fingerprint =
            location.map_or_else(|| object.key.fingerprint(), |location| location.fingerprint);
        (fingerprint, self.disk_for(location, fingerprint))
    }

    /// Queues a slice and its object's head. If the disk is far behind, the slice is skipped.
    pub fn save_slice(
        &self,
        object: &Arc<Object>,
        index: SliceIndex,
        bytes: Bytes,
        admission: Admission,
    ) {
        // The slice after the end of a body whose length was unknown.
        let slice = Some((index, bytes)).filter(|(_, bytes)| !bytes.is_empty());
        self.save(object, slice, admission);
    }

    /// Waits a little for space in the queue of an object's disk, unless that disk has a problem.
    /// Only those whom no viewer is waiting for may do so.
    pub async fn wait_for_queue(&self, object: &Object, bytes: usize) {
        if let (_, Some(cache)) = self.route(object)
            && cache.device.health.problem().is_none()
        {
            let writers = &self.disks[usize::from(cache.number)].writers;
            let _ = timeout(QUEUE_TIMEOUT, writers.wait_for_space(bytes)).await;
        }
    }

    /// Queues the head of an object that has no bytes to store.
    pub fn save_head(&self, object: &Arc<Object>) {
        self.save(object, None, Admission::ByPolicy);
    }

    /// Queues the head of an object that is on disk, if it has changed enough.
    pub(in crate::store) fn update_head(&self, object: &Arc<Object>) {
        let saved = object.disk.lock().saved;
        if saved.is_some_and(|saved| object.head_state().outdates(&saved)) {
            self.save(object, None, Admission::Always);
        }
    }

    fn save(&self, object: &Arc<Object>, slice: Option<(SliceIndex, Bytes)>, admission: Admission) {
        // Taken first, so that an invalidation either is seen below or has the later number.
        let queued_at = self.shared.purges.next_serial();
        // A personal Vary key holds a viewer's credentials, which must not reach the disk.
        let is_personal = object.head().vary_key.varies_on_credentials();
        if is_personal || object.is_head_only || object.is_invalidated() || !object.is_indexed() {
            return;
        }
        let length = slice.as_ref().map_or(0, |(_, bytes)| bytes.len());
        let (fingerprint, Some(cache)) = self.route(object) else {
            return self.metrics.skipped_bytes.inc_by(length as u64);
        };
        let index = slice.as_ref().map_or(SliceIndex(0), |(index, _)| *index);
        let is_admitted = admission == Admission::Always
            || is_small(object)
            || self.admits(&cache, object, fingerprint, index);
        if !is_admitted {
            return self.metrics.refused_bytes.inc_by(length as u64);
        }
        let writers = &self.disks[usize::from(cache.number)].writers;
        let object = object.clone();
        if let Some(permit) = writers.try_reserve(length) {
            let job = Job::Write {
                object,
                slice,
                queued_at,
            };
            writers.send(cache, fingerprint, job, permit);
        } else if slice.is_some()
            && let Some(permit) = writers.try_reserve_overflow(length)
        {
            let job = Job::WriteIfInMemory {
                object,
                index,
                queued_at,
            };
            writers.send(cache, fingerprint, job, permit);
        } else {
            self.metrics.skipped_bytes.inc_by(length as u64);
        }
    }

    fn admits(
        &self,
        cache: &DiskCache,
        object: &Object,
        fingerprint: u64,
        index: SliceIndex,
    ) -> bool {
        let layout = self.shared.layout;
        let place = layout.place(index);
        let head = object
            .location()
            .map_or(EntryId(fingerprint), |location| location.head_id());
        let rest = object
            .length()
            .unwrap_or(u64::MAX)
            .saturating_sub(place.block * layout.block_size());
        let weight = rest.min(layout.block_size());
        let is_full = cache.is_full(weight);
        let id = block_id(head, place.block);
        cache.files.index.lock().admits(
            id,
            place.position,
            weight,
            is_full,
            object.worth().counts(rand::random()),
        )
    }

    /// Removes an object for good. One that is purged needs no tombstone.
    pub(in crate::store) fn remove(&self, object: &Object, is_purged: bool) {
        let mut state = object.disk.lock();
        let was_removed = std::mem::replace(&mut state.is_removed, true);
        let location = state.location;
        drop(state);
        let Some(location) = location.filter(|_| !was_removed) else {
            return;
        };
        if !is_purged {
            self.shared
                .add_tombstone(location.fingerprint, Some(location.variant));
        }
        for cache in self
            .online()
            .filter(|cache| cache.may_have(location.fingerprint))
        {
            self.sweep(&cache, location.fingerprint);
        }
    }

    /// Removes every variant of a key for good. Returns false if no disk can have had any.
    pub(in crate::store) fn remove_key(&self, key: &Key) -> bool {
        let fingerprint = key.fingerprint();
        let may_have = |disk: &Arc<Disk>| {
            disk.writers.may_be_pending(fingerprint)
                || disk
                    .cache
                    .load()
                    .as_ref()
                    .is_none_or(|cache| cache.may_have(fingerprint))
        };
        if !self.disks.iter().any(may_have) {
            return false;
        }
        self.shared.add_tombstone(fingerprint, None);
        for cache in self.online() {
            self.sweep(&cache, fingerprint);
        }
        true
    }
}
