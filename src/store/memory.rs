//! The memory budget and the eviction that keeps to it.
//!
//! Everything counts against one budget for as long as it exists: heads, slices that are filling,
//! and evicted slices that a slow viewer still holds. A hit takes no shared lock: it notes its
//! reference in a buffer of its own thread, which reaches the policy in batches.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::arena::{Arena, SlotWriter};
use super::budget::{Budget, Charge};
use super::object::Object;
use super::slicing::{SliceIndex, Slicing};
use crate::eviction::{EntryId, Policy, Provenance};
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
    residents: Mutex<Residents>,
    touches: ThreadLocal<Mutex<Vec<EntryId>>>,
    metrics: StoreMetrics,
}

struct Residents {
    policy: Box<dyn Policy>,
    slices: HashMap<EntryId, (Arc<Object>, SliceIndex)>,
}

impl Memory {
    pub fn new(limit: u64, slicing: Slicing, policy: Box<dyn Policy>, metrics: StoreMetrics) -> Self {
        let arena = Arena::new(slicing.size, limit / MIN_MAPPED as u64 + SPARE_SLOTS)
            .inspect_err(|cause| tracing::info!("zero-copy sending is off: {cause}"));
        Self {
            slicing,
            budget: Budget::new(limit),
            read_ahead: Budget::new(limit / READ_AHEAD_SHARE),
            arena: arena.ok(),
            residents: Mutex::new(Residents { policy, slices: HashMap::default() }),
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
        self.residents.lock().slices.len()
    }

    pub fn hot_and_cold(&self) -> (u64, u64) {
        self.residents.lock().policy.hot_and_cold()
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
        let slot = self.arena.as_ref().filter(|_| length >= MIN_MAPPED)?.take(length, self.empty_charge())?;
        self.reserve(slot.charge(), slot.size() as u64 + overhead);
        Some(slot)
    }

    /// Adds `bytes` to a charge and evicts until the budget holds again, or nothing is left to evict.
    /// The caller must hold no object's lock.
    pub(super) fn reserve(&self, charge: &Charge, bytes: u64) {
        charge.add(bytes);
        while self.budget.is_exceeded() && self.evict_one(|policy| policy.evict()) {}
    }

    /// Tells the policy the time, and evicts the slices whose lifetime under it is over.
    pub fn expire(&self, now: Duration) {
        while self.evict_one(|policy| policy.expire(now)) {}
    }

    fn evict_one(&self, choose: impl FnOnce(&mut dyn Policy) -> Option<EntryId>) -> bool {
        let victim = {
            let mut residents = self.residents.lock();
            self.touches.iter().for_each(|touches| residents.apply(&mut touches.lock()));
            choose(&mut *residents.policy).and_then(|id| residents.slices.remove(&id))
        };
        let Some((object, index)) = victim else { return false };
        self.metrics.evictions.inc();
        object.drop_slice(index);
        true
    }

    pub(super) fn admit(&self, id: EntryId, object: &Arc<Object>, index: SliceIndex, weight: u64, from: Provenance) {
        let displaced = {
            let mut residents = self.residents.lock();
            residents.apply(&mut self.touches.get_or_default().lock());
            residents.policy.remove(id);
            residents.policy.insert(id, weight, from);
            residents.slices.insert(id, (object.clone(), index))
        };
        // The same slice of an earlier copy of the object, which some viewer is still reading.
        if let Some((earlier, index)) = displaced {
            earlier.drop_slice(index);
        }
    }

    pub(super) fn forget(&self, object: &Object, ids: impl Iterator<Item = EntryId>) {
        let mut residents = self.residents.lock();
        for id in ids {
            if residents.slices.get(&id).is_some_and(|(owner, _)| std::ptr::eq(&**owner, object)) {
                residents.slices.remove(&id);
                residents.policy.remove(id);
            }
        }
    }

    pub(super) fn touch(&self, id: EntryId) {
        let mut touches = self.touches.get_or_default().lock();
        if touches.len() < MAX_PENDING_TOUCHES {
            touches.push(id);
        }
        // Only a try: an evicting thread takes these two locks in the other order.
        if touches.len() >= TOUCH_BATCH
            && let Some(mut residents) = self.residents.try_lock()
        {
            residents.apply(&mut touches);
        }
    }
}

impl Residents {
    fn apply(&mut self, touches: &mut Vec<EntryId>) {
        for id in touches.drain(..) {
            self.policy.touch(id);
        }
    }
}
