//! `chain`: one node's part in "Web-Cached Multicast Technique for on-Demand Video Distribution". The
//! k-th node to be asked for a title keeps its k-th block, its *link*, so n nodes keep the first n.
//!
//! Past that prefix, the node that fetches a block from the origin keeps it as a *trail* until the
//! viewers who were up to n blocks behind have passed. The prefix gives it the time to hear of them all. So they
//! share one stream, as the paper's clients do by buffering a multicast.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;

use super::{
    Block, BlockAccess, BlockInfo, Decision, DirectoryUpdate, Group, Inventory, Kind,
    PlacementStrategy,
};
use crate::eviction::{EntryId, Ranking};
use crate::overlay::{NodeName, coordinator_among};

/// Viewers who have read nothing of a block for this long are taken to have left.
const WATCH_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_WATCHED: usize = 10_000;

pub struct Chain {
    inventory: Inventory,
    /// By title.
    links: HashMap<u64, Link>,
    /// The titles of the links, by place, references and last use.
    order: Ranking<(Place, u64, u64)>,
    /// With how many viewers have yet to pass each. Were later ones waited for too, a busy title's
    /// first trails would stay for good, and leave no room for the rest of the stream.
    trails: BTreeMap<Block, u32>,
    /// How many of this node's viewers are within each block, and when one last read.
    watched: BTreeMap<Block, (u32, Duration)>,
    clock: u64,
}

#[derive(Clone, Copy)]
struct Link {
    number: u32,
    /// How many the title has.
    blocks: u32,
    is_portable: bool,
    references: u64,
    used: u64,
}

/// Where a link is in its title's prefix, in the order of eviction.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Last,
    Only,
    Middle,
    First,
}

impl Chain {
    pub fn new(inventory: Inventory) -> Self {
        let (links, order, trails, watched) = Default::default();
        Self {
            inventory,
            links,
            order,
            trails,
            watched,
            clock: 0,
        }
    }

