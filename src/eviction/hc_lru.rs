//! `hc-lru`, the default: the hot and cold lists and counting filter of HC_LRU, made to follow
//! popularity when it moves.
//!
//! Every entry begins in the cold list. The oldest cold entry is evicted unless its count earns it
//! a place in the hot list. Counts outlive eviction, and decay. The hot list's share of the cache
//! grows on a miss for an entry just evicted from the hot list, and shrinks on a miss for one just
//! evicted from the cold list.

use super::decaying_counts::DecayingCounts;
use super::ghost::Ghost;
use super::policy::{EntryId, Policy, Provenance, Standing};
use super::queues::{Handle, Queues};

const COLD: usize = 0;
const HOT: usize = 1;
const INITIAL_HOT_SHARE: f64 = 0.8;
const MAX_HOT_SHARE: f64 = 0.98;
/// Each list's ghost queue holds up to the capacity divided by this.
const GHOST_DIVISOR: u64 = 20;
/// A miss on an entry in a ghost queue moves this many times its weight from one list's share to
/// the other's.
const SHARE_STEP: f64 = 4.0;
/// The least count with which a cold entry takes free space in the hot list.
const COUNT_TO_PROMOTE: u8 = 2;
/// The least count with which a cold entry may displace a hot one.
const COUNT_TO_CHALLENGE: u8 = 3;
/// An entry's references count as one until the clock has advanced by the capacity divided by this.
/// So a crowd on a live segment is not mistaken for lasting demand.
const BURST_DIVISOR: u64 = 7;

/// The adaptive hot and cold LRU policy.
pub struct HcLru {
    /// An entry's state is the clock at its last counted reference.
    lists: Queues<u64, 2>,
    ghosts: [Ghost; 2],
    counts: DecayingCounts,
    capacity: u64,
    hot_share: f64,
    /// The weight of all references so far. It wraps.
    clock: u64,
}

impl HcLru {
    pub fn new(capacity: u64) -> Self {
        Self {
            lists: Queues::default(),
            ghosts: [COLD, HOT].map(|_| Ghost::new(capacity.div_ceil(GHOST_DIVISOR))),
            counts: DecayingCounts::new(capacity),
            capacity,
            hot_share: INITIAL_HOT_SHARE,
            clock: 0,
        }
    }

    fn advance(&mut self, id: EntryId, weight: u64) {
        self.clock = self.clock.wrapping_add(weight);
        self.counts.advance(id, weight);
    }

    /// Compares the count of a cold entry with that of the oldest hot entry, and returns the loser.
    /// The winner becomes the newest hot entry, so one old favourite cannot shield a list of stale
    /// ones.
    fn challenge(&mut self, challenger: Handle, count: u8) -> Handle {
        let Some(defender) = self.lists.oldest(HOT) else {
            return challenger;
        };
        let defender_count = self.counts.filter.count(self.lists[defender].id);
        if count == defender_count {
            self.counts
                .watch(self.lists[challenger].id, self.lists[defender].id);
        }
        let (winner, loser) = if count > defender_count {
            (challenger, defender)
        } else {
            (defender, challenger)
        };
        self.lists.requeue(winner, HOT);
        loser
    }

    fn victim(&mut self) -> Option<Handle> {
        // A share of the present weight and not of the capacity, because a node spends some of its
        // capacity on heads and fills.
        let hot_limit = (self.hot_share * self.weight() as f64) as u64;
        while self.lists.weight(HOT) <= hot_limit
            && let Some(oldest) = self.lists.oldest(COLD)
        {
            let count = self.counts.filter.count(self.lists[oldest].id);
            let fits = self.lists.weight(HOT) + self.lists[oldest].weight() <= hot_limit;
            match count {
                COUNT_TO_PROMOTE.. if fits => self.lists.requeue(oldest, HOT),
                COUNT_TO_CHALLENGE.. => return Some(self.challenge(oldest, count)),
                _ => return Some(oldest),
            }
        }
        self.lists.oldest(HOT)
    }
}

impl Policy for HcLru {
    fn insert(&mut self, id: EntryId, weight: u64, _: Provenance) {
        let step = SHARE_STEP * weight as f64 / self.capacity as f64;
        if self.ghosts[COLD].forget(id) {
            self.hot_share = (self.hot_share - step).max(0.0);
        } else if self.ghosts[HOT].forget(id) {
            self.hot_share = (self.hot_share + step).min(MAX_HOT_SHARE);
        }
        self.advance(id, weight);
        self.lists.push(COLD, id, weight, self.clock);
        self.counts.filter.grow_for(self.lists.len());
        self.counts.filter.add(id);
    }

    fn touch(&mut self, id: EntryId) -> bool {
        let Some(handle) = self.lists.find(id) else {
            return false;
        };
        self.lists.requeue(handle, self.lists[handle].queue());
        self.advance(id, self.lists[handle].weight());
        let counted_at = self.lists.state_mut(handle);
        if self.clock.wrapping_sub(*counted_at) > self.capacity / BURST_DIVISOR {
            *counted_at = self.clock;
            self.counts.filter.add(id);
        }
        true
    }

    fn remove(&mut self, id: EntryId) {
        self.lists.remove(id);
    }

    fn evict(&mut self) -> Option<EntryId> {
        let victim = self.victim()?;
        let entry = self.lists.take(victim);
        self.ghosts[entry.queue()].remember(entry.id, entry.weight());
        Some(entry.id)
    }

    fn standing(&self, id: EntryId) -> Option<Standing> {
        let entry = self.lists.get(id)?;
        Some(Standing {
            weight: entry.weight(),
            count: self.counts.filter.count(id),
            is_hot: entry.queue() == HOT,
        })
    }

    fn restore(&mut self, id: EntryId, standing: Standing) {
        let list = if standing.is_hot { HOT } else { COLD };
        for ghost in &mut self.ghosts {
            ghost.forget(id);
        }
        self.lists.push(list, id, standing.weight, self.clock);
        self.counts.filter.grow_for(self.lists.len());
        self.counts.filter.raise_to(id, standing.count);
    }

    /// Admits what has been referenced before.
    fn admit(&mut self, id: EntryId, weight: u64) -> bool {
        if self.counts.filter.count(id) > 0 {
            return true;
        }
        self.advance(id, weight);
        self.counts.filter.add(id);
        false
    }

    fn reserve(&mut self, count: usize) {
        self.lists.reserve(count);
        self.counts.filter.grow_for(self.lists.len() + count);
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        (self.lists.weight(HOT), self.lists.weight(COLD))
    }
}
