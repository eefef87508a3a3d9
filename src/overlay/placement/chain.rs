//! The `chain` placement: one node's part in "Web-Cached Multicast Technique for on-Demand Video
//! Distribution". The k-th node that gets a request for a title keeps the title's k-th block, its
//! *prefix block*. So n nodes keep the first n blocks, the title's *prefix*.
//!
//! Past the prefix, the node that fetches a block from the origin *buffers* it until the viewers
//! who were up to n blocks behind have passed. While they play the prefix, that node has time to
//! learn of them all. So they share one stream, as the paper's clients do by buffering a multicast.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;

use super::block::{Block, BlockAccess, BlockInfo};
use super::directory::{DirectoryUpdate, Kind};
use super::grouping::Group;
use super::inventory::Inventory;
use super::strategy::{Decision, PlacementStrategy};
use crate::config::NodeName;
use crate::eviction::{EntryId, Ranking};
use crate::overlay::coordinator::coordinator_among;

/// Viewers who have read nothing of a block for this long are taken to have left.
const WATCH_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_WATCHED: usize = 10_000;

/// One node's strategy under the `chain` placement.
pub struct Chain {
    inventory: Inventory,
    /// By title. A node has at most one prefix block of a title.
    prefix_blocks: HashMap<u64, PrefixBlock>,
    /// The titles of the prefix blocks, ranked by position, references and last use.
    eviction_order: Ranking<(Position, u64, u64)>,
    /// The buffered blocks, each with the number of viewers who have yet to pass it. Viewers who
    /// come later are not waited for. Otherwise a busy title's first buffered blocks would stay
    /// forever, and leave no space for the rest of the stream.
    buffered: BTreeMap<Block, u32>,
    /// How many of this node's viewers are within each block, and when one last read.
    watched: BTreeMap<Block, (u32, Duration)>,
    /// A logical clock that orders the uses of prefix blocks.
    clock: u64,
}

/// The block of a title's prefix that this node keeps.
#[derive(Clone, Copy)]
struct PrefixBlock {
    number: u32,
    /// How many blocks the title has.
    title_blocks: u32,
    is_portable: bool,
    references: u64,
    last_used: u64,
}

/// Where a block is in its title's prefix. The variants are in the order of eviction.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Position {
    Last,
    Only,
    Middle,
    First,
}

impl Chain {
    pub fn new(inventory: Inventory) -> Self {
        Self {
            inventory,
            prefix_blocks: HashMap::default(),
            eviction_order: Ranking::default(),
            buffered: BTreeMap::new(),
            watched: BTreeMap::new(),
            clock: 0,
        }
    }

    /// The node that keeps a block. This is the paper's switching table.
    pub fn owner(&self, block: Block) -> Option<&NodeName> {
        let claimants = self.inventory.directory.nodes_with(Kind::Kept, block);
        coordinator_among(claimants, block.hash())
    }

    /// How many blocks the nodes keep from the start of a title.
    pub fn prefix(&self, title: u64) -> u32 {
        (0..)
            .take_while(|&number| self.is_kept(Block { title, number }))
            .count() as u32
    }

    /// By how many blocks a viewer may be behind a stream and still share it.
    pub fn reach(&self, title: u64) -> u32 {
        self.prefix(title).max(1)
    }

    fn is_kept(&self, block: Block) -> bool {
        self.inventory.directory.count(Kind::Kept, block) > 0
    }

    fn own_prefix_block(&self, title: u64) -> Option<Block> {
        let number = self.prefix_blocks.get(&title)?.number;
        Some(Block { title, number })
    }

    fn is_own_prefix_block(&self, block: Block) -> bool {
        self.own_prefix_block(block.title) == Some(block)
    }

    /// A request for a title's first block makes this node take a part of the title's prefix.
    fn note_request(&mut self, info: &BlockInfo) {
        if info.block.number == 0 && info.size <= self.inventory.capacity() {
            self.close_gap(info.block.title);
            self.claim(info.block.title, info.blocks, info.is_portable);
        }
    }

    /// Extends a title's prefix by one block, unless this node has a block of it already.
    fn claim(&mut self, title: u64, title_blocks: u32, is_portable: bool) {
        let block = Block {
            title,
            number: self.prefix(title),
        };
        if self.prefix_blocks.contains_key(&title) || block.number >= title_blocks {
            return;
        }
        self.clock += 1;
        self.buffered.remove(&block);
        let claimed = PrefixBlock {
            number: block.number,
            title_blocks,
            is_portable,
            references: 1,
            last_used: self.clock,
        };
        self.prefix_blocks.insert(title, claimed);
        let weight = self.inventory.hold(block, Kind::Kept);
        self.eviction_order
            .put(EntryId(title), weight, (Position::Last, 0, 0));
        self.update_rank(title);
        self.evict_to_fit(block);
    }

