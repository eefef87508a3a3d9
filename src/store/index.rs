//! The index of the cache: finds the object that matches a request, and keeps each URL's variants.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::HeaderMap;
use moka::ops::compute::Op;
use moka::sync::Cache;
use parking_lot::Mutex;

use super::disk::{DiskTier, ReadError};
use super::local_cache::LocalIndexCache;
use super::memory::Memory;
use super::object::{
    Container, MAX_VARIANTS, Object, ObjectMeta, ObjectPin, PLACEHOLDER_SLICE, Slices,
};
use super::purges::{PurgeState, Purges};
use super::queues::{QueuedSlice, Retention};
use super::slice::Slice;
use crate::eviction::{EntryId, Provenance};
use crate::http_cache::{Head, Key, PurgeSeq, SliceIndex, Slicing, Span, VaryKey};
use crate::plan::Invalidation;
use crate::support::LruMap;

/// What an object costs beside its head and key: its struct, its slice table and its index entry.
const OBJECT_OVERHEAD: usize = 900;
/// The longest that the response to a PUT or DELETE waits for its invalidation to reach a disk.
const TOMBSTONE_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_OUTDATED_MARKS: u64 = 50_000;
const OUTDATED_MARK_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// A fast hasher, seeded at random in each process.
type Hasher = foldhash::quality::RandomState;

/// A node's cache: the index of objects, with the memory and disk tiers and the purges.
pub struct Store {
    pub slicing: Slicing,
    pub memory: Arc<Memory>,
    pub purges: Arc<Purges>,
    pub disk: Option<Arc<DiskTier>>,
    /// Each key's variants, newest first. The index has no capacity of its own: an object leaves it
    /// with its last slice.
    index: Cache<Key, Arc<[Arc<Object>]>, Hasher>,
    local_cache: LocalIndexCache,
    /// Held while an object from the disk is put in the index, so that concurrent requests insert
    /// only one.
    load_lock: Mutex<()>,
    /// Copies of a key that were last validated before this time are known to be out of date,
    /// for this reason.
    outdated: LruMap<Key, (SystemTime, Invalidation)>,
    /// Held while `outdated` is updated, so that the later time stays.
    outdated_lock: Mutex<()>,
    hasher: Hasher,
}

impl Store {
    pub fn new(memory: Arc<Memory>, purges: Arc<Purges>, disk: Option<Arc<DiskTier>>) -> Arc<Self> {
        Arc::new(Self {
            slicing: memory.slicing,
            memory,
            purges,
            disk,
            index: Cache::builder().build_with_hasher(Hasher::default()),
            local_cache: LocalIndexCache::default(),
            load_lock: Mutex::new(()),
            outdated: LruMap::new(MAX_OUTDATED_MARKS, Some(OUTDATED_MARK_LIFETIME)),
            outdated_lock: Mutex::new(()),
            hasher: Hasher::default(),
        })
    }

    /// The object in memory that matches a request, unless it was purged or may have been.
    pub fn get_in_memory(&self, key: &Key, request: &HeaderMap) -> Option<Arc<Object>> {
        let look_up = || {
            self.index
                .get(key)?
                .iter()
                .find(|object| object.head().vary_key.matches(request))
                .cloned()
        };
        let object = self
            .local_cache
            .get_or_look_up(key, self.hasher.hash_one(key), look_up)?;
        self.is_valid(&object).then_some(object)
    }

    /// The object that matches a request, from memory or else from the disk.
    pub async fn get(self: &Arc<Self>, key: &Key, request: &HeaderMap) -> Option<ObjectPin> {
        // The disk has counted and logged its own fault.
        self.try_get(key, request).await.unwrap_or(None)
    }

