//! `hc-lru-classic`: HC_LRU as "Content Delivery Network Based on MST Algorithm" gives it.
//!
//! The paper leaves gaps, which we fill so: counts are exact and end with eviction; the hot list
//! holds at most half the capacity, and the cold list whatever it does not; a move between lists
//! counts as a reference for recency.

use super::policy::{EntryId, Policy, Provenance, Standing};
use super::ranking::Ranking;

const PROMOTION_COUNT: u64 = 4;
const DEMOTED_COUNT: u64 = 3;

/// The hot and cold LRU policy as published, which does not adapt.
pub struct HcLruClassic {
    /// Both lists are ranked by count, then by the last reference.
    cold: Ranking<(u64, u64)>,
    hot: Ranking<(u64, u64)>,
    hot_limit: u64,
    clock: u64,
}

impl HcLruClassic {
    pub fn new(capacity: u64) -> Self {
        Self {
            cold: Ranking::default(),
            hot: Ranking::default(),
            hot_limit: capacity / 2,
            clock: 0,
        }
    }

    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn put_cold(&mut self, id: EntryId, weight: u64, count: u64) {
        let now = self.tick();
        self.cold.put(id, weight, (count, now));
    }

    fn promote(&mut self, id: EntryId, weight: u64) {
        while self.hot.weight() + weight > self.hot_limit
            && let Some((weakest, weight)) = self.hot.pop_lowest()
        {
            self.put_cold(weakest, weight, DEMOTED_COUNT);
        }
        let now = self.tick();
        self.hot.put(id, weight, (0, now));
    }
}

impl Policy for HcLruClassic {
    fn insert(&mut self, id: EntryId, weight: u64, _: Provenance) {
        self.put_cold(id, weight, 1);
    }

    fn touch(&mut self, id: EntryId) -> bool {
        let Some(((count, _), weight)) = self.cold.take(id) else {
            let now = self.tick();
            return self.hot.change(id, |(count, _)| (count + 1, now)).is_some();
        };
        if count + 1 >= PROMOTION_COUNT && weight <= self.hot_limit {
            self.promote(id, weight);
        } else {
            self.put_cold(id, weight, count + 1);
        }
        true
    }

    fn remove(&mut self, id: EntryId) {
        if self.cold.take(id).is_none() {
            self.hot.take(id);
        }
    }

    fn evict(&mut self) -> Option<EntryId> {
        self.cold
            .pop_lowest()
            .or_else(|| self.hot.pop_lowest())
            .map(|(id, _)| id)
    }

    fn standing(&self, id: EntryId) -> Option<Standing> {
        let hot = self.hot.get(id);
        let ((count, _), weight) = hot.or(self.cold.get(id))?;
        Some(Standing {
            is_hot: hot.is_some(),
            ..Standing::new(weight, count)
        })
    }

    fn restore(&mut self, id: EntryId, standing: Standing) {
        let now = self.tick();
        let list = if standing.is_hot {
            &mut self.hot
        } else {
            &mut self.cold
        };
        list.put(id, standing.weight, (standing.count.into(), now));
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        (self.hot.weight(), self.cold.weight())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The order of eviction after `references`, in which each letter is an entry.
    fn eviction_order(capacity: u64, references: &str) -> String {
        let mut policy = HcLruClassic::new(capacity);
        for id in references.bytes().map(|letter| EntryId(letter.into())) {
            if !policy.touch(id) {
                policy.insert(id, 1, Provenance::default());
            }
        }
        std::iter::from_fn(|| policy.evict())
            .map(|EntryId(letter)| letter as u8 as char)
            .collect()
    }

    #[test]
    fn the_lowest_count_is_evicted_first_and_among_equals_the_oldest() {
        assert_eq!(eviction_order(8, "aaabbcd"), "cdba");
    }

    #[test]
    fn the_fourth_reference_makes_an_entry_hot() {
        assert_eq!(eviction_order(8, "aaabbb"), "ab");
        assert_eq!(eviction_order(8, "aaaabbb"), "ba");
    }

    #[test]
    fn a_full_hot_list_sends_its_weakest_to_cold_with_count_three() {
        // b is the weaker of two hot entries. It outlasts d (2) and the older e (3), but not f.
        assert_eq!(eviction_order(4, "aaaaabbbbeeeccccddfff"), "debfca");
    }
}