    fn release_prefix_block(&mut self, title: u64) -> Option<PrefixBlock> {
        self.inventory.release(self.own_prefix_block(title)?);
        self.eviction_order.take(EntryId(title));
        self.prefix_blocks.remove(&title)
    }

    /// Gives up this node's block of a title, and claims the first one that nobody keeps.
    fn claim_again(&mut self, title: u64) {
        if let Some(released) = self.release_prefix_block(title) {
            self.claim(title, released.title_blocks, released.is_portable);
        }
    }

    /// When a block's owner has gone, the owner of the last block takes its place.
    fn close_gap(&mut self, title: u64) {
        let Some(own) = self.own_prefix_block(title) else {
            return;
        };
        let is_last = !self.is_kept(own.with_number(own.number + 1));
        if is_last && self.prefix(title) < own.number {
            self.claim_again(title);
        }
    }

    fn update_rank(&mut self, title: u64) {
        let Some(&own) = self.prefix_blocks.get(&title) else {
            return;
        };
        let is_first = own.number == 0;
        let is_last = !self.is_kept(Block {
            title,
            number: own.number + 1,
        });
        let rank = match (is_first, is_last) {
            (false, true) => (Position::Last, own.references, own.last_used),
            (true, true) => (Position::Only, 0, own.last_used),
            (false, false) => (Position::Middle, own.references, own.last_used),
            (true, false) => (Position::First, own.references, own.last_used),
        };
        self.eviction_order.change(EntryId(title), |_| rank);
    }

    fn count_references(&mut self, title: u64, count: u32) {
        let Some(own) = self.prefix_blocks.get_mut(&title) else {
            return;
        };
        self.clock += 1;
        own.references += u64::from(count);
        own.last_used = self.clock;
        self.update_rank(title);
    }

    /// Evicts until the inventory fits its capacity. An arriving prefix block is evicted only as a
    /// last resort: it is the last of its prefix and so ranks lowest, and none could ever stay.
    fn evict_to_fit(&mut self, arriving: Block) {
        let id = EntryId(arriving.title);
        let spared = if self.is_own_prefix_block(arriving) {
            self.eviction_order.take(id)
        } else {
            None
        };
        while self.inventory.is_overfull() {
            let may_evict_prefix = self.buffered.is_empty() || self.prefix_blocks_exceed_half();
            if may_evict_prefix && let Some((_, EntryId(title))) = self.eviction_order.lowest() {
                self.release_prefix_block(title);
            } else if self.buffered.contains_key(&arriving) {
                self.release_buffered(arriving);
            } else if let Some((&last, _)) = self.buffered.last_key_value() {
                self.release_buffered(last);
            } else {
                break;
            }
        }
        if let Some((rank, weight)) = spared {
            self.eviction_order.put(id, weight, rank);
        }
        if self.inventory.is_overfull() {
            self.release_prefix_block(arriving.title);
        }
    }

    /// Prefix blocks and buffered blocks may each use the whole capacity, and each is guaranteed
    /// half.
    fn prefix_blocks_exceed_half(&self) -> bool {
        self.eviction_order.weight() > self.inventory.capacity() / 2
    }

    /// Changes the number of this node's viewers within a block. `read_at` is given for a read.
    fn change_viewers(&mut self, block: Block, change: i32, read_at: Option<Duration>) {
        let (before, last_read) = self.watched.remove(&block).unwrap_or_default();
        let viewers = if self.watched.len() < MAX_WATCHED {
            before.saturating_add_signed(change)
        } else {
            0
        };
        if viewers > 0 {
            self.watched
                .insert(block, (viewers, read_at.unwrap_or(last_read)));
        }
        if viewers != before {
            self.inventory
                .directory
                .set_own(Kind::Watched, block, viewers);
            self.prune_buffered(block);
        }
    }

    /// The number of viewers, on any node, who are within a block or within reach behind it.
    fn audience(&self, block: Block) -> u32 {
        let directory = &self.inventory.directory;
        let first = block.number.saturating_sub(self.reach(block.title));
        (first..=block.number)
            .map(|number| directory.count(Kind::Watched, block.with_number(number)))
            .fold(0, u32::saturating_add)
    }

    /// Releases the buffered blocks within reach from `first` on that no viewer is approaching.
    fn prune_buffered(&mut self, first: Block) {
        let last = first.with_number(first.number.saturating_add(self.reach(first.title)));
        let unneeded: Vec<_> = self
            .buffered
            .range(first..=last)
            .map(|(&block, _)| block)
            .filter(|&block| self.audience(block) == 0)
            .collect();
        for block in unneeded {
            self.release_buffered(block);
        }
    }

