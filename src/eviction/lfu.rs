//! `lfu`: evicts the entry with the fewest references since its insertion; among equals, the least
//! recently used.

use super::policy::{EntryId, Policy, Provenance, Standing};
use super::ranking::Ranking;

/// The least-frequently-used policy.
#[derive(Default)]
pub struct Lfu {
    /// By count, then by the last reference.
    entries: Ranking<(u64, u64)>,
    clock: u64,
}

impl Policy for Lfu {
    fn insert(&mut self, id: EntryId, weight: u64, _: Provenance) {
        self.clock += 1;
        self.entries.put(id, weight, (1, self.clock));
    }

    fn touch(&mut self, id: EntryId) -> bool {
        self.clock += 1;
        self.entries
            .change(id, |(count, _)| (count + 1, self.clock))
            .is_some()
    }

    fn remove(&mut self, id: EntryId) {
        self.entries.take(id);
    }

    fn evict(&mut self) -> Option<EntryId> {
        self.entries.pop_lowest().map(|(id, _)| id)
    }

    fn standing(&self, id: EntryId) -> Option<Standing> {
        let ((count, _), weight) = self.entries.get(id)?;
        Some(Standing::new(weight, count))
    }

    fn restore(&mut self, id: EntryId, standing: Standing) {
        self.clock += 1;
        self.entries
            .put(id, standing.weight, (standing.count.into(), self.clock));
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        (0, self.entries.weight())
    }
}
