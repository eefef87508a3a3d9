//! The memory limit, and the eviction that enforces it.
//!
//! Everything counts against one limit for as long as it exists: heads, slices that are filling,
//! and evicted slices that a slow viewer still holds. A hit takes no shared lock: it records its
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
use super::object::Object;
use super::queues::{EvictionQueues, Retention};
use super::quota::{Charge, Quota};
use super::slice::SLICE_OVERHEAD;
use crate::eviction::{EntryId, Policy, Provenance};
use crate::http_cache::{SliceIndex, Slicing};
use crate::telemetry::StoreMetrics;

/// Below this size, copying to the socket is cheaper than splicing the pages.
const MIN_ARENA_SLICE: usize = 64 << 10;
/// Arena slots beyond the memory limit, for evicted slices that stalled viewers still hold.
const SPARE_SLOTS: u64 = 4096;
const TOUCH_BATCH: usize = 64;
/// A thread drops touches past this many, while other threads keep the queues locked.
const MAX_PENDING_TOUCHES: usize = 1024;
/// Read-ahead may protect at most the memory limit divided by this from eviction.
const READ_AHEAD_DIVISOR: u64 = 4;

/// The memory tier: accounts for the bytes in use, allocates arena slots and evicts slices.
pub struct Memory {
    pub(super) slicing: Slicing,
    quota: Arc<Quota>,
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
        let arena = Arena::new(slicing.size, limit / MIN_ARENA_SLICE as u64 + SPARE_SLOTS)
            .inspect_err(|cause| tracing::info!("zero-copy sending is off: {cause}"));
        let read_ahead_limit = window
            .map_or(u64::MAX, |window| window / 2)
            .min(limit / READ_AHEAD_DIVISOR);
        Self {
            slicing,
            quota: Quota::new(limit),
            read_ahead: Quota::new(read_ahead_limit),
            arena: arena.ok(),
            queues: Mutex::new(EvictionQueues::new(policy, limit, window)),
            touches: ThreadLocal::new(),
            metrics,
        }
    }

    pub fn limit(&self) -> u64 {
        self.quota.limit()
    }

    pub fn used(&self) -> u64 {
        self.quota.used()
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

    pub(super) fn empty_charge(&self) -> Charge {
        self.quota.empty_charge()
    }

    /// An arena slot for `length` bytes, charged for its full size plus `overhead`. `None` if the
    /// slice belongs on the heap.
    pub(super) fn allocate_slot(&self, length: usize, overhead: u64) -> Option<SlotWriter> {
        if length < MIN_ARENA_SLICE {
            return None;
        }
        let slot = self.arena.as_ref()?.take(length, self.empty_charge())?;
        self.reserve(slot.charge(), slot.size() as u64 + overhead);
        Some(slot)
    }

    /// Adds `bytes` to a charge, and evicts until memory is within the limit or nothing is left to
    /// evict. The caller must hold no object's lock.
    pub(super) fn reserve(&self, charge: &Charge, bytes: u64) {
        charge.add(bytes);
        self.evict_to_limit();
    }

    fn evict_to_limit(&self) {
        while self.quota.is_exceeded() && self.evict_one(EvictionQueues::evict) {}
    }

    /// Whether more than `bytes` are still in use after evicting down to the limit, or as far as is
    /// possible.
    pub fn exceeds_after_eviction(&self, bytes: u64) -> bool {
        if self.used() <= bytes {
            return false;
        }
        self.evict_to_limit();
        self.used() > bytes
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
        let Some((object, index)) = victim else {
            return false;
        };
        self.metrics.evictions.inc();
        object.remove_slice(index);
        true
    }

    /// Puts a complete slice in the eviction queues.
    pub(super) fn insert(
        &self,
        id: EntryId,
        object: &Arc<Object>,
        index: SliceIndex,
        weight: u64,
        retention: Retention,
        provenance: Provenance,
    ) {
        let displaced = {
            let mut queues = self.queues.lock();
            queues.apply_touches(&mut self.touches.get_or_default().lock());
            queues.insert(id, weight, retention, provenance);
            queues.slices.insert(id, (object.clone(), index))
        };
        // The same slice of an earlier copy of the object, which some viewer is still reading.
        if let Some((earlier, index)) = displaced {
            earlier.remove_slice(index);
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
