//! Finds the object that answers a request, and keeps each URL's variants.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::HeaderMap;
use moka::ops::compute::Op;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::disk::Disk;
use super::fill_range::FillId;
use super::local_cache::LocalIndexCache;
use super::memory::Memory;
use super::object::{BARE_HEAD, Object, ObjectMeta, ObjectPin};
use super::purges::{PurgeState, Purges};
use super::queues::Retention;
use super::slice::{Slice, Viewer};
use crate::eviction::{EntryId, Provenance};
use crate::http_cache::{Head, Key, PurgeSeq, SliceIndex, Slicing, Span, VaryKey};

/// A further variant of a URL displaces its oldest.
pub(super) const MAX_VARIANTS: usize = 32;
/// What an object costs beside its head and key: its struct, its slice table and its index entry.
const OBJECT_OVERHEAD: usize = 900;
const MAX_OUTDATED_MARKS: u64 = 50_000;
const OUTDATED_MARK_LIFETIME: Duration = Duration::from_secs(24 * 3600);

type Hasher = foldhash::quality::RandomState;

pub struct Store {
    pub slicing: Slicing,
    pub memory: Memory,
    pub purges: Arc<Purges>,
    pub disk: Option<Disk>,
    /// Each key's variants, newest first. It has no capacity of its own: an object leaves with its
    /// last slice.
    index: Cache<Key, Arc<[Arc<Object>]>, Hasher>,
    local_cache: LocalIndexCache,
    /// For hashes of keys: copies that the origin confirmed before this time are known to be out of date.
    outdated: Cache<u64, SystemTime>,
    hasher: Hasher,
}

impl Store {
    pub fn new(memory: Memory, purges: Arc<Purges>, disk: Option<Disk>) -> Arc<Self> {
        let outdated = Cache::builder()
            .max_capacity(MAX_OUTDATED_MARKS)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(OUTDATED_MARK_LIFETIME);
        Arc::new(Self {
            slicing: memory.slicing,
            memory,
            purges,
            disk,
            index: Cache::builder().build_with_hasher(Hasher::default()),
            local_cache: LocalIndexCache::default(),
            outdated: outdated.build(),
            hasher: Hasher::default(),
        })
    }