    /// As [`Self::get`], for a caller who must tell a disk that failed from one that has nothing.
    pub async fn try_get(
        self: &Arc<Self>,
        key: &Key,
        request: &HeaderMap,
    ) -> Result<Option<ObjectPin>, ReadError> {
        let in_memory = || self.get_in_memory(key, request).map(|object| object.pin());
        if let Some(object) = in_memory() {
            return Ok(Some(object));
        }
        let Some(disk) = &self.disk else {
            return Ok(None);
        };
        let Some(stored) = disk.find(key, request).await? else {
            return Ok(None);
        };
        let _loading = self.load_lock.lock();
        // Another request may have inserted it while the disk was read.
        if let Some(object) = in_memory() {
            return Ok(Some(object));
        }
        let store = Arc::downgrade(self);
        let object = stored.into_object(store, self.slicing).pin();
        if !self.is_valid(&object) || !self.insert(&object, request) {
            return Ok(None);
        }
        self.insert_metadata_only(&object);
        Ok(Some(object))
    }

    /// The copy that [`Self::get`] hides because this node may have missed a purge of it.
    pub async fn get_unverified(
        self: &Arc<Self>,
        key: &Key,
        request: &HeaderMap,
    ) -> Option<ObjectPin> {
        let variants = self.index.get(key).unwrap_or_default();
        let object = match variants
            .iter()
            .find(|object| object.head().vary_key.matches(request))
        {
            Some(object) => object.pin(),
            None => {
                // The disk has counted and logged its own fault.
                let stored = self.disk.as_ref()?.find(key, request).await.ok()??;
                let store = Arc::downgrade(self);
                stored.into_object(store, self.slicing).pin()
            }
        };
        (self.apply_purges(&object) == PurgeState::Unverified).then_some(object)
    }

    /// Whether a copy of the key may be hidden because this node has yet to catch up on purges.
    pub fn is_hidden_until_synced(&self, key: &Key) -> bool {
        self.purges.unsynced_since().is_some()
            && (self.index.contains_key(key)
                || self.disk.as_ref().is_some_and(|disk| disk.lists(key)))
    }

    pub fn is_on_disk(&self, object: &Object, index: SliceIndex) -> bool {
        self.disk
            .as_ref()
            .is_some_and(|disk| disk.has_slice(object, index))
    }

    pub fn is_valid(&self, object: &Object) -> bool {
        self.apply_purges(object) == PurgeState::Valid
    }

    /// Whether every byte of `span` is in memory or on disk.
    pub fn has_bytes(&self, object: &Object, span: &Span) -> bool {
        self.stored_until(object, span) >= span.end
    }

    /// The first byte of `span` that is neither in memory nor on disk, or an offset past its end.
    pub fn stored_until(&self, object: &Object, span: &Span) -> u64 {
        let mut position = object.in_memory_until(span.start, span.end);
        while position < span.end && self.is_on_disk(object, self.slicing.index(position)) {
            let next = self.slicing.index(position).plus(1);
            position = object.in_memory_until(self.slicing.start(next), span.end);
        }
        position
    }

    /// Checks an object against the purges since its last check, and invalidates it if it is
    /// purged.
    pub fn apply_purges(&self, object: &Object) -> PurgeState {
        let state = self.purges.check(object);
        if state == PurgeState::Purged && !object.is_invalidated() {
            self.invalidate_object(object, Invalidation::Purged);
        }
        state
    }

    /// The fingerprint of every key in memory or on disk.
    pub fn fingerprints(&self) -> Vec<u64> {
        let on_disk = self.disk.iter().flat_map(|disk| disk.fingerprints());
        self.index
            .iter()
            .map(|(key, _)| key.fingerprint())
            .chain(on_disk)
            .collect()
    }

    /// The values in `request` of the headers that this URL was last seen to vary on.
    pub fn likely_vary_key(&self, key: &Key, request: &HeaderMap) -> Option<VaryKey> {
        let variants = self.index.get(key)?;
        let newest = variants.first()?;
        Some(newest.head().vary_key.for_request(request))
    }

    /// The number of URLs in the index.
    pub fn url_count(&self) -> u64 {
        self.index.run_pending_tasks();
        self.index.entry_count()
    }

    /// A new object, which no other request can find until it is [inserted](Self::insert).
    pub fn create(self: &Arc<Self>, meta: ObjectMeta) -> ObjectPin {
        let store = Arc::downgrade(self);
        Arc::new(Object::new(store, self.slicing, meta, rand::random())).pin()
    }

