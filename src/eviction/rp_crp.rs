//! `rp-crp`, the Real-time Popularity-Based Efficient Cache Replacement Policy, and the two
//! simpler rules that its paper compares. Each is LFU in which an entry also leaves when a lifetime
//! passes with no hit. The lifetime governs residence only, never HTTP freshness.

use std::time::Duration;

use foldhash::HashMap;

use super::lfu::Lfu;
use super::ranking::Ranking;
use super::{EntryId, Policy, Provenance};

/// Entries with this many references rank alike.
const MAX_COUNT: usize = 1 << 20;

/// What a hit sets the lifetime from.
#[derive(Clone, Copy)]
pub enum Terms {
    /// `lfu-ttl`: always the base.
    None,
    /// `eq-crp`: the producer's share of the entries, and its distance.
    ShareAndDistance,
    /// `rp-crp`: those, and the entry's rank by hits.
    All,
}

pub struct RpCrp {
    terms: Terms,
    base: Duration,
    now: Duration,
    lfu: Lfu,
    deadlines: Ranking<Duration>,
    /// Each entry's count of references.
    entries: HashMap<EntryId, (usize, Provenance)>,
    entries_by_producer: HashMap<u64, usize>,
    census: CountHistogram,
}

impl RpCrp {
    pub fn new(terms: Terms, base: Duration) -> Self {
        let (now, lfu, deadlines, entries, entries_by_producer) = Default::default();
        Self {
            terms,
            base,
            now,
            lfu,
            deadlines,
            entries,
            entries_by_producer,
            census: CountHistogram(vec![0; 2]),
        }
    }

    /// The paper's base is 2 s and its rank counts seconds, so a rank is worth half a base. An entry
    /// that was just hit ranks above its equals.
    fn lifetime(&self, count: usize, Provenance { producer, hops }: Provenance) -> Duration {
        let of_producer = self
            .entries_by_producer
            .get(&producer)
            .copied()
            .unwrap_or(0);
        let share_and_distance =
            1.0 + of_producer as f64 / self.entries.len() as f64 + f64::from(hops);
        let bases = match self.terms {
            Terms::None => 1.0,
            Terms::ShareAndDistance => share_and_distance / 2.0,
            Terms::All => (share_and_distance + f64::from(self.census.up_to(count)) / 2.0) / 3.0,
        };
        Duration::try_from_secs_f64(self.base.as_secs_f64() * bases).unwrap_or(Duration::MAX)
    }
}

impl Policy for RpCrp {
    fn insert(&mut self, id: EntryId, weight: u64, provenance: Provenance) {
        self.lfu.insert(id, weight, provenance);
        self.deadlines
            .put(id, 0, self.now.saturating_add(self.base));
        self.entries.insert(id, (1, provenance));
        *self
            .entries_by_producer
            .entry(provenance.producer)
            .or_default() += 1;
        self.census.add(1, 1);
    }

    fn touch(&mut self, id: EntryId) -> bool {
        let Some((count, provenance)) = self.entries.get_mut(&id) else {
            return false;
        };
        self.census.add(*count, -1);
        *count = MAX_COUNT.min(*count + 1);
        self.census.add(*count, 1);
        let (count, provenance) = (*count, *provenance);
        let deadline = self.now.saturating_add(self.lifetime(count, provenance));
        self.deadlines.change(id, |_| deadline);
        self.lfu.touch(id)
    }

    fn remove(&mut self, id: EntryId) {
        let Some((count, Provenance { producer, .. })) = self.entries.remove(&id) else {
            return;
        };
        self.lfu.remove(id);
        self.deadlines.take(id);
        self.census.add(count, -1);
        match self.entries_by_producer.get_mut(&producer) {
            Some(entries @ 2..) => *entries -= 1,
            _ => drop(self.entries_by_producer.remove(&producer)),
        }
    }

    fn evict(&mut self) -> Option<EntryId> {
        self.lfu.evict().inspect(|&id| self.remove(id))
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        self.lfu.hot_and_cold()
    }

    fn expire(&mut self, now: Duration) -> Option<EntryId> {
        self.now = self.now.max(now);
        let (_, id) = self
            .deadlines
            .lowest()
            .filter(|(deadline, _)| *deadline <= self.now)?;
        self.remove(id);
        Some(id)
    }
}

/// How many entries have each count, as a Fenwick tree from 1 to a power of two.
struct CountHistogram(Vec<u32>);

impl CountHistogram {
    fn add(&mut self, mut count: usize, change: i32) {
        while count >= self.0.len() {
            let last = self.0.len() - 1;
            self.0.resize(2 * last + 1, 0);
            self.0[2 * last] = self.0[last];
        }
        while let Some(sum) = self.0.get_mut(count) {
            *sum = sum.wrapping_add_signed(change);
            count += 1 << count.trailing_zeros();
        }
    }

    fn up_to(&self, count: usize) -> u32 {
        std::iter::successors(Some(count), |at| Some(at & (at - 1)).filter(|&at| at > 0))
            .map(|at| self.0[at])
            .sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Five entries, two of them from a producer three hops away. Entry n gets n − 1 hits at time 0.
    /// Returns the milliseconds after which each leaves.
    fn lifetimes(terms: Terms) -> Vec<(u64, u64)> {
        let mut policy = RpCrp::new(terms, Duration::from_secs(2));
        for id in 1..=5 {
            let provenance = if id > 3 {
                Provenance {
                    producer: 9,
                    hops: 3,
                }
            } else {
                Provenance::default()
            };
            policy.insert(EntryId(id), 1, provenance);
        }
        (1..=5).for_each(|id| (1..id).for_each(|_| assert!(policy.touch(EntryId(id)))));
        let mut left = Vec::new();
        for ms in (0..10_000).step_by(100) {
            left.extend(
                std::iter::from_fn(|| policy.expire(Duration::from_millis(ms + 1)))
                    .map(|id| (id.0, ms)),
            );
        }
        left
    }

    #[test]
    fn a_hit_sets_the_lifetime_to_the_mean_of_share_distance_and_rank() {
        // Each is the most hit of five when it is last hit: (3.2 + 2 + 5) / 3 and (2.8 + 6 + 5) / 3.
        assert_eq!(
            lifetimes(Terms::All),
            [(1, 2000), (2, 3400), (3, 3400), (4, 4600), (5, 4600)]
        );
    }

    #[test]
    fn the_simpler_rules_leave_terms_out() {
        assert_eq!(
            lifetimes(Terms::ShareAndDistance),
            [(1, 2000), (2, 2600), (3, 2600), (4, 4400), (5, 4400)]
        );
        assert_eq!(lifetimes(Terms::None), [1, 2, 3, 4, 5].map(|id| (id, 2000)));
    }
}
