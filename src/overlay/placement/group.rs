//! `group`: one member's part. A group keeps one copy of a block; the other members keep a pointer.
//! A node that is in no group for an origin keeps all that it is asked for.

use std::time::Duration;

use foldhash::HashMap;

use super::{
    Block, BlockAccess, BlockInfo, Decision, DirectoryUpdate, Group, Inventory, Kind, OriginId,
    PlacementAction, PlacementStrategy,
};
use crate::eviction::{EntryId, Policy, Provenance};
use crate::overlay::{NodeName, coordinator_among};

/// A copy's pulls are halved at this many, so that it follows its viewers when they move.
const PULL_MEMORY: u32 = 32;
/// The most of one notice's references to a block that the eviction policy hears of.
const MAX_TOUCHES: u32 = 8;
const ROUNDS_PASSED_OVER: u64 = 2;
/// A younger copy may be the new end of a move, and so no duplicate.
const SETTLING: Duration = Duration::from_secs(1);

pub struct GroupMember {
    inventory: Inventory,
    policy: Box<dyn Policy>,
    groups: HashMap<OriginId, Group>,
    copies: HashMap<EntryId, Copy>,
    /// Counts the times that any member has taken something on, and when each last did.
    turn: u64,
    turns: HashMap<NodeName, u64>,
}

struct Copy {
    block: Block,
    origin: OriginId,
    since: Duration,
    /// The requests that have come from each neighbour's side, and from this node's own viewers.
    pulls: Vec<(NodeName, u32)>,
}

fn id(block: Block) -> EntryId {
    EntryId(block.hash())
}

