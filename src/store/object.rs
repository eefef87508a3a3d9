//! One version of one variant of a URL: its head, and whichever of its slices are here or coming.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};

use arc_swap::{ArcSwap, Guard};
use parking_lot::RwLock;

use super::budget::Charge;
use super::digests::SliceDigests;
use super::fill_range::{FillId, FillRange};
use super::index::Store;
use super::slice::Slice;
use crate::http_cache::{BodyRange, Head, Key, PurgeSeq, SliceIndex, Slicing, Span, Version};

const UNKNOWN: u64 = u64::MAX;
/// An object stays in the index for as long as it has a slice. One that has no bytes to store gets
/// an empty slice here, so that the policy governs it too.
pub(super) const BARE_HEAD: SliceIndex = SliceIndex(u64::MAX);

/// What the response that begins an object tells of it.
pub struct ObjectMeta {
    pub key: Key,
    pub head: Head,
    pub version: Version,
    pub body_range: BodyRange,
    /// The last purge that was known before the response was asked for.
    pub purge_seq: PurgeSeq,
    /// It answered a HEAD, and has no validator to fetch its bytes by.
    pub is_head_only: bool,
}

/// Names one copy of an object on disk. A version cannot, since after a purge the same validator
/// may stand for other bytes.
pub(super) type CopyId = [u64; 2];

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
    /// Cleared once the origin has ignored or bent a range of this object.
    ranges_work: AtomicBool,
    /// Set when the bytes at the origin may differ from these even under the same validator.
    invalidated: AtomicBool,
    pins: AtomicUsize,
    pub(super) table: RwLock<Table>,
    store: Weak<Store>,
}

#[derive(Default)]
pub(super) struct Table {
    /// Whole slices, and those that a run is to fill.
    pub slices: BTreeMap<SliceIndex, Arc<Slice>>,
    pub fills: Vec<FillRange>,
    pub last_run: FillId,
    pub digests: SliceDigests,
    /// The cost of the head, present while the object is in the index.
    pub index_charge: Option<Charge>,
}

/// Keeps an object's slices and fills for a reader, even after the object has left the index.
pub struct ObjectPin(Arc<Object>);

impl Object {
    pub(super) fn new(store: &Arc<Store>, meta: ObjectMeta, copy: CopyId) -> Self {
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
            slicing: store.slicing,
            head: ArcSwap::from_pointee(head),
            length: AtomicU64::new(body_range.total.unwrap_or(UNKNOWN)),
            ranges_work: AtomicBool::new(true),
            invalidated: AtomicBool::new(false),
            pins: AtomicUsize::new(0),
            table: RwLock::new(Table {
                digests: SliceDigests::new(store.slicing.indices(&body_range.span)),
                ..Table::default()
            }),
            store: Arc::downgrade(store),
        }
    }

    pub fn head(&self) -> Guard<Arc<Head>> {
        self.head.load()
    }

    pub(super) fn set_head(&self, head: Head) {
        self.head.store(Arc::new(head));
    }

    pub(super) fn purge_seq(&self) -> PurgeSeq {
        PurgeSeq(self.purge_seq.load(SeqCst))
    }

    /// `None` while the object is still growing.
    pub fn length(&self) -> Option<u64> {
        Some(self.length.load(SeqCst)).filter(|&length| length != UNKNOWN)
    }

    /// The index past its last slice; very large while the length is unknown.
    pub fn end_index(&self) -> SliceIndex {
        SliceIndex(self.slicing.count(self.length().unwrap_or(u64::MAX)))
    }

    pub fn set_length(&self, length: u64) {
        self.length.store(length, SeqCst);
    }

    pub(super) fn slice_length(&self, index: SliceIndex) -> Option<usize> {
        Some(
            self.length()?
                .saturating_sub(self.slicing.start(index))
                .min(self.slicing.size) as usize,
        )
    }

    pub fn ranges_work(&self) -> bool {
        self.ranges_work.load(Relaxed)
    }

    pub fn distrust_ranges(&self) {
        self.ranges_work.store(false, Relaxed);
    }

    /// Whether any slice can be fetched on its own, at the cost of that slice alone.
    pub fn is_seekable(&self) -> bool {
        self.version.is_validated() && self.ranges_work() && self.length().is_some()
    }

    /// Whether nothing more may be fetched into this object.
    pub fn is_invalidated(&self) -> bool {
        self.invalidated.load(SeqCst)
    }

    pub(super) fn mark_invalidated(&self) {
        self.invalidated.store(true, SeqCst);
    }

    pub fn is_indexed(&self) -> bool {
        self.table.read().index_charge.is_some()
    }

    pub fn digests(&self) -> SliceDigests {
        self.table.read().digests.clone()
    }

    /// The slice at `index`, if it is whole or on its way.
    pub fn slice(&self, index: SliceIndex) -> Option<Arc<Slice>> {
        self.table.read().slices.get(&index).cloned()
    }

    /// The end of the unbroken run of bytes in memory from `start`, looking no further than `limit`.
    pub(super) fn held_until(&self, start: u64, limit: u64) -> u64 {
        let mut next = self.slicing.index(start);
        for (&index, slice) in self
            .table
            .read()
            .slices
            .range(self.slicing.indices(&(start..limit.max(start))))
        {
            if index != next || slice.whole().is_none() {
                break;
            }
            next = next.plus(1);
        }
        self.slicing.start(next).max(start)
    }

    /// Whether a new reader can count on getting `span`. Without a strong validator that means
    /// from this node or from the response that is still arriving.
    pub fn can_supply(&self, span: &Span) -> bool {
        if self.version.is_validated() {
            return true;
        }
        let end = span
            .end
            .min(self.length().unwrap_or(UNKNOWN))
            .max(span.start);
        let wanted = self.slicing.indices(&(span.start..end));
        let table = self.table.read();
        let coming = table
            .fills
            .iter()
            .filter(|run| run.end >= wanted.end)
            .map(|run| run.next)
            .min();
        let on_disk = |index| {
            self.store
                .upgrade()
                .is_some_and(|store| store.is_on_disk(self, index))
        };
        let mut needed =
            (wanted.start.0..coming.unwrap_or(wanted.end).min(wanted.end).0).map(SliceIndex);
        needed.all(|index| table.slices.contains_key(&index) || on_disk(index))
    }

    pub fn pin(self: &Arc<Self>) -> ObjectPin {
        self.pins.fetch_add(1, SeqCst);
        ObjectPin(self.clone())
    }

    pub(super) fn is_pinned(&self) -> bool {
        self.pins.load(SeqCst) > 0
    }

    pub(super) fn drop_slice(&self, index: SliceIndex) {
        let slice = self.table.write().slices.remove(&index);
        drop(slice);
        self.release_if_unused();
    }

    /// Once nobody reads or fills it, an object with no slices leaves the index, and one that has
    /// left the index gives up its slices.
    pub(super) fn release_if_unused(&self) {
        let table = self.table.read();
        if self.is_pinned() {
            return;
        }
        table.fills.iter().for_each(FillRange::wake);
        let is_over =
            table.fills.is_empty() && table.index_charge.is_some() == table.slices.is_empty();
        drop(table);
        if let Some(store) = is_over.then(|| self.store.upgrade()).flatten() {
            store.remove_from_index(self);
            let mut table = self.table.write();
            if !self.is_pinned() && table.fills.is_empty() {
                let slices = std::mem::take(&mut table.slices);
                drop(table);
                store
                    .memory
                    .forget(self, slices.values().filter_map(|slice| slice.id()));
            }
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
