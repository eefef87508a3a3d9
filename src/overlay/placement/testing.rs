//! A test cluster of placement strategies. Nodes are named by one letter, directory updates and
//! handoffs arrive at once, and every block weighs 1.

use std::collections::BTreeMap;
use std::time::Duration;

use super::block::{Block, BlockAccess, BlockInfo, OriginId};
use super::grouping::Group;
use super::inventory::{Inventory, PlacementAction};
use super::strategy::{Decision, PlacementStrategy};
use crate::config::NodeName;

pub fn info(title: u64, number: u32, blocks: u32) -> BlockInfo {
    BlockInfo {
        block: Block { title, number },
        size: 1,
        blocks,
        origin: OriginId(0),
        is_portable: true,
    }
}

/// Parses pairs such as `ab`, a child and its parent.
pub fn parents(links: &str) -> BTreeMap<NodeName, NodeName> {
    links
        .split(' ')
        .map(|link| (link[..1].into(), link[1..].into()))
        .collect()
}

/// The nodes of the test cluster.
pub struct Fleet<P> {
    nodes: BTreeMap<NodeName, P>,
    awaited: Vec<(String, BlockInfo)>,
    now: Duration,
    pub origin_blocks: u32,
}

impl<P: PlacementStrategy> Fleet<P> {
    pub fn new(
        names: &str,
        capacity: u64,
        make: impl Fn(Inventory) -> P,
        groups: Vec<Group>,
    ) -> Self {
        let names: Vec<_> = names
            .chars()
            .map(|name| NodeName::from(&*name.to_string()))
            .collect();
        let nodes = names
            .iter()
            .map(|name| (name.clone(), make(Inventory::new(name.clone(), capacity))))
            .collect();
        let mut fleet = Self {
            nodes,
            awaited: Vec::new(),
            now: Duration::ZERO,
            origin_blocks: 0,
        };
        for node in fleet.nodes.values_mut() {
            node.set_members(names.clone(), groups.clone());
        }
        fleet.run_until_idle();
        fleet
    }

    pub fn node(&mut self, name: &str) -> &mut P {
        self.nodes.get_mut(&name.into()).unwrap()
    }

    pub fn lose(&mut self, name: &str) {
        self.nodes.remove(&name.into());
        let names: Vec<_> = self.nodes.keys().cloned().collect();
        for node in self.nodes.values_mut() {
            node.set_members(names.clone(), Vec::new());
        }
    }

    pub fn tick(&mut self, now: Duration) {
        self.now = now;
        for node in self.nodes.values_mut() {
            node.tick(now);
        }
        self.run_until_idle();
    }

    pub fn owners(&mut self, title: u64, number: u32) -> String {
        let has = |(name, node): (&NodeName, &mut P)| {
            node.inventory()
                .has(Block { title, number })
                .then(|| name.to_string())
        };
        self.nodes.iter_mut().filter_map(has).collect()
    }

    /// A viewer begins to read a block.
    pub fn enter(&mut self, name: &str, info: BlockInfo) {
        let now = self.now;
        self.node(name)
            .record_access(&info, BlockAccess::WHOLE, now);
        self.awaited.push((name.to_owned(), info));
        self.run_until_idle();
    }

    /// The blocks that viewers have entered reach their nodes.
    pub fn arrive(&mut self) {
        for (name, info) in std::mem::take(&mut self.awaited) {
            let block = info.block;
            let now = self.now;
            let is_from_origin = self
                .nodes
                .values_mut()
                .all(|node| node.inventory().weight(block) == 0);
            self.origin_blocks += u32::from(is_from_origin);
            match self.node(&name).place(&info, is_from_origin, now) {
                Decision::Keep => self.node(&name).set_size(block, 1),
                Decision::HandOff(owner) => self.hand_off(&owner, &info),
                Decision::Pass => {}
            }
            self.run_until_idle();
        }
    }

    pub fn request(&mut self, name: &str, info: BlockInfo) {
        self.enter(name, info);
        self.arrive();
    }

    fn hand_off(&mut self, owner: &NodeName, info: &BlockInfo) {
        let owner = self.nodes.get_mut(owner).unwrap();
        assert!(owner.accept(info, self.now));
        owner.set_size(info.block, 1);
    }

    /// Carries out actions and delivers directory updates until none is left.
    pub fn run_until_idle(&mut self) {
        let mut is_idle = true;
        for name in self.nodes.keys().cloned().collect::<Vec<_>>() {
            for action in std::mem::take(&mut self.node(name.as_str()).inventory().actions) {
                is_idle = false;
                if let PlacementAction::Move(block, to) = action {
                    self.hand_off(&to, &info(block.title, block.number, 1));
                    self.node(name.as_str()).set_size(block, 0);
                }
            }
            for (to, update) in self
                .node(name.as_str())
                .inventory()
                .directory
                .take_updates(true)
            {
                is_idle = false;
                let is_in_sequence = self.node(to.as_str()).handle_update(&update);
                self.node(name.as_str())
                    .inventory()
                    .directory
                    .handle_send_result(&to, is_in_sequence);
            }
        }
        if !is_idle {
            self.run_until_idle();
        }
    }
}
