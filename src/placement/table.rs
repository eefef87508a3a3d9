//! Keeps the store consistent with the strategy, by tracking the slices of each held block.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use super::blocks::BlockRange;
use super::held::{HeldBlock, HeldObject};
use super::strategy::ActiveStrategy;
use crate::fetch::ClusterView;
use crate::http_cache::SliceIndex;
use crate::overlay::Epoch;
use crate::overlay::placement::{Block, Inventory, PlacementMode, PlacementStrategy};
use crate::store::{Object, Retention, Store};

/// How many blocks one call of `sweep` checks.
const SWEEP_BATCH: usize = 500;
/// The least time from the start of one sweep over all blocks to the start of the next.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// The most slices that one call of `keep` looks for. An object that cannot be fetched in ranges is
/// one block, however long it is.
const MAX_SLICES_SCANNED: usize = 1 << 16;

/// The strategy, and the stored slices of each block that it holds.
pub(super) struct BlockTable {
    pub active: ActiveStrategy,
    pub held: HashMap<Block, HeldBlock>,
    /// The blocks that are being moved to another node.
    pub moving: HashSet<Block>,
    pub unsaved: VecDeque<UnsavedSlice>,
    store: Arc<Store>,
    /// The epoch whose members the strategy has.
    epoch: Epoch,
    /// The blocks that the current sweep has yet to check.
    unswept: Vec<Block>,
    next_sweep: Duration,
}

/// A kept slice that is waiting to be written to disk.
pub(super) struct UnsavedSlice {
    pub object: Arc<Object>,
    pub index: SliceIndex,
    pub bytes: Bytes,
}

impl BlockTable {
    pub fn new(active: ActiveStrategy, store: Arc<Store>) -> Self {
        Self {
            active,
            held: HashMap::default(),
            moving: HashSet::default(),
            unsaved: VecDeque::new(),
            store,
            epoch: Epoch::default(),
            unswept: Vec::new(),
            next_sweep: Duration::ZERO,
        }
    }

    pub fn strategy(&mut self) -> &mut dyn PlacementStrategy {
        self.active.as_dyn()
    }

    pub fn inventory(&mut self) -> &mut Inventory {
        self.strategy().inventory()
    }

    /// If the epoch has changed, gives the strategy its groups and the members that also use
    /// `mode`.
    pub fn update_members(&mut self, view: &ClusterView, mode: PlacementMode) {
        if self.epoch == view.epoch {
            return;
        }
        self.epoch = view.epoch;
        let members = view
            .others
            .values()
            .filter(|member| member.placement == mode)
            .map(|member| member.name.clone())
            .collect();
        self.strategy().set_members(members, view.groups.clone());
    }

    /// Whether a slice of this copy of an object is recorded as part of a block.
    pub fn has_slice(&self, block: Block, object: &Arc<Object>, index: SliceIndex) -> bool {
        let has_it = |held: &HeldObject| held.refers_to(object) && held.slices.contains(&index);
        self.held
            .get(&block)
            .is_some_and(|block| block.objects.iter().any(has_it))
    }

    /// Keeps a slice of a held block. The first call for an object also keeps all the other slices
    /// of `range` that are already stored.
    pub fn keep(&mut self, range: &BlockRange, object: &Arc<Object>, index: SliceIndex) {
        // A copy that has been replaced may still be read, and must not displace its successor.
        if !object.is_indexed() {
            return;
        }
        let store = &self.store;
        let head = object.head();
        let block = self.held.entry(range.info.block).or_insert(HeldBlock {
            info: range.info,
            objects: Vec::new(),
        });
        let existing = block
            .objects
            .iter()
            .position(|held| held.key == object.key && held.vary_key == head.vary_key)
            .map(|position| block.objects.swap_remove(position));
        let (mut held, slices) = match existing {
            Some(held) if held.refers_to(object) => (held, index..index.plus(1)),
            replaced => {
                if let Some(replaced) = replaced {
                    replaced.release(store);
                }
                let held = HeldObject::new(object, head.vary_key.clone());
                (held, object.slicing.indices(&range.span))
            }
        };
        let scanned = (slices.start.0..slices.end.0).take(MAX_SLICES_SCANNED);
        for index in scanned.map(SliceIndex).chain([index]) {
            let bytes = store.memory.set_retention(object, index, Retention::Placed);
            let is_on_disk = store.is_on_disk(object, index);
            if bytes.is_none() && !is_on_disk {
                continue;
            }
            let is_new = held.slices.insert(index);
            let needs_saving = is_new && store.disk.is_some() && !is_on_disk;
            if needs_saving && let Some(bytes) = bytes {
                self.unsaved.push_back(UnsavedSlice {
                    object: object.clone(),
                    index,
                    bytes,
                });
            }
        }
        held.update_size(object);
        block.objects.push(held);
        self.report_size(range.info.block);
    }

    /// The bytes that a block's stored slices take.
    pub fn size(&self, block: Block) -> u64 {
        match self.held.get(&block) {
            Some(block) => block.objects.iter().map(|held| held.size).sum(),
            None => 0,
        }
    }

    /// Passes a block's current size to the strategy, which may drop a block of size zero.
    pub fn report_size(&mut self, block: Block) {
        let size = self.size(block);
        self.strategy().set_size(block, size);
    }

    /// Releases a block's slices, unless the strategy has taken the block again since it queued the
    /// release.
    pub fn release(&mut self, block: Block) {
        if !self.inventory().has(block)
            && let Some(block) = self.held.remove(&block)
        {
            for held in &block.objects {
                held.release(&self.store);
            }
        }
    }

    /// Checks the next batch of held blocks for slices that have been purged, replaced or lost, or
    /// have expired.
    pub fn sweep(&mut self, now: Duration) {
        if self.unswept.is_empty() && now >= self.next_sweep {
            self.unswept = self.inventory().blocks().collect();
            self.next_sweep = now + SWEEP_INTERVAL;
        }
        let batch_start = self.unswept.len().saturating_sub(SWEEP_BATCH);
        for block in self.unswept.split_off(batch_start) {
            if let Some(held) = self.held.get_mut(&block) {
                held.objects.retain_mut(|object| object.prune(&self.store));
                self.report_size(block);
            }
            self.strategy().review(block, now);
        }
    }
}
