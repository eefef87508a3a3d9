//! The stored slices that make up a held block.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use super::blocks::stored_size;
use crate::http_cache::{Key, SliceIndex, Usability, VaryKey};
use crate::overlay::placement::BlockInfo;
use crate::store::{Object, PurgeState, Retention, Store};

/// What this node has stored of a block.
#[derive(Clone)]
pub(super) struct HeldBlock {
    pub info: BlockInfo,
    /// One for each segment and variant.
    pub objects: Vec<HeldObject>,
}

/// The slices of one object that belong to a held block.
#[derive(Clone)]
pub(super) struct HeldObject {
    pub key: Key,
    pub vary_key: VaryKey,
    /// The object is dropped when its last slice leaves memory, although the disk may still have
    /// its slices.
    object: Weak<Object>,
    pub slices: BTreeSet<SliceIndex>,
    /// The bytes that the slices took at the last `update_size`.
    pub size: u64,
}

impl HeldObject {
    /// An entry for `object` that has no slices yet.
    pub fn new(object: &Arc<Object>, vary_key: VaryKey) -> Self {
        Self {
            key: object.key.clone(),
            vary_key,
            object: Arc::downgrade(object),
            slices: BTreeSet::new(),
            size: 0,
        }
    }

    /// Whether the slices are those of this very object, and not of another copy with its key.
    pub fn refers_to(&self, object: &Arc<Object>) -> bool {
        std::ptr::eq(self.object.as_ptr(), Arc::as_ptr(object))
    }

    /// The runs of consecutive slices.
    pub fn runs(&self) -> Vec<Range<SliceIndex>> {
        let mut runs: Vec<Range<SliceIndex>> = Vec::new();
        for &index in &self.slices {
            match runs.last_mut() {
                Some(run) if run.end == index => run.end = index.plus(1),
                _ => runs.push(index..index.plus(1)),
            }
        }
        runs
    }

    pub fn update_size(&mut self, object: &Object) {
        let runs = self.runs().into_iter();
        self.size = runs.map(|run| stored_size(object, run)).sum();
    }

    /// Moves the slices to transient memory, from which they are soon evicted.
    pub fn release(&self, store: &Store) {
        let Some(object) = self.object.upgrade() else {
            return;
        };
        for &index in &self.slices {
            store
                .memory
                .set_retention(&object, index, Retention::Transient);
        }
    }

    /// Forgets the slices that the store has lost, and releases them all if the object can no
    /// longer be served. Tells whether any remain.
    pub fn prune(&mut self, store: &Store) -> bool {
        let Some(object) = self.object.upgrade() else {
            return store
                .disk
                .as_ref()
                .is_some_and(|disk| disk.lists(&self.key));
        };
        let head = object.head();
        let usability = head
            .freshness
            .usability(&Default::default(), SystemTime::now());
        if store.apply_purges(&object) == PurgeState::Purged
            || object.is_invalidated()
            || (usability == Usability::Stale && head.revalidation_headers().is_empty())
        {
            self.release(store);
            return false;
        }
        let is_in_memory = |index| {
            object
                .slice(index)
                .is_some_and(|slice| slice.complete_bytes().is_some())
        };
        self.slices
            .retain(|&index| is_in_memory(index) || store.is_on_disk(&object, index));
        self.update_size(&object);
        !self.slices.is_empty()
    }
}
