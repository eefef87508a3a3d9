//! The `group` placement: one member's part. A group keeps one copy of a block, and the other
//! members know its location. A node that is in no group for an origin keeps every block that its
//! viewers request.

use std::time::Duration;

use foldhash::HashMap;

use super::block::{Block, BlockAccess, BlockInfo, OriginId};
use super::directory::{DirectoryUpdate, Kind};
use super::grouping::Group;
use super::inventory::{Inventory, PlacementAction};
use super::strategy::{Decision, PlacementStrategy};
use crate::config::NodeName;
use crate::eviction::{EntryId, Policy, Provenance};
use crate::overlay::coordinator::coordinator_among;

/// A block's request counts are halved when their sum reaches this, so that the block follows its
/// viewers when they move.
const MAX_DEMAND: u32 = 32;
/// The most references to a block, from one directory update, that reach the eviction policy.
const MAX_TOUCHES: u32 = 8;
/// In a full group, a member that has taken no block for this many rounds gets the next one. A
/// round is as many turns as the group has members.
const MAX_ROUNDS_SKIPPED: u64 = 2;
/// A younger copy is not treated as a duplicate, since it may be the destination of a move.
const MIN_DUPLICATE_AGE: Duration = Duration::from_secs(1);

/// One node's strategy under the `group` placement.
pub struct GroupMember {
    inventory: Inventory,
    policy: Box<dyn Policy>,
    groups: HashMap<OriginId, Group>,
    owned: HashMap<EntryId, OwnedBlock>,
    /// Counts the times that any member has taken a block.
    turn: u64,
    /// The turn at which each member last took a block.
    turns: HashMap<NodeName, u64>,
}

/// A block of which this node keeps the group's copy.
struct OwnedBlock {
    block: Block,
    origin: OriginId,
    since: Duration,
    /// Request counts by the neighbour that they came through. Those of this node's own viewers are
    /// under its own name.
    demand: Vec<(NodeName, u32)>,
}

fn entry_id(block: Block) -> EntryId {
    EntryId(block.hash())
}

impl GroupMember {
    pub fn new(inventory: Inventory, policy: Box<dyn Policy>) -> Self {
        Self {
            inventory,
            policy,
            groups: HashMap::default(),
            owned: HashMap::default(),
            turn: 0,
            turns: HashMap::default(),
        }
    }

    pub fn group(&self, origin: OriginId) -> Option<&Group> {
        self.groups.get(&origin)
    }

    /// The other member that keeps a block.
    pub fn owner(&self, block: Block, origin: OriginId) -> Option<&NodeName> {
        let group = self.group(origin)?;
        self.inventory
            .directory
            .locations(block)
            .find(|name| group.has(name))
    }

    /// Chooses the owner of a new block; `None` means this node. It is the first member with free
    /// space on the path from here up to the group's head, or else any member with free space.
    ///
    /// When all are full, the paper's rule would put all new content on the head, and what the
    /// others hold would never be evicted. So this node keeps the block, unless some member has
    /// been skipped for long.
    fn choose_owner(&self, info: &BlockInfo) -> Option<NodeName> {
        let group = self.group(info.origin)?;
        let directory = &self.inventory.directory;
        let has_space = |name: &&NodeName| {
            directory
                .free_of(name)
                .is_some_and(|free| free >= info.size)
        };
        let owner = group
            .path_to_head(&directory.name)
            .chain(group.members())
            .find(has_space)
            .or_else(|| self.longest_skipped(group))?;
        (*owner != directory.name).then(|| owner.clone())
    }

