//! A simulated node's state under the `group`, `chain` and `budget` placements. Each object is a
//! title of one block.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::scheme::Rules;
use super::topology::Topology;
use super::tree::Overlay;
use crate::config::PlacementMode;
use crate::eviction::EntryId;
use crate::overlay::NodeName;
use crate::overlay::placement::{
    Block, Chain, DEFAULT_THETA, Group, GroupMember, Inventory, OriginId, Pinning,
    PlacementStrategy, WINDOW_DIVISOR,
};
use crate::sim::{Capacity, Request};

pub(super) const ORIGIN: OriginId = OriginId(0);

pub(super) enum Strategy {
    Budget(Box<Pinning>),
    Other(Box<dyn PlacementStrategy>),
}

/// One node's strategy, and the blocks whose bytes it has.
pub(super) struct Blocks {
    pub strategy: Strategy,
    pub kept: HashMap<EntryId, Request>,
}

/// The capacity for the objects that a node serves and does not own.
pub(super) fn window(capacity: Capacity) -> Capacity {
    match capacity {
        Capacity::Objects(count) => Capacity::Objects(count / WINDOW_DIVISOR),
        Capacity::Bytes(bytes) => Capacity::Bytes(bytes / WINDOW_DIVISOR),
    }
}

/// The groups that a manager would form.
pub(super) fn groups(topology: &Topology, overlay: &Overlay, rules: &Rules) -> Vec<Group> {
    let root = &topology.names[rules.origin];
    let mut parents = BTreeMap::new();
    for (name, table) in topology.names.iter().zip(&overlay.tables) {
        if let Some(parent) = table.next_hop(root) {
            parents.insert(name.clone(), parent.clone());
        }
    }
    let theta = topology.sites().min(DEFAULT_THETA) as u32;
    Group::form(ORIGIN, root, &parents, |_| Some(1), theta)
}

pub(super) fn block_of(id: EntryId) -> Block {
    Block {
        title: id.0,
        number: 0,
    }
}

impl Blocks {
    /// `None` under `pool` and `edge`.
    pub fn new(
        name: &NodeName,
        members: &[NodeName],
        groups: &[Group],
        rules: &Rules,
    ) -> Option<Self> {
        let capacity = rules.capacity.amount() - window(rules.capacity).amount();
        let inventory = Inventory::new(name.clone(), capacity);
        let strategy = match rules.placement {
            PlacementMode::Pool | PlacementMode::Edge => return None,
            PlacementMode::Group => {
                let policy = rules.policy.build(capacity, rules.lifetime);
                Strategy::Other(Box::new(GroupMember::new(inventory, policy)))
            }
            PlacementMode::Chain => Strategy::Other(Box::new(Chain::new(inventory))),
            PlacementMode::Budget => Strategy::Budget(Box::new(Pinning::new(inventory))),
        };
        let mut blocks = Self {
            strategy,
            kept: HashMap::default(),
        };
        let own_groups = groups.iter().filter(|group| group.has(name)).cloned();
        blocks
            .strategy()
            .set_members(members.to_vec(), own_groups.collect());
        Some(blocks)
    }

    pub fn strategy(&mut self) -> &mut dyn PlacementStrategy {
        match &mut self.strategy {
            Strategy::Budget(pinning) => &mut **pinning,
            Strategy::Other(strategy) => &mut **strategy,
        }
    }

    pub fn owners(&mut self, id: EntryId) -> Vec<NodeName> {
        let directory = &self.strategy().inventory().directory;
        directory.locations(block_of(id)).cloned().collect()
    }
}
