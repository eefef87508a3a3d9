//! The complete slices in memory, and the order in which they are evicted.

use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;

use super::object::Object;
use super::slice::{SLICE_OVERHEAD, Slice};
use crate::eviction::{EntryId, Policy, PolicyKind, Provenance};
use crate::http_cache::SliceIndex;

/// Under a placement, unmanaged slices are guaranteed the memory limit divided by this.
const UNMANAGED_DIVISOR: u64 = 32;

/// Why a slice is in memory, which decides its eviction queue. Without a placement, every slice is
/// treated as placed. The order of the variants is the order of eviction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retention {
    /// Held briefly in the transient window, for viewers just behind the one who fetched it.
    Transient,
    /// Being handed off to another node.
    Transferring,
    /// Not subject to placement, as with a playlist. It has its own queue so that a stream of
    /// transient slices cannot flush it out.
    Unmanaged,
    /// Stored here by the placement's decision.
    Placed,
}

/// The bytes left for placed slices after reserving the transient window and the unmanaged share.
/// Slices being handed off get no reservation, because they are few and short-lived: they use free
/// memory or displace transient slices.
pub fn placed_capacity(window: Option<u64>, limit: u64) -> u64 {
    limit.saturating_sub(window.map_or(0, |window| window + limit / UNMANAGED_DIVISOR))
}

/// A slice in the eviction queues, and its place in its object.
pub(super) struct QueuedSlice {
    pub object: Arc<Object>,
    pub index: SliceIndex,
    /// Between being chosen and being removed, the slice may have been replaced by another at its
    /// index, which a fill may still be writing.
    pub slice: Weak<Slice>,
}

impl QueuedSlice {
    /// Removes the slice from its object. The caller must hold no lock.
    pub fn evict(self) {
        self.object.remove_slice(self.index, &self.slice);
    }
}

/// The eviction order of all complete slices in memory.
pub(super) struct EvictionQueues {
    /// The configured eviction policy, which orders the placed slices.
    pub policy: Box<dyn Policy>,
    pub slices: HashMap<EntryId, QueuedSlice>,
    placed_capacity: u64,
    unmanaged_share: u64,
    /// One queue for each [`Retention`] but `Placed`, in its order. Empty without a placement.
    unplaced: Vec<Queue>,
}

/// The slices of one retention other than `Placed`.
struct Queue {
    lru: Box<dyn Policy>,
    capacity: u64,
}

impl Queue {
    fn new(capacity: u64) -> Self {
        Self {
            lru: PolicyKind::Lru.build(capacity, Duration::ZERO),
            capacity,
        }
    }
}

impl EvictionQueues {
    pub fn new(policy: Box<dyn Policy>, limit: u64, window: Option<u64>) -> Self {
        let unplaced = match window {
            // The overhead is added so that a window of one slice can hold that slice.
            Some(window) => vec![
                Queue::new(window + SLICE_OVERHEAD),
                Queue::new(limit),
                Queue::new(limit),
            ],
            None => Vec::new(),
        };
        Self {
            policy,
            slices: HashMap::default(),
            placed_capacity: placed_capacity(window, limit),
            unmanaged_share: limit / UNMANAGED_DIVISOR,
            unplaced,
        }
    }

    pub fn belongs_to(&self, id: EntryId, object: &Object) -> bool {
        self.slices
            .get(&id)
            .is_some_and(|queued| std::ptr::eq(Arc::as_ptr(&queued.object), object))
    }

    pub fn weight(&self) -> u64 {
        let unplaced: u64 = self.unplaced.iter().map(|queue| queue.lru.weight()).sum();
        self.policy.weight() + unplaced
    }

    pub fn insert(
        &mut self,
        id: EntryId,
        weight: u64,
        retention: Retention,
        provenance: Provenance,
    ) {
        self.remove(id);
        match self.unplaced.get_mut(retention as usize) {
            Some(queue) => queue.lru.insert(id, weight, provenance),
            None => self.policy.insert(id, weight, provenance),
        }
    }

    pub fn remove(&mut self, id: EntryId) {
        for queue in &mut self.unplaced {
            queue.lru.remove(id);
        }
        self.policy.remove(id);
    }

    pub fn apply_touches(&mut self, touches: &mut Vec<EntryId>) {
        for id in touches.drain(..) {
            if !self.unplaced.iter_mut().any(|queue| queue.lru.touch(id)) {
                self.policy.touch(id);
            }
        }
    }

    /// The next slice to evict. Placed slices go last, unless they exceed their capacity in memory,
    /// as they do when the placement also counts on a disk.
    pub fn evict(&mut self) -> Option<EntryId> {
        if let Some(unmanaged) = self.unplaced.get_mut(Retention::Unmanaged as usize)
            && unmanaged.lru.weight() > self.unmanaged_share
        {
            return unmanaged.lru.evict();
        }
        if self.policy.weight() <= self.placed_capacity
            && let Some(id) = self.unplaced.iter_mut().find_map(|queue| queue.lru.evict())
        {
            return Some(id);
        }
        self.policy.evict()
    }

    /// The next slice to evict from a queue that is over its capacity, if one is.
    pub fn evict_overflow(&mut self) -> Option<EntryId> {
        let queue = self
            .unplaced
            .iter_mut()
            .find(|queue| queue.lru.weight() > queue.capacity)?;
        queue.lru.evict()
    }
}
