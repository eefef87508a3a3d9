//! Makes any policy keep what saves the most: requests, times the wait that a copy spares.
//!
//! A copy that a near peer also has spares little. So the policy is shown each of its references
//! only with a chance equal to its worth. Until the first is shown, the copy is in a short LRU
//! queue, which serves the viewers who are just behind the one who fetched it.

use std::time::Duration;

use foldhash::HashMap;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::policy::{EntryId, Policy, Provenance, Standing, Worth};
use super::queues::Queues;

/// In a full cache, the short queue has the capacity divided by this.
const QUEUE_DIVISOR: u64 = 32;

/// A policy, with the short queue before it.
pub struct ByWorth {
    policy: Box<dyn Policy>,
    queue: Queues<Provenance>,
    queue_capacity: u64,
    /// The worth of the policy's entries, where it is less than full.
    worths: HashMap<EntryId, Worth>,
    /// Seeded alike everywhere, so that a simulation can be repeated.
    random: Xoshiro256PlusPlus,
}

impl ByWorth {
    pub fn new(policy: Box<dyn Policy>, capacity: u64) -> Self {
        Self {
            policy,
            queue: Queues::default(),
            queue_capacity: capacity / QUEUE_DIVISOR,
            worths: HashMap::default(),
            random: Xoshiro256PlusPlus::seed_from_u64(0),
        }
    }

    fn forget(&mut self, id: Option<EntryId>) -> Option<EntryId> {
        self.worths.remove(&id?);
        id
    }
}

impl Policy for ByWorth {
    fn insert(&mut self, id: EntryId, weight: u64, provenance: Provenance) {
        let worth = provenance.worth;
        if !worth.counts(self.random.random()) {
            return self.queue.push(0, id, weight, provenance);
        }
        if worth != Worth::FULL {
            self.worths.insert(id, worth);
        }
        self.policy.insert(id, weight, provenance);
    }

    fn touch(&mut self, id: EntryId) -> bool {
        if let Some(queued) = self.queue.remove(id) {
            self.insert(id, queued.weight(), queued.state);
            return true;
        }
        match self.worths.get(&id) {
            Some(worth) if !worth.counts(self.random.random()) => true,
            _ => self.policy.touch(id),
        }
    }

    fn remove(&mut self, id: EntryId) {
        self.queue.remove(id);
        self.worths.remove(&id);
        self.policy.remove(id);
    }

    fn evict(&mut self) -> Option<EntryId> {
        if self.queue.weight(0) <= self.queue_capacity
            && let Some(victim) = self.policy.evict()
        {
            return self.forget(Some(victim));
        }
        Some(self.queue.pop_oldest(0)?.id)
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        let (hot, cold) = self.policy.hot_and_cold();
        (hot, cold + self.queue.weight(0))
    }

    fn standing(&self, id: EntryId) -> Option<Standing> {
        match self.queue.get(id) {
            Some(queued) => Some(Standing::new(queued.weight(), 0)),
            None => self.policy.standing(id),
        }
    }

    fn expire(&mut self, now: Duration) -> Option<EntryId> {
        let expired = self.policy.expire(now);
        self.forget(expired)
    }

    fn set_next_reference(&mut self, position: u64) {
        self.policy.set_next_reference(position);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::PolicyKind;

    const CAPACITY: u64 = 320;

    /// Requests an entry, and tells whether it was a hit.
    fn request(cache: &mut ByWorth, number: u64, worth: Worth) -> bool {
        let id = EntryId(Xoshiro256PlusPlus::seed_from_u64(number).random());
        if cache.touch(id) {
            return true;
        }
        while cache.weight() >= CAPACITY {
            cache.evict().unwrap();
        }
        let provenance = Provenance {
            worth,
            ..Provenance::default()
        };
        cache.insert(id, 1, provenance);
        false
    }

    #[test]
    fn copies_of_a_near_peers_content_stay_only_if_they_are_hot() {
        let near = Worth::from_share(0.05);
        for kind in [PolicyKind::HcLru, PolicyKind::Lru, PolicyKind::S3Fifo] {
            let mut cache = ByWorth::new(kind.build(CAPACITY, Duration::ZERO), CAPACITY);
            let mut own_hits = 0;
            let mut hot_hits = 0;
            for turn in 0..20_000 {
                own_hits += u32::from(request(&mut cache, turn % 200, Worth::FULL));
                hot_hits += u32::from(request(&mut cache, 1000 + turn % 5, near));
                for once in 0..4 {
                    request(&mut cache, 10_000 + 4 * turn + once, near);
                }
            }
            assert!(
                own_hits > 19_000 && hot_hits > 17_000,
                "{kind}: {own_hits}, {hot_hits}"
            );
            assert!(cache.worths.len() as u64 <= CAPACITY);
        }
    }

    #[test]
    fn while_there_is_space_every_copy_stays() {
        let mut cache = ByWorth::new(PolicyKind::HcLru.build(CAPACITY, Duration::ZERO), CAPACITY);
        let hits = (0..2 * CAPACITY).filter(|turn| request(&mut cache, turn % CAPACITY, Worth(0)));
        assert_eq!(hits.count() as u64, CAPACITY);
    }
}
