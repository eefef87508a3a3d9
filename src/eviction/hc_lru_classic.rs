//! `hc-lru-classic`: HC_LRU as "Content Delivery Network Based on MST Algorithm" gives it.
//!
//! The paper leaves gaps, which we fill so: counts are exact and end with eviction; the hot list
//! holds at most half the capacity, and the cold list whatever it does not; a move between lists
//! counts as a reference for recency.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::{EntryId, Policy};

const PROMOTION_COUNT: u64 = 4;
const DEMOTED_COUNT: u64 = 3;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum List {
    Cold,
    Hot,
}

/// Sorts in order of eviction: cold before hot, then by count, then by the last reference.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    list: List,
    count: u64,
    referenced: u64,
}

pub struct HcLruClassic {
    entries: HashMap<EntryId, (Rank, u64)>,
    order: BTreeMap<Rank, EntryId>,
    weight: u64,
    hot_weight: u64,
    hot_limit: u64,
    clock: u64,
}

impl HcLruClassic {
    pub fn new(capacity: u64) -> Self {
        Self {
            entries: HashMap::default(),
            order: BTreeMap::new(),
            weight: 0,
            hot_weight: 0,
            hot_limit: capacity / 2,
            clock: 0,
        }
    }

    fn put(&mut self, id: EntryId, weight: u64, list: List, count: u64) {
        self.clock += 1;
        let rank = Rank { list, count, referenced: self.clock };
        self.entries.insert(id, (rank, weight));
        self.order.insert(rank, id);
        self.weight += weight;
        if list == List::Hot {
            self.hot_weight += weight;
        }
    }

    fn take(&mut self, id: EntryId) -> Option<(Rank, u64)> {
        let (rank, weight) = self.entries.remove(&id)?;
        self.order.remove(&rank);
        self.weight -= weight;
        if rank.list == List::Hot {
            self.hot_weight -= weight;
        }
        Some((rank, weight))
    }

    fn promote(&mut self, id: EntryId, weight: u64) {
        let lowest_hot = Rank { list: List::Hot, count: 0, referenced: 0 };
        while self.hot_weight + weight > self.hot_limit
            && let Some((_, &weakest)) = self.order.range(lowest_hot..).next()
            && let Some((_, weight)) = self.take(weakest)
        {
            self.put(weakest, weight, List::Cold, DEMOTED_COUNT);
        }
        self.put(id, weight, List::Hot, 0);
    }
}

impl Policy for HcLruClassic {
    fn insert(&mut self, id: EntryId, weight: u64) {
        self.put(id, weight, List::Cold, 1);
    }

    fn touch(&mut self, id: EntryId) {
        let Some((Rank { list, count, .. }, weight)) = self.take(id) else { return };
        if list == List::Cold && count + 1 >= PROMOTION_COUNT && weight <= self.hot_limit {
            self.promote(id, weight);
        } else {
            self.put(id, weight, list, count + 1);
        }
    }

    fn remove(&mut self, id: EntryId) {
        self.take(id);
    }

    fn evict(&mut self) -> Option<EntryId> {
        let (_, &id) = self.order.first_key_value()?;
        self.take(id);
        Some(id)
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        (self.hot_weight, self.weight - self.hot_weight)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The order of eviction after the references in `story`, one letter each.
    fn leaving_order(capacity: u64, story: &str) -> String {
        let mut policy = HcLruClassic::new(capacity);
        for id in story.bytes().map(|letter| EntryId(letter.into())) {
            if policy.entries.contains_key(&id) { policy.touch(id) } else { policy.insert(id, 1) }
        }
        std::iter::from_fn(|| policy.evict()).map(|EntryId(letter)| letter as u8 as char).collect()
    }

    #[test]
    fn the_lowest_count_leaves_first_and_among_equals_the_oldest() {
        assert_eq!(leaving_order(8, "aaabbcd"), "cdba");
    }

    #[test]
    fn the_fourth_reference_makes_an_entry_hot() {
        assert_eq!(leaving_order(8, "aaabbb"), "ab");
        assert_eq!(leaving_order(8, "aaaabbb"), "ba");
    }

    #[test]
    fn a_full_hot_list_sends_its_weakest_to_cold_with_count_three() {
        // b is the weaker of two hot entries. It outlasts d (2) and the older e (3), but not f.
        assert_eq!(leaving_order(4, "aaaaabbbbeeeccccddfff"), "debfca");
    }
}
