//! `rp-crp`, the Real-time Popularity-Based Efficient Cache Replacement Policy, and the two
//! simpler rules that its paper compares. Each is LFU in which an entry is also evicted when its
//! lifetime passes with no hit. The lifetime decides only how long an entry stays cached, never its
//! HTTP freshness.

use std::time::Duration;

use foldhash::HashMap;

use super::lfu::Lfu;
use super::policy::{EntryId, Policy, Provenance, Standing};
use super::ranking::Ranking;

/// Entries with this many references rank alike.
const MAX_COUNT: usize = 1 << 20;

/// The formula for the lifetime that an entry gets on a hit.
#[derive(Clone, Copy)]
pub enum LifetimeRule {
    /// `lfu-ttl`: always the base.
    Fixed,
    /// `eq-crp`: the producer's share of the entries, and its distance.
    ShareAndDistance,
    /// `rp-crp`: those, and the entry's rank by hits.
    ShareDistanceAndRank,
}

/// LFU with a deadline for each entry: `rp-crp`, `eq-crp` or `lfu-ttl`, by its [`LifetimeRule`].
pub struct RpCrp {
    rule: LifetimeRule,
    base: Duration,
    now: Duration,
    lfu: Lfu,
    deadlines: Ranking<Duration>,
    /// Each entry's count of references.
    entries: HashMap<EntryId, (usize, Provenance)>,
    entries_by_producer: HashMap<u64, usize>,
    histogram: CountHistogram,
}

impl RpCrp {
    pub fn new(rule: LifetimeRule, base: Duration) -> Self {
        Self {
            rule,
            base,
            now: Duration::ZERO,
            lfu: Lfu::default(),
            deadlines: Ranking::default(),
            entries: HashMap::default(),
            entries_by_producer: HashMap::default(),
            histogram: CountHistogram(vec![0; 2]),
        }
    }

    /// The lifetime of an entry that was just hit. The paper's base is 2 s and each step of rank
    /// adds a second, so a step is worth half a base. The entry ranks above those with the same
    /// count.
    fn lifetime(&self, count: usize, Provenance { producer, hops, .. }: Provenance) -> Duration {
        let producer_entries = self
            .entries_by_producer
            .get(&producer)
            .copied()
            .unwrap_or(0);
        let share_and_distance =
            1.0 + producer_entries as f64 / self.entries.len() as f64 + f64::from(hops);
        let multiple = match self.rule {
            LifetimeRule::Fixed => 1.0,
            LifetimeRule::ShareAndDistance => share_and_distance / 2.0,
            LifetimeRule::ShareDistanceAndRank => {
                (share_and_distance + f64::from(self.histogram.up_to(count)) / 2.0) / 3.0
            }
        };
        Duration::try_from_secs_f64(self.base.as_secs_f64() * multiple).unwrap_or(Duration::MAX)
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
        self.histogram.add(1, 1);
    }

    fn touch(&mut self, id: EntryId) -> bool {
        let Some(entry) = self.entries.get_mut(&id) else {
            return false;
        };
        let (old_count, provenance) = *entry;
        let count = MAX_COUNT.min(old_count + 1);
        *entry = (count, provenance);
        self.histogram.add(old_count, -1);
        self.histogram.add(count, 1);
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
        self.histogram.add(count, -1);
        match self.entries_by_producer.get_mut(&producer) {
            Some(entries @ 2..) => *entries -= 1,
            _ => {
                self.entries_by_producer.remove(&producer);
            }
        }
    }

    fn evict(&mut self) -> Option<EntryId> {
        let id = self.lfu.evict()?;
        self.remove(id);
        Some(id)
    }

    fn standing(&self, id: EntryId) -> Option<Standing> {
        self.lfu.standing(id)
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        self.lfu.hot_and_cold()
    }

    fn expire(&mut self, now: Duration) -> Option<EntryId> {
        self.now = self.now.max(now);
        let (deadline, id) = self.deadlines.lowest()?;
        if deadline > self.now {
            return None;
        }
        self.remove(id);
        Some(id)
    }
}

/// A Fenwick tree of how many entries have each reference count. It covers the counts from 1 to a
/// power of two, and doubles when needed.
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

    /// The number of entries whose count is at most `count`.
    fn up_to(&self, mut count: usize) -> u32 {
        let mut sum = 0;
        while count > 0 {
            sum += self.0[count];
            count &= count - 1;
        }
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Five entries, two of them from a producer three hops away. Entry n gets n − 1 hits at time
    /// 0. Returns each id with the milliseconds after which it expires.
    fn lifetimes(rule: LifetimeRule) -> Vec<(u64, u64)> {
        let mut policy = RpCrp::new(rule, Duration::from_secs(2));
        for id in 1..=5 {
            let provenance = if id > 3 {
                Provenance {
                    producer: 9,
                    hops: 3,
                    ..Provenance::default()
                }
            } else {
                Provenance::default()
            };
            policy.insert(EntryId(id), 1, provenance);
        }
        for id in 1..=5 {
            for _ in 1..id {
                assert!(policy.touch(EntryId(id)));
            }
        }
        let mut expired = Vec::new();
        for ms in (0..10_000).step_by(100) {
            while let Some(EntryId(id)) = policy.expire(Duration::from_millis(ms + 1)) {
                expired.push((id, ms));
            }
        }
        expired
    }

    #[test]
    fn a_hit_sets_the_lifetime_to_the_mean_of_share_distance_and_rank() {
        // Each entry has rank 5 at its last hit: (3.2 + 2 + 5) / 3 and (2.8 + 6 + 5) / 3.
        assert_eq!(
            lifetimes(LifetimeRule::ShareDistanceAndRank),
            [(1, 2000), (2, 3400), (3, 3400), (4, 4600), (5, 4600)]
        );
    }

    #[test]
    fn the_simpler_rules_leave_terms_out() {
        assert_eq!(
            lifetimes(LifetimeRule::ShareAndDistance),
            [(1, 2000), (2, 2600), (3, 2600), (4, 4400), (5, 4400)]
        );
        assert_eq!(
            lifetimes(LifetimeRule::Fixed),
            [1, 2, 3, 4, 5].map(|id| (id, 2000))
        );
    }
}