    /// Replaces an object's head with that of a response whose request was sent at `purge_seq`.
    /// Freshness belongs to the head, so this refreshes every slice.
    pub fn refresh(&self, object: &Arc<Object>, mut head: Head, purge_seq: PurgeSeq) {
        let table = object.table.write();
        if head
            .freshness
            .visibility
            .is_wider_than(object.head().freshness.visibility)
        {
            head.freshness.restrict();
        }
        object.set_head(head);
        object.purge_seq.fetch_min(purge_seq.0, SeqCst);
        drop(table);
        if let Some(disk) = &self.disk {
            disk.update_head(object);
        }
    }

    /// Makes the origin authorise every later request for an object. Called before the object takes
    /// bytes that were fetched with a viewer's credentials.
    pub fn restrict(&self, object: &Arc<Object>) {
        let mut head = Head::clone(&object.head());
        head.freshness.restrict();
        self.refresh(object, head, object.purge_seq());
    }

    /// The memory that an object takes beside its slices.
    pub fn overhead_of(object: &Object) -> u64 {
        (object.head().weight() + 2 * object.key.as_str().len() + OBJECT_OVERHEAD) as u64
    }

    /// Puts an object in the index, in place of the variants that `request` would have matched.
    /// Returns false if its URL was invalidated or purged while it was being fetched.
    pub fn insert(&self, object: &ObjectPin, request: &HeaderMap) -> bool {
        let charge = self.memory.head_charge();
        self.memory.reserve(&charge, Self::overhead_of(object));
        object.table.write().index_charge = Some(charge);
        let mut displaced = Vec::new();
        self.index
            .entry_by_ref(&object.key)
            .and_upsert_with(|existing| {
                let mut variants = vec![Arc::clone(object)];
                for other in existing.iter().flat_map(|existing| existing.value().iter()) {
                    let stays =
                        variants.len() < MAX_VARIANTS && !other.head().vary_key.matches(request);
                    if stays {
                        variants.push(other.clone());
                    } else {
                        displaced.push(other.clone());
                    }
                }
                variants.into()
            });
        for other in &displaced {
            // One that was read from disk at the same time as this one is the same copy.
            if other
                .location()
                .is_some_and(|location| Some(location) == object.location())
            {
                self.remove_from_memory(other);
            } else {
                self.remove(other);
            }
        }
        // Checked after the insertion, so that a concurrent invalidation either finds the object
        // in the index or is seen here.
        if let Some((time, why)) = self.outdated.get(&object.key)
            && object.head().freshness.validated_at < time
        {
            self.invalidate_object(object, why);
            return false;
        }
        self.apply_purges(object) != PurgeState::Purged
    }

    /// Keeps an object in the index although it has no bytes to store.
    pub fn insert_metadata_only(&self, object: &ObjectPin) {
        let slice = Slice::loaded(self.entry_id(object, PLACEHOLDER_SLICE), Bytes::new());
        let weight = (object.head().weight() + OBJECT_OVERHEAD) as u64;
        self.insert_slice(
            object,
            PLACEHOLDER_SLICE,
            slice,
            weight,
            Retention::Unmanaged,
        );
    }

    /// Gives an object a complete slice, unless it has one at `index` or a fill is to write it.
    pub(super) fn insert_slice(
        &self,
        object: &Arc<Object>,
        index: SliceIndex,
        slice: Slice,
        weight: u64,
        retention: Retention,
    ) {
        let Some(id) = slice.id() else { return };
        let slice = Arc::new(slice);
        let mut table = object.table.write();
        if table.slices.contains_key(&index) {
            return;
        }
        table.slices.insert(index, slice.clone());
        drop(table);
        let queued = QueuedSlice {
            object: object.clone(),
            index,
            slice: Arc::downgrade(&slice),
        };
        self.memory
            .insert(id, queued, weight, retention, Provenance::default());
        self.memory.trim();
    }

    /// Takes an object out of the index. Its current readers may finish.
    pub fn remove_from_memory(&self, object: &Object) {
        self.remove_from_index(object);
        object.release_if_unused();
    }

    /// Removes an object from memory and disk, and forbids further fills of it.
    pub fn invalidate_object(&self, object: &Object, why: Invalidation) {
        object.mark_invalidated(why);
        self.remove(object);
    }

