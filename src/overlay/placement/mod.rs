//! Placement: which node keeps which block. A [`PlacementStrategy`] is one node's part in a
//! placement. Its inputs are viewers' reads, arriving bytes and peers' directory updates, and its
//! outputs are [`Decision`]s and [`PlacementAction`]s. It sees identifiers and sizes, never the
//! bytes.

mod budget;
mod chain;
mod directory;
mod group;
mod grouping;
mod inventory;
#[cfg(test)]
pub mod testing;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::budget::{
    BudgetController, BudgetState, GIB, GreedyOrder, Item, Pinning, SlotParams, SlotPlan,
    best_of_both,
};
pub use self::chain::Chain;
pub use self::directory::{DirectoryUpdate, Kind};
pub use self::group::GroupMember;
pub use self::grouping::{Group, nearest};
pub use self::inventory::{Inventory, PlacementAction};
use super::NodeName;
pub use crate::config::PlacementMode;

/// The unit that is placed: a range of a file, or consecutive segments of a title.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Block {
    /// A well-mixed hash that identifies the title, and is the same on every node.
    pub title: u64,
    pub number: u32,
}

impl Block {
    fn with_number(self, number: u32) -> Self {
        Self { number, ..self }
    }

    fn hash(self) -> u64 {
        self.title ^ u64::from(self.number).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

/// An origin's identifier, which is the same on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct OriginId(pub u64);

/// A block's metadata.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct BlockInfo {
    pub block: Block,
    /// The bytes that the whole block takes.
    pub size: u64,
    /// How many blocks its title has.
    pub blocks: u32,
    pub origin: OriginId,
    /// Whether the block can be handed off to another node in parts, as it arrives.
    pub is_portable: bool,
}

/// A viewer's read within one block.
#[derive(Clone, Copy, Debug)]
pub struct BlockAccess {
    /// The fraction of the block that is read, from 0 to 1.
    pub share: f64,
    /// The read is a request's first in this block.
    pub is_reference: bool,
    /// The read begins at the block's first byte.
    pub is_entry: bool,
    /// The read ends at the title's last byte.
    pub is_exit: bool,
}

impl BlockAccess {
    pub const WHOLE: Self = Self {
        share: 1.0,
        is_reference: true,
        is_entry: true,
        is_exit: false,
    };
}

/// What becomes of bytes that have arrived at a node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Decision {
    /// This node stores them as a placed block.
    Keep,
    /// They are sent to the block's owner.
    HandOff(NodeName),
    /// They are only for the viewer, and stay as long as the node's `--window` has space for them.
    Pass,
}

/// One node's part in a placement. Times are durations since any fixed moment.
pub trait PlacementStrategy: Send {
    fn inventory(&mut self) -> &mut Inventory;

    /// Records a viewer's read.
    fn view(&mut self, info: &BlockInfo, access: BlockAccess, now: Duration);

    /// Decides what becomes of bytes of a block that have arrived.
    fn place(&mut self, info: &BlockInfo, is_from_origin: bool, now: Duration) -> Decision;

    /// Records the bytes that a held block now takes, and evicts other blocks if it no longer fits.
    fn set_size(&mut self, block: Block, bytes: u64);

    /// Whether to accept a block that another node hands off.
    fn accept(&mut self, info: &BlockInfo, _now: Duration) -> bool {
        self.inventory().has(info.block)
    }

    /// Sets the nodes that use this placement, and the groups that this node is in.
    fn set_members(&mut self, _members: Vec<NodeName>, _groups: Vec<Group>) {}

    /// Applies a peer's directory update. Tells whether it was in sequence; if not, the sender
    /// starts again with its whole table.
    fn handle_update(&mut self, update: &DirectoryUpdate) -> bool {
        self.inventory().directory.apply_update(update).is_some()
    }

    /// Called periodically for each block that is held.
    fn review(&mut self, _block: Block, _now: Duration) {}

    fn tick(&mut self, _now: Duration) {}
}
