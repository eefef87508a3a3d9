//! The memory budget and the eviction that keeps to it.
//!
//! Everything counts against one budget for as long as it exists: heads, slices that are filling,
//! and evicted slices that a slow viewer still holds. A hit takes no shared lock: it notes its
//! reference in a buffer of its own thread, which reaches the policy in batches.
//!
//! Under a placement, only the slices that it keeps are the policy's. The others wait in short queues.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::arena::{Arena, SlotWriter};
use super::budget::{Budget, Charge};
use super::object::Object;
use super::queues::{EvictionQueues, Retention};
use super::writer::SLICE_OVERHEAD;
use crate::eviction::{EntryId, Policy, Provenance};
use crate::http_cache::{SliceIndex, Slicing};
use crate::telemetry::StoreMetrics;

/// Below this size, a copy to the socket is cheaper than lending it the pages.
const MIN_MAPPED: usize = 64 << 10;
/// Slots beyond the budget, for slices that stalled viewers hold.
const SPARE_SLOTS: u64 = 4096;
const TOUCH_BATCH: usize = 64;
/// References past this many are dropped while other threads keep the policy busy.
const MAX_PENDING_TOUCHES: usize = 1024;
/// Read-ahead may hold one part in this many of the budget safe from eviction.
const READ_AHEAD_SHARE: u64 = 4;

pub struct Memory {
    pub(super) slicing: Slicing,
    budget: Arc<Budget>,
    read_ahead: Arc<Budget>,
    arena: Option<Arc<Arena>>,
    queues: Mutex<EvictionQueues>,
    touches: ThreadLocal<Mutex<Vec<EntryId>>>,
    metrics: StoreMetrics,
}

impl Memory {
    /// `window` is given under a placement: the room for slices that only pass through.
    pub fn new(
        limit: u64,
        window: Option<u64>,
        slicing: Slicing,
        policy: Box<dyn Policy>,
        metrics: StoreMetrics,
    ) -> Self {
        let arena = Arena::new(slicing.size, limit / MIN_MAPPED as u64 + SPARE_SLOTS)
            .inspect_err(|cause| tracing::info!("zero-copy sending is off: {cause}"));
        Self {
            slicing,
            budget: Budget::new(limit),
            read_ahead: Budget::new(
                window
                    .map_or(u64::MAX, |window| window / 2)
                    .min(limit / READ_AHEAD_SHARE),
            ),
            arena: arena.ok(),
            queues: Mutex::new(EvictionQueues::new(policy, limit, window)),
            touches: ThreadLocal::new(),
            metrics,
        }
    }

    pub fn limit(&self) -> u64 {
        self.budget.limit()
    }

    pub fn used(&self) -> u64 {
        self.budget.used()
    }

    pub fn slices(&self) -> usize {
        self.queues.lock().slices.len()
    }

    pub fn hot_and_cold(&self) -> (u64, u64) {
        self.queues.lock().policy.hot_and_cold()
    }

    pub fn arena(&self) -> Option<&Arc<Arena>> {
        self.arena.as_ref()
    }

    /// Leave to hold `bytes` of read-ahead, if that share of the budget has room.
    pub fn read_ahead_permit(&self, bytes: u64) -> Option<Charge> {
        self.read_ahead.try_charge(bytes)
    }

    pub(super) fn empty_charge(&self) -> Charge {
        self.budget.empty_charge()
    }

    /// A slot that is charged in full, with `overhead`.
    pub(super) fn slot_for(&self, length: usize, overhead: u64) -> Option<SlotWriter> {
        let slot = self
            .arena
            .as_ref()
            .filter(|_| length >= MIN_MAPPED)?
            .take(length, self.empty_charge())?;
        self.reserve(slot.charge(), slot.size() as u64 + overhead);
        Some(slot)
    }

    /// Adds `bytes` to a charge and evicts until the budget holds again, or nothing is left to evict.
    /// The caller must hold no object's lock.
    pub(super) fn reserve(&self, charge: &Charge, bytes: u64) {
        charge.add(bytes);
        self.make_room();
    }

    fn make_room(&self) {
        while self.budget.is_exceeded() && self.evict_one(EvictionQueues::evict) {}
    }

    /// Whether more than `bytes` are in use after all has been evicted that can be.
    pub fn is_held_past(&self, bytes: u64) -> bool {
        self.used() > bytes && {
            self.make_room();
            self.used() > bytes
        }
    }

    /// Tells the policy the time, and evicts the slices whose lifetime under it is over.
    pub fn expire(&self, now: Duration) {
        while self.evict_one(|queues| queues.policy.expire(now)) {}
    }

    /// Evicts until each queue is within its room. The caller must hold no object's lock.
    pub fn trim(&self) {
        while self.evict_one(EvictionQueues::overflow) {}
    }

    fn evict_one(&self, choose: impl FnOnce(&mut EvictionQueues) -> Option<EntryId>) -> bool {
        let victim = {
            let mut queues = self.queues.lock();
            self.touches
                .iter()
                .for_each(|touches| queues.apply(&mut touches.lock()));
            choose(&mut queues).and_then(|id| queues.slices.remove(&id))
        };
        let Some((object, index)) = victim else {
            return false;
        };
        self.metrics.evictions.inc();
        object.drop_slice(index);
        true
    }

    pub(super) fn admit(
        &self,
        id: EntryId,
        object: &Arc<Object>,
        index: SliceIndex,
        weight: u64,
        (retention, from): (Retention, Provenance),
    ) {
        let displaced = {
            let mut queues = self.queues.lock();
            queues.apply(&mut self.touches.get_or_default().lock());
            queues.insert(id, weight, retention, from);
            queues.slices.insert(id, (object.clone(), index))
        };
        // The same slice of an earlier copy of the object, which some viewer is still reading.
        if let Some((earlier, index)) = displaced {
            earlier.drop_slice(index);
        }
    }

    pub(super) fn forget(&self, object: &Object, ids: impl Iterator<Item = EntryId>) {
        let mut queues = self.queues.lock();
        for id in ids {
            if queues.is_of(id, object) {
                queues.slices.remove(&id);
                queues.remove(id);
            }
        }
    }

    /// Holds a slice in another way. Returns its bytes, if it is whole in memory.
    pub fn set_retention(
        &self,
        object: &Object,
        index: SliceIndex,
        retention: Retention,
    ) -> Option<Bytes> {
        let slice = object.slice(index)?;
        let (id, bytes, mut queues) = (slice.id()?, slice.whole()?, self.queues.lock());
        if queues.is_of(id, object) {
            queues.insert(
                id,
                bytes.len() as u64 + SLICE_OVERHEAD,
                retention,
                Provenance::default(),
            );
        }
        Some(bytes.clone())
    }

    pub(super) fn touch(&self, id: EntryId) {
        let mut touches = self.touches.get_or_default().lock();
        if touches.len() < MAX_PENDING_TOUCHES {
            touches.push(id);
        }
        // Only a try: an evicting thread takes these two locks in the other order.
        if touches.len() >= TOUCH_BATCH
            && let Some(mut queues) = self.queues.try_lock()
        {
            queues.apply(&mut touches);
        }
    }
}
