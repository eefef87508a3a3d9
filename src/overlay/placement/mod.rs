//! Placement: which node keeps which block. A [`PlacementStrategy`] is one node's part in a
//! placement. Its inputs are viewers' reads, arriving bytes and peers' directory updates, and its
//! outputs are [`Decision`]s and [`PlacementAction`]s. It sees identifiers and sizes, never the
//! bytes.

mod block;
mod budget;
mod chain;
mod directory;
mod group;
mod grouping;
mod inventory;
mod strategy;
#[cfg(test)]
pub mod testing;

pub use self::block::{Block, BlockAccess, BlockInfo, OriginId};
pub use self::budget::{
    BudgetController, BudgetState, GIB, GreedyOrder, Item, Pinning, SlotParams, SlotPlan,
    best_of_both,
};
pub use self::chain::Chain;
pub use self::directory::DirectoryUpdate;
pub use self::group::GroupMember;
pub use self::grouping::{DEFAULT_THETA, Group, nearest};
pub use self::inventory::{Inventory, PlacementAction};
pub use self::strategy::{Decision, PlacementStrategy, WINDOW_DIVISOR};
pub use crate::config::PlacementMode;
