//! The blocks that one node holds, the room that they take, and what it must do about them.

use foldhash::HashMap;

use super::Block;
use super::directory::{Directory, Kind};
use crate::overlay::NodeName;

/// A block weighs at least this share of the capacity, which bounds every table of blocks.
pub(super) const MAX_BLOCKS: u64 = 100_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PlacementAction {
    /// The bytes are no longer to be kept.
    Release(Block),
    /// Give the block to that node, and if it takes it, [weigh](super::Placer::weigh) it as nothing.
    Move(Block, NodeName),
}

pub struct Inventory {
    pub directory: Directory,
    pub actions: Vec<PlacementAction>,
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

    pub(super) fn room(&self) -> u64 {
        self.capacity.saturating_sub(self.used)
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.used > self.capacity
    }

    pub(super) fn weight_of(&self, bytes: u64) -> u64 {
        bytes.max(self.capacity / MAX_BLOCKS)
    }

    /// Takes a block on, or holds it in another way. Returns its weight.
    pub(super) fn take(&mut self, block: Block, kind: Kind) -> u64 {
        for held in Kind::HELD {
            self.directory.state(held, block, (held == kind).into());
        }
        self.set_weight(block, self.weight(block))
    }

    pub(super) fn set_weight(&mut self, block: Block, bytes: u64) -> u64 {
        let weight = self.weight_of(bytes);
        self.used = self.used + weight - self.weights.insert(block, weight).unwrap_or(0);
        self.directory.room = self.room();
        weight
    }

    pub(super) fn release(&mut self, block: Block) {
        let Some(weight) = self.weights.remove(&block) else {
            return;
        };
        self.used -= weight;
        self.directory.room = self.room();
        Kind::HELD
            .into_iter()
            .for_each(|kind| self.directory.state(kind, block, 0));
        self.actions.push(PlacementAction::Release(block));
    }
}
