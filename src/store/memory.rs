//! The memory limit, and the eviction that enforces it.
//!
//! Everything counts against the limit for as long as it exists: heads, the disks' indexes, slices
//! that are filling, and evicted slices that a slow viewer still holds. But transfers can take no
//! more than half of it from the cache; what they hold beyond that is bounded by `--max-memory`.
//!
//! A hit takes no shared lock: it records its
//! reference (a *touch*) in a per-thread buffer, which reaches the eviction policy in batches.
//!
//! Under a placement, the eviction policy manages only the placed slices. The others are in short
//! LRU queues.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::arena::{Arena, SlotWriter};
use super::buffer::{Buffer, ChargedBytes, SECTOR};
use super::object::Object;
use super::queues::{EvictionQueues, QueuedSlice, Retention};
use super::quota::{Charge, Quota};
use super::slice::SLICE_OVERHEAD;
use crate::eviction::{EntryId, Policy, Provenance};
use crate::http_cache::{SliceIndex, Slicing};
use crate::telemetry::StoreMetrics;

/// Below this size, copying to the socket is cheaper than splicing the pages.
const MIN_ARENA_SLICE: usize = 64 << 10;
/// Arena slots beyond the memory limit, for evicted slices that stalled viewers still hold.
const EXTRA_SLOTS: u64 = 4096;
/// Waste in huge pages is tolerated up to the memory limit divided by this. Splitting a page has a
/// cost, and most are freed whole a little later.
const WASTE_DIVISOR: u64 = 32;
const TOUCH_BATCH: usize = 64;
/// A thread drops touches past this many, while other threads keep the queues locked.
const MAX_PENDING_TOUCHES: usize = 1024;
/// Read-ahead may protect at most the memory limit divided by this from eviction.
const READ_AHEAD_DIVISOR: u64 = 4;

/// The memory tier: accounts for the bytes in use, allocates arena slots and evicts slices.
pub struct Memory {
    pub(super) slicing: Slicing,
    limit: u64,
    heads: Arc<Quota>,
    /// What the disks keep in memory. It cannot be evicted.
    indexes: Arc<Quota>,
    /// The bytes of slices and of reads from disk, whether they are cached or only in transfer.
    bodies: Arc<Quota>,
    read_ahead: Arc<Quota>,
    arena: Option<Arc<Arena>>,
    queues: Mutex<EvictionQueues>,
    touches: ThreadLocal<Mutex<Vec<EntryId>>>,
    metrics: StoreMetrics,
}