    /// Counts viewers who have passed a buffered block, and releases the block after the last.
    fn count_passed(&mut self, block: Block, viewers: u32) {
        let Some(awaited) = self.buffered.get_mut(&block) else {
            return;
        };
        *awaited = awaited.saturating_sub(viewers);
        if *awaited == 0 {
            self.release_buffered(block);
        }
    }

    fn release_buffered(&mut self, block: Block) {
        if self.buffered.remove(&block).is_some() {
            self.inventory.release(block);
        }
    }

    /// Notes that a viewer has gone on to the next block, or has finished.
    fn leave(&mut self, block: Block) {
        self.change_viewers(block, -1, None);
        self.count_passed(block, 1);
        let directory = &mut self.inventory.directory;
        let holders: Vec<_> = directory
            .nodes_with(Kind::Buffered, block)
            .cloned()
            .collect();
        for holder in &holders {
            directory.add_reference(holder, block);
        }
    }

    fn handle_directory_changes(&mut self, changes: Vec<(Kind, Block)>) {
        for (kind, block) in changes {
            match kind {
                Kind::Kept => {
                    // Nodes that got requests at the same time have claimed the same block. All
                    // agree on its owner, and the others claim again.
                    let has_lost_claim = self.is_own_prefix_block(block)
                        && self.owner(block) != Some(&self.inventory.directory.name);
                    if has_lost_claim {
                        self.claim_again(block.title);
                    } else {
                        self.update_rank(block.title);
                    }
                }
                Kind::Watched => self.prune_buffered(block),
                Kind::Buffered => {}
            }
        }
    }
}

impl PlacementStrategy for Chain {
    fn inventory(&mut self) -> &mut Inventory {
        &mut self.inventory
    }

    fn record_access(&mut self, info: &BlockInfo, access: BlockAccess, now: Duration) {
        let block = info.block;
        if access.is_reference {
            match self.owner(block).cloned() {
                Some(owner) if owner == self.inventory.directory.name => {
                    self.count_references(block.title, 1)
                }
                Some(owner) => self.inventory.directory.add_reference(&owner, block),
                None => {}
            }
            self.note_request(info);
        }
        if info.blocks > 1 {
            self.change_viewers(block, access.is_entry.into(), Some(now));
            if access.is_entry && block.number > 0 {
                self.leave(block.with_number(block.number - 1));
            }
            if access.is_exit {
                self.leave(block);
            }
        }
    }

    fn place(&mut self, info: &BlockInfo, is_from_origin: bool, _: Duration) -> Decision {
        self.note_request(info);
        let block = info.block;
        let audience = self.audience(block);
        if is_from_origin && let Some(awaited) = self.buffered.get_mut(&block) {
            *awaited = audience.max(*awaited);
        }
        if self.inventory.has(block) {
            return Decision::Keep;
        }
        if !is_from_origin {
            return Decision::Pass;
        }
        if let Some(owner) = self.owner(block)
            && self.inventory.directory.is_reachable(owner)
        {
            return Decision::HandOff(owner.clone());
        }
        // One of the audience is the viewer who is fetching the block.
        let is_awaited = audience > 1;
        if is_awaited && (self.inventory.free() >= info.size || self.prefix_blocks_exceed_half()) {
            self.buffered.insert(block, audience);
            self.inventory.hold(block, Kind::Buffered);
            return Decision::Keep;
        }
        Decision::Pass
    }

    /// A prefix block that has lost its bytes stays claimed if it is portable. The next node to
    /// fetch the bytes hands them off to this one.
    fn set_size(&mut self, block: Block, bytes: u64) {
        if !self.inventory.has(block) {
            return;
        }
        let weight = self.inventory.set_weight(block, bytes);
        if self.buffered.contains_key(&block) {
            if bytes == 0 {
                self.release_buffered(block);
            }
        } else {
            let own = self.prefix_blocks.get(&block.title);
            if bytes == 0 && own.is_some_and(|own| !own.is_portable) {
                self.release_prefix_block(block.title);
                return;
            }
            let id = EntryId(block.title);
            if let Some((rank, _)) = self.eviction_order.take(id) {
                self.eviction_order.put(id, weight, rank);
            }
        }
        self.evict_to_fit(block);
    }

    fn set_members(&mut self, members: Vec<NodeName>, _: Vec<Group>) {
        let changes = self.inventory.directory.set_peers(members);
        self.handle_directory_changes(changes);
    }

    fn handle_update(&mut self, update: &DirectoryUpdate) -> bool {
        for &(block, count) in &update.references {
            if self.is_own_prefix_block(block) {
                self.count_references(block.title, count);
            }
            self.count_passed(block, count);
        }
        let Some(changes) = self.inventory.directory.apply_update(update) else {
            return false;
        };
        self.handle_directory_changes(changes);
        true
    }

