//! A cached object: one version of one variant of a URL, with its head and those of its slices that
//! are in memory or being filled.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock, Weak};

use arc_swap::{ArcSwap, Guard};
use parking_lot::{Mutex, RwLock};

use super::digests::SliceDigests;
use super::fill_range::{FillId, FillRange, SliceState};
use super::location::{CopyId, DiskState, HeadState, Location};
use super::quota::Charge;
use super::slice::Slice;
use crate::eviction::Worth;
use crate::http_cache::{BodyRange, Head, Key, PurgeSeq, SliceIndex, Slicing, Span, Version};
use crate::plan::{DigestedSlices, Invalidation};

/// The most variants of one URL. One more displaces the oldest.
pub(super) const MAX_VARIANTS: usize = 32;
/// A reader waits for a running fill that is within this many bytes of its slice, rather than start
/// another.
const MAX_JOIN_DISTANCE: u64 = 4 << 20;
/// The longest run of stored bytes that a held fill receives again, rather than end before it.
pub const MAX_READ_THROUGH: u64 = 8 << 20;
const UNKNOWN_LENGTH: u64 = u64::MAX;
/// An object stays in the index for as long as it has a slice. One with no bytes to store gets an
/// empty slice at this index, so that the eviction policy covers it too.
pub(super) const PLACEHOLDER_SLICE: SliceIndex = SliceIndex(u64::MAX);

/// What a new object is made from, taken from its first response.
pub struct ObjectMeta {
    pub key: Key,
    pub head: Head,
    pub version: Version,
    pub body_range: BodyRange,
    /// The purge sequence number from before the request was sent upstream.
    pub purge_seq: PurgeSeq,
    /// The response was to a HEAD request, and has no validator with which to fetch the body.
    pub is_head_only: bool,
}

/// One version of one variant of a URL, shared by the index, its readers and its fills.
pub struct Object {
    pub key: Key,
    pub version: Version,
    pub is_head_only: bool,
    pub(super) copy: CopyId,
    /// No purge up to this one applies. Changed only under the table's lock.
    pub(super) purge_seq: AtomicU64,
    pub slicing: Slicing,
    head: ArcSwap<Head>,
    length: AtomicU64,
    /// Cleared once the origin has ignored a range request for this object, or has sent an invalid
    /// response to one.
    ranges_work: AtomicBool,
    /// Set when the bytes at the origin may differ from these even under the same validator.
    invalidation: OnceLock<Invalidation>,
    pins: AtomicUsize,
    /// The [`Worth`] of the bytes that were last fetched.
    worth: AtomicU8,
    pub(super) table: RwLock<SliceTable>,
    /// No other lock is taken under this one.
    pub(super) disk: Mutex<DiskState>,
    container: Weak<dyn Container>,
}

/// What an object needs from the store that holds it. The last reader or fill of an object cleans
/// up after it, and has only the object at hand. A memory hit calls none of this.
pub(super) trait Container: Send + Sync {
    /// Does nothing if the object is not in the index.
    fn remove_from_index(&self, object: &Object);

    fn remove_from_eviction_queues(&self, object: &Object, slices: &Slices);

    fn is_on_disk(&self, object: &Object, index: SliceIndex) -> bool;
}

/// An object's slices, by index.
pub(super) type Slices = BTreeMap<SliceIndex, Arc<Slice>>;

/// An object's slices and fills, and the other state that changes under the same lock.
#[derive(Default)]
pub(super) struct SliceTable {
    /// Complete slices, and those that a fill is writing or is to write.
    pub slices: Slices,
    pub fills: Vec<FillRange>,
    pub last_fill_id: FillId,
    pub digests: SliceDigests,
    /// The memory charged for the head. Present exactly while the object is in the index.
    pub index_charge: Option<Charge>,
}

/// A reader's reference to an object. It keeps the slices and fills available, even after the
/// object has left the index.
pub struct ObjectPin(Arc<Object>);

impl Object {
    pub(super) fn new(
        container: Weak<dyn Container>,
        slicing: Slicing,
        meta: ObjectMeta,
        copy: CopyId,
    ) -> Self {
        let ObjectMeta {
            key,
            head,
            version,
            body_range,
            purge_seq,
            is_head_only,
        } = meta;
        Self {
            key,
            version,
            is_head_only,
            copy,
            purge_seq: AtomicU64::new(purge_seq.0),
            slicing,
            head: ArcSwap::from_pointee(head),
            length: AtomicU64::new(body_range.total.unwrap_or(UNKNOWN_LENGTH)),
            ranges_work: AtomicBool::new(true),
            invalidation: OnceLock::new(),
            pins: AtomicUsize::new(0),
            worth: AtomicU8::new(Worth::FULL.0),
            table: RwLock::new(SliceTable {
                digests: SliceDigests::new(slicing.indices(&body_range.span)),
                ..SliceTable::default()
            }),
            disk: Mutex::default(),
            container,
        }
    }

