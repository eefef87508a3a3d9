//! `belady`: evicts the entry whose next reference is furthest off, so it needs to know the future.
//! Where all weights are equal, no policy that stores every miss has fewer misses.

use std::cmp::Reverse;

use super::policy::{EntryId, Policy, Provenance, Standing};
use super::ranking::Ranking;

/// Belady's offline policy, for the simulator only.
#[derive(Default)]
pub struct Belady {
    /// Ranked by the position of the next reference, furthest first.
    entries: Ranking<Reverse<u64>>,
    next_reference: u64,
}

impl Policy for Belady {
    fn insert(&mut self, id: EntryId, weight: u64, _: Provenance) {
        self.entries.put(id, weight, Reverse(self.next_reference));
    }

    fn touch(&mut self, id: EntryId) -> bool {
        self.entries
            .change(id, |_| Reverse(self.next_reference))
            .is_some()
    }

    fn remove(&mut self, id: EntryId) {
        self.entries.take(id);
    }

    fn evict(&mut self) -> Option<EntryId> {
        self.entries.pop_lowest().map(|(id, _)| id)
    }

    fn standing(&self, id: EntryId) -> Option<Standing> {
        let (_, weight) = self.entries.get(id)?;
        Some(Standing::new(weight, 1))
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        (0, self.entries.weight())
    }

    fn set_next_reference(&mut self, position: u64) {
        self.next_reference = position;
    }
}
