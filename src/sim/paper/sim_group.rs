//! The placers of numbered nodes, whose notices arrive at once.

use std::time::Duration;

use crate::overlay::NodeName;
use crate::overlay::placement::{
    Block, BlockInfo, Group, Inventory, OriginId, PlacementAction, PlacementStrategy,
};

pub struct SimGroup<P> {
    pub placers: Vec<P>,
    pub names: Vec<NodeName>,
}

/// What settling has cost.
pub enum Cost {
    /// Of one hop.
    Move,
    Release {
        at: usize,
        origin: OriginId,
    },
}

pub fn number_of(name: &NodeName) -> usize {
    name.as_str()
        .bytes()
        .fold(0, |number, digit| number * 10 + usize::from(digit - b'0'))
}

pub fn name_of(number: usize) -> NodeName {
    number.to_string().as_str().into()
}

impl<P: PlacementStrategy> SimGroup<P> {
    /// Every block weighs 1.
    pub fn new(
        count: usize,
        capacity: u64,
        groups: &[Group],
        make: impl Fn(Inventory) -> P,
    ) -> Self {
        let names: Vec<_> = (0..count).map(name_of).collect();
        let join = |name: &NodeName| {
            let mut strategy = make(Inventory::new(name.clone(), capacity));
            strategy.set_members(
                names.clone(),
                groups
                    .iter()
                    .filter(|group| group.has(name))
                    .cloned()
                    .collect(),
            );
            strategy
        };
        let mut peers = Self {
            placers: names.iter().map(join).collect(),
            names,
        };
        (0..count).for_each(|node| drop(peers.tell(node)));
        peers
    }

    pub fn give(&mut self, owner: usize, info: &BlockInfo, now: Duration) {
        if self.placers[owner].accept(info, now) {
            self.placers[owner].set_size(info.block, 1);
        }
    }

    /// Does a node's chores and delivers its notices, and then those that come of them.
    pub fn settle(
        &mut self,
        node: usize,
        now: Duration,
        parcel_of: impl Fn(Block) -> BlockInfo,
        mut pay: impl FnMut(Cost),
    ) {
        let mut unsettled = vec![node];
        while let Some(node) = unsettled.pop() {
            for chore in std::mem::take(&mut self.placers[node].inventory().actions) {
                match chore {
                    PlacementAction::Release(block) => pay(Cost::Release {
                        at: node,
                        origin: parcel_of(block).origin,
                    }),
                    PlacementAction::Move(block, to) => {
                        let (to, info) = (number_of(&to), &parcel_of(block));
                        self.give(to, info, now);
                        self.placers[node].set_size(block, 0);
                        pay(Cost::Move);
                        unsettled.extend([to, node]);
                    }
                }
            }
            unsettled.extend(self.tell(node));
        }
    }

    /// Returns the nodes that now have something to do.
    fn tell(&mut self, node: usize) -> Vec<usize> {
        let mut stirred = Vec::new();
        for (name, notice) in self.placers[node].inventory().directory.take_updates(true) {
            let hearer = &mut self.placers[number_of(&name)];
            let (is_in_step, inventory) = (hearer.handle_update(&notice), hearer.inventory());
            stirred.extend(
                (!inventory.actions.is_empty() || inventory.directory.has_pending())
                    .then(|| number_of(&name)),
            );
            self.placers[node]
                .inventory()
                .directory
                .answered(&name, is_in_step);
        }
        stirred
    }
}
