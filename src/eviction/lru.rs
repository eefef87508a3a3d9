//! `lru`: evicts the entry that was used longest ago.

use super::policy::{EntryId, Policy, Provenance, Standing};
use super::queues::Queues;

/// The least-recently-used policy.
#[derive(Default)]
pub struct Lru(Queues);

impl Policy for Lru {
    fn insert(&mut self, id: EntryId, weight: u64, _: Provenance) {
        self.0.push(0, id, weight, ());
    }

    fn touch(&mut self, id: EntryId) -> bool {
        let Some(handle) = self.0.find(id) else {
            return false;
        };
        self.0.requeue(handle, 0);
        true
    }

    fn remove(&mut self, id: EntryId) {
        self.0.remove(id);
    }

    fn evict(&mut self) -> Option<EntryId> {
        self.0.pop_oldest(0).map(|entry| entry.id)
    }

    fn standing(&self, id: EntryId) -> Option<Standing> {
        Some(Standing::new(self.0.get(id)?.weight(), 1))
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        (0, self.0.weight(0))
    }
}
