//! `belady`: the entry whose next reference is furthest off leaves first. It must be told the
//! future. Where all weights are equal, no policy that stores every miss has fewer misses.

use std::cmp::Reverse;

use super::ranking::Ranking;
use super::{EntryId, Policy, Provenance};

#[derive(Default)]
pub struct Belady {
    entries: Ranking<Reverse<u64>>,
    foreseen: u64,
}

impl Policy for Belady {
    fn insert(&mut self, id: EntryId, weight: u64, _: Provenance) {
        self.entries.put(id, weight, Reverse(self.foreseen));
    }

    fn touch(&mut self, id: EntryId) -> bool {
        self.entries
            .change(id, |_| Reverse(self.foreseen))
            .is_some()
    }

    fn remove(&mut self, id: EntryId) {
        self.entries.take(id);
    }

    fn evict(&mut self) -> Option<EntryId> {
        self.entries.pop_lowest().map(|(id, _)| id)
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        (0, self.entries.weight())
    }

    fn foresee(&mut self, position: u64) {
        self.foreseen = position;
    }
}