    /// The object in memory that answers a request, unless a purge has or may have reached it.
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
            .find(key, self.hasher.hash_one(key), look_up)?;
        self.is_valid(&object).then_some(object)
    }

    pub fn is_valid(&self, object: &Object) -> bool {
        self.purge_state(object) == PurgeState::Valid
    }

    /// Whether every byte of `span` is in memory or on disk.
    pub fn has_bytes(&self, object: &Object, span: &Span) -> bool {
        let mut position = object.held_until(span.start, span.end);
        while position < span.end && self.is_on_disk(object, self.slicing.index(position)) {
            position = object.held_until(
                self.slicing.start(self.slicing.index(position).plus(1)),
                span.end,
            );
        }
        position >= span.end
    }

    /// Applies the purges that an object has not met yet.
    pub fn purge_state(&self, object: &Object) -> PurgeState {
        let standing = self.purges.check(object);
        if standing == PurgeState::Purged && !object.is_invalidated() {
            self.invalidate_object(object);
        }
        standing
    }

    /// The fingerprint of every key in memory or on disk.
    pub fn fingerprints(&self) -> Vec<u64> {
        let on_disk = self.disk.iter().flat_map(Disk::fingerprints);
        self.index
            .iter()
            .map(|(key, _)| key.fingerprint())
            .chain(on_disk)
            .collect()
    }

    /// The values in `request` of the headers that this URL was last seen to vary on.
    pub fn likely_vary_key(&self, key: &Key, request: &HeaderMap) -> Option<VaryKey> {
        Some(
            self.index
                .get(key)?
                .first()?
                .head()
                .vary_key
                .for_request(request),
        )
    }

    /// The number of URLs that have a head here.
    pub fn urls(&self) -> u64 {
        self.index.run_pending_tasks();
        self.index.entry_count()
    }

    /// An object that only the caller knows of, until it is [listed](Self::list).
    pub fn create(self: &Arc<Self>, meta: ObjectMeta) -> ObjectPin {
        Arc::new(Object::new(self, meta, rand::random())).pin()
    }

    /// Gives an object the head of a response that was asked for at `purge_seq`. Freshness belongs to the
    /// head, so this refreshes every slice.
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
        self.disk.iter().for_each(|disk| disk.save_head(object));
    }

    /// Has the origin decide on every later request for an object, which is about to take bytes that
    /// were fetched with a viewer's credentials.
    pub fn restrict(&self, object: &Arc<Object>) {
        let mut head = Head::clone(&object.head());
        head.freshness.restrict();
        self.refresh(object, head, object.purge_seq());
    }

    /// The memory that an object takes beside its slices.
    pub fn overhead_of(object: &Object) -> u64 {
        (object.head().weight() + 2 * object.key.as_str().len() + OBJECT_OVERHEAD) as u64
    }

    /// Puts an object in the index, in place of the variants that `request` would have found.
    /// Returns false if its URL was invalidated or purged while it was being fetched.
    pub fn insert(&self, object: &ObjectPin, request: &HeaderMap) -> bool {
        let charge = self.memory.empty_charge();
        self.memory.reserve(&charge, Self::overhead_of(object));
        object.table.write().index_charge = Some(charge);
        let mut displaced = Vec::new();
        self.index
            .entry_by_ref(&object.key)
            .and_upsert_with(|known| {
                let mut variants = vec![Arc::clone(object)];
                for other in known.iter().flat_map(|known| known.value().iter()) {
                    let stays =
                        variants.len() < MAX_VARIANTS && !other.head().vary_key.matches(request);
                    if stays { &mut variants } else { &mut displaced }.push(other.clone());
                }
                variants.into()
            });
        displaced
            .iter()
            .for_each(|other| self.remove_from_memory(other));
        // Checked after the insertion, so that an invalidation either sees the object or is seen here.
        let current = self
            .outdated_before(&object.key)
            .is_none_or(|time| object.head().freshness.checked >= time);
        if !current {
            self.invalidate_object(object);
        }
        current && self.purge_state(object) != PurgeState::Purged
    }

    /// Keeps an object in the index although it has no bytes to store.
    pub fn insert_metadata_only(&self, object: &ObjectPin) {
        let (slice, id) = (
            Slice::awaited(FillId::default()),
            self.entry_id(object, BARE_HEAD),
        );
        slice.complete(id, |_| Bytes::new());
        if object
            .table
            .write()
            .slices
            .insert(BARE_HEAD, Arc::new(slice))
            .is_none()
        {
            let weight = (object.head().weight() + OBJECT_OVERHEAD) as u64;
            self.memory.admit(
                id,
                object,
                BARE_HEAD,
                weight,
                (Retention::Unmanaged, Provenance::default()),
            );
            self.memory.trim();
        }
    }

    /// Takes an object out of the index. Those who are reading it may finish.
    pub fn remove_from_memory(&self, object: &Object) {
        self.remove_from_index(object);
        object.release_if_unused();
    }

    /// Retires an object, and forbids fetching more of it.
    pub fn invalidate_object(&self, object: &Object) {
        object.mark_invalidated();
        self.remove(object);
    }

    /// Retires an object from the disk too.
    pub fn remove(&self, object: &Object) {
        self.disk
            .iter()
            .for_each(|disk| disk.forget(&object.key, Some(object.copy)));
        self.remove_from_memory(object);
    }

    /// Voids an object whose version the origin no longer has, and refuses peers' copies of it.
    pub fn mark_replaced(&self, object: &Object, when: SystemTime) {
        self.outdate(&object.key, when);
        self.invalidate_object(object);
    }

    /// Drops every variant of a URL, and any that is being fetched (RFC 9111 §4.4).
    pub fn invalidate(&self, key: &Key, now: SystemTime) {
        self.outdate(key, now);
        self.disk.iter().for_each(|disk| disk.forget(key, None));
        for object in self
            .index
            .get(key)
            .iter()
            .flat_map(|variants| variants.iter())
        {
            self.invalidate_object(object);
        }
    }

    fn outdate(&self, key: &Key, when: SystemTime) {
        let entry = self.outdated.entry(self.hasher.hash_one(key));
        entry.and_upsert_with(|known| known.map_or(when, |known| when.max(known.into_value())));
    }

    pub fn outdated_before(&self, key: &Key) -> Option<SystemTime> {
        self.outdated.get(&self.hasher.hash_one(key))
    }

    pub(super) fn remove_from_index(&self, object: &Object) {
        let Some(_charge) = object.table.write().index_charge.take() else {
            return;
        };
        self.index
            .entry_by_ref(&object.key)
            .and_compute_with(|known| {
                let Some(known) = known else { return Op::Nop };
                let others = known
                    .value()
                    .iter()
                    .filter(|other| !std::ptr::eq(&***other, object));
                match others.cloned().collect::<Arc<[_]>>() {
                    none if none.is_empty() => Op::Remove,
                    others => Op::Put(others),
                }
            });
    }

    /// The bytes of `span`, if they lie in one slice and it is whole. This is the usual hit.
    pub fn read_at_once(&self, object: &Object, span: &Span, viewer: Viewer) -> Option<Bytes> {
        let index = self.slicing.index(span.start);
        let base = self.slicing.start(index);
        let table = object.table.read();
        let slice = table.slices.get(&index)?;
        let whole = slice
            .whole()
            .filter(|whole| span.end - base <= whole.len() as u64)?;
        let offset = (span.start - base) as usize;
        self.note_read(slice, viewer, offset);
        Some(whole.slice(offset..(span.end - base) as usize))
    }

    /// Tells the policy that a viewer began to read a slice at `offset`.
    pub fn note_read(&self, slice: &Slice, viewer: Viewer, offset: usize) {
        if slice.note_read(viewer, offset)
            && let Some(id) = slice.id()
        {
            self.memory.touch(id);
        }
    }

    /// Tells the policy that a viewer was answered from the head alone.
    pub fn note_head_read(&self, object: &Object) {
        let first = object
            .table
            .read()
            .slices
            .first_key_value()
            .and_then(|(_, slice)| slice.id());
        first.into_iter().for_each(|id| self.memory.touch(id));
    }

    /// Names a slice for the policy. A small object keeps its name, and so its popularity, from one
    /// version to the next. A larger one cannot, since a viewer may be midway through the old version.
    pub(super) fn entry_id(&self, object: &Object, index: SliceIndex) -> EntryId {
        let is_small = object
            .length()
            .is_some_and(|length| length <= self.slicing.size);
        let version = Some(object.version).filter(|_| !is_small);
        // A copy that has left the index must not displace the slices of its successor.
        let retired = object
            .table
            .read()
            .index_charge
            .is_none()
            .then_some(object.copy);
        EntryId(self.hasher.hash_one((
            &object.key,
            &object.head().vary_key,
            version,
            retired,
            index,
        )))
    }
}
