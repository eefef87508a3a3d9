//! Weighted entries in the order of a rank, with every operation in logarithmic time.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::policy::EntryId;

/// A priority queue of weighted entries, lowest rank first, that can also be searched by id.
pub struct Ranking<R> {
    /// Each entry's rank and weight.
    entries: HashMap<EntryId, (R, u64)>,
    order: BTreeSet<(R, EntryId)>,
    weight: u64,
}

impl<R> Default for Ranking<R> {
    fn default() -> Self {
        Self {
            entries: HashMap::default(),
            order: BTreeSet::new(),
            weight: 0,
        }
    }
}

impl<R: Copy + Ord> Ranking<R> {
    pub fn weight(&self) -> u64 {
        self.weight
    }

    pub fn lowest(&self) -> Option<(R, EntryId)> {
        self.order.first().copied()
    }

    /// The entry's rank and weight, if it is present.
    pub fn get(&self, id: EntryId) -> Option<(R, u64)> {
        self.entries.get(&id).copied()
    }

    /// Adds an entry that is not present.
    pub fn put(&mut self, id: EntryId, weight: u64, rank: R) {
        self.entries.insert(id, (rank, weight));
        self.order.insert((rank, id));
        self.weight += weight;
    }

    /// Returns the entry's new rank, if it is present.
    pub fn change(&mut self, id: EntryId, change: impl FnOnce(R) -> R) -> Option<R> {
        let (rank, _) = self.entries.get_mut(&id)?;
        self.order.remove(&(*rank, id));
        *rank = change(*rank);
        self.order.insert((*rank, id));
        Some(*rank)
    }

    /// Returns the entry's rank and weight, if it was present.
    pub fn take(&mut self, id: EntryId) -> Option<(R, u64)> {
        let (rank, weight) = self.entries.remove(&id)?;
        self.order.remove(&(rank, id));
        self.weight -= weight;
        Some((rank, weight))
    }

    /// Returns the entry and its weight.
    pub fn pop_lowest(&mut self) -> Option<(EntryId, u64)> {
        let (_, id) = self.lowest()?;
        let (_, weight) = self.take(id)?;
        Some((id, weight))
    }
}
