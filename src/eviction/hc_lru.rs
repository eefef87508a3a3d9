//! `hc-lru`, the default: the hot and cold lists and counting filter of HC_LRU, made to follow
//! popularity when it moves.
//!
//! Every entry begins in the cold list. At its old end, an entry leaves unless its count earns it a
//! place in the hot list. Counts outlive eviction and fade. The hot list's share of the cache grows
//! when what it has just lost is asked for again, and shrinks when that befalls the cold list.

use super::decaying_counts::DecayingCounts;
use super::ghost::Ghost;
use super::queues::{Place, Queues};
use super::{EntryId, Policy, Provenance};

const COLD: usize = 0;
const HOT: usize = 1;
const FIRST_HOT_SHARE: f64 = 0.8;
const MAX_HOT_SHARE: f64 = 0.98;
/// Each list remembers what it lost, up to one part in this many of the capacity.
const GHOST_PARTS: u64 = 20;
/// A miss on a remembered entry moves this many times its weight from one list's share to the other's.
const SHARE_STEP: f64 = 4.0;
/// The least count that takes free room in the hot list, and the least that may take another's.
const COUNT_FOR_ROOM: u8 = 2;
const COUNT_TO_CHALLENGE: u8 = 3;
/// An entry's references count once until references to all add up to one part in this many of the
/// capacity. So a crowd on a live segment does not pass for lasting demand.
const BURST_PARTS: u64 = 7;

pub struct HcLru {
    /// The note is the clock at the entry's last counted reference.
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
        let ghosts = [COLD, HOT].map(|_| Ghost::new(capacity.div_ceil(GHOST_PARTS)));
        let (lists, counts) = (Queues::default(), DecayingCounts::new(capacity));
        Self {
            lists,
            ghosts,
            counts,
            capacity,
            hot_share: FIRST_HOT_SHARE,
            clock: 0,
        }
    }

    fn pass_time(&mut self, id: EntryId, weight: u64) {
        self.clock = self.clock.wrapping_add(weight);
        self.counts.pass_time(id, weight);
    }

    /// Sets a cold entry against the hot entry that has waited longest, and returns the loser. The
    /// winner becomes the newest hot entry, so one old favourite cannot shield a list of stale ones.
    fn duel(&mut self, challenger: Place, count: u8) -> Place {
        let Some(defender) = self.lists.oldest(HOT) else {
            return challenger;
        };
        let defence = self.counts.filter.count(self.lists[defender].id);
        if count == defence {
            self.counts
                .watch(self.lists[challenger].id, self.lists[defender].id);
        }
        let (winner, loser) = if count > defence {
            (challenger, defender)
        } else {
            (defender, challenger)
        };
        self.lists.requeue(winner, HOT);
        loser
    }

    fn victim(&mut self) -> Option<Place> {
        // Of what is here and not of the capacity, some of which a node spends on heads and fills.
        let hot_limit = (self.hot_share * self.weight() as f64) as u64;
        while self.lists.weight(HOT) <= hot_limit
            && let Some(oldest) = self.lists.oldest(COLD)
        {
            let count = self.counts.filter.count(self.lists[oldest].id);
            let has_room = self.lists.weight(HOT) + self.lists[oldest].weight <= hot_limit;
            match count {
                COUNT_FOR_ROOM.. if has_room => self.lists.requeue(oldest, HOT),
                COUNT_TO_CHALLENGE.. => return Some(self.duel(oldest, count)),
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
        self.pass_time(id, weight);
        self.lists.push(COLD, id, weight, self.clock);
        self.counts.filter.fit(self.lists.len());
        self.counts.filter.add(id);
    }

    fn touch(&mut self, id: EntryId) -> bool {
        let Some(place) = self.lists.find(id) else {
            return false;
        };
        self.lists.requeue(place, self.lists[place].queue());
        self.pass_time(id, self.lists[place].weight);
        let counted = self.lists.note(place);
        if self.clock.wrapping_sub(*counted) > self.capacity / BURST_PARTS {
            *counted = self.clock;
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
        self.ghosts[entry.queue()].remember(entry.id, entry.weight);
        Some(entry.id)
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        (self.lists.weight(HOT), self.lists.weight(COLD))
    }
}
