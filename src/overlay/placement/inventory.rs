//! The blocks that one node holds, the space that they hold, and the actions that are pending for
//! them.

use foldhash::HashMap;

use super::block::Block;
use super::directory::{Directory, Kind};
use crate::config::NodeName;

/// The most blocks that a node holds. A block weighs at least the capacity divided by this, which
/// bounds every table of blocks.
pub(super) const MAX_BLOCKS: u64 = 100_000;

/// Work that a strategy leaves for its caller.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PlacementAction {
    /// Stop keeping the block's bytes.
    Release(Block),
    /// Hand the block off to that node. If the node accepts it, set the block's size here to zero.
    Move(Block, NodeName),
}

/// The blocks that one node holds for its placement, each with its weight.
pub struct Inventory {
    pub directory: Directory,
    pub actions: Vec<PlacementAction>,
    /// The bytes that each block is charged against the capacity.
    weights: HashMap<Block, u64>,
    capacity: u64,
    used: u64,
}

impl Inventory {
    pub fn new(name: NodeName, capacity: u64) -> Self {
        let directory = Directory::new(name, capacity);
        Self {
            directory,
            actions: Vec::new(),
            weights: HashMap::default(),
            capacity,
            used: 0,
        }
    }

    pub fn has(&self, block: Block) -> bool {
        self.weights.contains_key(&block)
    }

    pub(super) fn weight(&self, block: Block) -> u64 {
        self.weights.get(&block).copied().unwrap_or(0)
    }

    pub fn blocks(&self) -> impl ExactSizeIterator<Item = Block> {
        self.weights.keys().copied()
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    pub(super) fn free(&self) -> u64 {
        self.capacity.saturating_sub(self.used)
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.used > self.capacity
    }

    pub(super) fn weight_for_size(&self, bytes: u64) -> u64 {
        bytes.max(self.capacity / MAX_BLOCKS)
    }

    /// Starts to hold a block, or changes the kind that it is held as. Returns its weight.
    pub(super) fn hold(&mut self, block: Block, kind: Kind) -> u64 {
        for held in Kind::HELD {
            self.directory.set_own(held, block, (held == kind).into());
        }
        self.set_weight(block, self.weight(block))
    }

    pub(super) fn set_weight(&mut self, block: Block, bytes: u64) -> u64 {
        let weight = self.weight_for_size(bytes);
        self.used = self.used + weight - self.weights.insert(block, weight).unwrap_or(0);
        self.directory.free = self.free();
        weight
    }

    pub(super) fn release(&mut self, block: Block) {
        let Some(weight) = self.weights.remove(&block) else {
            return;
        };
        self.used -= weight;
        self.directory.free = self.free();
        for kind in Kind::HELD {
            self.directory.set_own(kind, block, 0);
        }
        self.actions.push(PlacementAction::Release(block));
    }
}
