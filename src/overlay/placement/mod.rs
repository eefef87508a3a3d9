//! Which node keeps what. A [`PlacementStrategy`] is one node's part in a placement: it hears what viewers read,
//! what arrives and what its peers hold, and answers with a [`Decision`] or a [`PlacementAction`]. It sees names
//! and sizes, never the bytes.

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

/// The unit that is placed: a stretch of a file, or a run of a title's segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Block {
    /// A well-mixed hash that is the same on every node.
    pub title: u64,
    pub number: u32,
}

impl Block {
    fn at(self, number: u32) -> Self {
        Self { number, ..self }
    }

    fn hash(self) -> u64 {
        self.title ^ u64::from(self.number).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

/// Tells origins apart, alike on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct OriginId(pub u64);

/// A block, and what is known of it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct BlockInfo {
    pub block: Block,
    /// The room that all of it takes.
    pub size: u64,
    /// How many blocks its title has.
    pub blocks: u32,
    pub origin: OriginId,
    /// Whether another node can take it over piece by piece, as it arrives.
    pub is_portable: bool,
}

/// A viewer's read within one block.
#[derive(Clone, Copy, Debug)]
pub struct BlockAccess {
    /// How much of the block it is, from 0 to 1.
    pub share: f64,
    /// It is a request's first read in this block.
    pub is_reference: bool,
    /// It begins at the block's first byte.
    pub is_entry: bool,
    /// It ends at the title's last byte.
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
    Keep,
    HandOff(NodeName),
    /// They are for the viewer, and stay only for as long as the node's window has room.
    Pass,
}

/// Times are durations since any fixed moment.
pub trait PlacementStrategy: Send {
    fn inventory(&mut self) -> &mut Inventory;

    fn view(&mut self, info: &BlockInfo, visit: BlockAccess, now: Duration);

    fn place(&mut self, info: &BlockInfo, is_from_origin: bool, now: Duration) -> Decision;

    /// Notes how much room a block that is held now takes, and gives up others to make it.
    fn set_size(&mut self, block: Block, bytes: u64);

    /// Whether to take a block that another node gives.
    fn accept(&mut self, info: &BlockInfo, _now: Duration) -> bool {
        self.inventory().has(info.block)
    }

    /// Takes the nodes that have this placement, and the groups that this one is in.
    fn set_members(&mut self, _alike: Vec<NodeName>, _groups: Vec<Group>) {}

    /// Tells whether the notice followed the last from its sender. If not, the sender starts again.
    fn handle_update(&mut self, notice: &DirectoryUpdate) -> bool {
        self.inventory().directory.hear(notice).is_some()
    }

    /// Called for each block that is held, every so often.
    fn review(&mut self, _block: Block, _now: Duration) {}

    fn tick(&mut self, _now: Duration) {}
}
