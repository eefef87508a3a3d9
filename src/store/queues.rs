//! The slices in memory, and the order in which they leave.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::object::Object;
use super::writer::SLICE_OVERHEAD;
use crate::eviction::{EntryId, Policy, PolicyKind, Provenance};
use crate::http_cache::SliceIndex;

/// Under a placement, what it does not place is sure of one part in this many of the memory.
const SUNDRY_SHARE: u64 = 32;

/// On what terms a slice is in memory. Without a placement, all are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retention {
    /// In the window, for viewers just behind the one who fetched it.
    Transient,
    /// Another node is about to take it.
    Transferring,
    /// No placement deals with it, as with a playlist. A stream must not wash it out of the window.
    Unmanaged,
    Placed,
}

/// The memory that the queues leave for kept slices. Loans are few and brief, and take what is free or passing.
pub fn placed_capacity(window: Option<u64>, limit: u64) -> u64 {
    limit.saturating_sub(window.map_or(0, |window| window + limit / SUNDRY_SHARE))
}

pub(super) struct EvictionQueues {
    pub policy: Box<dyn Policy>,
    pub slices: HashMap<EntryId, (Arc<Object>, SliceIndex)>,
    room_to_keep: u64,
    sundry_share: u64,
    /// A queue with its room for each retention but the last; none without a placement.
    queues: Vec<(Box<dyn Policy>, u64)>,
}

impl EvictionQueues {
    pub fn new(policy: Box<dyn Policy>, limit: u64, window: Option<u64>) -> Self {
        // A window of one slice must hold that slice.
        let rooms = window
            .into_iter()
            .flat_map(|window| [window + SLICE_OVERHEAD, limit, limit]);
        let queues = rooms
            .map(|room| (PolicyKind::Lru.build(room, Duration::ZERO), room))
            .collect();
        Self {
            policy,
            slices: HashMap::default(),
            room_to_keep: placed_capacity(window, limit),
            sundry_share: limit / SUNDRY_SHARE,
            queues,
        }
    }

    pub fn is_of(&self, id: EntryId, object: &Object) -> bool {
        self.slices
            .get(&id)
            .is_some_and(|(owner, _)| std::ptr::eq(&**owner, object))
    }

    pub fn insert(&mut self, id: EntryId, weight: u64, retention: Retention, from: Provenance) {
        self.remove(id);
        self.queues
            .get_mut(retention as usize)
            .map_or(&mut self.policy, |(queue, _)| queue)
            .insert(id, weight, from);
    }

    pub fn remove(&mut self, id: EntryId) {
        self.queues
            .iter_mut()
            .for_each(|(queue, _)| queue.remove(id));
        self.policy.remove(id);
    }

    pub fn apply(&mut self, touches: &mut Vec<EntryId>) {
        for id in touches.drain(..) {
            if !self.queues.iter_mut().any(|(queue, _)| queue.touch(id)) {
                self.policy.touch(id);
            }
        }
    }

    /// Kept slices leave last, unless there are more than memory has room for, as there are with a disk.
    pub fn evict(&mut self) -> Option<EntryId> {
        if let Some((sundry, _)) = self.queues.get_mut(Retention::Unmanaged as usize)
            && sundry.weight() > self.sundry_share
        {
            return sundry.evict();
        }
        let spares_kept = self.policy.weight() <= self.room_to_keep;
        let queued = self
            .queues
            .iter_mut()
            .filter(|_| spares_kept)
            .find_map(|(queue, _)| queue.evict());
        queued.or_else(|| self.policy.evict())
    }

    pub fn overflow(&mut self) -> Option<EntryId> {
        self.queues
            .iter_mut()
            .find(|(queue, room)| queue.weight() > *room)?
            .0
            .evict()
    }
}