impl Memory {
    /// `window` is given under a placement: the capacity for transient slices.
    pub fn new(
        limit: u64,
        window: Option<u64>,
        slicing: Slicing,
        policy: Box<dyn Policy>,
        metrics: StoreMetrics,
    ) -> Self {
        let arena = Arena::new(
            slicing.size,
            limit / MIN_ARENA_SLICE as u64 + EXTRA_SLOTS,
            limit,
        )
        .inspect_err(|cause| tracing::info!("zero-copy sending is off: {cause}"));
        let read_ahead_limit = window
            .map_or(u64::MAX, |window| window / 2)
            .min(limit / READ_AHEAD_DIVISOR);
        Self {
            slicing,
            limit,
            heads: Quota::new(limit),
            indexes: Quota::new(limit),
            bodies: Quota::new(limit),
            read_ahead: Quota::new(read_ahead_limit),
            arena: arena.ok(),
            queues: Mutex::new(EvictionQueues::new(policy, limit, window)),
            touches: ThreadLocal::new(),
            metrics,
        }
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// The bytes that the cache and the transfers hold.
    pub fn used(&self) -> u64 {
        self.heads.used() + self.indexes.used() + self.bodies.used()
    }

    /// Those, and the memory that has been freed and not yet returned to the kernel.
    pub fn footprint(&self) -> u64 {
        let idle = self
            .arena
            .as_ref()
            .map_or(0, |arena| arena.spare_bytes() + arena.wasted_bytes());
        self.used() + idle
    }

    /// Whether `bytes` more can be cached with memory to spare.
    pub(super) fn has_space_for(&self, bytes: u64) -> bool {
        self.footprint() + bytes <= self.limit / 8 * 7
    }

    pub fn slice_count(&self) -> usize {
        self.queues.lock().slices.len()
    }

    pub fn hot_and_cold(&self) -> (u64, u64) {
        self.queues.lock().policy.hot_and_cold()
    }

    pub fn arena(&self) -> Option<&Arc<Arena>> {
        self.arena.as_ref()
    }

    /// A permit to hold `bytes` of read-ahead, if that much of the read-ahead quota is free.
    pub fn read_ahead_permit(&self, bytes: u64) -> Option<Charge> {
        self.read_ahead.try_charge(bytes)
    }

    pub(super) fn head_charge(&self) -> Charge {
        self.heads.empty_charge()
    }

    pub(super) fn index_charge(&self) -> Charge {
        self.indexes.empty_charge()
    }

    pub(super) fn body_charge(&self) -> Charge {
        self.bodies.empty_charge()
    }

    /// An arena slot for `length` bytes, charged for its full size plus `overhead`. `None` if the
    /// bytes belong on the heap. The caller must hold no object's lock.
    pub(super) fn allocate_slot(&self, length: usize, overhead: u64) -> Option<SlotWriter> {
        let arena = self.arena.as_ref().filter(|_| length >= MIN_ARENA_SLICE)?;
        let charge = || {
            let charge = self.body_charge();
            charge.add(overhead);
            charge
        };
        loop {
            // A slice that is evicted here may leave a slot to reuse.
            if let Some(slot) = arena.reuse(length, charge) {
                return Some(slot);
            }
            if !self.free_some(length as u64 + overhead) {
                return arena.allocate(length, charge());
            }
        }
    }

    /// A buffer for reading `length` bytes from disk. The caller must hold no object's lock.
    pub(super) fn allocate_buffer(&self, length: usize) -> Buffer {
        let length = length.next_multiple_of(SECTOR);
        if let Some(slot) = self.allocate_slot(length, SLICE_OVERHEAD) {
            return Buffer::Arena(slot);
        }
        let charge = self.body_charge();
        self.reserve(&charge, (length + SECTOR) as u64 + SLICE_OVERHEAD);
        Buffer::Heap(ChargedBytes {
            bytes: vec![0; length + SECTOR].into(),
            _charge: Some(charge),
        })
    }

    /// A copy of `bytes` that counts against the limit. The caller must hold no object's lock.
    pub(super) fn copy(&self, bytes: &[u8]) -> Bytes {
        if let Some(mut slot) = self.allocate_slot(bytes.len(), SLICE_OVERHEAD)
            && slot.append(bytes).is_ok()
        {
            return slot.bytes();
        }
        let charge = self.body_charge();
        self.reserve(&charge, bytes.len() as u64 + SLICE_OVERHEAD);
        Bytes::from_owner(ChargedBytes {
            bytes: bytes.into(),
            _charge: Some(charge),
        })
    }

    /// Adds `bytes` to a charge, and evicts until memory is within the limit or nothing is left to
    /// evict. The caller must hold no object's lock.
    pub(super) fn reserve(&self, charge: &Charge, bytes: u64) {
        charge.add(bytes);
        self.evict_to_limit();
    }

    pub(super) fn evict_to_limit(&self) {
        while self.free_some(0) {}
    }

    /// Takes one step towards having space for `wanted` more bytes. Returns false if there is space,
    /// or if nothing more may be freed.
    fn free_some(&self, wanted: u64) -> bool {
        if self.footprint() + wanted <= self.limit {
            return false;
        }
        let arena = self.arena.as_deref();
        if arena.is_some_and(Arena::free_spare) {
            return true;
        }
        let wasted = arena.map_or(0, Arena::wasted_bytes);
        if wasted > self.limit / WASTE_DIVISOR && arena.is_some_and(Arena::reclaim_waste) {
            return true;
        }
        self.evict_one(|queues| {
            let cached = queues.weight().min(self.bodies.used()) + self.heads.used();
            // Otherwise stalled viewers could switch the cache off.
            let share = self.limit.saturating_sub(self.indexes.used()) / 2;
            if cached + wanted <= share {
                None
            } else {
                queues.evict()
            }
        })
    }

    /// Whether more than `bytes` are still in use after evicting down to the limit, or as far as is
    /// possible.
    pub fn exceeds_after_eviction(&self, bytes: u64) -> bool {
        if self.footprint() <= bytes {
            return false;
        }
        self.evict_to_limit();
        self.footprint() > bytes
    }

    /// Advances the eviction policy's clock, and evicts the slices whose lifetime is over.
    pub fn expire(&self, now: Duration) {
        while self.evict_one(|queues| queues.policy.expire(now)) {}
    }

    /// Evicts until each queue is within its capacity. The caller must hold no object's lock.
    pub fn trim(&self) {
        while self.evict_one(EvictionQueues::evict_overflow) {}
    }

    /// Evicts the slice that `choose` picks. Returns false if there is none.
    fn evict_one(&self, choose: impl FnOnce(&mut EvictionQueues) -> Option<EntryId>) -> bool {
        let victim = {
            let mut queues = self.queues.lock();
            for touches in self.touches.iter() {
                queues.apply_touches(&mut touches.lock());
            }
            choose(&mut queues).and_then(|id| queues.slices.remove(&id))
        };
        let Some(victim) = victim else {
            return false;
        };
        self.metrics.evictions.inc();
        victim.evict();
        true
    }

    /// Puts a complete slice in the eviction queues.
    pub(super) fn insert(
        &self,
        id: EntryId,
        slice: QueuedSlice,
        weight: u64,
        retention: Retention,
        provenance: Provenance,
    ) {
        let displaced = {
            let mut queues = self.queues.lock();
            queues.apply_touches(&mut self.touches.get_or_default().lock());
            queues.insert(id, weight, retention, provenance);
            queues.slices.insert(id, slice)
        };
        // The same slice of an earlier copy of the object, which some viewer is still reading.
        if let Some(earlier) = displaced {
            earlier.evict();
        }
    }

    /// Takes an object's slices out of the eviction queues, except for ids that a later copy of the
    /// object has taken over.
    pub(super) fn remove(&self, object: &Object, ids: impl Iterator<Item = EntryId>) {
        let mut queues = self.queues.lock();
        for id in ids {
            if queues.belongs_to(id, object) {
                queues.slices.remove(&id);
                queues.remove(id);
            }
        }
    }

    /// Moves a slice to the queue for `retention`. Returns its bytes, if it is complete in memory.
    pub fn set_retention(
        &self,
        object: &Object,
        index: SliceIndex,
        retention: Retention,
    ) -> Option<Bytes> {
        let slice = object.slice(index)?;
        let id = slice.id()?;
        let bytes = slice.complete_bytes()?;
        let mut queues = self.queues.lock();
        if queues.belongs_to(id, object) {
            queues.insert(
                id,
                bytes.len() as u64 + SLICE_OVERHEAD,
                retention,
                Provenance::default(),
            );
        }
        Some(bytes.clone())
    }

    /// Records a reference to a slice in this thread's buffer.
    pub(super) fn touch(&self, id: EntryId) {
        let mut touches = self.touches.get_or_default().lock();
        if touches.len() < MAX_PENDING_TOUCHES {
            touches.push(id);
        }
        // Must not block: an evicting thread takes these two locks in the other order.
        if touches.len() >= TOUCH_BATCH
            && let Some(mut queues) = self.queues.try_lock()
        {
            queues.apply_touches(&mut touches);
        }
    }
}