impl GroupMember {
    pub fn new(inventory: Inventory, policy: Box<dyn Policy>) -> Self {
        Self {
            inventory,
            policy,
            groups: HashMap::default(),
            copies: HashMap::default(),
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

    /// Content comes down from the head as far as there is room, or else goes to any member that has some.
    ///
    /// When none has, the paper's rule would put all new content on the head, and what the others hold
    /// would never leave. So the asker keeps it, unless some member has long been passed over.
    fn choose_owner(&self, info: &BlockInfo) -> Option<NodeName> {
        let (group, directory) = (self.group(info.origin)?, &self.inventory.directory);
        let has_room = |name: &&NodeName| {
            directory
                .room_of(name)
                .is_some_and(|room| room >= info.size)
        };
        let wait_of = |name: &NodeName| self.turn - self.turns.get(name).copied().unwrap_or(0);
        let passed_over = || {
            let present = group
                .members()
                .filter(|name| directory.room_of(name).is_some());
            let longest = present.max_by_key(|name| wait_of(name));
            longest
                .filter(|name| wait_of(name) > ROUNDS_PASSED_OVER * group.members().count() as u64)
        };
        let owner = group
            .way_up(&directory.name)
            .chain(group.members())
            .find(has_room)
            .or_else(passed_over);
        owner.filter(|owner| **owner != directory.name).cloned()
    }

    fn note_turn(&mut self, owner: &NodeName) {
        self.turn += 1;
        self.turns.insert(owner.clone(), self.turn);
    }

    /// Counts references from a member's viewers. A repeated request moves the copy one hop their way,
    /// unless as many come from elsewhere.
    fn pull(&mut self, block: Block, asker: &NodeName, count: u32) {
        let Some(copy) = self.copies.get_mut(&id(block)) else {
            return;
        };
        (0..count.min(MAX_TOUCHES)).for_each(|_| _ = self.policy.touch(id(block)));
        let Some(group) = self
            .groups
            .get(&copy.origin)
            .filter(|group| group.has(asker))
        else {
            return;
        };
        let directory = &self.inventory.directory;
        let side = group.hop(&directory.name, asker).unwrap_or(&directory.name);
        let before = copy
            .pulls
            .iter()
            .position(|(name, _)| name == side)
            .map_or(0, |at| copy.pulls.remove(at).1);
        let pull = before + count.min(PULL_MEMORY);
        let against: u32 = copy.pulls.iter().map(|(_, pull)| pull).sum();
        if pull >= against + 2 && directory.is_present(side) {
            copy.pulls.clear();
            return self
                .inventory
                .actions
                .push(PlacementAction::Move(block, side.clone()));
        }
        copy.pulls.push((side.clone(), pull));
        if pull + against >= PULL_MEMORY {
            copy.pulls.iter_mut().for_each(|(_, pull)| *pull /= 2);
        }
    }

    fn give_up(&mut self, id: EntryId) {
        self.copies
            .remove(&id)
            .into_iter()
            .for_each(|copy| self.inventory.release(copy.block));
    }
}

impl PlacementStrategy for GroupMember {
    fn inventory(&mut self) -> &mut Inventory {
        &mut self.inventory
    }

    fn view(&mut self, info: &BlockInfo, visit: BlockAccess, _: Duration) {
        if !visit.is_reference {
            return;
        }
        if self.inventory.has(info.block) {
            self.pull(info.block, &self.inventory.directory.name.clone(), 1);
        } else if let Some(owner) = self.owner(info.block, info.origin).cloned() {
            self.inventory.directory.refer(&owner, info.block);
        }
    }

    fn place(&mut self, info: &BlockInfo, is_from_origin: bool, now: Duration) -> Decision {
        if self.inventory.has(info.block) {
            return Decision::Keep;
        }
        if let Some(owner) = self.owner(info.block, info.origin) {
            // Had the owner had these bytes, they would have come from there.
            return if is_from_origin {
                Decision::HandOff(owner.clone())
            } else {
                Decision::Pass
            };
        }
        match self.choose_owner(info).filter(|_| info.is_portable) {
            Some(owner) => {
                self.inventory
                    .directory
                    .assume(&owner, info.block, info.size);
                self.note_turn(&owner);
                Decision::HandOff(owner)
            }
            None if self.accept(info, now) => Decision::Keep,
            None => Decision::Pass,
        }
    }

    fn accept(
        &mut self,
        &BlockInfo {
            block,
            size,
            origin,
            ..
        }: &BlockInfo,
        now: Duration,
    ) -> bool {
        let fits = size <= self.inventory.capacity();
        if fits && !self.inventory.has(block) {
            self.inventory.take(block, Kind::Kept);
            self.note_turn(&self.inventory.directory.name.clone());
            self.policy.insert(
                id(block),
                self.inventory.weight_of(size),
                Provenance {
                    producer: origin.0,
                    hops: 1,
                },
            );
            self.copies.insert(
                id(block),
                Copy {
                    block,
                    origin,
                    since: now,
                    pulls: Vec::new(),
                },
            );
        }
        fits
    }

    fn set_size(&mut self, block: Block, bytes: u64) {
        if bytes == 0 {
            self.policy.remove(id(block));
            return self.give_up(id(block));
        }
        if self.inventory.has(block) {
            self.inventory.set_weight(block, bytes);
        }
        while self.inventory.is_overfull()
            && let Some(victim) = self.policy.evict()
        {
            self.give_up(victim);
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

    fn handle_update(&mut self, notice: &DirectoryUpdate) -> bool {
        let is_in_step = self.inventory.directory.hear(notice).is_some();
        if is_in_step && notice.statements.iter().any(|&(_, count)| count > 0) {
            self.note_turn(&notice.from);
        }
        notice
            .references
            .iter()
            .for_each(|&(block, count)| self.pull(block, &notice.from, count));
        is_in_step
    }

    /// Two members that missed at once, or that were in different groups, both have a copy.
    fn review(&mut self, block: Block, now: Duration) {
        let Some(copy) = self
            .copies
            .get(&id(block))
            .filter(|copy| now >= copy.since + SETTLING)
        else {
            return;
        };
        let (Some(group), directory) = (self.group(copy.origin), &self.inventory.directory) else {
            return;
        };
        let owners = directory
            .locations(block)
            .filter(|name| group.has(name))
            .chain([&directory.name]);
        let winner = coordinator_among(owners, block.hash())
            .filter(|winner| **winner != directory.name)
            .cloned();
        self.inventory
            .actions
            .extend(winner.map(|winner| PlacementAction::Move(block, winner)));
    }

    fn tick(&mut self, now: Duration) {
        while let Some(expired) = self.policy.expire(now) {
            self.give_up(expired);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eviction::PolicyKind;
    use crate::overlay::placement::testing::{Fleet, info, parents};

    /// The paper's first example, where each node has room for `blocks`.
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
    fn content_stays_as_low_as_there_is_room_and_then_the_asker_evicts() {
        let mut fleet = group(1, PolicyKind::Lru);
        (0..6).for_each(|title| fleet.ask("a", info(title, 0, 1)));
        let owners = [0, 1, 2, 3, 4, 5].map(|title| fleet.owners(title, 0));
        assert_eq!(owners, ["", "c", "e", "b", "d", "a"]);
        assert_eq!(
            fleet.node("b").owner(info(0, 0, 1).block, OriginId(0)),
            None,
            "the notice clears the pointer"
        );
    }

    #[test]
    fn members_without_viewers_do_not_keep_old_content_for_good() {
        let mut fleet = group(2, PolicyKind::Lru);
        (0..60).for_each(|title| fleet.ask("a", info(title, 0, 1)));
        assert!((0..10).all(|title| fleet.owners(title, 0).is_empty()));
    }

    #[test]
    fn repeated_requests_draw_the_one_copy_hop_by_hop() {
        let mut fleet = group(9, PolicyKind::Lru);
        let mut after = |askers: &str| {
            askers
                .chars()
                .for_each(|asker| fleet.ask(&asker.to_string(), info(7, 0, 1)));
            fleet.owners(7, 0)
        };
        let journey = ["d", "a", "a", "aa", "abababab", "bb", "dbdbdb"].map(&mut after);
        assert_eq!(journey, ["d", "d", "e", "c", "c", "b", "b"]);
    }

    #[test]
    fn of_two_copies_one_goes() {
        let mut fleet = group(9, PolicyKind::Lru);
        let wanted = info(7, 0, 1);
        ["a", "d"].into_iter().for_each(|name| {
            assert_eq!(
                fleet.node(name).place(&wanted, true, Duration::ZERO),
                Decision::Keep
            )
        });
        fleet.settle();
        assert_eq!(fleet.owners(7, 0), "ad");
        ["a", "d"]
            .into_iter()
            .for_each(|name| fleet.node(name).review(wanted.block, SETTLING));
        fleet.settle();
        assert_eq!(fleet.owners(7, 0).len(), 1);
    }

    #[test]
    fn expiry_clears_the_pointers() {
        let mut fleet = group(9, PolicyKind::RpCrp);
        fleet.ask("a", info(7, 0, 1));
        assert_eq!(fleet.node("e").inventory.directory.location_count(), 1);
        fleet.node("a").tick(Duration::from_secs(60));
        fleet.settle();
        assert_eq!(fleet.node("e").inventory.directory.location_count(), 0);
    }

    #[test]
    fn a_member_that_cannot_be_reached_is_given_nothing() {
        let mut fleet = group(1, PolicyKind::Lru);
        fleet
            .node("a")
            .inventory
            .directory
            .set_absent(&["b", "d", "e"].map(NodeName::from));
        (0..3).for_each(|title| fleet.ask("a", info(title, 0, 1)));
        assert_eq!(
            [0, 1, 2].map(|title| fleet.owners(title, 0)),
            ["", "c", "a"]
        );
    }
}
