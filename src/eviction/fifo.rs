//! `fifo`: evicts entries in the order of insertion.

use super::policy::{EntryId, Policy, Provenance, Standing};
use super::queues::Queues;

/// The first-in, first-out policy.
#[derive(Default)]
pub struct Fifo(Queues);

impl Policy for Fifo {
    fn insert(&mut self, id: EntryId, weight: u64, _: Provenance) {
        self.0.push(0, id, weight, ());
    }

    fn touch(&mut self, id: EntryId) -> bool {
        self.0.find(id).is_some()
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