    /// Removes an object from memory and disk.
    pub fn remove(&self, object: &Object) {
        if let Some(disk) = &self.disk {
            disk.remove(object, object.invalidation() == Some(Invalidation::Purged));
        }
        self.remove_from_memory(object);
    }

    /// Invalidates an object whose version the origin no longer has, and rejects peers' copies of
    /// it.
    pub fn mark_replaced(&self, object: &Object, when: SystemTime) {
        self.mark_outdated(&object.key, when, Invalidation::Replaced);
        self.invalidate_object(object, Invalidation::Replaced);
    }

    /// Removes an object that the origin has denied to one request, and rejects peers' copies of it.
    /// Its readers go on for as long as the origin serves their own requests.
    pub fn mark_gone(&self, object: &Object, when: SystemTime) {
        self.mark_outdated(&object.key, when, Invalidation::Replaced);
        self.remove(object);
    }

    /// Drops every variant of a URL, and any that is being fetched (RFC 9111 §4.4).
    pub async fn invalidate_url(&self, key: &Key, now: SystemTime) {
        self.mark_outdated(key, now, Invalidation::Modified);
        let variants = self.index.get(key).unwrap_or_default();
        for object in variants.iter() {
            object.mark_invalidated(Invalidation::Modified);
            self.remove_from_memory(object);
        }
        if self.disk.as_ref().is_some_and(|disk| disk.remove_key(key)) {
            // A failure has been logged, and the tombstone is saved once a disk works again.
            let _ = tokio::time::timeout(TOMBSTONE_TIMEOUT, self.save_purges()).await;
        }
    }

    /// Makes every purge and invalidation so far survive a crash.
    pub async fn save_purges(&self) -> std::io::Result<()> {
        match &self.disk {
            Some(disk) => disk.save_journal().await,
            None => Ok(()),
        }
    }

    fn mark_outdated(&self, key: &Key, when: SystemTime, why: Invalidation) {
        let _updating = self.outdated_lock.lock();
        if self.outdated_before(key).is_none_or(|time| time <= when) {
            self.outdated.insert(key, (when, why));
        }
    }

    /// Copies of `key` that were last validated before this time are out of date.
    pub fn outdated_before(&self, key: &Key) -> Option<SystemTime> {
        let (time, _) = self.outdated.get(key)?;
        Some(time)
    }

    /// A slice's id in the eviction policy. A one-slice object keeps its id, and so its popularity,
    /// from one version to the next. A larger one cannot, since a viewer may be midway through the
    /// old version.
    pub(super) fn entry_id(&self, object: &Object, index: SliceIndex) -> EntryId {
        let is_small = object
            .length()
            .is_some_and(|length| length <= self.slicing.size);
        let version = if is_small { None } else { Some(object.version) };
        // A copy that has left the index must not displace the slices of its successor.
        let unindexed_copy = if object.is_indexed() {
            None
        } else {
            Some(object.copy)
        };
        EntryId(self.hasher.hash_one((
            &object.key,
            &object.head().vary_key,
            version,
            unindexed_copy,
            index,
        )))
    }
}

impl Container for Store {
    fn remove_from_index(&self, object: &Object) {
        let Some(_charge) = object.table.write().index_charge.take() else {
            return;
        };
        self.index
            .entry_by_ref(&object.key)
            .and_compute_with(|existing| {
                let Some(existing) = existing else {
                    return Op::Nop;
                };
                let others: Arc<[_]> = existing
                    .value()
                    .iter()
                    .filter(|other| !std::ptr::eq(Arc::as_ptr(other), object))
                    .cloned()
                    .collect();
                if others.is_empty() {
                    Op::Remove
                } else {
                    Op::Put(others)
                }
            });
    }

    fn remove_from_eviction_queues(&self, object: &Object, slices: &Slices) {
        self.memory
            .remove(object, slices.values().filter_map(|slice| slice.id()));
    }

    fn is_on_disk(&self, object: &Object, index: SliceIndex) -> bool {
        Store::is_on_disk(self, object, index)
    }
}
