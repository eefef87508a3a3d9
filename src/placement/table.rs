//! Keeps the store in step with the placer: which slices make up each block that is held.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use super::addresses::Addresses;
use super::blocks::{BlockRange, weight_of};
use crate::fetch::{CacheRequest, ClusterView};
use crate::http_cache::{Key, SliceIndex, Span, Usability, VaryKey};
use crate::overlay::Epoch;
use crate::overlay::placement::{
    Block, BlockAccess, BlockInfo, Chain, GroupMember, Inventory, Pinning, PlacementMode,
    PlacementStrategy,
};
use crate::store::{Object, PurgeState, Retention, Store};

const AUDITS_AT_ONCE: usize = 500;
/// The least time from one round of audits to the next.
const AUDIT_INTERVAL: Duration = Duration::from_secs(1);

pub(super) enum Rule {
    Group(GroupMember),
    Chain(Chain),
    Budget(Pinning, Addresses),
}

impl Rule {
    pub fn addresses(&mut self) -> Option<&mut Addresses> {
        if let Self::Budget(_, addresses) = self {
            Some(addresses)
        } else {
            None
        }
    }

    pub fn strategy(&mut self) -> &mut dyn PlacementStrategy {
        match self {
            Self::Group(member) => member,
            Self::Chain(chain) => chain,
            Self::Budget(pinning, _) => pinning,
        }
    }
}

pub(super) struct BlockTable {
    pub rule: Rule,
    pub stowed: HashMap<Block, HeldBlock>,
    /// The blocks that are on their way to another node.
    pub moving: HashSet<Block>,
    pub unsaved: VecDeque<(Arc<Object>, SliceIndex, Bytes)>,
    store: Arc<Store>,
    epoch: Epoch,
    unaudited: Vec<Block>,
    next_audit: Duration,
}

#[derive(Clone)]
pub(super) struct HeldBlock {
    pub info: BlockInfo,
    /// One for each segment and variant.
    pub parts: Vec<Part>,
}

#[derive(Clone)]
pub(super) struct Part {
    pub key: Key,
    pub vary_key: VaryKey,
    /// It dies when the last slice has left memory, although the disk may still have them.
    object: Weak<Object>,
    slices: BTreeSet<SliceIndex>,
    weight: u64,
}

impl BlockTable {
    pub fn new(rule: Rule, store: Arc<Store>) -> Self {
        let (stowed, moving, unsaved, epoch, unaudited, next_audit) = Default::default();
        Self {
            rule,
            stowed,
            moving,
            unsaved,
            store,
            epoch,
            unaudited,
            next_audit,
        }
    }

    pub fn inventory(&mut self) -> &mut Inventory {
        self.rule.strategy().inventory()
    }

    pub fn adopt(&mut self, chart: &ClusterView, kind: PlacementMode) {
        if std::mem::replace(&mut self.epoch, chart.epoch) != chart.epoch {
            let alike = chart
                .others
                .values()
                .filter(|member| member.placement == kind);
            self.rule.strategy().set_members(
                alike.map(|member| member.name.clone()).collect(),
                chart.groups.clone(),
            );
        }
    }

    pub fn view(
        &mut self,
        block_range: &BlockRange,
        visit: BlockAccess,
        request: &CacheRequest,
        object: &Arc<Object>,
        read: &Span,
        now: Duration,
    ) {
        let (block, index) = (block_range.info.block, object.slicing.index(read.start));
        self.rule
            .strategy()
            .record_access(&block_range.info, visit, now);
        if let Some(addresses) = self.rule.addresses() {
            addresses.note(block_range, request, object);
        }
        // The slice may have been in the window since before its block was taken on.
        let is_stowed = |part: &Part| part.is_of(object) && part.slices.contains(&index);
        if self.inventory().has(block)
            && !self
                .stowed
                .get(&block)
                .is_some_and(|it| it.parts.iter().any(is_stowed))
        {
            self.keep(block_range, object, index);
        }
    }