    /// The reachable member that has gone longest without taking a block, if that is too long.
    fn longest_skipped<'a>(&self, group: &'a Group) -> Option<&'a NodeName> {
        let turns_skipped =
            |name: &NodeName| self.turn - self.turns.get(name).copied().unwrap_or(0);
        let longest = group
            .members()
            .filter(|name| self.inventory.directory.free_of(name).is_some())
            .max_by_key(|name| turns_skipped(name))?;
        let limit = MAX_ROUNDS_SKIPPED * group.members().count() as u64;
        (turns_skipped(longest) > limit).then_some(longest)
    }

    fn note_turn(&mut self, owner: &NodeName) {
        self.turn += 1;
        self.turns.insert(owner.clone(), self.turn);
    }

    /// Counts references from a member's viewers. Repeated requests move the block one hop toward
    /// them, unless as many come from elsewhere.
    fn count_references(&mut self, block: Block, requester: &NodeName, count: u32) {
        let Some(owned) = self.owned.get_mut(&entry_id(block)) else {
            return;
        };
        for _ in 0..count.min(MAX_TOUCHES) {
            self.policy.touch(entry_id(block));
        }
        let Some(group) = self.groups.get(&owned.origin) else {
            return;
        };
        if !group.has(requester) {
            return;
        }
        let directory = &self.inventory.directory;
        let side = group
            .next_hop(&directory.name, requester)
            .unwrap_or(&directory.name);
        let before = match owned.demand.iter().position(|(name, _)| name == side) {
            Some(position) => owned.demand.remove(position).1,
            None => 0,
        };
        let from_side = before + count.min(MAX_DEMAND);
        let from_elsewhere: u32 = owned.demand.iter().map(|(_, requests)| requests).sum();
        if from_side >= from_elsewhere + 2 && directory.is_reachable(side) {
            owned.demand.clear();
            self.inventory
                .actions
                .push(PlacementAction::Move(block, side.clone()));
            return;
        }
        owned.demand.push((side.clone(), from_side));
        if from_side + from_elsewhere >= MAX_DEMAND {
            for (_, requests) in &mut owned.demand {
                *requests /= 2;
            }
        }
    }

    fn release(&mut self, id: EntryId) {
        if let Some(owned) = self.owned.remove(&id) {
            self.inventory.release(owned.block);
        }
    }
}

impl PlacementStrategy for GroupMember {
    fn inventory(&mut self) -> &mut Inventory {
        &mut self.inventory
    }

    fn record_access(&mut self, info: &BlockInfo, access: BlockAccess, _: Duration) {
        if !access.is_reference {
            return;
        }
        if self.inventory.has(info.block) {
            self.count_references(info.block, &self.inventory.directory.name.clone(), 1);
        } else if let Some(owner) = self.owner(info.block, info.origin).cloned() {
            self.inventory.directory.add_reference(&owner, info.block);
        }
    }

    fn place(&mut self, info: &BlockInfo, is_from_origin: bool, now: Duration) -> Decision {
        if self.inventory.has(info.block) {
            return Decision::Keep;
        }
        if let Some(owner) = self.owner(info.block, info.origin) {
            // Bytes that came from the origin are bytes that the owner lacks.
            return if is_from_origin {
                Decision::HandOff(owner.clone())
            } else {
                Decision::Pass
            };
        }
        if info.is_portable
            && let Some(owner) = self.choose_owner(info)
        {
            self.inventory
                .directory
                .assume_kept(&owner, info.block, info.size);
            self.note_turn(&owner);
            return Decision::HandOff(owner);
        }
        if self.accept(info, now) {
            Decision::Keep
        } else {
            Decision::Pass
        }
    }

    fn accept(&mut self, info: &BlockInfo, now: Duration) -> bool {
        let block = info.block;
        let fits = info.size <= self.inventory.capacity();
        if fits && !self.inventory.has(block) {
            self.inventory.hold(block, Kind::Kept);
            self.note_turn(&self.inventory.directory.name.clone());
            let weight = self.inventory.weight_for_size(info.size);
            let provenance = Provenance {
                producer: info.origin.0,
                ..Provenance::default()
            };
            self.policy.insert(entry_id(block), weight, provenance);
            let owned = OwnedBlock {
                block,
                origin: info.origin,
                since: now,
                demand: Vec::new(),
            };
            self.owned.insert(entry_id(block), owned);
        }
        fits
    }

    fn set_size(&mut self, block: Block, bytes: u64) {
        if bytes == 0 {
            self.policy.remove(entry_id(block));
            self.release(entry_id(block));
            return;
        }
        if self.inventory.has(block) {
            self.inventory.set_weight(block, bytes);
        }
        while self.inventory.is_overfull()
            && let Some(victim) = self.policy.evict()
        {
            self.release(victim);
        }
    }

    fn set_members(&mut self, _: Vec<NodeName>, groups: Vec<Group>) {
        self.inventory
            .directory
            .set_peers(groups.iter().flat_map(Group::members).cloned());
        self.turns
            .retain(|name, _| groups.iter().any(|group| group.has(name)));
        self.groups = groups
            .into_iter()
            .map(|group| (group.origin, group))
            .collect();
    }

    fn handle_update(&mut self, update: &DirectoryUpdate) -> bool {
        let is_in_sequence = self.inventory.directory.apply_update(update).is_some();
        if is_in_sequence && update.entries.iter().any(|&(_, count)| count > 0) {
            self.note_turn(&update.from);
        }
        for &(block, count) in &update.references {
            self.count_references(block, &update.from, count);
        }
        is_in_sequence
    }