    /// The switching table: which node keeps a block.
    pub fn owner(&self, block: Block) -> Option<&NodeName> {
        coordinator_among(
            self.inventory.directory.stating(Kind::Kept, block),
            block.hash(),
        )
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

    fn link_of(&self, title: u64) -> Option<Block> {
        self.links.get(&title).map(|link| Block {
            title,
            number: link.number,
        })
    }

    fn note_asking(&mut self, info: &BlockInfo) {
        if info.block.number == 0 && info.size <= self.inventory.capacity() {
            self.close_gap(info.block.title);
            self.claim(info.block.title, info.blocks, info.is_portable);
        }
    }

    fn claim(&mut self, title: u64, blocks: u32, is_portable: bool) {
        let block = Block {
            title,
            number: self.prefix(title),
        };
        if self.links.contains_key(&title) || block.number >= blocks {
            return;
        }
        self.clock += 1;
        self.trails.remove(&block);
        self.links.insert(
            title,
            Link {
                number: block.number,
                blocks,
                is_portable,
                references: 1,
                used: self.clock,
            },
        );
        let weight = self.inventory.take(block, Kind::Kept);
        self.order.put(EntryId(title), weight, (Place::Last, 0, 0));
        self.rank(title);
        self.make_room(block);
    }

    fn unlink(&mut self, title: u64) -> Option<Link> {
        self.inventory.release(self.link_of(title)?);
        self.order.take(EntryId(title));
        self.links.remove(&title)
    }

    fn claim_anew(&mut self, title: u64) {
        self.unlink(title)
            .into_iter()
            .for_each(|link| self.claim(title, link.blocks, link.is_portable));
    }

    /// When a block's owner has gone, the owner of the last takes its place.
    fn close_gap(&mut self, title: u64) {
        let is_last = |own: &Block| !self.is_kept(own.at(own.number + 1));
        if self
            .link_of(title)
            .filter(is_last)
            .is_some_and(|own| self.prefix(title) < own.number)
        {
            self.claim_anew(title);
        }
    }

    fn rank(&mut self, title: u64) {
        let Some(&Link {
            number,
            references,
            used,
            ..
        }) = self.links.get(&title)
        else {
            return;
        };
        let rank = match (
            number == 0,
            !self.is_kept(Block {
                title,
                number: number + 1,
            }),
        ) {
            (false, true) => (Place::Last, references, used),
            (true, true) => (Place::Only, 0, used),
            (false, false) => (Place::Middle, references, used),
            (true, false) => (Place::First, references, used),
        };
        self.order.change(EntryId(title), |_| rank);
    }

    fn count_references(&mut self, title: u64, count: u32) {
        let Some(link) = self.links.get_mut(&title) else {
            return;
        };
        self.clock += 1;
        (link.references, link.used) = (link.references + u64::from(count), self.clock);
        self.rank(title);
    }

    /// A block that is arriving is a title's last, so it must be spared or none could ever stay.
    fn make_room(&mut self, arriving: Block) {
        let id = EntryId(arriving.title);
        let spared = (self.link_of(arriving.title) == Some(arriving))
            .then(|| self.order.take(id))
            .flatten();
        while self.inventory.is_overfull() {
            let link = self
                .order
                .lowest()
                .filter(|_| self.trails.is_empty() || self.links_have_half());
            let trail = self
                .trails
                .get_key_value(&arriving)
                .or(self.trails.last_key_value());
            match (link, trail) {
                (Some((_, EntryId(title))), _) => drop(self.unlink(title)),
                (None, Some((&trail, _))) => self.pass(trail, u32::MAX),
                (None, None) => break,
            }
        }
        spared
            .into_iter()
            .for_each(|(rank, weight)| self.order.put(id, weight, rank));
        if self.inventory.is_overfull() {
            self.unlink(arriving.title);
        }
    }

    /// Links and trails may each use all the room, and each is sure of half.
    fn links_have_half(&self) -> bool {
        self.order.weight() > self.inventory.capacity() / 2
    }

    fn watch(&mut self, block: Block, change: i32, now: Option<Duration>) {
        let (before, read) = self.watched.remove(&block).unwrap_or_default();
        let viewers = if self.watched.len() < MAX_WATCHED {
            before.saturating_add_signed(change)
        } else {
            0
        };
        self.watched
            .extend((viewers > 0).then_some((block, (viewers, now.unwrap_or(read)))));
        if viewers != before {
            self.inventory
                .directory
                .state(Kind::Watched, block, viewers);
            self.prune_trails(block);
        }
    }

    /// The viewers, on any node, who are within a block or within reach behind it.
    fn audience(&self, block: Block) -> u32 {
        let behind = block.number.saturating_sub(self.reach(block.title))..=block.number;
        behind.fold(0, |sum, number| {
            self.inventory
                .directory
                .count(Kind::Watched, block.at(number))
                .saturating_add(sum)
        })
    }

    /// Releases the trails of a title, from `first` on, that nobody is coming for.
    fn prune_trails(&mut self, first: Block) {
        let trails = self
            .trails
            .range(first..=first.at(first.number.saturating_add(self.reach(first.title))));
        let spent: Vec<_> = trails
            .map(|(&trail, _)| trail)
            .filter(|&trail| self.audience(trail) == 0)
            .collect();
        spent
            .into_iter()
            .for_each(|trail| self.pass(trail, u32::MAX));
    }

    fn pass(&mut self, trail: Block, viewers: u32) {
        let Some(awaited) = self.trails.get_mut(&trail) else {
            return;
        };
        *awaited = awaited.saturating_sub(viewers);
        if *awaited == 0 {
            self.trails.remove(&trail);
            self.inventory.release(trail);
        }
    }

    /// A viewer has gone on to the next block, or has finished.
    fn leave(&mut self, block: Block) {
        self.watch(block, -1, None);
        self.pass(block, 1);
        let directory = &mut self.inventory.directory;
        let holders: Vec<_> = directory.stating(Kind::Trail, block).cloned().collect();
        holders
            .iter()
            .for_each(|holder| directory.refer(holder, block));
    }

    fn follow(&mut self, changes: Vec<(Kind, Block)>) {
        for (kind, block) in changes {
            let is_contested = || self.link_of(block.title) == Some(block);
            match kind {
                // Nodes that were asked at once chose the same block. All agree on who keeps it.
                Kind::Kept
                    if is_contested()
                        && self.owner(block) != Some(&self.inventory.directory.name) =>
                {
                    self.claim_anew(block.title);
                }
                Kind::Kept => self.rank(block.title),
                Kind::Watched => self.prune_trails(block),
                Kind::Trail => {}
            }
        }
    }
}

impl PlacementStrategy for Chain {
    fn inventory(&mut self) -> &mut Inventory {
        &mut self.inventory
    }

    fn view(&mut self, info: &BlockInfo, visit: BlockAccess, now: Duration) {
        let block = info.block;
        if visit.is_reference {
            match self.owner(block).cloned() {
                Some(owner) if owner == self.inventory.directory.name => {
                    self.count_references(block.title, 1)
                }
                Some(owner) => self.inventory.directory.refer(&owner, block),
                None => {}
            }
            self.note_asking(info);
        }
        if info.blocks > 1 {
            self.watch(block, visit.is_entry.into(), Some(now));
            let left = block.number.checked_sub(1).filter(|_| visit.is_entry);
            left.into_iter().for_each(|left| self.leave(block.at(left)));
            if visit.is_exit {
                self.leave(block);
            }
        }
    }

