//! Eviction policies, one a file, behind one trait. They are pure: they see names and weights,
//! never the bytes.

mod counting_filter;
mod hc_lru;
mod hc_lru_classic;
mod lru;
mod recency;

/// Names a cached entry. It is a well-mixed hash, and stays the same when the entry is evicted
/// and fetched again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntryId(pub u64);

/// Decides the order in which entries leave. The caller decides when, and makes room before it
/// inserts.
pub trait Policy: Send {
    /// Adds an entry that is not present. This is its first reference.
    fn insert(&mut self, id: EntryId, weight: u64);
    /// Records a reference. An entry that is not present is ignored.
    fn touch(&mut self, id: EntryId);
    /// Forgets an entry that left for another reason.
    fn remove(&mut self, id: EntryId);
    /// Removes and returns the entry that should leave next; `None` only if there is none.
    fn evict(&mut self) -> Option<EntryId>;
    /// The weight of the entries that are protected for their popularity, and of the rest.
    fn hot_and_cold(&self) -> (u64, u64);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum PolicyKind {
    /// Hot and cold lists whose counts fade
    HcLru,
    /// HC_LRU exactly as published
    HcLruClassic,
    /// Least recently used
    Lru,
}

impl PolicyKind {
    /// `capacity` is in the unit of the weights.
    pub fn build(self, capacity: u64) -> Box<dyn Policy> {
        match self {
            Self::HcLru => Box::new(hc_lru::HcLru::new(capacity)),
            Self::HcLruClassic => Box::new(hc_lru_classic::HcLruClassic::new(capacity)),
            Self::Lru => Box::new(lru::Lru::default()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use clap::ValueEnum;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn id(key: u64) -> EntryId {
        EntryId(StdRng::seed_from_u64(key).random())
    }

    fn hit_ratio(kind: PolicyKind, capacity: usize, trace: &[u64]) -> f64 {
        let (mut policy, mut held, mut hits) = (kind.build(capacity as u64), HashSet::new(), 0);
        for entry in trace.iter().copied().map(id) {
            if held.contains(&entry) {
                policy.touch(entry);
                hits += 1;
                continue;
            }
            if held.len() == capacity {
                held.remove(&policy.evict().unwrap());
            }
            policy.insert(entry, 1);
            held.insert(entry);
        }
        f64::from(hits) / trace.len() as f64
    }

    #[test]
    fn every_policy_gives_back_exactly_what_it_holds() {
        for (seed, kind) in PolicyKind::value_variants().iter().enumerate() {
            let mut random = StdRng::seed_from_u64(seed as u64);
            let (mut policy, mut held) = (kind.build(2000), HashSet::new());
            for _ in 0..20_000 {
                let entry = id(random.random_range(0..150));
                match random.random_range(0..10) {
                    0 if held.remove(&entry) => policy.remove(entry),
                    1 if !held.is_empty() => assert!(held.remove(&policy.evict().unwrap())),
                    2..5 if held.insert(entry) => policy.insert(entry, random.random_range(1..3000)),
                    _ => policy.touch(entry),
                }
            }
            let rest: Vec<_> = std::iter::from_fn(|| policy.evict()).collect();
            assert_eq!(rest.len(), held.len(), "{kind:?}");
            assert_eq!(HashSet::from_iter(rest), held, "{kind:?}");
        }
    }

    #[test]
    fn hc_lru_keeps_popular_entries_through_scans() {
        let trace: Vec<u64> = (0..40)
            .flat_map(|round| (0..50).chain(0..50).chain(1000 * (round + 1)..1000 * (round + 1) + 100))
            .collect();
        assert!(hit_ratio(PolicyKind::Lru, 100, &trace) < 0.26);
        assert!(hit_ratio(PolicyKind::HcLru, 100, &trace) > 0.48);
    }

    #[test]
    fn only_the_aged_policy_follows_popularity_that_moves() {
        let mut random = StdRng::seed_from_u64(1);
        let trace: Vec<u64> = (0..40_000).map(|step| step / 10_000 * 1000 + random.random_range(0..80)).collect();
        assert!(hit_ratio(PolicyKind::HcLruClassic, 100, &trace) < 0.4);
        assert!(hit_ratio(PolicyKind::HcLru, 100, &trace) > 0.8);
    }
}