    /// Merges duplicates. Two members that missed at the same time, or that were in different
    /// groups, both have a copy. All agree on a winner, and the others move their copies there.
    fn review(&mut self, block: Block, now: Duration) {
        let Some(owned) = self.owned.get(&entry_id(block)) else {
            return;
        };
        if now < owned.since + MIN_DUPLICATE_AGE {
            return;
        }
        let Some(group) = self.group(owned.origin) else {
            return;
        };
        let directory = &self.inventory.directory;
        let owners = directory
            .locations(block)
            .filter(|name| group.has(name))
            .chain([&directory.name]);
        if let Some(winner) = coordinator_among(owners, block.hash())
            && *winner != directory.name
        {
            let action = PlacementAction::Move(block, winner.clone());
            self.inventory.actions.push(action);
        }
    }

    fn tick(&mut self, now: Duration) {
        while let Some(expired) = self.policy.expire(now) {
            self.release(expired);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eviction::PolicyKind;
    use crate::overlay::placement::testing::{Fleet, info, parents};

    /// The paper's first example, where each node has capacity for `blocks`.
    fn group(blocks: u64, policy: PolicyKind) -> Fleet<GroupMember> {
        let member =
            |inventory| GroupMember::new(inventory, policy.build(blocks, Duration::from_secs(2)));
        let group = Group {
            origin: OriginId(0),
            head: "e".into(),
            parents: parents("ac bc ce de"),
        };
        Fleet::new("abcde", blocks, member, vec![group])
    }

    #[test]
    fn content_stays_as_low_as_there_is_space_and_then_the_requester_evicts() {
        let mut fleet = group(1, PolicyKind::Lru);
        for title in 0..6 {
            fleet.request("a", info(title, 0, 1));
        }
        let owners = [0, 1, 2, 3, 4, 5].map(|title| fleet.owners(title, 0));
        assert_eq!(owners, ["", "c", "e", "b", "d", "a"]);
        assert_eq!(
            fleet.node("b").owner(info(0, 0, 1).block, OriginId(0)),
            None,
            "the update clears the location"
        );
    }

    #[test]
    fn members_without_viewers_do_not_keep_old_content_for_good() {
        let mut fleet = group(2, PolicyKind::Lru);
        for title in 0..60 {
            fleet.request("a", info(title, 0, 1));
        }
        assert!((0..10).all(|title| fleet.owners(title, 0).is_empty()));
    }

    #[test]
    fn repeated_requests_draw_the_one_copy_hop_by_hop() {
        let mut fleet = group(9, PolicyKind::Lru);
        let mut after = |requesters: &str| {
            for requester in requesters.chars() {
                fleet.request(&requester.to_string(), info(7, 0, 1));
            }
            fleet.owners(7, 0)
        };
        let journey = ["d", "a", "a", "aa", "abababab", "bb", "dbdbdb"].map(&mut after);
        assert_eq!(journey, ["d", "d", "e", "c", "c", "b", "b"]);
    }

    #[test]
    fn of_two_copies_one_goes() {
        let mut fleet = group(9, PolicyKind::Lru);
        let wanted = info(7, 0, 1);
        for name in ["a", "d"] {
            assert_eq!(
                fleet.node(name).place(&wanted, true, Duration::ZERO),
                Decision::Keep
            );
        }
        fleet.run_until_idle();
        assert_eq!(fleet.owners(7, 0), "ad");
        for name in ["a", "d"] {
            fleet.node(name).review(wanted.block, MIN_DUPLICATE_AGE);
        }
        fleet.run_until_idle();
        assert_eq!(fleet.owners(7, 0).len(), 1);
    }

    #[test]
    fn expiry_clears_the_locations() {
        let mut fleet = group(9, PolicyKind::RpCrp);
        fleet.request("a", info(7, 0, 1));
        assert_eq!(fleet.node("e").inventory.directory.location_count(), 1);
        fleet.node("a").tick(Duration::from_secs(60));
        fleet.run_until_idle();
        assert_eq!(fleet.node("e").inventory.directory.location_count(), 0);
    }

    #[test]
    fn a_member_that_cannot_be_reached_is_given_nothing() {
        let mut fleet = group(1, PolicyKind::Lru);
        fleet
            .node("a")
            .inventory
            .directory
            .set_unreachable(&["b", "d", "e"].map(NodeName::from));
        for title in 0..3 {
            fleet.request("a", info(title, 0, 1));
        }
        assert_eq!(
            [0, 1, 2].map(|title| fleet.owners(title, 0)),
            ["", "c", "a"]
        );
    }
}
