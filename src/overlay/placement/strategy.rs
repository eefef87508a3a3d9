//! The interface that every placement implements.

use std::time::Duration;

use super::block::{Block, BlockAccess, BlockInfo};
use super::directory::DirectoryUpdate;
use super::grouping::Group;
use super::inventory::Inventory;
use crate::config::NodeName;

/// The default `--window` is `--memory` divided by this.
pub const WINDOW_DIVISOR: u64 = 8;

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
    fn record_access(&mut self, info: &BlockInfo, access: BlockAccess, now: Duration);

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