    /// Keeps a slice of a block that is held. With an object's first, it keeps all others of the spot.
    pub fn keep(&mut self, block_range: &BlockRange, object: &Arc<Object>, index: SliceIndex) {
        // A copy that has been replaced may still be read, and must not take its successor's place.
        if !object.is_indexed() {
            return;
        }
        let (store, info, head) = (&self.store, block_range.info, object.head());
        let parts = &mut self
            .stowed
            .entry(info.block)
            .or_insert(HeldBlock {
                info,
                parts: Vec::new(),
            })
            .parts;
        let earlier = parts
            .iter()
            .position(|part| part.key == object.key && part.vary_key == head.vary_key);
        let (mut part, slices) = match earlier.map(|at| parts.swap_remove(at)) {
            Some(part) if part.is_of(object) => (part, index..index.plus(1)),
            earlier => {
                earlier.iter().for_each(|part| part.let_pass(store));
                let (key, vary_key, slices) =
                    (object.key.clone(), head.vary_key.clone(), BTreeSet::new());
                (
                    Part {
                        key,
                        vary_key,
                        object: Arc::downgrade(object),
                        slices,
                        weight: 0,
                    },
                    object.slicing.indices(&block_range.span),
                )
            }
        };
        for index in (slices.start.0..slices.end.0)
            .take(MAX_GATHERED)
            .map(SliceIndex)
            .chain([index])
        {
            let (bytes, is_on_disk) = (
                store.memory.set_retention(object, index, Retention::Placed),
                store.is_on_disk(object, index),
            );
            let is_new = (bytes.is_some() || is_on_disk) && part.slices.insert(index);
            let is_unsaved = is_new && store.disk.is_some() && !is_on_disk;
            self.unsaved.extend(
                bytes
                    .filter(|_| is_unsaved)
                    .map(|bytes| (object.clone(), index, bytes)),
            );
        }
        part.weigh(object);
        parts.push(part);
        self.weigh(info.block);
    }

    pub fn weight(&self, block: Block) -> u64 {
        self.stowed
            .get(&block)
            .iter()
            .flat_map(|stowed| &stowed.parts)
            .map(|part| part.weight)
            .sum()
    }

    pub fn weigh(&mut self, block: Block) {
        let weight = self.weight(block);
        self.rule.strategy().set_size(block, weight);
    }

    pub fn release(&mut self, block: Block) {
        if !self.inventory().has(block) {
            self.stowed
                .remove(&block)
                .iter()
                .flat_map(|stowed| &stowed.parts)
                .for_each(|part| part.let_pass(&self.store));
        }
    }

    /// Looks at some blocks for bytes that have been purged, replaced or lost, or have expired.
    pub fn audit(&mut self, now: Duration) {
        if self.unaudited.is_empty() && now >= self.next_audit {
            self.unaudited = self.rule.strategy().inventory().blocks().collect();
            self.next_audit = now + AUDIT_INTERVAL;
        }
        for block in self
            .unaudited
            .split_off(self.unaudited.len().saturating_sub(AUDITS_AT_ONCE))
        {
            if let Some(stowed) = self.stowed.get_mut(&block) {
                stowed.parts.retain_mut(|part| part.remains(&self.store));
                self.weigh(block);
            }
            self.rule.strategy().review(block, now);
        }
    }
}

/// Bounds the look at an object that is one block however long it is.
const MAX_GATHERED: usize = 1 << 16;

impl Part {
    fn is_of(&self, object: &Arc<Object>) -> bool {
        std::ptr::eq(self.object.as_ptr(), Arc::as_ptr(object))
    }

    /// Its unbroken stretches.
    pub fn runs(&self) -> Vec<Range<SliceIndex>> {
        let mut runs: Vec<Range<SliceIndex>> = Vec::new();
        for &index in &self.slices {
            let start = runs
                .pop_if(|run| run.end == index)
                .map_or(index, |run| run.start);
            runs.push(start..index.plus(1));
        }
        runs
    }

    fn weigh(&mut self, object: &Object) {
        self.weight = self
            .runs()
            .into_iter()
            .map(|run| weight_of(object, run))
            .sum();
    }

    fn let_pass(&self, store: &Store) {
        if let Some(object) = self.object.upgrade() {
            self.slices.iter().for_each(|&index| {
                drop(
                    store
                        .memory
                        .set_retention(&object, index, Retention::Transient),
                )
            });
        }
    }

    fn remains(&mut self, store: &Store) -> bool {
        let Some(object) = self.object.upgrade() else {
            return store
                .disk
                .as_ref()
                .is_some_and(|disk| disk.may_have(&self.key));
        };
        let head = object.head();
        let is_stale = head
            .freshness
            .usability(&Default::default(), SystemTime::now())
            == Usability::Stale;
        if store.purge_state(&object) == PurgeState::Purged
            || object.is_invalidated()
            || (is_stale && head.revalidation_headers().is_empty())
        {
            self.let_pass(store);
            return false;
        }
        let is_here = |index| {
            object
                .slice(index)
                .is_some_and(|slice| slice.complete_bytes().is_some())
        };
        self.slices
            .retain(|&index| is_here(index) || store.is_on_disk(&object, index));
        self.weigh(&object);
        !self.slices.is_empty()
    }
}