    pub fn head(&self) -> Guard<Arc<Head>> {
        self.head.load()
    }

    pub(super) fn set_head(&self, head: Head) {
        self.head.store(Arc::new(head));
    }

    pub(super) fn worth(&self) -> Worth {
        Worth(self.worth.load(SeqCst))
    }

    pub fn set_worth(&self, worth: Worth) {
        self.worth.store(worth.0, SeqCst);
    }

    pub(super) fn purge_seq(&self) -> PurgeSeq {
        PurgeSeq(self.purge_seq.load(SeqCst))
    }

    /// `None` until the length is known, as with a chunked response that is still arriving.
    pub fn length(&self) -> Option<u64> {
        let length = self.length.load(SeqCst);
        (length != UNKNOWN_LENGTH).then_some(length)
    }

    /// The index past the last slice; very large while the length is unknown.
    pub fn end_index(&self) -> SliceIndex {
        SliceIndex(self.slicing.count(self.length().unwrap_or(u64::MAX)))
    }

    pub fn set_length(&self, length: u64) {
        self.length.store(length, SeqCst);
    }

    pub(super) fn slice_length(&self, index: SliceIndex) -> Option<usize> {
        let rest = self.length()?.saturating_sub(self.slicing.start(index));
        Some(rest.min(self.slicing.size) as usize)
    }

    pub fn ranges_work(&self) -> bool {
        self.ranges_work.load(Relaxed)
    }

    pub fn mark_ranges_broken(&self) {
        self.ranges_work.store(false, Relaxed);
    }

    /// Whether any slice can be fetched on its own, at the cost of that slice alone.
    pub fn is_seekable(&self) -> bool {
        self.version.has_strong_validator() && self.ranges_work() && self.length().is_some()
    }

    /// Whether nothing more may be fetched into this object.
    pub fn is_invalidated(&self) -> bool {
        self.invalidation().is_some()
    }

    pub fn invalidation(&self) -> Option<Invalidation> {
        self.invalidation.get().copied()
    }

    /// The first cause stays.
    pub(super) fn mark_invalidated(&self, why: Invalidation) {
        self.invalidation.get_or_init(|| why);
    }

    /// Which slices have digests; `None` for an object with a validator, which needs none.
    pub fn digested_slices(&self) -> Option<DigestedSlices> {
        if self.version.has_strong_validator() {
            return None;
        }
        let digests = &self.table.read().digests;
        Some(DigestedSlices {
            first: digests.expected.start,
            frontier: digests.frontier(),
            is_empty: digests.is_empty(),
        })
    }

    pub(super) fn location(&self) -> Option<Location> {
        self.disk.lock().location
    }

    pub(super) fn head_state(&self) -> HeadState {
        let freshness = &self.head().freshness;
        HeadState {
            validated_at: freshness.validated_at,
            lifetime: freshness.lifetime,
            visibility: freshness.visibility,
            has_length: self.length().is_some(),
            ranges_work: self.ranges_work(),
            frontier: self.digested_slices().map(|digested| digested.frontier),
        }
    }

    pub fn is_indexed(&self) -> bool {
        self.table.read().index_charge.is_some()
    }

    pub fn digests(&self) -> SliceDigests {
        self.table.read().digests.clone()
    }

    /// The slice at `index`, if it is complete or a fill is to write it.
    pub fn slice(&self, index: SliceIndex) -> Option<Arc<Slice>> {
        self.table.read().slices.get(&index).cloned()
    }

    /// Whether a reader of `index` should wait for `fill`, rather than start another.
    pub(super) fn can_join(&self, fill: &FillRange, index: SliceIndex) -> bool {
        let max_distance = if !self.is_seekable() {
            u64::MAX
        } else if fill.is_held {
            self.slicing.count(MAX_JOIN_DISTANCE + MAX_READ_THROUGH)
        } else {
            self.slicing.count(MAX_JOIN_DISTANCE)
        };
        (fill.next..fill.end).contains(&index)
            && index < fill.demand.max(fill.next).plus(max_distance)
    }

    pub fn slice_state(&self, index: SliceIndex) -> SliceState {
        let table = self.table.read();
        let fill = match table.slices.get(&index) {
            Some(slice) if slice.complete_bytes().is_some() => return SliceState::Present,
            Some(slice) => table.fills.iter().find(|fill| fill.id == slice.fill),
            None => table.fills.iter().find(|fill| self.can_join(fill, index)),
        };
        fill.map_or(SliceState::Absent, |fill| {
            SliceState::InFlight(fill.fill_source.clone())
        })
    }

