//! Simulated nodes that run a real placement strategy.

use std::time::Duration;

use crate::overlay::NodeName;
use crate::overlay::placement::{
    Block, BlockInfo, Group, Inventory, OriginId, PlacementAction, PlacementStrategy,
};

/// The placement strategies of nodes numbered from 0, whose directory updates arrive at once.
pub struct SimGroup<P> {
    pub strategies: Vec<P>,
    pub names: Vec<NodeName>,
}

/// An action that causes traffic, as reported by [`SimGroup::run_until_idle`].
pub enum Cost {
    /// A handoff, over one hop.
    Move,
    /// A node dropped a block, which costs a directory update.
    Release { at: usize, origin: OriginId },
}

pub fn node_number(name: &NodeName) -> usize {
    name.as_str()
        .bytes()
        .fold(0, |number, digit| number * 10 + usize::from(digit - b'0'))
}

pub fn node_name(number: usize) -> NodeName {
    number.to_string().as_str().into()
}

impl<P: PlacementStrategy> SimGroup<P> {
    /// Creates `count` nodes that each hold `capacity` blocks. Every block has a size of 1.
    pub fn new(
        count: usize,
        capacity: u64,
        groups: &[Group],
        make: impl Fn(Inventory) -> P,
    ) -> Self {
        let names: Vec<_> = (0..count).map(node_name).collect();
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
            strategies: names.iter().map(join).collect(),
            names,
        };
        for node in 0..count {
            peers.send_updates(node);
        }
        peers
    }

    /// Offers a block to a node, which stores it if its strategy accepts.
    pub fn offer(&mut self, owner: usize, info: &BlockInfo, now: Duration) {
        if self.strategies[owner].accept(info, now) {
            self.strategies[owner].set_size(info.block, 1);
        }
    }

    /// Performs a node's pending actions and delivers its directory updates, and then does the same
    /// for every node that this gives work to.
    pub fn run_until_idle(
        &mut self,
        node: usize,
        now: Duration,
        block_info: impl Fn(Block) -> BlockInfo,
        mut on_cost: impl FnMut(Cost),
    ) {
        let mut pending = vec![node];
        while let Some(node) = pending.pop() {
            for action in std::mem::take(&mut self.strategies[node].inventory().actions) {
                match action {
                    PlacementAction::Release(block) => on_cost(Cost::Release {
                        at: node,
                        origin: block_info(block).origin,
                    }),
                    PlacementAction::Move(block, to) => {
                        let to = node_number(&to);
                        self.offer(to, &block_info(block), now);
                        self.strategies[node].set_size(block, 0);
                        on_cost(Cost::Move);
                        pending.extend([to, node]);
                    }
                }
            }
            pending.extend(self.send_updates(node));
        }
    }

    /// Delivers a node's directory updates. Returns the recipients that now have work to do.
    fn send_updates(&mut self, node: usize) -> Vec<usize> {
        let mut pending = Vec::new();
        for (name, update) in self.strategies[node]
            .inventory()
            .directory
            .take_updates(true)
        {
            let recipient = node_number(&name);
            let is_in_sync = self.strategies[recipient].handle_update(&update);
            let inventory = self.strategies[recipient].inventory();
            if !inventory.actions.is_empty() || inventory.directory.has_pending() {
                pending.push(recipient);
            }
            self.strategies[node]
                .inventory()
                .directory
                .handle_send_result(&name, is_in_sync);
        }
        pending
    }
}