    fn review(&mut self, block: Block, _: Duration) {
        self.close_gap(block.title);
        self.prune_buffered(block);
    }

    fn tick(&mut self, now: Duration) {
        let abandoned: Vec<_> = self
            .watched
            .iter()
            .filter(|(_, (_, last_read))| now >= *last_read + WATCH_TIMEOUT)
            .map(|(&block, _)| block)
            .collect();
        for block in abandoned {
            self.change_viewers(block, i32::MIN, None);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overlay::placement::testing::{Fleet, info};

    const LENGTH: u32 = 40;

    fn chain(names: &str, capacity: u64) -> Fleet<Chain> {
        Fleet::new(names, capacity, Chain::new, Vec::new())
    }

    fn start(fleet: &mut Fleet<Chain>, requesters: &str, title: u64) {
        for requester in requesters.chars() {
            fleet.request(&requester.to_string(), info(title, 0, LENGTH));
        }
    }

    fn prefix(fleet: &mut Fleet<Chain>, title: u64) -> String {
        (0..5)
            .map(|number| fleet.owners(title, number))
            .collect::<Vec<_>>()
            .join(" ")
            .trim_end()
            .to_owned()
    }

    #[test]
    fn the_kth_node_to_be_asked_keeps_the_kth_block_and_no_other() {
        let mut fleet = chain("abcd", 9);
        start(&mut fleet, "cacdca", 1);
        assert_eq!(prefix(&mut fleet, 1), "c a d");
    }

    #[test]
    fn nodes_that_are_asked_at_once_end_with_one_block_each() {
        let mut fleet = chain("abcde", 9);
        for name in "abcde".chars() {
            fleet.node(&name.to_string()).record_access(
                &info(1, 0, LENGTH),
                BlockAccess::WHOLE,
                Duration::ZERO,
            );
        }
        fleet.run_until_idle();
        assert_eq!(
            [0, 1, 2, 3, 4].map(|number| fleet.owners(1, number).len()),
            [1; 5]
        );
    }

    #[test]
    fn last_blocks_go_first_by_lfu_then_lone_ones_by_lru_and_first_blocks_last() {
        let mut fleet = chain("abc", 6);
        for (requesters, title) in [
            ("ab", 1),
            ("bac", 2),
            ("aaaa", 3),
            ("a", 4),
            ("ba", 5),
            ("ba", 6),
        ] {
            start(&mut fleet, requesters, title);
        }
        fleet.request("c", info(5, 1, LENGTH));
        let order: Vec<_> = std::iter::from_fn(|| fleet.node("a").eviction_order.pop_lowest())
            .map(|(id, _)| id.0)
            .collect();
        assert_eq!(order, [6, 5, 3, 4, 2, 1]);
    }

    #[test]
    fn a_full_node_shortens_a_prefix_to_take_a_new_title() {
        let mut fleet = chain("ab", 2);
        for (requesters, title) in [("a", 1), ("ba", 2)] {
            start(&mut fleet, requesters, title);
        }
        fleet.request("b", info(2, 1, LENGTH));
        start(&mut fleet, "a", 3);
        assert_eq!(
            [1, 2, 3].map(|title| prefix(&mut fleet, title)),
            ["a", "b", "a"]
        );
    }

    #[test]
    fn the_last_owner_takes_the_place_of_one_that_has_gone() {
        let mut fleet = chain("abcd", 9);
        start(&mut fleet, "abcd", 1);
        fleet.lose("a");
        for (name, number) in [("b", 1), ("c", 2), ("d", 3)] {
            fleet
                .node(name)
                .review(Block { title: 1, number }, Duration::ZERO);
        }
        fleet.run_until_idle();
        assert_eq!(prefix(&mut fleet, 1), "d b c");
    }

    #[test]
    fn viewers_up_to_the_prefix_behind_a_stream_share_it() {
        // A viewer starts at every step, so each stream has a leader and four followers.
        let mut fleet = chain("abcd", 30);
        let viewers = 20;
        start(&mut fleet, "abcd", 1);
        fleet.tick(WATCH_TIMEOUT);
        let before = fleet.origin_blocks;
        for step in 0..LENGTH + viewers {
            for viewer in (0..viewers).filter(|&viewer| (viewer..viewer + LENGTH).contains(&step)) {
                fleet.enter(
                    &"abcd"[viewer as usize % 4..][..1],
                    info(1, step - viewer, LENGTH),
                );
            }
            fleet.arrive();
        }
        let streams = f64::from(fleet.origin_blocks - before) / f64::from(LENGTH - 4);
        assert!((3.5..4.5).contains(&streams), "{streams}");
        fleet.tick(2 * WATCH_TIMEOUT);
        assert!(
            "abcd"
                .chars()
                .all(|name| fleet.node(&name.to_string()).buffered.is_empty())
        );
    }
}
