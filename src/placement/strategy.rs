//! Chooses the strategy for a node's `--placement`.

use super::requests::BlockRequests;
use crate::config::NodeSettings;
use crate::overlay::placement::{
    Chain, GroupMember, Inventory, Pinning, PlacementMode, PlacementStrategy,
};

/// The strategy that this node runs. It is an enum because the budget placement has state and
/// methods beyond those of [`PlacementStrategy`].
pub(super) enum ActiveStrategy {
    Group(GroupMember),
    Chain(Chain),
    Budget(Pinning, BlockRequests),
}

impl ActiveStrategy {
    /// Returns `None` under `pool` and `edge`, which need no strategy.
    pub fn new(settings: &NodeSettings, inventory: Inventory) -> Option<Self> {
        match settings.placement.kind {
            PlacementMode::Pool | PlacementMode::Edge => None,
            PlacementMode::Group => {
                let policy = settings
                    .policy
                    .build(inventory.capacity(), settings.rp_lifetime);
                Some(Self::Group(GroupMember::new(inventory, policy)))
            }
            PlacementMode::Chain => Some(Self::Chain(Chain::new(inventory))),
            PlacementMode::Budget => {
                let pinning = Pinning::new(inventory);
                Some(Self::Budget(pinning, BlockRequests::default()))
            }
        }
    }

    pub fn as_dyn(&mut self) -> &mut dyn PlacementStrategy {
        match self {
            Self::Group(member) => member,
            Self::Chain(chain) => chain,
            Self::Budget(pinning, _) => pinning,
        }
    }

    /// The remembered requests, which only the budget placement has.
    pub fn block_requests(&mut self) -> Option<&mut BlockRequests> {
        match self {
            Self::Budget(_, requests) => Some(requests),
            Self::Group(_) | Self::Chain(_) => None,
        }
    }
}