    /// The slice at `index` for a peer, if it is complete or is to be written by a fill that peers
    /// may wait for. Never starts a fill.
    pub fn slice_for_peer(&self, index: SliceIndex) -> Option<Arc<Slice>> {
        let mut table = self.table.write();
        let SliceTable { slices, fills, .. } = &mut *table;
        let mut followable = fills
            .iter_mut()
            .filter(|fill| fill.fill_source.borrow().may_be_followed());
        if let Some(slice) = slices.get(&index) {
            let is_available =
                slice.complete_bytes().is_some() || followable.any(|fill| fill.id == slice.fill);
            return is_available.then(|| slice.clone());
        }
        let fill = followable.find(|fill| self.can_join(fill, index))?;
        fill.raise_demand(index);
        fill.has_peer = true;
        let slice = Arc::new(Slice::pending(fill.id));
        slices.insert(index, slice.clone());
        Some(slice)
    }

    /// The end of the contiguous bytes in memory from `start`, looking no further than `limit`.
    pub(super) fn in_memory_until(&self, start: u64, limit: u64) -> u64 {
        let mut next = self.slicing.index(start);
        let indices = self.slicing.indices(&(start..limit.max(start)));
        for (&index, slice) in self.table.read().slices.range(indices) {
            if index != next || slice.complete_bytes().is_none() {
                break;
            }
            next = next.plus(1);
        }
        self.slicing.start(next).max(start)
    }

    /// Whether a new reader is sure to get `span`. Without a strong validator, the bytes must be
    /// stored on this node or be part of the response that is still arriving.
    pub fn can_supply(&self, span: &Span) -> bool {
        if self.version.has_strong_validator() {
            return true;
        }
        let end = span
            .end
            .min(self.length().unwrap_or(UNKNOWN_LENGTH))
            .max(span.start);
        let wanted = self.slicing.indices(&(span.start..end));
        let table = self.table.read();
        let in_flight_from = table
            .fills
            .iter()
            .filter(|fill| fill.end >= wanted.end)
            .map(|fill| fill.next)
            .min();
        let on_disk = |index| {
            self.container
                .upgrade()
                .is_some_and(|container| container.is_on_disk(self, index))
        };
        let stored_end = in_flight_from.unwrap_or(wanted.end).min(wanted.end);
        (wanted.start.0..stored_end.0)
            .map(SliceIndex)
            .all(|index| table.slices.contains_key(&index) || on_disk(index))
    }

    pub fn pin(self: &Arc<Self>) -> ObjectPin {
        self.pins.fetch_add(1, SeqCst);
        ObjectPin(self.clone())
    }

    pub(super) fn is_pinned(&self) -> bool {
        self.pins.load(SeqCst) > 0
    }

    /// Removes the slice at `index`, if it is still `slice`.
    pub(super) fn remove_slice(&self, index: SliceIndex, slice: &Weak<Slice>) {
        let is_same = |_: &SliceIndex, other: &mut Arc<Slice>| Arc::as_ptr(other) == slice.as_ptr();
        let removed = self
            .table
            .write()
            .slices
            .extract_if(index..=index, is_same)
            .next();
        // Freed outside the lock.
        drop(removed);
        self.release_if_unused();
    }

    /// Cleans up once the object has no readers and no fills: an object with no slices leaves the
    /// index, and one that has left the index frees its slices.
    pub(super) fn release_if_unused(&self) {
        let table = self.table.read();
        if self.is_pinned() {
            return;
        }
        // With no reader left, each fill must decide whether to go on.
        for fill in &table.fills {
            fill.wake();
        }
        let is_indexed = table.index_charge.is_some();
        let has_slices = !table.slices.is_empty();
        let needs_release = table.fills.is_empty() && is_indexed != has_slices;
        drop(table);
        if !needs_release {
            return;
        }
        let Some(container) = self.container.upgrade() else {
            return;
        };
        container.remove_from_index(self);
        let mut table = self.table.write();
        // A reader or a fill may have arrived while the lock was released.
        if !self.is_pinned() && table.fills.is_empty() {
            let slices = std::mem::take(&mut table.slices);
            drop(table);
            container.remove_from_eviction_queues(self, &slices);
        }
    }
}

impl Deref for ObjectPin {
    type Target = Arc<Object>;

    fn deref(&self) -> &Arc<Object> {
        &self.0
    }
}

impl Clone for ObjectPin {
    fn clone(&self) -> Self {
        self.0.pin()
    }
}

impl Drop for ObjectPin {
    fn drop(&mut self) {
        if self.0.pins.fetch_sub(1, SeqCst) == 1 {
            self.0.release_if_unused();
        }
    }
}
