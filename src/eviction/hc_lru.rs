//! `hc-lru`, the default: the hot and cold lists and counting filter of HC_LRU, with counts that
//! outlive eviction and fade, so that the cache follows popularity when it moves.

use super::counting_filter::CountingFilter;
use super::recency::Recency;
use super::{EntryId, Policy};

const HOT_PERCENT: u64 = 80;
const HOT_COUNT: u8 = 2;
/// Counts halve each time that references add up to this many capacities.
const AGEING_CAPACITIES: u64 = 8;

pub struct HcLru {
    cold: Recency,
    hot: Recency,
    counts: CountingFilter,
    capacity: u64,
    referenced: u64,
}

impl HcLru {
    pub fn new(capacity: u64) -> Self {
        let (cold, hot, counts) = Default::default();
        Self { cold, hot, counts, capacity, referenced: 0 }
    }

    fn count_reference(&mut self, id: EntryId, weight: u64) -> u8 {
        self.referenced += weight;
        if self.referenced / AGEING_CAPACITIES >= self.capacity {
            self.referenced = 0;
            self.counts.halve();
        }
        self.counts.add(id)
    }

    /// Moves a cold entry to the hot list if there is room, or if it out-counts the hot entry
    /// that was used longest ago.
    fn consider(&mut self, id: EntryId, weight: u64, count: u8) {
        let limit = self.capacity / 100 * HOT_PERCENT + self.capacity % 100 * HOT_PERCENT / 100;
        if count < HOT_COUNT || weight > limit {
            return;
        }
        if self.hot.weight() + weight > limit
            && let Some(rival) = self.hot.oldest()
            && self.counts.count(rival) >= count
        {
            // The rival defends its place once. The next challenger meets another entry, so one
            // old favourite cannot shield a whole list that has gone out of use.
            self.hot.refresh(rival);
            return;
        }
        self.cold.remove(id);
        while self.hot.weight() + weight > limit
            && let Some((demoted, weight)) = self.hot.pop_oldest()
        {
            self.cold.push(demoted, weight);
        }
        self.hot.push(id, weight);
    }
}

impl Policy for HcLru {
    fn insert(&mut self, id: EntryId, weight: u64) {
        self.cold.push(id, weight);
        self.counts.fit(self.cold.len() + self.hot.len());
        let count = self.count_reference(id, weight);
        self.consider(id, weight, count);
    }

    fn touch(&mut self, id: EntryId) {
        if let Some(weight) = self.hot.refresh(id) {
            self.count_reference(id, weight);
        } else if let Some(weight) = self.cold.refresh(id) {
            let count = self.count_reference(id, weight);
            self.consider(id, weight, count);
        }
    }

    fn remove(&mut self, id: EntryId) {
        self.cold.remove(id).or_else(|| self.hot.remove(id));
    }

    fn evict(&mut self) -> Option<EntryId> {
        self.cold.pop_oldest().or_else(|| self.hot.pop_oldest()).map(|(id, _)| id)
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        (self.hot.weight(), self.cold.weight())
    }
}