    fn place(&mut self, info: &BlockInfo, is_from_origin: bool, _: Duration) -> Decision {
        self.note_asking(info);
        let block = info.block;
        let audience = self.audience(block);
        if let Some(awaited) = self.trails.get_mut(&block).filter(|_| is_from_origin) {
            *awaited = audience.max(*awaited);
        }
        if self.inventory.has(block) {
            return Decision::Keep;
        }
        match self
            .owner(block)
            .filter(|owner| self.inventory.directory.is_present(owner))
        {
            _ if !is_from_origin => Decision::Pass,
            Some(owner) => Decision::HandOff(owner.clone()),
            // One of the audience is the viewer who is fetching it.
            None if audience > 1
                && (self.inventory.room() >= info.size || self.links_have_half()) =>
            {
                self.trails.insert(block, audience);
                self.inventory.take(block, Kind::Trail);
                Decision::Keep
            }
            None => Decision::Pass,
        }
    }

    /// A link that has lost its bytes stays, and is filled by whoever next fetches them, if they can be given.
    fn set_size(&mut self, block: Block, bytes: u64) {
        if !self.inventory.has(block) {
            return;
        }
        let (id, weight) = (
            EntryId(block.title),
            self.inventory.set_weight(block, bytes),
        );
        if !self.trails.contains_key(&block) {
            if bytes == 0
                && self
                    .links
                    .get(&block.title)
                    .is_some_and(|link| !link.is_portable)
            {
                self.unlink(block.title);
                return;
            }
            self.order
                .take(id)
                .into_iter()
                .for_each(|(rank, _)| self.order.put(id, weight, rank));
        } else if bytes == 0 {
            self.pass(block, u32::MAX);
        }
        self.make_room(block);
    }

    fn set_members(&mut self, alike: Vec<NodeName>, _: Vec<Group>) {
        let changes = self.inventory.directory.set_peers(alike);
        self.follow(changes);
    }

    fn handle_update(&mut self, notice: &DirectoryUpdate) -> bool {
        for &(block, count) in &notice.references {
            if self.link_of(block.title) == Some(block) {
                self.count_references(block.title, count);
            }
            self.pass(block, count);
        }
        self.inventory
            .directory
            .hear(notice)
            .map(|changes| self.follow(changes))
            .is_some()
    }

    fn review(&mut self, block: Block, _: Duration) {
        self.close_gap(block.title);
        self.prune_trails(block);
    }

    fn tick(&mut self, now: Duration) {
        let left = self
            .watched
            .iter()
            .filter(|(_, (_, read))| now >= *read + WATCH_TIMEOUT)
            .map(|(&block, _)| block);
        left.collect::<Vec<_>>()
            .into_iter()
            .for_each(|block| self.watch(block, i32::MIN, None));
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

    fn start(fleet: &mut Fleet<Chain>, askers: &str, title: u64) {
        askers
            .chars()
            .for_each(|asker| fleet.ask(&asker.to_string(), info(title, 0, LENGTH)));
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
        "abcde".chars().for_each(|it| {
            fleet.node(&it.to_string()).view(
                &info(1, 0, LENGTH),
                BlockAccess::WHOLE,
                Duration::ZERO,
            )
        });
        fleet.settle();
        assert_eq!(
            [0, 1, 2, 3, 4].map(|number| fleet.owners(1, number).len()),
            [1; 5]
        );
    }

    #[test]
    fn last_blocks_go_first_by_lfu_then_lone_ones_by_lru_and_first_blocks_last() {
        let mut fleet = chain("abc", 6);
        [
            ("ab", 1),
            ("bac", 2),
            ("aaaa", 3),
            ("a", 4),
            ("ba", 5),
            ("ba", 6),
        ]
        .into_iter()
        .for_each(|(askers, title)| start(&mut fleet, askers, title));
        fleet.ask("c", info(5, 1, LENGTH));
        let order: Vec<_> = std::iter::from_fn(|| fleet.node("a").order.pop_lowest())
            .map(|(id, _)| id.0)
            .collect();
        assert_eq!(order, [6, 5, 3, 4, 2, 1]);
    }

    #[test]
    fn a_full_node_shortens_a_prefix_to_take_a_new_title() {
        let mut fleet = chain("ab", 2);
        [("a", 1), ("ba", 2)]
            .into_iter()
            .for_each(|(askers, title)| start(&mut fleet, askers, title));
        fleet.ask("b", info(2, 1, LENGTH));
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
        [("b", 1), ("c", 2), ("d", 3)]
            .into_iter()
            .for_each(|(name, number)| {
                fleet
                    .node(name)
                    .review(Block { title: 1, number }, Duration::ZERO)
            });
        fleet.settle();
        assert_eq!(prefix(&mut fleet, 1), "d b c");
    }

    #[test]
    fn viewers_up_to_the_prefix_behind_a_stream_share_it() {
        // A viewer starts at every step, so each stream has a leader and four followers.
        let (mut fleet, viewers) = (chain("abcd", 30), 20);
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
                .all(|name| fleet.node(&name.to_string()).trails.is_empty())
        );
    }
}
